"""Converts random words to normal variables, and normal variables to exponential ones.

A word is a uniform 32-bit integer. Each normal variable comes from one word by the inverse of the
normal distribution function Φ, so Sobol points keep their structure. This runs for every path and
step, so it uses rational approximations that XLA can fuse with the generator. The exponential
variables serve jumps, the extremes of Brownian bridges and the square-root scheme.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._tracing.elementary import horner

# All the coefficients below are those of fitted polynomials, highest power first.

# _NUMERATOR / _DENOMINATOR approximates Φ⁻¹(1 − u) / (1 − 2u) to 1e-7, as a function of
# −log(4u(1 − u)) on [0, 21]. That range covers every u that a word can give.
_NUMERATOR = (2.97082479e-5, 9.83957198e-4, 0.0117368809, 0.0890258016, 0.449815156, 1.25331425)
_DENOMINATOR = (1.03339397e-6, 1.7007073e-4, 2.22094477e-3, 0.0325693542, 0.0971035385, 1.0)
# This polynomial approximates log(1 + x) / x on [−1/3, 1/3], the range that `_log` reduces to.
_LOG1P = (
    *(0.140875021, -0.154033409, 0.139806757, -0.164127683, 0.200124289),
    *(-0.250080282, 0.333331579, -0.499999321, 1.0),
)
# _TAIL / _TAIL_DENOMINATOR approximates −log Φ(−z) as a function of z + 1: to 2e-7 in the bulk of
# the distribution, and to 6e-5 out to 25.
_TAIL = (0.0102724085, 0.062321363, 0.198889223, 0.366744934, 0.379636551, 0.172753746)
_TAIL_DENOMINATOR = (0.0205528687, 0.164399798, 0.532746618, 1.0)


def normal(words: Array) -> Array:
    """Returns a standard normal variable for each word: `normal32`, in the working precision."""
    return normal32(words).astype(float)


@jax.jit
def normal32(words: Array) -> Array:
    """Returns a standard normal variable in float32 for each word, as Φ⁻¹(1 − word / 2³²).

    The values reach ±6.2, and `~words` gives exactly their negatives. They are accurate to
    float32's rounding, far below what any feasible number of paths can resolve.

    The only costly operation, the division, comes last. XLA therefore compiles the random generator
    and this function into one loop, and stores the result. With `ndtri` it runs the generator again
    for each use of the result, which is five times slower.
    """
    # Read as a signed integer, a word gives u in (−1/2, 1/2), where |u| is the probability of the
    # nearer tail. Setting the lowest bit makes the values symmetric, and never 0.
    u = (words.astype(jnp.int32) | 1).astype(jnp.float32) * 2.0**-32
    depth = -_log(4 * jnp.abs(u) * (1 - jnp.abs(u)))
    centred = jnp.where(u > 0, 1 - 2 * u, -1 - 2 * u)
    return centred * horner(_NUMERATOR, depth) / horner(_DENOMINATOR, depth)


def exponential(z: Array) -> Array:
    """Returns −log Φ(−z), to float32's precision. For standard normal z it is unit exponential."""
    tail = jnp.maximum(lax.erfc(jnp.abs(z.astype(jnp.float32)) / math.sqrt(2)) / 2, 1e-37)
    return -jnp.where(z < 0, jnp.log1p(-tail), jnp.log(tail)).astype(z.dtype)


def floored_exponential(z: Array) -> Array:
    """Returns −log Φ(−max(z, −1)), by an approximation that is far cheaper than `exponential`."""
    y = jnp.maximum(z + 1, 0.0)
    return horner(_TAIL, y) / horner(_TAIL_DENOMINATOR, y)


def _log(y: Array) -> Array:
    """Returns log y for a positive float32, from its exponent and a mantissa in [2/3, 4/3)."""
    bits = y.view(jnp.int32)
    exponent = (bits - np.float32(2 / 3).view(np.int32)) >> 23
    excess = (bits - (exponent << 23)).view(jnp.float32) - 1
    return exponent.astype(jnp.float32) * math.log(2) + excess * horner(_LOG1P, excess)
