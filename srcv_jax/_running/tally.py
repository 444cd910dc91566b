"""The statistics that are kept of any number of paths, in a fixed amount of memory.

A block's values are reduced to a `Tally` on the device, so nothing that comes back to the host
grows with the paths. `estimate` and `solve` differ only in which values they ask to have tallied.

XLA compiles a kernel for each array that is written, and a first call waits for them all. So the
values of one kind are stacked, and reduced together.
"""

from collections.abc import Hashable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._noise.sobol import hashed
from srcv_jax._running.moments import Moments
from srcv_jax._tracing.jaxprs import namespace
from srcv_jax._tracing.tree import node, static

# The largest values are found without sorting: each path falls into one of this many slots, and a
# slot keeps its maximum. Of the k largest, about k² / 2048 are lost by sharing a slot.
_SLOTS = 1024


class Measurements(NamedTuple):
    """What a block of paths reports. Each named array has the shape (outputs, paths).

    Attributes:
        summed: values or flags whose sum within each group is wanted.
        ranked: how many of those, from the first on, are also wanted for their largest sizes.
        spread: values whose variance within each group is wanted, as well as their mean.
        groups: how many equal runs of consecutive paths are tallied apart. With Sobol points these
            are the scrambles, since only whole scrambles are independent.
        kept: any pytree, which is handed back whole if the caller asks for it.
    """

    summed: Mapping[Any, Array] = MappingProxyType({})
    ranked: int = 0
    spread: Mapping[Any, Array] = MappingProxyType({})
    groups: int = 1
    kept: Any = None


@node
class _Sums:
    """Sums over blocks, held as a mean, since a float32 total would lose digits or overflow."""

    blocks: Any
    first: Any  # The first block's sums.
    excess: Any  # The mean amount by which a block's sums exceed those.

    def merge(self, other: "_Sums") -> "_Sums":
        xp, blocks = namespace(self, other), self.blocks + other.blocks
        first = xp.where(self.blocks > 0, self.first, other.first)
        change = (other.first - first) + other.excess - self.excess
        return _Sums(blocks, first, self.excess + change * (other.blocks / xp.maximum(blocks, 1)))


@node
class Tally:
    """The statistics of some blocks' `Measurements`. A tally of all zeros is that of no paths."""

    sums: Any  # `_Sums` of shape (names, outputs, groups)
    maxima: Any  # (names, outputs, slots)
    moments: Any  # `Moments` of shape (names, outputs, groups)
    names: tuple[Hashable, ...] = static()  # Those of the sums.

    @staticmethod
    def of(block: Measurements, number: Any, paths: Any = None) -> "Tally":
        """Reduces one block. A statistic that no value asks for is None.

        Args:
            number: the block's number, which decides the slots of its paths.
            paths: how many of its paths count, if not all do. Each group gives its first ones.
        """

        def stacked(rows: Mapping[Any, Array]) -> Array:
            values = jnp.stack([row.astype(float) for row in rows.values()])
            return values.reshape(*values.shape[:2], block.groups, -1)

        sums = maxima = moments = None
        count = None if paths is None else paths // block.groups
        if block.summed:
            values = stacked(block.summed)
            if count is not None:
                values = jnp.where(
                    lax.broadcasted_iota(count.dtype, values.shape, 3) < count, values, 0
                )
            sums = _Sums(jnp.ones(()), (total := values.sum(axis=-1)), jnp.zeros_like(total))
            maxima = _slot_maxima(values[: block.ranked], number) if block.ranked else None
        if block.spread:
            moments = Moments.of(stacked(block.spread), count)
        return Tally(sums, maxima, moments, tuple(block.summed))

    def merge(self, other: "Tally") -> "Tally":
        """Returns the tally of the paths of both."""
        return Tally(
            self.sums and self.sums.merge(other.sums),
            jax.tree.map(namespace(self).maximum, self.maxima, other.maxima),
            self.moments and self.moments.merge(other.moments),
            self.names,
        )

    def sum(self, name: Hashable) -> Any:
        """Returns the sum of one of the summed values, of shape (outputs, groups)."""
        index = self.names.index(name)
        return self.sums.blocks * (self.sums.first[index] + self.sums.excess[index])

    def largest(self, name: Hashable, output: int, number: int) -> np.ndarray:
        """Returns the `number` largest sizes of a ranked value, in increasing order."""
        return np.sort(self.maxima[self.names.index(name), output])[-number:]


def _slot_maxima(values: Array, number: Any) -> Array:
    """Deals the paths of `values` into the slots, and returns the largest size in each."""
    sizes = jnp.abs(values).reshape(*values.shape[:2], -1)
    sizes = jnp.pad(sizes, ((0, 0), (0, 0), (0, -sizes.shape[-1] % _SLOTS)))
    maxima = sizes.reshape(*sizes.shape[:2], -1, _SLOTS).max(axis=2)
    # Sobol points at one place in different blocks are close together. So each block starts at a
    # slot of its own, or the extreme points of all blocks would meet in a few slots.
    start = hashed(jnp.asarray(number).astype(jnp.uint32)) % _SLOTS
    return lax.dynamic_slice_in_dim(jnp.concatenate([maxima, maxima], 2), start, _SLOTS, 2)
