"""The private layers, each against a plain second implementation."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax.extend.random import threefry_2x32
from srcv_jax._dynamics import correlation_factor
from srcv_jax._grid import make_grid
from srcv_jax._lanes import Lanes, over_paths
from srcv_jax._moments import Moments
from srcv_jax._random import Stream, normal, threefry
from srcv_jax._regression import least_squares
from srcv_jax._verdict import judge

from srcv_jax._noise import Law

RANDOM = np.random.default_rng(0)


def test_threefry_is_the_cipher_in_jax():
    key, counter = RANDOM.integers(2**32, size=(2, 2), dtype=np.uint32)
    np.testing.assert_array_equal(threefry(tuple(key), *counter), threefry_2x32(key, counter))


def test_normal_quantiles_to_the_far_tail():
    words = np.append(np.arange(50), RANDOM.integers(2**32, size=10**5)).astype(np.uint32)
    u = (words.astype(np.int32) | 1) * 2.0**-32
    np.testing.assert_allclose(normal(words), -np.sign(u) * scipy.special.ndtri(abs(u)), atol=3e-6)
    np.testing.assert_array_equal(normal(words), -normal(~words))


@pytest.mark.parametrize(
    ("name", "m"), [("two_point", 5), ("two_point", 40), ("three_point", 3), ("gaussian", 2)]
)
def test_noise_is_white_across_steps_and_coordinates(key, name, m):
    paths, sample = 20_000, Law(name, m).sampler(Stream.of(key, 0, 20_000), 8)
    rows = np.concatenate([x.array for j in (0, 1, 6, 7) for x in sample(j) if x is not None])
    assert np.abs(rows.mean(axis=1)).max() < 5.5 / paths**0.5
    assert np.abs(rows @ rows.T / paths - np.eye(len(rows))).max() < 5.5 * (2 / paths) ** 0.5


@pytest.mark.parametrize("size", [3, 14])
@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.outer(x, x[:2]).T @ jnp.cos(x) + x[::-1][:2],
        lambda x: jnp.where(x > 0, x.max(), jnp.clip(x[1], -0.5, 0.5)) * jnp.sort(x),
        lambda x: jnp.diag(x).at[0, 1].set(x.sum()).reshape(-1)[1::2] ** 2,
        lambda x: jnp.concatenate(
            [jnp.stack([x[0], 1.0]), x[0] - jnp.arange(15.0), jax.nn.softmax(x)]
        ),
    ],
)
def test_over_paths_is_vmap_with_the_same_gradient(function, size):
    x = RANDOM.normal(size=(size, 5))
    ours, plain = lambda x: over_paths(function, Lanes.of(x)).array, jax.vmap(function, 1, -1)

    def both(f):
        return jax.jit(lambda x: (f(x), jax.grad(lambda x: jnp.sin(f(x)).sum())(x)))(x)

    for found, wanted in zip(both(ours), both(plain), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-12)


def test_least_squares_with_zero_collinear_and_badly_scaled_features():
    x = RANDOM.normal(size=200)
    design = np.stack([np.ones(200), 1e15 * x, 0 * x, 2 * x, 1e-12 * x**2])
    fitted = least_squares(jnp.array(design), jnp.sin(x)[None]) @ design
    np.testing.assert_allclose(fitted[0], np.polyval(np.polyfit(x, np.sin(x), 2), x), atol=1e-9)


def test_least_squares_on_many_copies_of_two_states():
    x = RANDOM.uniform(0.5, 2, size=(12, 2))[:, RANDOM.integers(2, size=200_000)]
    design = np.stack([np.ones_like(x), x, x**2, x**3], axis=1)
    fitted = jax.vmap(least_squares)(design, np.sin(x)[:, None]) @ design
    np.testing.assert_allclose(fitted[:, 0], np.sin(x), atol=1e-7)


def test_moments_keep_a_tiny_variance_in_float32(float32):
    values = (1000 + 0.01 * RANDOM.normal(size=(5000, 64))).astype(np.float32)
    blocks = jax.vmap(Moments.of, (0, None))(values, np.ones(64, bool))
    empty = Moments(*jnp.zeros(4))
    total = jax.lax.scan(lambda a, b: (a.merge(b), None), empty, blocks)[0]
    assert total.mean.dtype == np.float32
    assert total.mean == pytest.approx(values.mean(dtype=float), rel=1e-7)
    assert total.variance == pytest.approx(values.var(dtype=float), rel=1e-3)


def test_a_singular_correlation_has_a_factor():
    corr = np.array([[1, 1, 0.5], [1, 1, 0.5], [0.5, 0.5, 1]])
    factor = correlation_factor(jnp.array(corr))
    np.testing.assert_allclose(factor @ factor.T, corr, atol=1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_the_grid_lands_on_uneven_dates(seed):
    dates = np.sort(np.random.default_rng(seed).uniform(size=4)) ** 3 * 2
    dates[0], dates[-1] = dates[0] * (seed % 2), 2.0 if seed % 4 < 2 else dates[-1]
    grid = make_grid(jnp.asarray(2.0), jnp.array(dates), 9)
    np.testing.assert_allclose(grid.times[grid.weights > 0], dates, atol=1e-15)
    np.testing.assert_allclose(np.diff(grid.times), grid.lengths, atol=1e-15)
    assert grid.valid and grid.times[-1] == 2 and grid.lengths.min() > 0


@pytest.mark.parametrize("promised", [1, 2])
@pytest.mark.parametrize(
    ("actual", "bias"),
    [*itertools.product([1, 2], [0, 1, 10, 100]), (0.5, 1), (0.5, 10), (0.5, 300)],
)
def test_the_error_bound_covers_whatever_the_true_order(promised, actual, bias):
    means = bias * 2 ** (actual * np.array([2, 1, 0])) + np.random.default_rng(1).normal(
        size=(400, 3)
    )
    verdicts = [judge(row, np.ones(3), promised) for row in means]
    # An order below 1 may hide in the noise, and then the bound is good to a factor of about 2.
    assert np.mean([abs(v.mean) <= v.error * (1 if actual >= 1 else 2.5) for v in verdicts]) > 0.88
