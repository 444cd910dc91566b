"""Whatever a function closes over is an input of its compiled code: never stale, never retraced."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checking import assert_near
from families import scalar_sde
from jax import lax

import srcv_jax as sj
from srcv_jax._tracing.capture import capture

SMC = sj.methods.smc()


def with_jvp(k):
    function = jax.custom_jvp(lambda x: -k * x)
    function.defjvp(lambda primals, tangents: (function(*primals), -k * tangents[0]))
    return function


def with_vjp(k):
    function = jax.custom_vjp(lambda x: -k * x)
    function.defvjp(lambda x: (function(x), None), lambda _, cotangent: (-k * cotangent,))
    return function


def with_callback(k):
    return lambda x: jax.pure_callback(
        lambda y: -k * np.asarray(y), x, x, vmap_method="expand_dims"
    )


# Each makes the function −k x.
WRAPPERS = {
    "plain": lambda k: lambda x: -k * x,
    "where": lambda k: lambda x: -jnp.where(x > 0, k, 0).astype(float) * x,
    "jit": lambda k: jax.jit(lambda x: -k * x),
    "checkpoint": lambda k: jax.checkpoint(lambda x: -k * x),
    "cond": lambda k: lambda x: lax.cond(x > 0, lambda: -k * x, lambda: x),
    "scan": lambda k: lambda x: lax.scan(lambda c, y: (c - k * y, c), 0 * x, x[None])[0],
    "custom_jvp": with_jvp,
    "custom_vjp": with_vjp,
    "nested": lambda k: lambda x: lax.map(with_jvp(k), x[None])[0],
}


@pytest.mark.smoke
@pytest.mark.parametrize(
    "numbers", [(0.1, 1.0, 0.0), (2, 3), tuple(np.array([[0.1], [1.0]]))], ids=str
)
@pytest.mark.parametrize("name", WRAPPERS)
def test_new_numbers_are_used_without_a_new_trace(name, numbers):
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(1)
    def value_and_slope(function, x):
        return jax.value_and_grad(function)(x)

    for k in numbers:
        k = k.reshape(()) if np.ndim(k) else k
        function = capture(WRAPPERS[name](k), np.array(2.0))
        np.testing.assert_allclose(
            value_and_slope(function, np.array(2.0)), [-2 * k, -k], rtol=1e-6
        )


@pytest.mark.smoke
def test_a_while_loop_keeps_its_meaning():
    def doubled(limit):
        return lambda x: lax.while_loop(lambda y: y < limit * x, lambda y: 2 * y + x, 0 * x)

    first, second = (capture(doubled(limit), 1.0) for limit in (5.0, 20.0))
    assert first.program == second.program and (first(2.0), second(2.0)) == (14, 62)


def test_a_rule_that_disagrees_with_its_code_is_obeyed_to_second_order():
    function = jax.custom_jvp(lambda x: jnp.round(x))
    function.defjvp(lambda primals, tangents: (function(*primals), primals[0] ** 2 * tangents[0]))
    captured = capture(function, 1.0)
    assert (captured(3.2), jax.grad(captured)(3.0), jax.hessian(captured)(3.0)) == (3, 9, 6)


def decay(key, drift, x0=1.0, **settings):
    problem = sj.Problem(scalar_sde(lambda t, x: drift(x), lambda t, x: 0), lambda x: x[0], x0, 1)
    return sj.estimate(key, problem, method=SMC, paths=2, **settings).mean


def test_the_price_and_the_delta_follow_a_new_rule(key):
    for k in (0.1, 1.0):
        found = jax.value_and_grad(lambda x0, k=k: decay(key, with_jvp(jnp.array([k])), x0))(1.0)
        np.testing.assert_allclose(found, np.exp(-k), rtol=1e-4)


@pytest.mark.smoke
@pytest.mark.parametrize("wrap", [with_jvp, with_vjp])
def test_a_derivative_by_what_a_rule_closes_over(key, wrap):
    slope = jax.grad(lambda k: decay(key, wrap(k)))
    assert [slope(0.5), jax.jit(slope)(0.5)] == pytest.approx([-np.exp(-0.5)] * 2, rel=0.02)


@pytest.mark.parametrize("wrap", [with_vjp, with_callback])
def test_a_drift_without_forward_mode_gets_a_step_that_needs_none(key, wrap):
    assert decay(key, wrap(0.5)) == pytest.approx((1 - 0.5 / 32) ** 32)
    with pytest.raises(ValueError, match="scheme needs two forward-mode"):
        decay(key, wrap(0.5), scheme=sj.schemes.weak_taylor2())


@pytest.mark.smoke
def test_a_rule_that_closes_over_args_still_gives_a_price(key):
    sde = sj.SDE(lambda t, x, k: with_jvp(k)(x), lambda t, x, k: 0 * x, 0.5)
    found = sj.estimate(key, sj.Problem(sde, lambda x: x[0], 1, 1), method=SMC, paths=2)
    assert found.mean == pytest.approx(np.exp(-0.5), rel=0.01)


def test_a_callback_in_many_dimensions_goes_without_a_control(key):
    sde = sj.SDE(lambda t, x, _: with_callback(0.5)(x), lambda t, x, _: 1 + 0 * x)
    found = sj.estimate(key, sj.Problem(sde, jnp.sum, np.ones(4), 1), steps=2, paths=4000)
    assert_near(found, 4 * 0.75**2)


def test_a_step_that_reads_a_changed_global(key):
    setting = {}

    def step(sde, t, x, dt, noise):
        return x + setting["speed"] * dt

    for setting["speed"] in (1.0, 3.0):
        assert decay(key, jnp.sin, scheme=step) == pytest.approx(1 + setting["speed"])
