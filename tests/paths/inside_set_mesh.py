"""Calls the entry points inside `jax.set_mesh` on four devices, and fails if an answer is wrong."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType

import srcv_jax as sj

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
SMC = {"method": sj.methods.smc(), "steps": 1}


def problem(scale):
    """Its mean is `scale`, and its payoff closes over an array of the current mesh."""
    weights = jnp.full(2, 0.25) * scale

    def payoff(x):
        return jax.lax.fori_loop(0, 2, lambda _, total: total + (x * weights).sum(), 0 * scale)

    return sj.Problem(sj.models.gbm(0.0, 0.01), payoff, 1.0, 1.0)


def check(value, expected=2.0):
    # A result must be able to meet the caller's own arrays.
    np.testing.assert_allclose(value * jnp.ones(()), expected, rtol=2e-3)


def price(scale, key, mesh):
    return sj.estimate(key, problem(scale), paths=20_000, mesh=mesh, **SMC).mean


explicit = jax.make_mesh((2, 2), ("a", "b"), axis_types=(AxisType.Explicit,) * 2)
with jax.set_mesh(explicit):
    key, two = jax.random.key(0), jnp.full((), 2.0)
    found = sj.evaluate(
        key, problem(two), sj.fit(key, problem(two), mesh=explicit, **SMC), mesh=explicit
    )
    check(found.mean)
    check(jax.jit(jax.grad(price), static_argnums=2)(two, key, explicit), 1.0)
    check(sj.solve(key, problem(two), mesh=explicit).mean)
    check(sj.greeks(key, problem(two), paths=2**13, mesh=explicit)["x0"].value)
    check(sj.simulate(key, sj.models.gbm(0.0, 0.01), two, [1.0]).mean())
    check(
        sj.calibrate(key, lambda p: problem(p["a"] * two), {"a": two}, [4.0], paths=2**12).params[
            "a"
        ]
    )
    try:
        jax.jit(price, static_argnums=2)(two, key, jax.make_mesh((2,), ("a",)))
    except ValueError as error:
        assert "must have the same devices" in str(error)
    else:
        raise AssertionError("Meshes of different sizes were accepted under jit.")

# The key has outlived its context.
check(price(2.0, key, explicit))

automatic = jax.make_mesh((4,), ("a",), axis_types=(AxisType.Auto,))
with jax.set_mesh(automatic):
    key = jax.random.key(0)
    check(price(2.0, key, automatic))
    check(jax.jit(price, static_argnums=2)(2.0, key, automatic))

with jax.default_device(jax.devices()[3]):
    assert price(2.0, jax.random.key(0), None).devices() == {jax.devices()[3]}
