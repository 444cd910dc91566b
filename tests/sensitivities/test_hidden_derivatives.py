"""Derivatives that a fixed grid, autodiff or a number's name could pass off as zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth

import srcv_jax as sj
from srcv_jax._sensitivities.numbers import Numbers


def unit(t, x, _):
    return jnp.ones_like(x)


def late_start(t, x, p):
    return jnp.where(t > p["start"], 1.0, 0.0) + 0 * x


def assert_matches(found, value, within):
    np.testing.assert_array_less(np.abs(found.value - value), 3 * found.error + 1e-12)
    np.testing.assert_array_less(found.error, within)


@pytest.mark.core
@pytest.mark.parametrize(
    ("drift", "value"),
    [
        (late_start, -1),
        (lambda t, x, p: late_start(t + 0 * x, x, p), -1),
        (lambda t, x, p: 1e5 + late_start(t, x, p), -1),
        (lambda t, x, p: jnp.maximum(t - p["start"], 0) / 29.9 + 0 * x, -1),
    ],
    ids=["a jump", "mixed with x", "faint", "a kink"],
)
@pytest.mark.many_paths
def test_an_early_break_in_a_long_horizon(key, drift, value):
    problem = sj.Problem(sj.SDE(drift, unit, {"start": 0.1}), lambda x: x[0], 0, 30)
    found = sj.greeks(key, problem, wrt="start", paths=2**13)["start"]
    assert abs(found.value - value) < 3 * found.error
    # In float32 the faint jump drowns in the rounding of x.
    assert found.error < 0.2 or not jax.config.jax_enable_x64


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_break_on_either_end_has_two_slopes(key, start):
    problem = sj.Problem(sj.SDE(late_start, unit, {"start": start}), lambda x: x[0], 0, 1)
    with pytest.warns(RuntimeWarning, match="start.*slopes on its two sides"):
        assert np.isnan(sj.greeks(key, problem, wrt="start", paths=2**13)["start"].value)


def test_a_jump_along_a_coordinate_without_noise_gets_no_bound(key):
    """On every grid the price is a staircase in the age at which the drift starts."""
    sde = sj.SDE(
        lambda t, x, p: jnp.array([jnp.where(x[1] > p["start"], 1.0, 0.0), 1.0]),
        lambda t, x, p: jnp.array([[1.0], [0.0]]),
        {"start": 0.43},
    )
    with pytest.warns(RuntimeWarning, match="coordinate with little or no noise"):
        g = sj.greeks(
            key, sj.Problem(sde, lambda x: x[0], [0, 0], 1), wrt="start", steps=8, paths=2**13
        )
    assert g["start"].error == g.price.error == np.inf


def test_the_values_of_a_long_curve_each_get_their_steps_and_move_no_break():
    knots = np.linspace(0, 1, 81)
    sde = sj.SDE(lambda t, x, p: jnp.interp(t, knots, p) + 0 * x, unit, np.full(81, 0.2))
    numbers = Numbers(sj.Problem(sde, lambda x: x[0], 0, 1))
    np.testing.assert_allclose(np.unique(numbers.edges), knots, atol=1e-6)
    assert not numbers.moves_time("args")
    assert all(numbers.moved({"args": 0.1 * axis}) is not None for axis in np.eye(81)[::10])


def test_a_wide_bump_is_not_undone_by_a_shift_that_no_path_would_make(key):
    """The first date is so near that such a shift is dozens of standard deviations."""
    payoff = sj.payoffs.path_dependent(
        lambda *_: 0.0, lambda *_: 0.0, lambda t, x, *_: jnp.floor(x[0] / 40), [1e-4, 3.0]
    )
    found = sj.greeks(key, sj.Problem(sj.models.gbm(0, 0.3), payoff, 100, 3), wrt="x0", paths=2**13)
    levels = 40 * np.arange(1.0, 200)
    delta = jax.grad(lambda spot: truth.digital(spot, levels, 0.0, 0.3, 3.0).sum())(100.0)
    assert_matches(found["x0"], delta, 0.1 * delta)


@pytest.mark.many_paths
def test_the_levels_at_which_a_diffusion_rises(key):
    """To first order in the rises r, E X² gains 2 r times the time spent above each level."""
    args = {"levels": np.array([-0.5, 0.1, 0.6]), "rises": np.full(3, 0.02)}

    def diffusion(t, x, p):
        return 1 + jnp.sum(jnp.where(x > p["levels"], p["rises"], 0)) + 0 * x

    sde = sj.SDE(lambda t, x, _: 0 * x, diffusion, args)
    found = sj.greeks(key, sj.Problem(sde, lambda x: x[0] ** 2, 0, 1), wrt="levels", paths=2**15)[
        "levels"
    ]
    t = (np.arange(4000)[:, None] + 0.5) / 4000
    local_times = np.mean(np.exp(-(args["levels"] ** 2) / (2 * t)) / np.sqrt(2 * np.pi * t), axis=0)
    assert np.all(np.abs(found.value + 0.04 * local_times) < 3 * found.error + 0.002 * local_times)
    assert np.all(found.error < 0.04 * local_times)


def test_a_large_derivative_does_not_mask_a_hidden_one(key):
    def final(t, x, state, w):
        return 1e4 * w[0] * x[0] ** 2 + jax.lax.stop_gradient(w[1] - w[2]) * x[0]

    problem = sj.Problem(sj.models.gbm(0, 0.2), sj.payoffs.Payoff(final, np.ones(3)), 1, 1)
    assert_matches(sj.greeks(key, problem, paths=2**13)["args"][1:], np.array([1, -1]), 0.1)


@pytest.mark.many_paths
def test_no_name_changes_an_answer(key):
    def slopes(name):
        args = {name: np.array([[-1.0, 0.3], [0.2, -0.5]])}
        sde = sj.SDE(lambda t, x, p: p[name] @ x, lambda t, x, _: 0.1 * jnp.ones((2, 1)), args)
        g = sj.greeks(key, sj.Problem(sde, jnp.sum, [1, 2], 1), steps=8, paths=2**13)
        return g.price, g.get(f"sde.{name}") or g[name]

    usual_price, usual = slopes("matrix")
    exact = jax.grad(lambda a: jnp.sum(jax.scipy.linalg.expm(a) @ jnp.array([1.0, 2.0])))
    assert_matches(usual, exact(jnp.array([[-1.0, 0.3], [0.2, -0.5]])), 0.05)
    for price, matrix in map(slopes, ["corr", "the price", "x0"]):
        assert price.value == usual_price.value and np.array_equal(matrix.value, usual.value)


def test_a_correlation_stays_one_beside_a_number_of_its_name(key):
    payoff = sj.payoffs.Payoff(lambda t, x, _, p: p["corr"] * x[0] * x[1], {"corr": 2.0})
    sde = sj.models.gbm(0, [0.2, 0.3], corr=[[1, 0.5], [0.5, 1]])
    g = sj.greeks(key, sj.Problem(sde, payoff, [1, 1], 1), paths=2**13)
    assert_matches(g["corr"], np.exp(0.03), 0.01)
    assert_matches(g["sde.corr"], 0.12 * np.exp(0.03) * (1 - np.eye(2)), 0.01)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("periods", [8, 16, 32])
@pytest.mark.many_paths
def test_a_price_that_is_periodic_in_a_number_does_not_pass_for_flat(key, periods):
    """The first width is an eighth of the number, which here is a whole number of periods."""
    speed = 2 * np.pi * periods
    sde = sj.SDE(
        lambda t, x, p: p["speed"] * jnp.array([x[1], -x[0]]),
        lambda t, x, p: jnp.full(2, 0.1),
        {"speed": speed},
    )
    found = sj.greeks(
        key,
        sj.Problem(sde, jnp.sum, [1.0, 0.0], 1.0),
        wrt=["speed", "maturity"],
        atol=0.01,
        rtol=0.01,
    )
    assert_matches(found["speed"], -1.0, 0.011)
    assert_matches(found["maturity"], -speed, 0.011 * speed)


@pytest.mark.parametrize(
    ("drift", "payoff", "number", "value"),
    [
        (lambda m: m + 1e-4 * jnp.sin(1e4 * m), lambda x: x[0], 1.0, 1 + np.cos(1e4)),
        (lambda m: 1e4 * m * jnp.exp(-((1e4 * m) ** 2)), lambda x: x[0], 0.0, 1e4),
        (lambda m: m, lambda x: jnp.where(abs(x[0]) < 2e-3, x[0], 0), 0.0, 0.738536),
    ],
    ids=["a ripple", "a narrow drift", "a narrow payoff"],
)
def test_a_feature_that_lies_between_the_first_bumps(key, drift, payoff, number, value):
    sde = sj.SDE(lambda t, x, p: drift(p["m"]) + 0 * x, lambda t, x, _: 1e-3 + 0 * x, {"m": number})
    found = sj.greeks(key, sj.Problem(sde, payoff, 0, 1), wrt="m", rtol=0.02, atol=1e-3)["m"]
    assert_matches(found, value, 0.1 * value)
