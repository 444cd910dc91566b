"""What the built-in payoffs pay on a path without noise, against their term sheets."""

import numpy as np
import pytest

import srcv_jax as sj
from srcv_jax import payoffs

DATES = [0.5, 1.0]


def paid(key, payoff, x0):
    """Every asset doubles by the first of `DATES`, and again by the second."""
    problem = sj.Problem(sj.models.gbm(np.log(4), 0.0), payoff, x0, 1)
    return float(sj.estimate(key, problem, method=sj.methods.smc(), steps=2, paths=2).mean)


@pytest.mark.parametrize(
    ("option", "strike", "value"),
    [
        (payoffs.max_call, 1, 11),
        (payoffs.min_call, 1, 3),
        (payoffs.max_put, 20, 8),
        (payoffs.min_put, 20, 16),
    ],
)
def test_options_on_the_best_and_the_worst_asset(key, option, strike, value):
    assert paid(key, option(strike), [2, 3, 1]) == pytest.approx(value)


@pytest.mark.parametrize("knock", ["in", "out"])
def test_a_barrier_on_dates_pays_its_rebate_if_it_ends_up_dead(key, knock):
    """The call is worth 3 if it is alive. Only the nearer barrier is touched."""
    for level, touched in [(3.0, True), (5.0, False)]:
        value = 0.25 if touched == (knock == "out") else 3
        single = payoffs.barrier(1, level, DATES, direction="up", knock=knock, rebate=0.25)
        double = payoffs.double_barrier(1, 0.5, level, DATES, knock=knock, rebate=0.25)
        assert [paid(key, single, 1), paid(key, double, 1)] == pytest.approx([value, value])
