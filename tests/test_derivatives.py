import common
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import truth

import srcv_jax as sj

SMC = sj.methods.smc()
POINT = np.array([100.0, 105.0, 0.05, 0.2, 1.0])  # spot, strike, rate, vol, maturity
LAMBDAS = {
    "call": lambda k: lambda x: jnp.maximum(x[0] - k, 0.0),
    "digital": lambda k: lambda x: jnp.where(x[0] > k, 1.0, 0.0),
}


def assert_mean_near(replicates, value, slack=0.005):
    stderr = np.std(replicates, axis=0, ddof=1) / len(replicates) ** 0.5
    miss = np.abs(np.mean(replicates, axis=0) - value)
    np.testing.assert_array_less(miss, 5.5 * stderr + slack * np.abs(value) + 1e-12)
    return stderr


def assert_matches(sensitivity, value):
    assert np.all(assert_mean_near(sensitivity.replicates, value) < 0.05 * np.abs(value))


def test_grad_of_a_lambda_digital_with_the_default_method(key):
    def price(p, key):
        problem = sj.Problem(sj.models.gbm(p[2], p[3]), LAMBDAS["digital"](p[1]), p[0], p[4], p[2])
        return sj.estimate(key, problem, steps=8, train_paths=2000, paths=8000).mean

    slopes = jax.jit(jax.grad(price))
    exact = jax.grad(lambda p: truth.digital(*p))(POINT)
    stderr = assert_mean_near([slopes(POINT, k) for k in jax.random.split(key, 32)], exact)
    assert np.all(stderr[:3] < 0.02 * np.abs(exact[:3]))


@pytest.mark.parametrize("kind", LAMBDAS)
def test_hessian_and_vmap_through_a_lambda(key, kind):
    def price(p, key):
        problem = sj.Problem(sj.models.gbm(0.05, 0.2), LAMBDAS[kind](p[1]), p[0], 1.0, 0.05)
        return sj.estimate(key, problem, method=SMC, steps=2, paths=4e5).mean

    point = np.array([100.0, 120.0])
    found = jax.jit(jax.vmap(jax.hessian(price), (None, 0)))(point, jax.random.split(key, 32))
    exact = jax.hessian(lambda p: getattr(truth, kind)(*p))(point)
    assert np.all(assert_mean_near(found, exact) < 0.1 * np.abs(exact))


def test_greeks_of_a_call(key):
    g = sj.greeks(key, common.black_scholes(), gamma=True, steps=8, paths=2**17)
    delta, strike, rho, vega, theta = jax.grad(truth.call, range(5))(100.0, 100.0, 0.05, 0.2, 1.0)
    assert set(g) == {"x0", "rate", "vol", "dividend", "strike", "maturity", "discount"}
    for found, exact in [
        (g.price, truth.call()),
        (g["x0"][0], delta),
        (g["strike"], strike),
        (g["rate"] + g["discount"], rho),
        (g["vol"], vega),
        (g["maturity"], theta),
        (g.gamma[0, 0], jax.hessian(truth.call)(100.0)),
    ]:
        assert_matches(found, exact)
    # A plain path's vega has variance 5,600.
    assert g["vol"].stderr ** 2 * 2**17 < 5600 / 10
    assert "d/d vol" in repr(g)


def test_greeks_by_correlation(key):
    def margrabe(rho):
        return truth.call(1.0, 1.0, 0.0, jnp.sqrt(0.08 - 0.08 * rho))

    sde = sj.models.gbm(0.0, 0.2, corr=[[1, 0.3], [0.3, 1]])
    problem = sj.Problem(sde, sj.payoffs.basket(0, [1, -1]), [1, 1], 1)
    g = sj.greeks(key, problem, method=SMC, steps=1, paths=2**17)
    assert_matches(g["corr"][0, 1], jax.grad(margrabe)(0.3))


def test_a_neural_drift_that_is_closed_over(key):
    def price(weights):
        sde = sj.SDE(
            lambda t, x, _: weights[0] @ jnp.tanh(weights[1] * x) + 0 * x,
            lambda t, x, _: 0.3 + 0 * x,
        )
        return sj.estimate(
            key, sj.Problem(sde, lambda x: x[0] ** 2, 1, 1), method=SMC, steps=4, paths=500
        ).mean

    weights, change = jax.random.normal(key, (2, 2, 3))
    difference = (price(weights + 1e-6 * change) - price(weights - 1e-6 * change)) / 2e-6
    assert jnp.vdot(jax.grad(price)(weights), change) == pytest.approx(float(difference), rel=1e-5)


@pytest.mark.parametrize("x64", [False, True])
def test_heston_gradients_are_finite_at_zero_variance(key, x64):
    def price(p):
        problem = sj.Problem(sj.models.heston(0.0, *p[1:]), sj.payoffs.call(1.0), [1.0, p[0]], 1.0)
        method = sj.methods.srcv(sj.bases.polynomial(1), "simplified")
        return sj.estimate(key, problem, method=method, steps=4, train_paths=500, paths=500).mean

    with jax.enable_x64(x64):
        slopes = jax.jit(jax.grad(price))
        for point in ([0, 1, 0.04, 1, -0.7], [0, 1, 0, 0, -1]):
            assert np.isfinite(slopes(jnp.array(point, float))).all()


def step_in(variable):
    def drift(t, x, _):
        return jnp.where((x if variable == "x" else t) > 0.4, 1.0, 0.0) + 0 * x

    return sj.Problem(sj.SDE(drift, lambda t, x, _: 1 + 0 * x), lambda x: x[0], 0, 1)


REFUSALS = {
    "jumps in x": (step_in("x"), "x0"),
    "jumps in t": (step_in("t"), "maturity"),
    "noise does not move": (
        sj.Problem(sj.models.gbm(0, 0), sj.payoffs.digital_call(1), 1, 1),
        "x0",
    ),
    "floor": (common.black_scholes(lambda x: jnp.floor(x[0])), "x0"),
}


@pytest.mark.parametrize("reason", REFUSALS)
def test_greeks_says_what_it_cannot_estimate(key, reason):
    problem, name = REFUSALS[reason]
    with pytest.warns(RuntimeWarning, match=reason):
        g = sj.greeks(key, problem, method=SMC, steps=4, paths=2**13)
    assert np.isnan(g[name].value).all() and np.isfinite(g.price.value)
    assert "not available" in repr(g)


def test_calibrate_finds_a_volatility_and_obeys_weights_and_bounds(key):
    optimizer = optax.adam(0.03)  # The manual's examples run the default one.
    strikes = np.array([90.0, 100.0, 110.0])
    quotes = truth.call(strike=strikes, vol=0.27) + np.array([0, 0, 5.0])

    def run(high):
        return sj.calibrate(
            key,
            lambda p: common.black_scholes(sj.payoffs.call(strikes), vol=p["vol"]),
            {"vol": 0.15},
            quotes,
            weights=[1, 1, 0],
            bounds={"vol": (0, high)},
            optimizer=optimizer,
            steps=8,
            paths=2**14,
        )

    found = run(1.0)
    assert found.params["vol"] == pytest.approx(0.27, abs=1e-3)
    assert found.losses[-1] < 1e-3 * found.losses[0]
    assert 0.19 < run(0.2).params["vol"] < 0.2
