"""Importance sampling: each path's Brownian motion gets a constant drift, drawn from a mixture."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from srcv_jax._noise.laws import Noise
from srcv_jax._noise.source import Branch, Source
from srcv_jax._paths.chain import Chain
from srcv_jax._tracing.lanes import Lanes
from srcv_jax._tracing.tree import node

# The shares are multiples of one part in this many, so that words pick them exactly.
SHARE_BITS = 20


@node
class Steering:
    """A mixture of K drifts, for Gaussian noise.

    The first drift is zero. Its share bounds every path's weight, so a poor mixture costs little.
    """

    shifts: Any  # (K, m), how far each drift moves W_T / √T
    shares: Any  # (K,), summing to 1

    def draw(self, source: Source) -> Lanes:
        """Each path's shift."""
        words = source.branch(Branch.STEERING).words(0) >> (32 - SHARE_BITS)
        limits = jnp.cumsum(self.shares * 2**SHARE_BITS).astype(jnp.uint32)
        return Lanes.of(self.shifts.T[:, jnp.searchsorted(limits, words, side="right")])

    def log_weight(self, walk: Array) -> Array:
        """The logarithm of the weight that undoes the steering, given W_T / √T, (m, paths)."""

        def mixed() -> Array:
            offset = jnp.log(self.shares) - jnp.sum(self.shifts**2, axis=1) / 2
            return -jax.nn.logsumexp(self.shifts @ walk + offset[:, None], axis=0)

        return lax.cond(self.shares[0] < 1, mixed, lambda: jnp.zeros(walk.shape[1]))


def steer(chain: Chain, j: Any, shift: Lanes, walk: Lanes, noise: Noise) -> tuple[Lanes, Noise]:
    """W / √T after step j, and the step's shifted noise."""
    maturity = chain.task.maturity
    root = jnp.sqrt(
        jnp.where(
            maturity > 0, chain.grid.lengths[j] / maturity, 1 / chain.grid.steps.astype(float)
        )
    )
    xi = jax.tree.map(lambda xi, shift: xi + root * shift, noise.xi, shift)
    return jax.tree.map(lambda w, xi: w + root * xi, walk, xi), Noise(xi, noise.v)
