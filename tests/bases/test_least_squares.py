"""Least squares on designs that break the normal equations."""

import jax
import jax.numpy as jnp
import numpy as np

from srcv_jax.bases._least_squares import least_squares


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
