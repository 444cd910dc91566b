"""`greeks`, against closed forms and quadrature."""

import common
import jax
import jax.numpy as jnp
import numpy as np
import piecewise_payoffs
import pytest
import truth
from checking import assert_bars_cover
from conftest import SEED
from families import scalar_sde

import srcv_jax as sj
from srcv_jax._sensitivities import differences
from srcv_jax._tracing import compiling

SMC, GBM = sj.methods.smc(), sj.models.gbm(0.0, 0.2)


def assert_matches(found, value, within=0.05):
    np.testing.assert_array_less(np.abs(found.value - value), 3 * found.error)
    np.testing.assert_array_less(found.error, within * np.abs(value))


@pytest.mark.core
@pytest.mark.smoke
def test_greeks_of_calls(key):
    strikes = np.array([90.0, 115.0])
    g = sj.greeks(key, common.black_scholes(sj.payoffs.call(strikes)), gamma=True, rtol=5e-3)
    point, each = (100.0, strikes, 0.05, 0.2, 1.0), (None, 0, None, None, None)
    delta, strike, rho, vega, theta = jax.vmap(jax.grad(truth.call, range(5)), each)(*point)
    assert set(g) == {"x0", "rate", "vol", "dividend", "strike", "maturity", "discount"}
    for found, exact in [
        (g.price, truth.call(*point)),
        (g["x0"][:, 0], delta),
        (g["strike"], strike),
        (g["rate"] + g["discount"], rho),
        (g["vol"], vega),
        (g["maturity"], theta),
        (g.gamma[:, 0, 0], jax.vmap(jax.hessian(truth.call), each)(*point)),
    ]:
        assert_matches(found, np.asarray(exact), 0.01)
    assert g.converged and all(np.all(x.error <= 5e-3 * np.abs(x.value)) for x in g.values())
    assert "d/d vol" in repr(g)


def test_two_assets_up_to_the_edge_of_the_correlations(key):
    def margrabe(x, rho):
        return truth.call(x[0], x[1], 0.0, jnp.sqrt(0.13 - 0.12 * rho))

    x0 = np.array([1.0, 1.1])
    for rho in (0.3, 1.0):
        sde = sj.models.gbm(0.0, [0.2, 0.3], corr=[[1, rho], [rho, 1]])
        g = sj.greeks(
            key, sj.Problem(sde, sj.payoffs.basket(0, [1, -1]), x0, 1), gamma=True, paths=2**15
        )
        assert_matches(g["corr"][0, 1], jax.grad(margrabe, 1)(x0, rho))
        assert_matches(g.gamma, jax.hessian(margrabe)(x0, rho))
        assert g["corr"].value[0, 0] == 0


@pytest.mark.many_paths
def test_the_errors_cover_random_piecewise_payoffs():
    rows = [piecewise_payoffs.misses(SEED, number, 1e3)[0] for number in (0, 1, 2, 5, 6, 9)]
    # The Greeks of one payoff are all but multiples of two of them.
    assert_bars_cover([[row["x0"], row["vol"]] for row in rows])
    assert max(max(row.values()) for row in rows) < 3


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("side", [0, 1])
def test_the_checks_notice_a_jump_or_a_kink_anywhere_within_reach(order, side):
    nodes = differences._NODES[side]
    weights = differences._weights(nodes, order)
    for place in np.arange(-2.995, 3, 0.01):
        for power in range(order + 1):
            beyond = np.sign(place) * (nodes - place)
            bias, *checks = np.abs(weights @ np.where(beyond > 0, np.abs(beyond) ** power, 0))
            assert side == 1 or bias <= 3 * sum(checks)
            assert not bias or sum(checks) > 0


@pytest.mark.many_paths
def test_an_autocallable(key):
    def update(t, weight, x, paid, _):
        return jnp.where((paid == 0) & (x[0] >= 100), 100 + 8 * t, paid)

    def final(t, x, paid, _):
        return jnp.where(paid > 0, paid, jnp.where(x[0] < 70, x[0], 100))

    payoff = sj.payoffs.path_dependent(lambda *_: 0.0, update, final, np.arange(1, 5) / 4)
    g = sj.greeks(key, sj.Problem(GBM, payoff, 95, 1))
    assert_matches(g["x0"], (truth.autocallable(95.1, 0.2) - truth.autocallable(94.9, 0.2)) / 0.2)
    assert_matches(g["vol"], (truth.autocallable(95, 0.201) - truth.autocallable(95, 0.199)) / 2e-3)


def test_a_drift_that_jumps(key):
    sde = scalar_sde(lambda t, x: jnp.where(x > 2.5, 5.0, 0.0), lambda t, x: 1)
    g = sj.greeks(
        key,
        sj.Problem(sde, lambda x: jnp.maximum(x[0] - 3, 0), 0, 1),
        wrt="x0",
        steps=64,
        paths=2**15,
    )
    # By finite differences on the backward equation. Following each path gives 0.0044.
    assert_matches(g["x0"], 0.02152, within=1)


