"""Pooled means and variances, against those of the whole sample."""

import functools

import common
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import srcv_jax as sj
from srcv_jax._running.moments import Moments


def test_moments_keep_a_tiny_variance_in_float32(rng, float32):
    values = (1000 + 0.01 * rng.normal(size=(5000, 64))).astype(np.float32)
    blocks = jax.vmap(Moments.of, (0, None))(values, 64)
    empty = jax.tree.map(lambda x: jnp.zeros_like(x[0]), blocks)
    total = jax.lax.scan(lambda a, b: (a.merge(b), None), empty, blocks)[0]
    assert total.mean.dtype == np.float32
    assert total.mean == pytest.approx(values.mean(dtype=float), rel=1e-7)
    assert total.deviation**2 == pytest.approx(values.var(dtype=float), rel=1e-3)


SMC, EULER = sj.methods.smc(), sj.schemes.weak_euler()


def test_merge_pools_like_one_sample(key):
    problem = common.black_scholes()
    runs = [
        sj.estimate(k, problem, method=SMC, steps=1, paths=n, samples=True)
        for k, n in zip(jax.random.split(key), (1000, 300), strict=True)
    ]
    pooled = sj.merge(*runs)
    assert pooled.paths == 1300
    assert pooled.mean == pytest.approx(pooled.samples.mean())
    assert pooled.stderr == pytest.approx(pooled.samples.std(ddof=1) / 1300**0.5)


def test_moments_merge_on_the_host_in_float64(rng, float32):
    values = (1 + rng.normal(size=(50, 64))).astype(np.float32)
    blocks = [jax.tree.map(np.float64, Moments.of(jnp.asarray(row), 64)) for row in values]
    total = functools.reduce(Moments.merge, blocks)
    assert total.mean.dtype == np.float64
    assert total.deviation**2 == pytest.approx(values.var(dtype=float, ddof=1), rel=1e-6)
