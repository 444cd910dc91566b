"""Random words and normal variables, against JAX and SciPy."""

import numpy as np
import scipy.linalg
import scipy.special
import scipy.stats
from jax.extend.random import threefry_2x32

from srcv_jax._noise.normal import normal
from srcv_jax._noise.threefry import threefry


def test_threefry_is_the_cipher_in_jax(rng):
    key, counter = rng.integers(2**32, size=(2, 2), dtype=np.uint32)
    np.testing.assert_array_equal(threefry(tuple(key), *counter), threefry_2x32(key, counter))


def test_normal_quantiles_to_the_far_tail(rng):
    words = np.append(np.arange(50), rng.integers(2**32, size=10**5)).astype(np.uint32)
    u = (words.astype(np.int32) | 1) * 2.0**-32
    np.testing.assert_allclose(normal(words), -np.sign(u) * scipy.special.ndtri(abs(u)), atol=3e-6)
    np.testing.assert_array_equal(normal(words), -normal(~words))