def test_heston_on_the_edge_of_its_domain(key):
    """The call is out of the money, where the correlation matters far more than at the money."""
    sde = sj.models.heston(0.02, 2, 0.04, 0.3, -1)
    problem = sj.Problem(sde, sj.payoffs.call(110), [100, 0.04], 0.25, 0.02)
    inside, edge = (truth.heston_call(100, 110, 0.02, 0.25, rho=rho) for rho in (-0.9999, -1))
    found = sj.greeks(key, problem, wrt="rho", steps=13, paths=2**13)["rho"]
    assert_matches(found, (inside - edge) / 1e-4, within=0.1)


@pytest.mark.many_paths
def test_numbers_that_move_a_jump_in_time_or_hide_one(key):
    def drift(t, x, p):
        return jnp.where(t > p["start"], 1.0, 0.0) + jnp.where(t > 0.73, p["extra"], 0.0) + 0 * x

    sde = sj.SDE(drift, lambda t, x, _: 1 + 0 * x, {"start": 0.4, "extra": 0.0, "unused": 3.0})
    g = sj.greeks(key, sj.Problem(sde, lambda x: x[0], 0, 1), paths=2**13)
    assert_matches(g["start"], -1, 0.01)
    assert_matches(g["extra"], 0.27, 1e-3)
    assert g["unused"].value == g["unused"].error == 0


@pytest.mark.usefixtures("either_way")
def test_a_small_step_in_a_steep_price_is_not_smoothed_over(key):
    problem = sj.Problem(
        sj.models.gbm(0, 1e-3), lambda x: x[0] + jnp.where(x[0] > 100, 0.02, 0), 100, 1
    )
    exact = 1 + 0.02 * jax.grad(truth.digital)(100.0, rate=0.0, vol=1e-3)
    assert_matches(sj.greeks(key, problem)["x0"], exact, 0.01)


def test_a_barrier_that_is_watched_now_and_all_but_touched(key):
    def exact(spot):
        return truth.call(spot, rate=0.0)

    g = sj.greeks(key, sj.Problem(GBM, sj.payoffs.barrier(100, 99.9, [0.0]), 100, 1), gamma=True)
    assert_matches(g["x0"], jax.grad(exact)(100.0))
    assert_matches(g.gamma, jax.hessian(exact)(100.0))


def test_a_derivative_that_does_not_exist_is_refused_or_spans_both_slopes(key):
    with pytest.warns(RuntimeWarning, match="noise does not move"):
        g = sj.greeks(key, sj.Problem(sj.models.gbm(0, 0), sj.payoffs.digital_call(1), 1, 1))
    assert np.isnan(g["x0"].value).all() and g.price.value == 0 and not g.converged
    assert "not available" in repr(g)
    with pytest.warns(RuntimeWarning, match="kink|NaN for maturity"):
        g = sj.greeks(key, sj.Problem(GBM, sj.payoffs.call(1), 1, 0), atol=1e-3, max_seconds=20)
    assert abs(g["x0"].value - 0.5) < 0.01 and 0.4 < g["x0"].error < 1


def test_paths_that_are_not_finite_are_named(key):
    with pytest.warns(RuntimeWarning, match="NaN or infinite|price is not finite"):
        g = sj.greeks(key, sj.Problem(GBM, lambda x: jnp.sqrt(x[0] - 100), 100, 1))
    assert np.isnan(g["x0"].value).all() and "payoff" in g.price.reason


@pytest.mark.usefixtures("either_way")
def test_under_a_control(key):
    method = sj.methods.srcv(sj.bases.polynomial(2))
    g = sj.greeks(
        key, common.black_scholes(), method=method, steps=2, train_paths=2000, paths=2**13
    )
    assert_matches(g["vol"], jax.grad(truth.call, 3)(100.0, 100.0, 0.05, 0.2))


@pytest.mark.many_paths
def test_mixed_second_derivatives_share_the_program_of_the_other_differences(key, monkeypatch):
    compiled, compile_ = [], compiling._compile
    monkeypatch.setattr(compiling, "_programs", {})
    monkeypatch.setattr(compiling, "_compile", lambda x: compiled.append(x) or compile_(x))
    sde = sj.models.gbm(0.0, [0.2, 0.3], corr=[[1.0, 0.5], [0.5, 1.0]])
    # Autodiff cannot tell that the floor is constant, so every entry is bumped.
    problem = sj.Problem(sde, lambda x: x[0] ** 2 * x[1] + jnp.floor(1e-9 * x[0]), [1, 1], 1)
    found = sj.greeks(key, problem, gamma=True)
    # The price is x₀² x₁ exp(0.2² + 2 × 0.5 × 0.2 × 0.3).
    exact = np.exp(0.1) * np.array([[2, 2], [2, 0]])
    np.testing.assert_array_less(np.abs(found.gamma.value - exact), 3 * found.gamma.error)
    assert found.gamma.error.max() < 0.05 and len(compiled) == 2  # The first is the price's.
