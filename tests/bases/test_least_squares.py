"""Least squares on designs that break the normal equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from srcv_jax.bases._least_squares import inverse_root, least_squares


def test_least_squares_with_zero_collinear_and_badly_scaled_features(rng):
    x = rng.normal(size=200)
    design = np.stack([np.ones(200), 1e15 * x, 0 * x, 2 * x, 1e-12 * x**2])
    fitted = least_squares(jnp.array(design), jnp.sin(x)[None]) @ design
    np.testing.assert_allclose(fitted[0], np.polyval(np.polyfit(x, np.sin(x), 2), x), atol=1e-9)


def test_least_squares_on_many_copies_of_two_states(rng):
    x = rng.uniform(0.5, 2, size=(12, 2))[:, rng.integers(2, size=200_000)]
    design = np.stack([np.ones_like(x), x, x**2, x**3], axis=1)
    fitted = jax.vmap(least_squares)(design, np.sin(x)[:, None]) @ design
    np.testing.assert_allclose(fitted[:, 0], np.sin(x), atol=1e-7)


@pytest.mark.parametrize("size", [1, 2, 40])
def test_the_inverse_root_is_that_of_choleskys_factor(size, rng):
    rows = rng.normal(size=(size, 2 * size))
    expected = np.linalg.inv(np.linalg.cholesky(rows @ rows.T))
    np.testing.assert_allclose(inverse_root(jnp.asarray(rows @ rows.T)), expected, atol=1e-10)
    assert not np.isfinite(inverse_root(jnp.asarray(-rows @ rows.T))).all()
