"""The logarithms and powers that replace XLA's own on a block of paths."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import srcv_jax as sj
from srcv_jax._tracing.lanes import Lanes, over_paths

SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, -0.5, 2.0, -2.0, 3.0, -3.0, 1e30, np.inf, -np.inf, np.nan]


def on_block(function, *arrays):
    return jax.jit(lambda *xs: over_paths(function, *map(Lanes.of, xs), is_step=True).array)(
        *arrays
    )


def roundings(found, exact):
    return np.max(np.abs(np.asarray(found) / exact - 1)) / np.finfo(found.dtype).eps


def test_logarithms_are_accurate_to_rounding_over_the_whole_range():
    rng = np.random.default_rng(0)
    tiny = rng.choice([-1, 1], 5000) * 10 ** rng.uniform(-14, -0.01, 5000)
    x = np.concatenate([10 ** rng.uniform(-307, 308, 5000), rng.uniform(0.1, 10, 5000), 1 + tiny])
    with jax.enable_x64(True):
        assert roundings(on_block(jnp.log, x), np.log(x)) <= 2
        x = np.concatenate([x, tiny, 1e-200 * tiny])
        assert roundings(on_block(jnp.log1p, x), np.log1p(x)) <= 3


@pytest.mark.parametrize(("dtype", "decades"), [(np.float32, 37), (np.float64, 307)])
def test_a_power_loses_no_digits_to_the_units_of_its_base(dtype, decades):
    rng = np.random.default_rng(0)
    y = rng.uniform(-4, 4, 20_000).astype(dtype)
    x = (10 ** (rng.uniform(-decades, decades, 20_000) / np.maximum(abs(y), 1))).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        assert roundings(on_block(jnp.power, x, y), x.astype(float) ** y.astype(float)) <= 4


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_special_values_are_those_of_numpy(dtype):
    x, y = np.array(list(itertools.product(SPECIAL, [*SPECIAL, 2000.0, -2001.0])), dtype).T
    with jax.enable_x64(dtype == np.float64), np.errstate(all="ignore"):
        np.testing.assert_allclose(on_block(jnp.power, x, y), x**y, rtol=1e-6)
        np.testing.assert_allclose(on_block(jnp.log, x), np.log(x), rtol=1e-6)
        np.testing.assert_allclose(on_block(jnp.log1p, x), np.log1p(x), rtol=1e-6)


def test_two_derivatives_in_a_loop_are_those_of_jax():
    def one_path(x, y):
        return x**y * jnp.log(x + y) + jnp.log1p(x)

    def total(apply, scales):
        def step(x, _):
            return apply(one_path, x, jnp.full(4, scales[1])), None

        return jax.lax.scan(step, scales[0] * jnp.arange(1.0, 5.0), length=2)[0].sum()

    at = jnp.array([0.7, 1.3])
    ours, theirs = (jax.hessian(total, 1)(apply, at) for apply in (on_block, lambda f, *x: f(*x)))
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)


def test_the_derivative_by_a_negative_base_ignores_the_fixed_exponent():
    slopes = jax.grad(lambda x: on_block(lambda x: x**3.0, x).sum())(jnp.array([-2.0, 0.0]))
    np.testing.assert_allclose(slopes, [12.0, 0.0], rtol=1e-6)


def test_a_payoff_gets_the_powers_that_jax_gives_elsewhere(key):
    levels = jnp.arange(200.0, 600.0)

    def payoff(x):
        return jnp.sum(jnp.maximum(x[0], levels) ** 0.3 != levels**0.3)

    problem = sj.Problem(sj.models.gbm(0.0, 0.01), payoff, 100.0, 1.0)
    assert sj.estimate(key, problem, method=sj.methods.smc(), steps=1, paths=64).mean == 0
