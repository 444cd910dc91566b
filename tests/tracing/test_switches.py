"""Plain autodiff through kinks and jumps, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from checking import assert_mean_near

import srcv_jax as sj

SMC = sj.methods.smc()


POINT = np.array([100.0, 105.0, 0.05, 0.2, 1.0])  # spot, strike, rate, vol, maturity


LAMBDAS = {
    "call": lambda k: lambda x: jnp.maximum(x[0] - k, 0.0),
    "digital": lambda k: lambda x: jnp.where(x[0] > k, 1.0, 0.0),
}


@pytest.mark.core
@pytest.mark.smoke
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
def test_heston_gradients_are_finite_at_zero_variance(key, x64, request):
    def price(p):
        problem = sj.Problem(sj.models.heston(0.0, *p[1:]), sj.payoffs.call(1.0), [1.0, p[0]], 1.0)
        method = sj.methods.srcv(sj.bases.polynomial(1), "simplified")
        return sj.estimate(key, problem, method=method, steps=4, train_paths=500, paths=500).mean

    if not x64:
        request.getfixturevalue("float32")
    slopes = jax.jit(jax.grad(price))
    for point in ([0, 1, 0.04, 1, -0.7], [0, 1, 0, 0, -1]):
        assert np.isfinite(slopes(jnp.array(point, float))).all()
