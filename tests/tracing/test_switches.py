"""Plain autodiff through kinks and jumps, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from checking import assert_mean_near
from families import scalar_sde

import srcv_jax as sj

SMC = sj.methods.smc()


POINT = np.array([100.0, 105.0, 0.05, 0.2, 1.0])  # spot, strike, rate, vol, maturity


LAMBDAS = {
    "call": lambda k: lambda x: jnp.maximum(x[0] - k, 0.0),
    "digital": lambda k: lambda x: jnp.where(x[0] > k, 1.0, 0.0),
}


@pytest.mark.core
@pytest.mark.smoke
@pytest.mark.many_paths
def test_grad_of_a_lambda_digital_with_the_default_method(key):
    def price(p, key):
        problem = sj.Problem(sj.models.gbm(p[2], p[3]), LAMBDAS["digital"](p[1]), p[0], p[4], p[2])
        return sj.estimate(key, problem, steps=8, train_paths=2000, paths=8000).mean

    slopes = jax.jit(jax.grad(price))
    exact = jax.grad(lambda p: truth.digital(*p))(POINT)
    stderr = assert_mean_near([slopes(POINT, k) for k in jax.random.split(key, 32)], exact)
    assert np.all(stderr[:3] < 0.02 * np.abs(exact[:3]))


@pytest.mark.parametrize("kind", LAMBDAS)
@pytest.mark.many_paths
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


def slopes(key, payoff, order, paths):
    def price(spot, key):
        problem = sj.Problem(sj.models.gbm(0.0, 0.2), payoff, spot, 1.0)
        return sj.estimate(key, problem, method=SMC, steps=1, paths=paths).mean

    derivative = jax.jit((jax.grad if order == 1 else jax.hessian)(price))
    return [derivative(100.0, each) for each in jax.random.split(key, 32)]


def window(spot):
    return truth.digital(spot, 110.0, 0.0) - truth.digital(spot, 113.0, 0.0)


NEARBY = {
    "window": (lambda x: (x[0] > 110) & (x[0] < 113), window, 1),
    "fold": (lambda x: (x[0] - 111.5) ** 2 < 2.25, window, 1),
    "clip": (
        lambda x: jnp.clip(x[0], 100, 102),
        lambda s: truth.call(s, 100.0, 0.0) - truth.call(s, 102.0, 0.0),
        2,
    ),
    "barrier": (sj.payoffs.barrier(100, 100, [1.0]), lambda s: truth.call(s, 100.0, 0.0), 1),
    "ndtr": (
        lambda x: jax.scipy.special.ndtr(25 * jnp.log(x[0] / 110)),
        lambda s: jax.scipy.special.ndtr((jnp.log(s / 110) - 0.02) / 0.0416**0.5),
        1,
    ),
    "checkpoint": (
        lambda x: jax.checkpoint(jax.nn.relu)(x[0] - 100),
        lambda s: truth.call(s, 100.0, 0.0),
        2,
    ),
}


@pytest.mark.parametrize("name", NEARBY)
def test_switches_that_are_close_together(key, name):
    payoff, price, order = NEARBY[name]
    exact = (jax.grad if order == 1 else jax.hessian)(price)(100.0)
    paths = 2**16 if name in ("window", "fold", "clip") else 2**13
    assert_mean_near(slopes(key, payoff, order, paths), exact, slack=0.002)


def test_a_function_is_not_known_by_its_name(key):
    @jax.custom_jvp
    def relu(x):
        return x**2

    relu.defjvp(lambda x, dx: (relu(*x), 2 * x[0] * dx[0]))
    assert_mean_near(slopes(key, lambda x: relu(x[0]), 2, 4000), 2 * np.exp(0.04))


@pytest.mark.parametrize(
    ("payoff", "order"),
    [
        (lambda x: jnp.signbit(110 - x[0]), 1),
        (lambda x: jnp.maximum(x[0], 110) != 110, 1),
        (lambda x: jnp.interp(x[0], jnp.array([110.0, 120.0]), jnp.ones(2), left=0), 1),
        (lambda x: jnp.arctan2(x[0] - 110, -1.0), 1),
        (lambda x: jax.lax.map(jax.nn.relu, x - 100)[0], 2),
    ],
)
def test_what_autodiff_cannot_see_is_refused(key, payoff, order):
    with pytest.raises(sj.NotDifferentiableError):
        slopes(key, payoff, order, 64)


def test_coefficients_are_searched_for_jumps_and_kinks(key):
    def price(drift, x0=0.0):
        problem = sj.Problem(scalar_sde(drift, lambda t, x: 1), lambda x: x[0], x0, 1.0)
        scheme = sj.schemes.gaussian(sj.schemes.weak_euler())
        return sj.estimate(key, problem, method=SMC, scheme=scheme, steps=4, paths=64).mean

    def ramp(height):
        return lambda x0: price(lambda t, x: jnp.where(x > 2.5, x - 2.5 + height, 0.0), x0)

    with pytest.raises(sj.NotDifferentiableError, match="jumps in x"):
        jax.grad(ramp(0.1))(0.0)
    assert np.isnan(jax.jit(jax.grad(ramp(0.1)))(0.0))
    assert jax.grad(ramp(0.0))(2.0) > 1
    with pytest.raises(sj.NotDifferentiableError, match="kink"):
        jax.hessian(ramp(0.0))(2.0)
    with pytest.raises(sj.NotDifferentiableError, match="compared with t"):
        jax.grad(lambda start: price(lambda t, x: jnp.where(t > start, 1.0, 0.0)))(0.4)
