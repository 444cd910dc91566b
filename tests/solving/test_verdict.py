"""The error bound, on made-up biases and noise."""

import itertools

import numpy as np
import pytest

from srcv_jax._solving.verdict import judge


@pytest.mark.parametrize("promised", [1, 2])
@pytest.mark.parametrize(
    ("actual", "bias"),
    [*itertools.product([1, 2], [0, 1, 10, 100]), (0.5, 1), (0.5, 10), (0.5, 300)],
)
def test_the_error_bound_covers_whatever_the_true_order(promised, actual, bias):
    means = bias * 2 ** (actual * np.array([2, 1, 0])) + np.random.default_rng(1).normal(
        size=(400, 3)
    )
    verdicts = [judge(row, np.ones(3), promised) for row in means]
    # An order below 1 may hide in the noise, and then the bound is good to a factor of about 2.
    assert np.mean([abs(v.mean) <= v.error * (1 if actual >= 1 else 2.5) for v in verdicts]) > 0.88
