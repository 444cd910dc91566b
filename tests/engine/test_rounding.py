"""The standard error of `estimate` where the working precision is coarser than the noise."""

import numpy as np
from checking import assert_near

import srcv_jax as sj


def test_scrambles_that_agree_beyond_float32_do_not_claim_that_accuracy(key, float32):
    """Each of these calls is sure to be exercised, so it is worth a forward."""
    strikes = np.arange(10.0, 90.0, 10.0)
    problem = sj.Problem(sj.models.gbm(0.0, 1e-5), sj.payoffs.call(strikes), 100, 1, 0.05)
    found = sj.estimate(key, problem, method=sj.methods.sobol(), paths=2**14)
    assert_near(found, np.exp(-0.05) * (100 - strikes))
    assert np.all(found.stderr < 1e-4)
