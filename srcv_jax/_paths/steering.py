"""Importance sampling: each path's Brownian motion gets a drift, drawn from a mixture.

The steps are dealt into a few consecutive periods, and a drift is constant within each. A path's
*walk* is its Brownian increment over each period, scaled to be standard normal.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from srcv_jax._noise.laws import Noise
from srcv_jax._noise.source import Branch, Source
from srcv_jax._problem.grid import Grid
from srcv_jax._tracing.jaxprs import namespace
from srcv_jax._tracing.lanes import Lanes
from srcv_jax._tracing.tree import node

# The shares are multiples of one part in 2 to this power, so that words pick them exactly.
SHARE_BITS = 20


@node
class Steering:
    """A mixture of K drifts, for Gaussian noise.

    The first drift is zero. Its share bounds every path's weight, so a poor mixture costs little.
    """

    shifts: Any  # (K, periods, m), how far each drift moves the walk
    shares: Any  # (K,), summing to 1

    def draw(self, source: Source) -> Array:
        """Each path's shift, of shape (periods, m, paths)."""
        words = source.branch(Branch.STEERING).words(0) >> (32 - SHARE_BITS)
        limits = jnp.cumsum(self.shares * 2**SHARE_BITS).astype(jnp.uint32)
        return jnp.moveaxis(self.shifts, 0, -1)[..., jnp.searchsorted(limits, words, side="right")]

    def log_weight(self, walk: Array) -> Array:
        """The logarithm of the weight that undoes the steering, from (periods, m, paths)."""

        def mixed() -> Array:
            offset = jnp.log(self.shares) - jnp.sum(self.shifts**2, axis=(1, 2)) / 2
            return -jax.nn.logsumexp(jnp.tensordot(self.shifts, walk) + offset[:, None], axis=0)

        return lax.cond(self.shares[0] < 1, mixed, lambda: jnp.zeros(walk.shape[-1]))


@node
class Periods:
    """Periods of about equally many steps. The grid must have a step for each."""

    of_step: Any  # (capacity,)
    lengths: Any  # (periods,)
    roots: Any  # (capacity,), what each step's noise adds to its period's walk

    @staticmethod
    def of(grid: Grid, count: int) -> "Periods":
        xp, step = namespace(grid), namespace(grid).arange(grid.capacity, dtype="int32")
        period = xp.minimum(step * count // grid.steps, count - 1)
        # With no time at all, the steps count alike.
        lengths = xp.where(grid.times[-1] > 0, grid.lengths, (step < grid.steps).astype(float))
        totals = xp.stack([xp.where(period == i, lengths, 0).sum() for i in range(count)])
        return Periods(period, totals, xp.sqrt(lengths / totals[period]))

    def steer(self, j: Any, shift: Array, walk: Array, noise: Noise) -> tuple[Array, Noise]:
        """The walk after step j, and the step's shifted noise."""
        period, root = self.of_step[j], self.roots[j]
        xi = noise.xi.array + root * shift[period]
        walk = lax.dynamic_update_index_in_dim(walk, walk[period] + root * xi, period, 0)
        return walk, Noise(Lanes.of(xi), noise.v)
