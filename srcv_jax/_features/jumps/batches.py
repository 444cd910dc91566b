"""The same Poisson process as in `arrivals`, drawn so that a few variables decide many jumps.

With hundreds of jumps, the first few say nothing of the payoff, and Sobol points gain nothing. So
the process's clock is cut into a few *batches* of equal length. One normal variable gives the
number of arrivals in a batch, and another gives the sum of their marks. Given those, the arrivals
are ordered uniform variables and the marks are a Gaussian bridge, much as Brownian bridges fill in
a path. After the last batch the arrivals are drawn one by one, so the law is exact for any
intensity.
"""

import dataclasses
import math
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._features.jumps.arrivals import drawn
from srcv_jax._tracing.tree import node, static

# A table of counts reaches this many standard deviations each way, beyond even the tail paths.
_REACH = 20
# It has room for at least this many counts, so that most intensities share a compilation.
_LEAST_ROOM = 1024
# A batch is no longer than this, which keeps that table small and its clock precise in float32.
_LONGEST = 2.0**16


@node
class Batches:
    """Equal batches, with the quantile function of the Poisson count of arrivals in each."""

    number: int = static()
    length: Any
    least: Any  # The smallest count in the table.
    # The count is `least` plus the number of these that a standard normal variable exceeds.
    thresholds: Any

    @staticmethod
    def of(number: int, expected: float) -> "Batches":
        """Returns so many batches, which hold an `expected` number of arrivals together."""
        length = float(np.float32(min(expected / number, _LONGEST)))
        reach = _REACH * math.sqrt(length)
        least = max(math.floor(length - reach), 0)
        # The right tail is heavier than the normal one, most of all for a short batch.
        counts = np.arange(least + 1, length + reach + _REACH**2 / 3)
        logs = np.cumsum(np.append(0, np.log(length / counts)))
        chances = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
        # Each threshold comes from the smaller of its two tails, which has all its digits.
        below, above = np.cumsum(chances)[:-1], np.cumsum(chances[::-1])[-2::-1]
        tails = np.maximum(np.minimum(below, above), np.finfo(float).tiny)
        thresholds = np.sign(above - below) * np.vectorize(NormalDist().inv_cdf)(tails)
        spare = max(2 ** len(counts).bit_length(), _LEAST_ROOM) - len(counts)
        thresholds = np.pad(thresholds, (0, spare), constant_values=np.inf)
        return Batches(number, np.float32(length), np.uint32(least), thresholds.astype(np.float32))

    def count(self, normals: Array) -> Array:
        return self.least + jnp.searchsorted(self.thresholds, normals).astype(jnp.uint32)


@node
class BatchedArrivals:
    """The arrivals that are still to come on each path, with the interface of `Arrivals`."""

    wait: Array
    mark: Array
    number: Array  # How many arrivals have been drawn, the next one included.
    batch: Array  # The number of the next arrival's batch.
    room: Array  # How much of that batch comes after it.
    total: Array  # The sum of the marks that come after it in that batch.
    ends: Array  # (batches,): how many arrivals there are up to the end of each.
    totals: Array  # (batches,): the sum of each one's marks.
    length: Array
    seeds: Array

    @staticmethod
    def of(seeds: Array, normals: Array, batches: Batches) -> "BatchedArrivals":
        """Starts a process on each path.

        Args:
            normals: two rows for each batch: a variable that is low if it has many arrivals, and
                the standardised sum of their marks. Any further rows are not used.
        """
        rows = normals.astype(jnp.float32).reshape(-1, 2, normals.shape[-1])[: batches.number]
        counts, zero = batches.count(-rows[:, 0]), jnp.zeros(normals.shape[-1])
        totals = (rows[:, 1] * jnp.sqrt(counts.astype(jnp.float32))).astype(float)
        start = zero, zero, jnp.zeros_like(seeds[0]), zero - 1, zero, zero
        fixed = jnp.cumsum(counts, axis=0), totals, jnp.asarray(batches.length, float), seeds
        return BatchedArrivals(*start, *fixed).passing(zero == 0)

    def passing(self, arrived: Array) -> "BatchedArrivals":
        # After the last batch, nothing is known of the count or of the marks.
        batch, count = jnp.full_like(self.batch, len(self.ends)), jnp.zeros_like(self.number)
        total = jnp.zeros_like(self.total)
        for i in reversed(range(len(self.ends))):
            is_within = self.number < self.ends[i]
            batch, total = (
                jnp.where(is_within, i, batch),
                jnp.where(is_within, self.totals[i], total),
            )
            count = jnp.where(is_within, self.ends[i] - self.number, count)
        opens, is_free = batch > self.batch, count == 0
        skipped = jnp.where(opens, self.room + (batch - self.batch - 1) * self.length, 0.0)
        room, total = jnp.where(opens, self.length, self.room), jnp.where(opens, total, self.total)

        exponential, normal = drawn(self.seeds, self.number)
        share = jnp.where(is_free, 0, 1 / jnp.maximum(count, 1).astype(jnp.float32))
        # The least of n uniform variables is 1 − exp(−E / n), for a unit exponential E.
        gap = room * -jnp.expm1(-exponential * share).astype(float)
        mark = total * share.astype(float) + (jnp.sqrt(1 - share) * normal).astype(float)
        new = {
            "wait": skipped + jnp.where(is_free, exponential.astype(float), gap),
            "mark": mark,
            "number": self.number + 1,
            "batch": batch,
            "room": room - gap,
            "total": total - mark,
        }
        changed = {name: jnp.where(arrived, x, getattr(self, name)) for name, x in new.items()}
        return dataclasses.replace(self, **changed)

    def waiting(self, wait: Array) -> "BatchedArrivals":
        return dataclasses.replace(self, wait=wait)
