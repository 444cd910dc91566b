"""What `solve` assumes of a problem must hold at every state and time, and not only at a few."""

import dataclasses

import common
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
import truth
from families import rare_payment, scalar_sde

import srcv_jax as sj
from srcv_jax._problem.lowering import lower
from srcv_jax._solving.growth import by_parity


def two_assets(payoff, vol=1.0, maturity=10, corr=None):
    return sj.Problem(sj.models.gbm(0, [vol, 0.2], corr=corr), payoff, [100, 100], maturity)


def when(condition):
    return jnp.asarray(condition, float)


def call(x):
    return jnp.maximum(x[0] - 100, 0)


@pytest.mark.core
@pytest.mark.parametrize("vol", [1.0, 2.0])
def test_a_wide_call_that_another_asset_triggers(key, vol):
    found = sj.solve(key, two_assets(lambda x: call(x) * when(x[1] > 90), vol), rtol=5e-3)
    value = truth.call(100.0, 100.0, 0.0, vol, 10.0) * truth.digital(100.0, 90.0, 0.0, 0.2, 10.0)
    assert found.converged and abs(found.mean - value) < 2.5 * found.error


def test_parity_is_left_out_where_its_rounding_would_exceed_the_tolerance(key):
    problem, value = rare_payment(np.random.default_rng([0, 11, 64, 13]))
    found = sj.solve(key, problem, rtol=3e-3, max_seconds=None)
    assert found.converged and abs(found.mean - value) < 2.5 * found.error


@pytest.mark.parametrize(
    ("payoff", "is_linear"),
    [
        (lambda x: 3 * call(x) - abs(x[0] - 50), True),
        (lambda x: jnp.where(x[0] > 120, x[0], x[1]), True),
        (sj.payoffs.basket([90, 110], [1, 0]), True),
        (lambda x: call(x) * when(abs(x[1] - 150) > 1), False),
        (lambda x: call(x) + when(x[1] < 50), False),
        (lambda x: call(x) * when(abs(x[0] - 3e7) > 1e4), False),
        (lambda x: jnp.minimum(call(x), 1e20), False),
    ],
)
def test_parity_needs_one_line_at_all_far_states(payoff, is_linear):
    assert (by_parity(lower(two_assets(payoff))) is not None) == is_linear


@pytest.mark.parametrize(
    "payoff",
    [lambda x: call(x) * when(x[1] > 1e8), lambda x: call(x) * when(x[1] > 200) + x[1] ** 4],
)
def test_growth_that_shows_only_at_other_states_gets_no_bound(key, payoff):
    """The call is worth all but 100, which comes from paths 40 standard deviations out."""
    problem = two_assets(payoff, 8.0, 25, [[1, 0.9], [0.9, 1]])
    with pytest.warns(RuntimeWarning, match="too extreme"):
        assert sj.solve(key, problem, atol=1, max_paths=1e5).error == np.inf


@pytest.mark.parametrize(
    "is_rough", [lambda t, x: t < 0.5, lambda t, x: x < 10], ids=["for a while", "on the way"]
)
def test_a_diffusion_that_changes_fast_before_maturity_gets_no_bound(key, is_rough):
    """Coarse grids all see the mean of σ² there, where the truth is its harmonic mean."""
    sde = scalar_sde(lambda t, x: 20, lambda t, x: 2 + jnp.sin(2000 * x) * when(is_rough(t, x)))
    with pytest.warns(RuntimeWarning, match="changes with x so fast"):
        found = sj.solve(
            key, sj.Problem(sde, lambda x: (x[0] - 20) ** 2, 0, 1), atol=1, max_paths=4e4
        )
    assert found.error == np.inf


def aging(noise, level):
    """The volatility rises from 0.1 to 0.4 once the second coordinate has passed a level."""
    return sj.SDE(
        lambda t, x, _: jnp.array([0.0, 1.0]),
        lambda t, x, _: jnp.array([jnp.where(x[1] > level, 0.4, 0.1), noise]),
    )


@pytest.mark.parametrize("level", [0.43, 0.99])
def test_a_switch_that_all_paths_meet_at_once_is_not_extrapolated(key, level):
    problem = sj.Problem(aging(0.0, level), lambda x: x[0] ** 2, [0, 0], 1)
    with pytest.warns(RuntimeWarning, match="comparison with t"):
        assert sj.solve(key, problem).error == np.inf
    with pytest.warns(RuntimeWarning, match="comparison with t"):
        sj.simulate(key, problem.sde, [0, 0], [1.0], paths=2)


def test_jumps_that_reset_an_age_do_not_hide_its_switch(key):
    resets = sj.Jumps(0.5, lambda t, x, z, _: jnp.array([0.0, -x[1]]))
    sde = dataclasses.replace(aging(0.0, 0.43), jumps=resets)
    with pytest.warns(RuntimeWarning, match="comparison with t"):
        assert sj.solve(key, sj.Problem(sde, lambda x: x[0] ** 2, [0, 0], 1)).error == np.inf


def test_a_switch_that_a_little_noise_spreads_out_is_resolved(key):
    found = sj.solve(key, sj.Problem(aging(0.01, 0.43), lambda x: x[0] ** 2, [0, 0], 1), rtol=0.02)
    assert found.converged and abs(found.mean - (0.43 * 0.01 + 0.57 * 0.16)) < 2.5 * found.error


def test_a_barrier_that_fellers_condition_only_just_guards_gets_no_bound(key):
    """It is never touched, but the chance on a grid falls only as the step to the power 0.1."""
    problem = sj.Problem(sj.models.cir(1, 0.04, 0.27), sj.payoffs.barrier(10, 0, rebate=1), 0.01, 1)
    with pytest.warns(RuntimeWarning, match="fades at the barrier"):
        assert sj.solve(key, problem, atol=2e-3).error == np.inf


@pytest.mark.parametrize("count", [12, 15])
def test_a_payment_after_very_many_more_jumps_than_usual_is_allowed_for(key, count):
    sde = dataclasses.replace(
        scalar_sde(lambda t, x: 0, lambda t, x: 0), jumps=sj.Jumps(2.0, lambda *_: 1.0)
    )
    problem = sj.Problem(sde, lambda x: 1 + 1e9 * when(x[0] > count), 0, 1)
    with pytest.warns(RuntimeWarning, match="too rare|a few rare paths"):
        found = sj.solve(key, problem, max_paths=5e4)
    assert abs(found.mean - 1 - 1e9 * scipy.stats.poisson.sf(count, 2)) < found.error


def test_a_bounded_payoff_is_never_said_to_lack_a_variance(key):
    problem = common.black_scholes(lambda x: jnp.minimum(1 / abs(x[0] - 100), 1e9))
    with pytest.warns(RuntimeWarning, match="a few rare paths"):
        assert sj.solve(key, problem, atol=10, max_paths=1e5).error == np.inf


def test_an_infinite_strike_spoils_no_other(key):
    problem = common.black_scholes(sj.payoffs.put([100, np.inf]))
    with pytest.warns(RuntimeWarning, match="for the strike inf: its strike is infinite"):
        found = sj.solve(key, problem)
    value = truth.call() - 100 + 100 * np.exp(-0.05)
    assert list(found.converged) == [True, False]
    assert abs(found.mean[0] - value) < 2.5 * found.error[0]
    with pytest.warns(RuntimeWarning, match="infinite|not finite"):
        slope = sj.greeks(key, problem, wrt="strike", paths=2**13)["strike"]
    assert abs(slope.value[0] - (np.exp(-0.05) - truth.digital())) < 3 * slope.error[0] < 0.01
    assert np.isnan(slope.value[1])
