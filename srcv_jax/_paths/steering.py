"""Importance sampling: each path's coarse noise is shifted by one of a mixture of drifts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._tracing.tree import node

# The shares are multiples of one part in 2 to this power, so that words pick them exactly.
SHARE_BITS = 20


@node
class Steering:
    """A mixture of K drifts, for Gaussian noise.

    The first drift is zero. Its share bounds every path's weight, so a poor mixture costs little.
    """

    shifts: Any  # (K, size), how far each drift moves the coarse noise
    limits: Any  # (K,), the running sums of the shares, as integers
    levels: Any  # (K,), the logarithm of each share times its density's normalising factor

    @staticmethod
    def of(shifts: np.ndarray, shares: np.ndarray) -> "Steering":
        dtype = jnp.result_type(float)
        shifts = shifts.astype(np.float32).astype(np.float64)
        with np.errstate(divide="ignore"):
            levels = np.log(shares) - np.sum(shifts**2, axis=1) / 2
        limits = np.cumsum(shares * 2**SHARE_BITS).astype(np.uint32)
        return Steering(shifts.astype(dtype), limits, levels.astype(dtype))

    @property
    def is_idle(self) -> Any:
        return self.limits[0] == 2**SHARE_BITS

    def apply(self, coarse: Array, words: Array) -> tuple[Array, Array]:
        """The shifted noise (size, paths), and the logarithm of the weight that undoes that."""
        chosen = jnp.sum(self.limits[:, None] <= (words >> (32 - SHARE_BITS))[None], axis=0)
        coarse += self.shifts.T.at[:, chosen].get(mode="promise_in_bounds").astype(coarse.dtype)
        logs = self.shifts @ coarse.astype(float) + self.levels[:, None]
        return coarse, -jax.nn.logsumexp(logs, axis=0)
