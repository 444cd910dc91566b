"""Barriers and extremes that are watched at all times, against reflections and eigenfunctions."""

import dataclasses

import common
import contracts
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from checking import assert_near
from families import scalar_sde
from scipy.stats import norm

import srcv_jax as sj

SOBOL = sj.methods.sobol()


def down_and_out(spot, barrier=90.0):
    return truth.call(spot) - (barrier / spot) ** 1.5 * truth.call(barrier**2 / spot)


@pytest.mark.core
def test_one_exact_step_has_no_bias(key):
    def run(spot, knock="out"):
        problem = common.black_scholes(sj.payoffs.barrier(100, 90, knock=knock), spot)
        return sj.estimate(key, problem, method=SOBOL, steps=1)

    assert_near(run(100.0), down_and_out(100.0), slack=1e-4)
    assert_near(run(100.0, "in"), truth.call() - down_and_out(100.0), slack=1e-4)
    assert run(90.0).mean == run(80.0).mean == 0
    delta = jax.grad(lambda spot: run(spot).mean)(100.0)
    assert delta == pytest.approx(float(jax.grad(down_and_out)(100.0)), rel=1e-3)


@pytest.mark.parametrize("half_width", [0.1, 0.6, 1.0, 3.0])
def test_brownian_motion_in_a_corridor(key, half_width):
    odd, start = np.arange(1, 200, 2), 0.3 * half_width
    rates = odd * np.pi / (2 * half_width)
    stays = np.sum(
        4 / (np.pi * odd) * np.sin(rates * (start + half_width)) * np.exp(-(rates**2) / 2)
    )
    payoff = sj.payoffs.double_barrier(1e9, -half_width, half_width, rebate=1.0)
    problem = sj.Problem(scalar_sde(lambda t, x: 0, lambda t, x: 1), payoff, start, 1.0)
    assert_near(sj.estimate(key, problem, method=SOBOL, steps=1), 1 - stays, slack=1e-7)


def corridor_call(spot, strike, lower, upper, rate, vol, dividend):
    """Over a year, by the eigenfunctions of the logarithm, which is killed at both barriers."""
    width, tilt = np.log(upper / lower), (rate - dividend) / vol**2 - 0.5
    start, ends = np.log(spot / lower), np.linspace(np.log(strike / lower), width, 20_001)
    waves = np.arange(1, 200)[:, None] * np.pi / width
    modes = np.sin(waves * start) * np.sin(waves * ends) * np.exp(-((vol * waves) ** 2) / 2)
    density = 2 / width * modes.sum(0) * np.exp(tilt * (ends - start) - (tilt * vol) ** 2 / 2)
    return np.exp(-rate) * np.trapezoid(density * (lower * np.exp(ends) - strike), ends)


@pytest.mark.core
@pytest.mark.parametrize(("lower", "upper"), [(94, 106), (96, 104), (79, 129), (77, 129)])
def test_a_narrow_corridor_keeps_its_relative_accuracy(key, lower, upper):
    payoff = sj.payoffs.double_barrier(100, lower, upper)
    found = sj.solve(key, sj.Problem(sj.models.gbm(0.04, 0.25, 0.01), payoff, 100, 1, 0.04))
    value = corridor_call(100, 100, lower, upper, 0.04, 0.25, 0.01)
    assert found.converged and abs(found.mean - value) < 2.5 * found.error


@pytest.mark.core
@pytest.mark.parametrize("level", [1e-9, 0.0, -1.0, -np.inf])
def test_a_barrier_many_decades_below_a_wide_spot(key, level):
    """It pays 1 if the barrier is touched, whose chance is known by reflection."""
    payoff = sj.payoffs.barrier(1e30, level, rebate=1.0)
    found = sj.estimate(key, sj.Problem(sj.models.gbm(0, 7.0), payoff, 1, 1), method=SOBOL)
    depth = np.log(level) / 7 if level > 0 else -np.inf
    chance = norm.cdf(depth + 3.5) + (norm.cdf(depth - 3.5) / level if level > 0 else 0)
    assert_near(found, chance, slack=1e-6)


