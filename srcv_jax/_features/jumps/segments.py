"""The same Poisson process as in `arrivals`, drawn so that a few variables decide many jumps.

With hundreds of jumps, the first few say nothing of the payoff, and Sobol points gain nothing. So
the process's clock is cut into a few *segments* of equal length. One normal variable gives the
number of arrivals in a segment, and another gives the sum of their marks. Given those, the arrivals
are ordered uniform variables and the marks are a Gaussian bridge, much as Brownian bridges fill in
a path. After the last segment the arrivals are drawn one by one, so the law is exact for any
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
# A segment is no longer than this, which keeps that table small and its clock precise in float32.
_LONGEST = 2.0**16


@node
class Segments:
    """Equal segments, with the quantile function of the Poisson count of arrivals in each."""

    number: int = static()
    length: Any
    least: Any  # The smallest count in the table.
    # The count is `least` plus the number of these that a standard normal variable exceeds.
    thresholds: Any

    @staticmethod
    def of(number: int, expected: float) -> "Segments":
        """Returns so many segments, which hold an `expected` number of arrivals together."""
        length = float(np.float32(min(expected / number, _LONGEST)))
        reach = _REACH * math.sqrt(length)
        least = max(math.floor(length - reach), 0)
        # The right tail is heavier than a normal one. By Bernstein's inequality, this much further
        # out it is as unlikely.
        counts = np.arange(least + 1, length + reach + _REACH**2 / 3)
        logs = np.cumsum(np.append(0, np.log(length / counts)))
        chances = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
        # Each threshold comes from the smaller of its two tails, which has all its digits.
        below, above = np.cumsum(chances)[:-1], np.cumsum(chances[::-1])[-2::-1]
        tails = np.maximum(np.minimum(below, above), np.finfo(float).tiny)
        thresholds = np.sign(above - below) * np.vectorize(NormalDist().inv_cdf)(tails)
        spare = max(2 ** len(counts).bit_length(), _LEAST_ROOM) - len(counts)
        thresholds = np.pad(thresholds, (0, spare), constant_values=np.inf)
        return Segments(number, np.float32(length), np.uint32(least), thresholds.astype(np.float32))

    def count(self, normals: Array) -> Array:
        return self.least + jnp.searchsorted(self.thresholds, normals).astype(jnp.uint32)


@node
class SegmentedArrivals:
    """The arrivals that are still to come on each path, with the interface of `Arrivals`."""

    wait: Array
    mark: Array
    count: Array  # How many arrivals have been drawn, the next one included.
    segment: Array  # The number of the next arrival's segment.
    clock_left: Array  # How much of that segment comes after it.
    marks_left: Array  # The sum of the marks that come after it in that segment.
    ends: Array  # (segments, paths): how many arrivals there are up to the end of each.
    totals: Array  # (segments, paths): the sum of each one's marks.
    length: Array
    seeds: Array

    @staticmethod
    def of(seeds: Array, normals: Array, segments: Segments) -> "SegmentedArrivals":
        """Starts a process on each path.

        Args:
            normals: two rows for each segment: a variable that is low if it has many arrivals, and
                the standardised sum of their marks. Any further rows are not used.
        """
        paths = normals.shape[-1]
        rows = normals.astype(jnp.float32).reshape(-1, 2, paths)[: segments.number]
        counts, zero = segments.count(-rows[:, 0]), jnp.zeros(paths)
        before_the_first = SegmentedArrivals(
            wait=zero,
            mark=zero,
            count=jnp.zeros(paths, jnp.uint32),
            segment=jnp.full(paths, -1.0, float),
            clock_left=zero,
            marks_left=zero,
            ends=jnp.cumsum(counts, axis=0),
            totals=(rows[:, 1] * jnp.sqrt(counts.astype(jnp.float32))).astype(float),
            length=jnp.asarray(segments.length, float),
            seeds=seeds,
        )
        return before_the_first.passing(jnp.ones(paths, bool))

    @property
    def number(self) -> Array:
        """How many arrivals came before the next one."""
        return self.count - 1

    def passing(self, arrived: Array) -> "SegmentedArrivals":
        """Moves on to the following arrival, on the paths where the next one has `arrived`.

        Let n arrivals be left in its segment. Its place is then the least of n uniform variables,
        which is 1 − exp(−E / n) for a unit exponential E. And if their marks sum to S, its own is
        normal with the mean S / n and the variance 1 − 1 / n. Past the last segment, 1 / n is 0.
        """
        segment, n, total = self._following_segment()
        opens, is_past = segment > self.segment, n == 0
        empty = (segment - self.segment - 1) * self.length
        skipped = jnp.where(opens, self.clock_left + empty, 0.0)
        clock_left = jnp.where(opens, self.length, self.clock_left)
        marks_left = jnp.where(opens, total, self.marks_left)

        exponential, normal = drawn(self.seeds, self.count)
        share = jnp.where(is_past, 0, 1 / jnp.maximum(n, 1).astype(jnp.float32))
        gap = clock_left * -jnp.expm1(-exponential * share).astype(float)
        mark = marks_left * share.astype(float) + (jnp.sqrt(1 - share) * normal).astype(float)
        new = {
            "wait": skipped + jnp.where(is_past, exponential.astype(float), gap),
            "mark": mark,
            "count": self.count + 1,
            "segment": segment,
            "clock_left": clock_left - gap,
            "marks_left": marks_left - mark,
        }
        changed = {name: jnp.where(arrived, x, getattr(self, name)) for name, x in new.items()}
        return dataclasses.replace(self, **changed)

    def waiting(self, wait: Array) -> "SegmentedArrivals":
        return dataclasses.replace(self, wait=wait)

    def _following_segment(self) -> tuple[Array, Array, Array]:
        """Returns the following arrival's segment, the arrivals left in it, and its marks' sum."""
        segment = jnp.full_like(self.segment, len(self.ends))
        left, total = jnp.zeros_like(self.count), jnp.zeros_like(self.marks_left)
        for i in reversed(range(len(self.ends))):
            is_within = self.count < self.ends[i]
            segment = jnp.where(is_within, i, segment)
            left = jnp.where(is_within, self.ends[i] - self.count, left)
            total = jnp.where(is_within, self.totals[i], total)
        return segment, left, total
