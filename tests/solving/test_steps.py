"""The steps that `solve` chooses for a user's SDE: exact, separable, damped and of order 2."""

import dataclasses

import cliffs
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from families import bachelier, black
from trees import expectation

import srcv_jax as sj
from srcv_jax._features.linear.transition import Transitions
from srcv_jax._problem.lowering import lower
from srcv_jax._solving import steps
from srcv_jax._solving.hierarchy import Hierarchy
from srcv_jax.schemes._taylor import SEPARABLE_TAYLOR, has_separable_noise

SLOPES = np.array([[-300.0, 40.0, 0.0], [0.0, 0.0, 1.0], [2.0, -9.0, -0.5]])
INTERCEPTS, SIGMA = np.array([30.0, 0.0, 1.0]), np.array([[5.0, 0.0], [0.0, 0.0], [0.3, 0.4]])
CORR = np.array([[1.0, -0.6], [-0.6, 1.0]])


def assert_covers(found, value):
    assert np.all(found.converged)
    np.testing.assert_array_less(np.abs(found.mean - value), 3 * found.error)


def law_after(time, x0, slopes=SLOPES, sigma=SIGMA):
    """The mean and the covariance of the linear SDE, through its stationary law."""
    growth, level = scipy.linalg.expm(slopes * time), -np.linalg.solve(slopes, INTERCEPTS)
    stationary = scipy.linalg.solve_continuous_lyapunov(slopes, -sigma @ CORR @ sigma.T)
    return level + growth @ (x0 - level), stationary - growth @ stationary @ growth.T


def oscillator(payoff, scale=1.0, **more):
    """One coordinate is stiff, and another has no noise of its own."""
    drift, diffusion = lambda t, x, p: p["a"] @ x + INTERCEPTS, lambda t, x, p: p["s"](t) * SIGMA
    curve = scale if callable(scale) else sj.piecewise([1.0], [scale])
    sde = sj.SDE(drift, diffusion, {"a": SLOPES, "s": curve}, CORR, **more)
    return sj.Problem(sde, payoff, np.ones(3), 1.5)


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("length", [1e-6, 0.02, 7.0])
def test_a_linear_step_has_the_exact_mean_and_covariance(length, traced):
    units = np.array([1e-9, 1.0, 1e4])
    sigma = units[:, None] * SIGMA @ np.linalg.cholesky(CORR)
    inputs = units[:, None] * SLOPES / units, units * INTERCEPTS, sigma, np.array(length)
    make = jax.jit(Transitions.of) if traced else Transitions.of
    if traced:  # Its fixed number of doublings suits coefficients of ordinary sizes.
        units, inputs = np.ones(3), (SLOPES, INTERCEPTS, sigma / units[:, None], inputs[3])
    step = jax.tree.map(lambda x: np.asarray(x[0]), make(*(x[None] for x in inputs)))
    mean, covariance = law_after(length, np.ones(3))
    np.testing.assert_allclose((step.growth @ units + step.shift) / units, mean, atol=1e-9)
    loadings = step.loadings / units[:, None]
    np.testing.assert_allclose(loadings @ loadings.T, covariance, rtol=1e-7, atol=1e-13)


def test_a_linear_step_keeps_a_decayed_coordinate_and_equal_ones():
    slopes, sigma = np.diag([-60.0, -2.0, -2.0]), np.array([[0.0], [1.0], [1.0]])
    step = Transitions.of(slopes[None], np.zeros((1, 3)), sigma[None], np.ones(1))
    assert step.growth[0, 0, 0] == pytest.approx(np.exp(-60), rel=1e-10, abs=0)
    np.testing.assert_allclose(step.loadings[0, 1], step.loadings[0, 2], atol=1e-14, rtol=0)


@pytest.mark.parametrize("d", [1, 4])
@pytest.mark.many_paths
def test_a_users_square_root_process_that_fails_fellers_condition(key, d):
    """Its Laplace transform is that of a noncentral chi-squared law."""
    sde = sj.SDE(lambda t, x, _: 0.04 - x, lambda t, x, _: jnp.sqrt(jnp.maximum(x, 1e-12)))
    problem = sj.Problem(
        sde, lambda x: jnp.exp(-20 * jnp.maximum(x, 0)).mean(), np.full(d, 0.04), 1
    )
    spread = 1 + 10 * -np.expm1(-1)
    assert_covers(sj.solve(key, problem, rtol=0.01), spread**-0.08 * np.exp(-0.8 / np.e / spread))