def test_the_lowest_of_a_wide_spot(key):
    """The mean of log(S / min S) is that of the highest point of −log S."""
    payoff = dataclasses.replace(
        sj.payoffs.floating_lookback(), final=lambda t, x, lowest, _: jnp.log(x[0] / lowest)
    )
    found = sj.estimate(key, sj.Problem(sj.models.gbm(0, 7.0), payoff, 1, 1), method=SOBOL)
    highest = np.linspace(0, 12, 100_001)
    chances = norm.sf(highest + 3.5) + np.exp(-7 * highest) * norm.sf(highest - 3.5)
    assert_near(found, 7 * np.trapezoid(chances, highest), slack=1e-5)


def test_barriers_at_zero_and_at_infinity(key):
    sde = scalar_sde(lambda t, x: 0, lambda t, x: 1)
    for x0, payoff, value in [
        (0.0, sj.payoffs.barrier(1e9, 0.0, [1.0], rebate=1.0), 0.5),
        (1.0, sj.payoffs.double_barrier(1e9, 0.0, np.inf, [1.0], rebate=1.0), norm.sf(1)),
        (1.0, sj.payoffs.double_barrier(1e9, 0.0, np.inf, rebate=1.0), 2 * norm.sf(1)),
    ]:
        assert_near(sj.estimate(key, sj.Problem(sde, payoff, x0, 1), method=SOBOL, steps=1), value)


def test_one_fixing_of_zero_makes_a_geometric_mean_zero(key):
    sde = scalar_sde(lambda t, x: jnp.where(t > 0.99, -200.0, 0.0), lambda t, x: 0)
    payoff = sj.payoffs.asian(0.0, np.arange(1, 101) / 100, average="geometric")
    assert sj.estimate(key, sj.Problem(sde, payoff, 1, 1), method=SOBOL, paths=16).mean == 0


def test_your_own_sde_under_the_default_control(key):
    problem = common.general(common.black_scholes(sj.payoffs.barrier(100, 90)))
    found = sj.estimate(key, problem, steps=8, train_paths=2000, paths=2e4)
    assert_near(found, down_and_out(100.0), slack=0.01)
    assert found.variance < found.plain_variance / 10


def test_two_barriers_on_one_date(key):
    problem = common.black_scholes(sj.payoffs.double_barrier(100, 105, 120, [1.0]), 110.0)
    ends = (
        truth.call(110.0, jnp.array([105.0, 120.0])),
        truth.digital(110.0, jnp.array([105.0, 120.0])),
    )
    value = ends[0][0] - ends[0][1] + 5 * ends[1][0] - 20 * ends[1][1]
    assert_near(sj.estimate(key, problem, method=SOBOL), value)
    with pytest.raises(ValueError, match="lower must be below upper"):
        sj.payoffs.double_barrier(100, 120, 80)


@pytest.mark.core
@pytest.mark.parametrize("name", ["float_call", "fixed_call"])
def test_one_exact_step_draws_the_extreme(key, name):
    cases = {case["id"]: case for case in contracts.read(contracts.REFERENCE_FILE)}
    case = cases[f"lookback_{name}_continuous"]
    found = sj.estimate(key, contracts.problem(case), method=SOBOL, steps=1)
    assert_near(found, case["value"], slack=case["abs_tol"])


def test_the_maximum_of_your_own_brownian_motion(key):
    sde = scalar_sde(lambda t, x: 0, lambda t, x: 2)
    problem = sj.Problem(sde, sj.payoffs.floating_lookback(kind="put"), 0.0, 1.0)
    assert_near(sj.estimate(key, problem, method=SOBOL, steps=3), 2 * (2 / np.pi) ** 0.5)
