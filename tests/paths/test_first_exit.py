"""Exit times and places, against the laws of Brownian motion."""

import math

import common
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import risk_families
import truth
from checking import assert_near
from families import scalar_sde
from mixed_families import integral, up_and_out_call
from risk_families import chance_of_passage

import srcv_jax as sj
from srcv_jax.models import bond_price

SOBOL = sj.methods.sobol()
PLANE = sj.SDE(lambda t, x, _: jnp.zeros(2), lambda t, x, _: jnp.ones(2))


def assert_found(found, value):
    assert np.all(found.converged)
    assert np.all(np.abs(found.mean - value) <= 2.5 * found.error)


def test_one_step_has_the_mean_time_of_a_passage_and_its_derivative(key):
    def exact(depth):
        return integral(lambda t: 1 - chance_of_passage(t, depth, 0.3), 0, 2)

    def run(depth):
        payoff = sj.payoffs.first_exit(lambda x: depth - x[0])
        problem = sj.Problem(scalar_sde(lambda t, x: 0.3, lambda t, x: 1), payoff, 0.0, 2.0)
        found = sj.estimate(key, problem, method=SOBOL, steps=1)
        return found.mean, found

    slope, found = jax.grad(run, has_aux=True)(0.8)
    assert_near(found, exact(0.8), slack=5e-4)
    assert slope == pytest.approx((exact(0.801) - exact(0.799)) / 0.002, rel=3e-3)


@pytest.mark.core
@pytest.mark.many_paths
def test_the_time_and_the_place_of_leaving_a_disc(key):
    """The mean time is (1 − |x|²) / 2, and a harmonic function's mean is its value at the start."""

    def pays(t, x):
        flags = jnp.array([x @ x > 1, t < 1e4]).astype(float)
        return jnp.array([t, x[0] ** 2 - x[1] ** 2, *flags])

    def run(x0):
        payoff = sj.payoffs.first_exit(lambda x: 1 - jnp.linalg.norm(x), pays)
        return sj.solve(key, sj.Problem(PLANE, payoff, x0, 1e4), atol=0.01)

    found = run([0.6, 0.0])
    assert_found(found, [0.32, 0.36, 1, 1])
    assert found.mean[2:] == pytest.approx(1, abs=1e-5)
    assert found.steps.max() < 2000, "Even steps would be 200,000."
    assert_found(run([0.0, 0.0]), [0.5, 0, 1, 1])
    np.testing.assert_allclose(run([2.0, 0.0]).mean, [0, 4, 1, 1], atol=1e-6)


def test_a_block_takes_no_step_once_all_its_paths_have_stopped(key, monkeypatch):
    calls, diffuse = [], sj._paths.chain.Chain.diffuse_block

    def spy(chain, j, z, noise):
        jax.debug.callback(calls.append, j)
        return diffuse(chain, j, z, noise)

    monkeypatch.setattr(sj._paths.chain.Chain, "diffuse_block", spy)
    payoff = sj.payoffs.first_exit(lambda x: 1 - x[0])
    problem = sj.Problem(scalar_sde(lambda t, x: 1, lambda t, x: 0), payoff, 0.05, 100.0)
    found = sj.estimate(key, problem, method=sj.methods.smc(), steps=1000, paths=64)
    assert found.mean == pytest.approx(0.95, rel=1e-3) and max(calls) < 200


def test_a_region_far_smaller_than_a_step_is_resolved(key):
    """On long steps each side is as likely as the other, on every grid."""
    payoff = sj.payoffs.first_exit(lambda x: [x[0], 1 - x[0]], lambda t, x: x[0] >= 1)
    # The SDE is not defined beyond the region, where a stopped path must not wander.
    sde = scalar_sde(lambda t, x: 0, lambda t, x: jnp.sqrt(2 - x))
    assert_found(sj.solve(key, sj.Problem(sde, payoff, 0.3, 1e6), atol=0.02), 0.3)


@pytest.mark.parametrize("family", ["exit_from_a_well", "exit_from_a_ball", "passage_quantile"])
@pytest.mark.many_paths
def test_a_random_problem(key, rng, family):
    problem, value, *statistic = risk_families.RISK_FAMILIES[family](rng)
    assert_found((statistic or [sj.solve])[0](key, problem, rtol=0.02), value)


def test_a_jump_overshoots_and_is_discounted_from_its_date(key):
    sde = sj.SDE(
        lambda t, x, _: 0 * x,
        lambda t, x, _: 0.01 + 0 * x,
        dated_jumps=sj.DatedJumps([0.5], lambda t, x, z, _: 3.0),
    )
    payoff = sj.payoffs.first_exit(lambda x: 1 - x[0], lambda t, x: x[0] + t)
    problem = sj.Problem(sde, payoff, 0.0, 2.0, lambda t, x, _: 0.1 + 0 * x[0])
    assert_found(sj.solve(key, problem), 3.5 * math.exp(-0.05))


def test_a_rebate_is_paid_at_the_hit(key):
    depth = math.log(1.2) / 0.2
    tilted = math.sqrt(0.15**2 + 2 * 0.05)
    rebate = 30 * math.exp(depth * (0.15 - tilted)) * chance_of_passage(1, depth, tilted)
    value = rebate + math.exp(-0.05) * up_and_out_call(100, 120, 0.05, 0.04)
    terms = {"direction": "up", "rebate": 30.0, "rebate_at": "hit"}
    watched = sj.payoffs.barrier(100.0, 120.0, **terms)
    # On one date, at half a year, the rebate is a digital, and the option is worthless.
    dated = sj.payoffs.barrier(1e6, 120.0, [0.5], **terms)
    book = sj.payoffs.book([(watched, 1.0), (dated, 1.0)])
    found = sj.solve(key, common.black_scholes(book), atol=0.02)
    assert_found(found, [value, 30 * truth.digital(100.0, 120.0, maturity=0.5)])


