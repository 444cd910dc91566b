"""A model's drift and diffusion, which its own step does not read but any other scheme does."""

import dataclasses

import common
import numpy as np
import truth
from checking import assert_near

import srcv_jax as sj


def test_hestons_coefficients_give_its_skew_under_a_general_scheme(key):
    strikes = np.array([80.0, 125.0])
    problem = dataclasses.replace(common.heston(), payoff=sj.payoffs.call(strikes))
    settings = {"method": sj.methods.smc(), "scheme": sj.schemes.weak_euler(), "steps": 64}
    found = sj.estimate(key, problem, paths=5e4, **settings)
    # The slack is for the bias of Euler's steps.
    assert_near(found, np.array([truth.heston_call(strike=x) for x in strikes]), slack=0.03)
