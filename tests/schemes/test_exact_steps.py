"""A step that is called exact has the right law however long it is."""

import numpy as np
import scipy.stats
from checking import assert_near

import srcv_jax as sj


def test_one_long_vasicek_step_has_the_normal_law_of_the_textbook(key):
    kappa, theta, vol, start, maturity = 0.8, 0.05, 0.03, 0.01, 2.0
    mean = theta + (start - theta) * np.exp(-kappa * maturity)
    deviation = vol * np.sqrt((1 - np.exp(-2 * kappa * maturity)) / (2 * kappa))
    chances = np.array([0.05, 0.5, 0.9])
    below = sj.payoffs.digital_put(scipy.stats.norm.ppf(chances, mean, deviation))
    problem = sj.Problem(sj.models.vasicek(kappa, theta, vol), below, start, maturity)
    assert_near(sj.estimate(key, problem, method=sj.methods.smc(), steps=1, paths=1e5), chances)