@pytest.mark.many_paths
def test_a_barrier_under_fast_reversion_gets_short_steps(key):
    """A Brownian bridge over a long step would touch it for sure, on every grid."""
    payoff = sj.payoffs.barrier(1e9, 0.19, direction="up", rebate=1.0)
    found = sj.solve(key, sj.Problem(sj.models.vasicek(500.0, 0.0, 1.0), payoff, 0, 2), atol=0.05)
    assert_found(found, 0.0)


def test_bad_input(key):
    def run(*functions):
        return sj.estimate(key, sj.Problem(PLANE, sj.payoffs.first_exit(*functions), [0, 0], 1))

    with pytest.raises(TypeError, match="distance must be a function"):
        run(1.0)
    with pytest.raises(TypeError, match="not a test of whether x is inside"):
        run(lambda x: x[0] < 1)
    with pytest.raises(ValueError, match="distance reads index 2"):
        run(lambda x: 1 - x[2])
    with pytest.raises(ValueError, match="for a knock-in"):
        sj.payoffs.barrier(100, 90, knock="in", rebate_at="hit")


def test_the_units_of_each_side_do_not_matter(key):
    def run(unit):
        payoff = sj.payoffs.first_exit(lambda x: [unit * (1 - x[0]), 1 + x[1]])
        return sj.estimate(key, sj.Problem(PLANE, payoff, [0, 0], 1), method=SOBOL, steps=16)

    found = run(1e6)
    assert_near(run(1.0), found.mean)
    assert_near(found, integral(lambda t: (1 - chance_of_passage(t, 1, 0)) ** 2, 0, 1), slack=2e-3)


@pytest.mark.many_paths
def test_a_flat_boundary_with_a_maturity_far_beyond_the_discounting(key):
    """The discounted chance of a passage is exp(−depth √(2 rate))."""
    payoff = sj.payoffs.first_exit(lambda x: 1 - x[0], lambda t, x: 1.0)
    problem = sj.Problem(PLANE, payoff, [0, 0], 1e5, 0.5)
    assert_found(sj.solve(key, problem, atol=0.01), math.exp(-1))


def test_a_drift_does_not_carry_a_path_over_a_small_target(key):
    sde = sj.SDE(lambda t, x, _: jnp.array([1.0, 0.0]), lambda t, x, _: jnp.zeros(2))
    payoff = sj.payoffs.first_exit(lambda x: (x[0] - 1.3) ** 2 + x[1] ** 2 - 0.05**2)
    found = sj.estimate(key, sj.Problem(sde, payoff, [0, 0], 10), method=sj.methods.smc(), paths=16)
    assert found.mean == pytest.approx(1.25, abs=0.01)


def test_a_traced_start_still_gets_short_first_steps(key):
    def run(x0):
        problem = sj.Problem(PLANE, sj.payoffs.first_exit(lambda x: 1 - x @ x), x0, 100.0)
        return sj.estimate(key, problem, method=sj.methods.smc(), paths=4096)

    assert_near(jax.jit(run)(jnp.array([0.5, 0.0])), 0.375, slack=0.005)


@pytest.mark.parametrize(
    "payoff",
    [sj.payoffs.first_exit(lambda x: 2 - x[0]), sj.payoffs.barrier(0.0, 2.0, direction="up")],
)
def test_autodiff_refuses_a_boundary_that_only_jumps_cross(key, payoff):
    jumps = sj.Jumps(2.0, lambda t, x, z, _: jnp.exp(z))
    sde = sj.SDE(lambda t, x, _: 0 * x, lambda t, x, _: 0 * x, jumps=jumps)

    def run(x0):
        settings = {"method": sj.methods.smc(), "steps": 4, "paths": 16}
        return sj.estimate(key, sj.Problem(sde, payoff, x0, 1.0), **settings).mean

    with pytest.raises(sj.NotDifferentiableError, match="no Brownian motion moves"):
        jax.jvp(run, (0.0,), (1.0,))
    assert jnp.isnan(jax.jit(jax.jacfwd(run))(0.0))


@pytest.mark.usefixtures("float32")
def test_an_early_exit_keeps_its_digits_under_a_long_maturity(key):
    payoff = sj.payoffs.first_exit(lambda x: 1 - x[0])
    problem = sj.Problem(scalar_sde(lambda t, x: 4, lambda t, x: 0), payoff, 0.0, 1e6)
    found = sj.estimate(key, problem, method=sj.methods.smc(), paths=16)
    assert found.mean == pytest.approx(0.25, rel=1e-3)


def test_a_bond_that_is_sold_at_an_exit_is_worth_what_it_is_today(key):
    model = sj.models.hull_white([9.0], zero_rates=[0.03], mean_reversion=0.1, vol=0.02)
    payoff = sj.payoffs.first_exit(lambda x: 0.02 - x[0], lambda t, x: bond_price(t, x, 8.0))
    problem = sj.Problem(model, payoff, 0.0, 5.0, sj.models.short_rate)
    assert_found(sj.solve(key, problem, rtol=2e-3), math.exp(-0.24))
