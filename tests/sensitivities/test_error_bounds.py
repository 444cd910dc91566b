"""Greeks whose error is nearly all bias, so that the noise alone would not cover the truth."""

import common
import jax.numpy as jnp
import numpy as np
import pytest
import truth

import srcv_jax as sj

EULER = sj.schemes.gaussian(sj.schemes.weak_euler())
LEVELS = np.linspace(0.9, 1.1, 130)


def assert_bias_is_covered(found, value):
    miss = np.abs(found.value - value)
    assert np.all(miss > 10 * found.stderr), "The bias is too small to put the bound to the test."
    assert np.all((miss < found.error) & (found.error < 4 * miss))


@pytest.mark.usefixtures("either_way")
def test_a_fixed_budget_bounds_its_time_step_bias_in_entries_and_in_their_sums(key):
    """The mean is x0 exp(a + b) times the sum of the weights, and one Euler step falls short."""
    sde = sj.SDE(
        lambda t, x, p: (p["a"] + p["b"]) * x, lambda t, x, _: 0.001 * x, {"a": 0.6, "b": 0.4}
    )
    payoff = sj.payoffs.Payoff(
        lambda t, x, _, p: x[0] * p["w"].sum(), {"w": LEVELS[::13] / LEVELS[::13].sum()}
    )
    g = sj.greeks(key, sj.Problem(sde, payoff, 1, 1), scheme=EULER, steps=1, paths=2**13)
    for found in (g.price, g["x0"], g["x0"][0], g["a"], g["w"], g["w"][7]):
        assert_bias_is_covered(found, np.e)
    assert_bias_is_covered(g["a"] + g["b"], 2 * np.e)


def test_reverse_mode_adds_paths_until_it_meets_the_tolerance(key):
    """The derivative by the weight of each call in a portfolio is the price of that call."""
    calls = sj.payoffs.Payoff(lambda t, x, _, w: w @ jnp.maximum(x[0] - LEVELS, 0), np.ones(130))
    problem = sj.Problem(sj.models.gbm(0.0, 0.2), calls, 1, 1)
    first = sj.greeks(key, problem, paths=2**13)["args"]
    rtol = first.error.max() / first.value.max() / 2
    found = sj.greeks(key, problem, rtol=rtol, paths=2**13, max_seconds=None)["args"]
    assert np.all(found.error <= rtol * found.value.max())
    miss = np.abs(found.value - truth.call(1.0, LEVELS, 0.0))
    np.testing.assert_array_less(miss, 3 * found.error)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("unit", [1e-30, 1e33])
def test_gamma_does_not_depend_on_the_units_in_float32(key, float32, unit):
    """The square of a bump of the spot is far outside the range of float32."""
    call = common.black_scholes(sj.payoffs.call(100 * unit), spot=100 * unit)
    gamma = sj.greeks(key, call, gamma=True, paths=2**13).gamma
    assert abs(gamma.value.item() * unit - 0.018762017) < 2.5 * gamma.error.item() * unit < 2e-3


def test_a_table_that_is_finer_than_the_smoothing_is_within_its_errors(key):
    """The payoff is 1 if W, plus some narrow bumps of no height, is above 0."""
    centres, width = np.linspace(-1.0, 1.0, 141), 0.15

    def final(t, x, _, heights):
        return x[0] + heights @ jnp.exp(-(((x[0] - centres) / width) ** 2)) > 0

    sde = sj.SDE(lambda t, x, _: 0 * x, lambda t, x, _: 1 + 0 * x)
    problem = sj.Problem(sde, sj.payoffs.Payoff(final, np.zeros(len(centres))), 0.0, 1.0)
    found = sj.greeks(key, problem, wrt="args", atol=0.02)["args"]
    exact = np.exp(-((centres / width) ** 2)) / np.sqrt(2 * np.pi)
    assert np.max(np.abs(found.value - exact) / found.error) < 2