@pytest.mark.core
def test_a_stiff_linear_system_takes_one_step(key):
    problem, value = cliffs.stiff()
    found = sj.solve(key, problem)
    assert_covers(found, value)
    assert found.steps == 1
    assert value == pytest.approx(0.432622, abs=1e-6)


def test_a_linear_system_is_exact_with_dates_curves_and_dated_jumps(key):
    """The noise stops at time 1, and a jump follows."""
    jumps = sj.DatedJumps([1.2], lambda t, x, z, p: jnp.array([0.0, 0.2, 0.0]) * z)
    flows = sj.payoffs.cash_flows(lambda t, x, s, _: (jnp.maximum(x[1], 0), s), [0.4, 1.5])
    problem = oscillator(flows, sj.piecewise([1.0, 2.0], [1.0, 0.0]), dated_jumps=jumps)
    early, middle = law_after(0.4, np.ones(3)), law_after(1.0, np.ones(3))
    row, kick = scipy.linalg.expm(SLOPES / 2)[1], 0.2 * scipy.linalg.expm(0.3 * SLOPES)[1, 1]
    last = bachelier(law_after(1.5, np.ones(3))[0][1], row @ middle[1] @ row + kick**2)
    found = sj.solve(key, problem)
    assert_covers(found, bachelier(early[0][1], early[1][1, 1]) + last)
    assert found.steps == 4


def test_the_greeks_of_a_linear_system_go_through_its_exact_step(key):
    def price(a=-1.0, b=-200.0, x=1.0):
        sums = -np.add.outer([a, b], [a, b])
        return (x * np.exp(a)) ** 2 + np.sum(np.outer([1, 9], [1, 9]) * -np.expm1(-sums) / sums)

    sde = sj.SDE(
        lambda t, x, a: a * x, lambda t, x, a: jnp.array([[1.0], [9.0]]), np.r_[-1.0, -200]
    )
    found = sj.greeks(key, sj.Problem(sde, lambda x: x.sum() ** 2, [1.0, 0.0], 1.0), paths=2**14)
    slopes = [
        (price(**{k: x + 1e-5}) - price(**{k: x - 1e-5})) / 2e-5
        for k, x in (("a", -1), ("b", -200))
    ]
    np.testing.assert_array_less(abs(found["args"].value - slopes), 3 * found["args"].error)
    np.testing.assert_array_less(found["args"].error, 0.01 * np.abs(slopes))


@pytest.mark.parametrize(
    "change",
    [
        {"drift": lambda t, x, p: jnp.tanh(x)},
        {"drift": lambda t, x, p: t * x},
        {"diffusion": lambda t, x, p: x[0] * SIGMA},
        {"jumps": sj.Jumps(1.0, lambda t, x, z, p: x * z)},
        {"discount": lambda t, x, p: x[0]},
        {"payoff": sj.payoffs.asian(1.0)},
        {"payoff": sj.payoffs.barrier(1.0, 0.0)},
    ],
)
def test_no_step_is_taken_for_exact_that_is_not(change):
    problem = oscillator(sj.payoffs.call(1.0))
    assert steps.exactly_stepped(problem, lower(problem), None, None) is not None
    if not change.keys() & {"discount", "payoff"}:
        change = {"sde": dataclasses.replace(problem.sde, **change)}
    problem = dataclasses.replace(problem, **change)
    assert steps.exactly_stepped(problem, lower(problem), None, None) is None


@pytest.mark.parametrize("m", [1, 2])
def test_one_stiff_coordinate_needs_no_fine_grid_on_any_number_of_brownian_motions(key, m):
    sde = sj.SDE(lambda t, x, _: -1e5 * x, lambda t, x, _: jnp.full((1, m), 300.0))
    assert_covers(
        sj.solve(key, sj.Problem(sde, lambda x: x[0] ** 2, 0.0, 1.0), rtol=0.01), 0.45 * m
    )


@pytest.mark.parametrize("additive", [False, True])
def test_the_separable_step_has_weak_order_two(additive):
    """The truth is the general order-2 step on the same tree, extrapolated."""
    sde = sj.SDE(
        lambda t, x, _: jnp.array([jnp.sin(x[0] * x[1]) - x[0], (1 + t) * jnp.cos(x[0] - x[1])]),
        lambda t, x, _: (1 + t) * (SIGMA[[0, 2]] / 4 + 0.3 if additive else 0.5 + jnp.sin(x) / 2),
        corr=CORR,
    )
    problem = sj.Problem(sde, lambda x: jnp.exp(x[0] / 2) * x[1], [0.3, 0.8], 0.05)
    assert has_separable_noise(lower(problem).sde)
    general = [expectation(problem, sj.schemes.weak_taylor2(), n) for n in (2, 4)]
    coarse, fine = (expectation(problem, SEPARABLE_TAYLOR, n) for n in (1, 2))
    exact = general[1] + (general[1] - general[0]) / 3
    assert np.log2((coarse - exact) / (fine - exact)) == pytest.approx(2, abs=0.2)


