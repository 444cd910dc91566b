"""Problems on which grids can agree, or a sample can look calm, and be wrong."""

import common
import families
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from families import scalar_sde

import srcv_jax as sj
from srcv_jax import models, payoffs


def call(sde, maturity=1, x0=100, discount=0, strike=100):
    return sj.Problem(sde, payoffs.call(strike), x0, maturity, discount)


def square(x):
    return x[0] ** 2


def event(t, spot):
    return jnp.where((t >= 0.3) & (t < 0.3 + 1 / 252), 2.0, 0.2)


INDEX = np.arange(20)
SMOOTH = models.gbm(0, 0.2, corr=np.exp(-((np.subtract.outer(INDEX, INDEX) / 10) ** 2)))
CURVE = np.array([0, 0.3, 1.1, 2.7, 6.2, 30]), np.array([0.01, 0.04, 0.02, 0.05, 0.03, 0.04])
# The problem, its value, and a relative tolerance well inside the error that it once had.
HARD = {
    "a jump in time": (
        call(models.local_vol(0, lambda t, s: jnp.where(t < 0.22, 0.4, 0.2))),
        10.2517,
        8e-3,
    ),
    "a day's event": (call(models.local_vol(0.05, event), discount=0.05), 11.8081, 0.02),
    "cycles": (
        sj.Problem(
            scalar_sde(lambda t, x: 0, lambda t, x: 1 + 0.8 * jnp.cos(2 * np.pi * t)), square, 0, 32
        ),
        42.24,
        0.05,
    ),
    "a forward curve": (*families.hull_white_bond(*CURVE, 0.1, 0.01, 10), 3e-3),
    "ill-conditioned": (
        sj.Problem(SMOOTH, lambda x: jnp.maximum(x - 100, 0).mean(), [100] * 20, 1),
        7.965567,
        0.01,
    ),
    "a wide call": (call(models.gbm(0, 2.0), 10), 99.84346, 1e-3),
    "a wider call": (call(models.gbm(0, 8.0), 25), 100, 1e-3),
    "a wide put": (sj.Problem(models.gbm(0, 8.0), payoffs.put(100), 100, 25), 100, 0.01),
    "a wide average": (sj.Problem(models.gbm(0, 2.5), payoffs.asian(0, [5, 10]), 1, 10), 1, 0.01),
    "a far moment": (sj.examples.gbm_1d(), np.exp(14), 0.01),
    "tiny units": (sj.Problem(models.gbm(0, 0.2), square, 1e-10, 1), 1e-20 * np.exp(0.04), 2e-3),
    "huge units": (sj.Problem(models.gbm(0, 0.2), square, 1e15, 1), 1e30 * np.exp(0.04), 2e-3),
    "no variance": (call(models.heston(0, 0.5, 0.04, 1, 0.5), 10, [100, 0.04]), 19.002, 0.03),
    "fast reversion": (
        call(models.heston(0.02, 20, 0.04, 0.5, -0.7), 30, [100, 0.04], 0.02),
        58.891,
        0.004,
    ),
    "Feller's condition fails": (
        call(models.heston(0, 0.5, 0.04, 1, -0.9), 10, [100, 0.04]),
        13.08467,
        4e-3,
    ),
    "order one half": (
        sj.Problem(
            scalar_sde(lambda t, x: 0, lambda t, x: jnp.where(x > 0, 1.0, 2.0)),
            lambda x: x[0] > 0,
            0,
            1,
        ),
        2 / 3,
        0.02,
    ),
    "stiff": (
        call(scalar_sde(lambda t, x: -200 * x, lambda t, x: 20), 5, 1, strike=0),
        0.398942,
        0.01,
    ),
    "cubic": (
        sj.Problem(scalar_sde(lambda t, x: x - x**3, lambda t, x: 1), square, 3, 20),
        0.89346,
        0.02,
    ),
    "negative beta": (*families.cev_call(0.3, -1.5, 1.0, 1.0), 0.02),
    "rare": (common.black_scholes(payoffs.call(230.0)), truth.call(strike=230.0), 0.02),
    "a hidden bonus": (
        sj.Problem(
            models.gbm(0, 0.2), lambda x: x[0] + jnp.where(x[0] > np.exp(1.18), 1e9, 0), 1, 1
        ),
        1.9865876,
        0.02,
    ),
}


@pytest.mark.core
@pytest.mark.parametrize("name", HARD)
@pytest.mark.many_paths
def test_converges_to_the_right_value(key, name):
    problem, value, rtol = HARD[name]
    found = sj.solve(key, problem, rtol=rtol, max_seconds=None)
    assert found.converged and abs(found.mean - float(value)) < 2.5 * found.error


@pytest.mark.core
@pytest.mark.parametrize(
    ("payoff", "maturity", "value"),
    [
        (payoffs.call(120), 1 / 365, 0),
        (payoffs.digital_call(10), 1, 1),
        (payoffs.barrier(100, 105, [0, 0.5, 1]), 1, 0),
    ],
)
def test_a_payoff_that_all_but_never_varies_gets_a_finite_bound(key, payoff, maturity, value):
    found = sj.solve(key, sj.Problem(models.gbm(0, 0.2), payoff, 100, maturity), atol=0.01)
    assert found.converged and abs(found.mean - value) <= found.error <= 0.01


def test_an_event_out_of_all_reach_is_not_zero_to_a_relative_tolerance(key):
    with pytest.warns(RuntimeWarning, match="too rare"):
        found = sj.solve(key, call(models.gbm(0, 0.2), 1 / 365, strike=120), max_paths=1e5)
    assert not found.converged and found.error > 0


NO_BOUND = {
    # Every coarse grid sees the mean of σ², 4.5. The truth is its harmonic mean, 2.6.
    "changes with x so fast": sj.Problem(
        scalar_sde(lambda t, x: 0, lambda t, x: 2 + jnp.sin(2000 * x)), square, 0, 1
    ),
    "too extreme": sj.Problem(models.gbm(0, 8.0), lambda x: x[0] ** 1.5, 1, 9),
    "no finite variance": sj.Problem(models.gbm(0, 0.2), lambda x: 1 / jnp.abs(x[0] - 100), 100, 1),
}


@pytest.mark.core
@pytest.mark.parametrize("cause", NO_BOUND)
def test_what_no_sample_can_vouch_for_gets_no_bound(key, cause):
    with pytest.warns(RuntimeWarning, match=cause):
        found = sj.solve(key, NO_BOUND[cause], rtol=0.05, max_paths=3e5)
    assert found.error == np.inf and not found.converged
