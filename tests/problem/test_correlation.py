"""Square roots of correlation matrices."""

import jax.numpy as jnp
import numpy as np

from srcv_jax.schemes._dynamics import correlation_factor


def test_a_singular_correlation_has_a_factor():
    corr = np.array([[1, 1, 0.5], [1, 1, 0.5], [0.5, 0.5, 1]])
    factor = correlation_factor(jnp.array(corr))
    np.testing.assert_allclose(factor @ factor.T, corr, atol=1e-12)