def test_many_assets_under_local_volatility_need_few_steps(key):
    """Euler's bias would need hundreds."""
    sde = dataclasses.replace(sj.models.local_vol(0.2, lambda t, s: 0.5), corr=0.5 + np.eye(6) / 2)
    found = sj.solve(key, sj.Problem(sde, lambda x: jnp.maximum(x[4] - x[1], 0), np.ones(6), 2.0))
    assert_covers(found, np.exp(0.4) * black(1, 1, 0.5))
    assert found.steps < 100


@pytest.mark.parametrize("coupling", [0.0, 1.0])
@pytest.mark.many_paths
def test_a_wide_stiff_system_is_stable_and_gets_a_step_for_each_relaxation(key, coupling):
    """The weak cubic term leaves the law as it is, but hides that the drift is linear."""
    rates = np.geomspace(1, 150, 14)

    def drift(t, x, _):
        return -rates * x - 1e-9 * (x**3 + x.sum() * coupling if coupling else x**3)

    sde, sums = sj.SDE(drift, lambda *_: np.sqrt(rates)[:, None]), np.add.outer(rates, rates)
    problem = sj.Problem(sde, lambda x: x.sum() ** 2, np.zeros(14), 1.0)
    value = np.sum(np.sqrt(np.outer(rates, rates)) * -np.expm1(-sums) / sums)
    found = sj.solve(key, problem, rtol=0.1)
    assert_covers(found, value)
    assert 150 <= found.steps < 2.7 * 150
    assert sj.estimate(key, problem, method=sj.methods.smc(), steps=8, paths=1e3).mean < 3 * value


@pytest.mark.many_paths
def test_a_large_bias_brings_in_the_general_step_of_order_two(key, monkeypatch):
    """Euler's bias would need some 10,000 steps, while the noise needs few paths."""
    orders, start_again = [], Hierarchy.start_again
    monkeypatch.setattr(
        Hierarchy, "start_again", lambda *x: (orders.append(x[1].order), start_again(*x))
    )
    sde = sj.SDE(lambda t, x, _: 2 * x, lambda t, x, _: 0.01 * x[::-1])
    found = sj.solve(key, sj.Problem(sde, lambda x: x[0], np.ones(4), 1.0), rtol=1e-4)
    assert_covers(found, np.exp(2))
    assert orders == [2]
    assert found.steps < 2000


def test_the_linear_step_keeps_a_large_mean_level_in_float32(key, float32):
    """The second coordinate integrates the first's distance from its level, so it is symmetric."""
    level = np.float32(10_000.3)
    sde = sj.SDE(
        lambda t, x, _: jnp.array([0.7 * (level - x[0]), x[0] - level]),
        lambda t, x, _: jnp.array([0.01, 0.001]),
    )
    assert_covers(sj.solve(key, sj.Problem(sde, lambda x: x[1] > 0, [level, 0], 30)), 0.5)


def test_a_square_root_process_that_its_steps_reflect_gets_a_wide_bound(key):
    """Its bias hardly falls with the step, so the grids agree on a value that is 50% too high."""
    sde = sj.SDE(lambda t, x, _: 0.5 * (0.04 - x), lambda t, x, _: jnp.sqrt(jnp.abs(x)))
    with pytest.warns(RuntimeWarning, match="max_paths"):
        found = sj.solve(key, sj.Problem(sde, jnp.abs, 0.04, 1), rtol=0.1, max_paths=5e4)
    assert abs(found.mean - 0.04) < 2 * found.error


def test_a_root_of_an_absolute_value_that_has_no_zero_converges_as_usual(key):
    sde = sj.SDE(lambda t, x, _: -x, lambda t, x, _: jnp.sqrt(1 + jnp.abs(x)))
    found = sj.solve(key, sj.Problem(sde, lambda x: x[0] > 0, 0, 1), atol=0.01, max_paths=1e5)
    assert_covers(found, 0.5)
