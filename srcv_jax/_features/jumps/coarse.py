"""Decides what a path's coarse noise says of its jumps, and where tail paths should take it.

Sobol points and importance sampling act only on the coarse noise, in which the jumps have twelve
variables. The first ten are five pairs.

- If a path expects few jumps, each pair is the wait and the mark of one of the first five. The
  eleventh variable is the number of the jumps in a stretch of the clock after those.
- If it expects many, each pair is the count and the marks' sum in one of the `segments`.

Neither way leads to an extreme mark on just any jump. So the twelfth variable is a *probe*. One
other jump is picked at random from those that a path is likely to make, and it takes the probe as
its mark if either is extreme. Tail paths then show what such a mark is worth, early or late.
"""

import dataclasses
import itertools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._features.jumps.arrivals import Arrivals
from srcv_jax._features.jumps.segments import SegmentedArrivals, Segments
from srcv_jax._noise.sobol import hashed
from srcv_jax._tracing.tree import node, static

_PAIRS = 5
VARIABLES = 2 * _PAIRS + 2
# A path has many jumps if it expects more than this. That is about where segments then give a call
# under Merton's model less noise for the same work.
_MANY_JUMPS = 12
# The probe's jump is one of those up to this many standard deviations beyond the expected number.
_PROBED_SPREADS = 3
# A mark is extreme beyond this, which leaves 99.5% of the paths as they would be without a probe.
_EXTREME = 3.0
# Tail paths bring the first jumps sooner by these numbers of standard deviations.
_SOONER = (0.0, 2.5, 5.0, 8.0)
# Tail paths move the marks of those jumps, or a segment's count and its sum, by these.
_LARGER = (0.0, -3.0, 3.0, -6.0, 6.0, -10.0, 10.0)
# Tail paths move the probe by plus or minus these, which are close as it often changes nothing.
_PROBED = (4.5, 5.25, 6.0, 7.0)
# With the probe, tail paths move each wait and count toward more jumps by these.
_MORE_JUMPS = (0.0, 0.3, 0.7)
# Tail paths move one of the first marks alone by these.
_ALONE = (-6.0, 6.0)
# Half of those also shorten each wait up to that jump by this, in case the jump is rare.
_EACH_SOONER = 1.0
# Tail paths add to the count after the first jumps, or delay the very first, by these.
_FURTHER = (3.0, 6.0, 9.0)


@node
class CoarseJumps:
    """The meaning of the jumps' variables, for a path that expects a certain number of them."""

    are_many: bool = static()
    # With few jumps there is one segment, which starts at the last of the first jumps.
    segments: Segments
    probed: Any  # How many jumps the probe picks from.

    @staticmethod
    def of(expected: float, looks_at_the_path: bool) -> "CoarseJumps":
        """The law of the jumps is exact whatever is `expected`, which is 0 if it is not known."""
        are_many = expected > _MANY_JUMPS
        # A payoff that looks only at maturity cares little when the jumps came.
        segments = Segments.of(_PAIRS if are_many and looks_at_the_path else 1, expected or 1.0)
        most = expected + _PROBED_SPREADS * math.sqrt(expected) - (0 if are_many else _PAIRS)
        return CoarseJumps(are_many, segments, np.uint32(min(max(round(most), 1), 2**31)))

    @property
    def listed(self) -> int:
        """How many of the first jumps have variables of their own."""
        return 0 if self.are_many else _PAIRS

    def arrivals(self, seeds: Array, variables: Array) -> "ProbedArrivals":
        """Starts a Poisson process on each path, from its variables and two random words."""
        pairs, count, probe = variables[: 2 * _PAIRS], *variables[2 * _PAIRS :]
        plain: Any
        if self.are_many:
            plain = SegmentedArrivals.of(seeds, pairs, self.segments)
        else:
            plain = Arrivals.of(seeds, pairs).followed_by(
                self.segments.count(count.astype(jnp.float32)), self.segments.length
            )
        number = self.listed + hashed(hashed(seeds[1]) ^ seeds[0]) % self.probed
        return ProbedArrivals(plain, number, probe.astype(float))

    def tail_drifts(self, reach: float) -> np.ndarray:
        """Returns shifts of the variables toward very many, very few or very large jumps."""
        axes = np.eye(VARIABLES)
        # A low value of the first of a pair means a short wait, or a large count.
        sooner, larger, (count, probe) = -axes[:-2:2], axes[1:-2:2], axes[-2:]
        numbers = sorted({1, self.segments.number}) if self.are_many else (1, 2, _PAIRS)
        choices = itertools.product(numbers, _LARGER if self.are_many else _SOONER, _LARGER)
        drifts = [(a * sooner[:n] + b * larger[:n]).sum(axis=0) / n**0.5 for n, a, b in choices]
        # The probe's jump may come only on a path that has more than usual.
        more = sooner[: self.listed or self.segments.number].sum(axis=0) + count
        pairs = itertools.product(_PROBED, (1, -1), _MORE_JUMPS)
        drifts += [sign * shift * probe + a * more for shift, sign, a in pairs]
        if not self.are_many:
            for n, shift, a in itertools.product(range(1, _PAIRS), _ALONE, (0, _EACH_SOONER)):
                drifts.append(shift * larger[n] + a * sooner[: n + 1].sum(axis=0))
            for shift, a in itertools.product(_FURTHER, _SOONER):
                drifts.append(shift * count + a * sooner.sum(axis=0) / _PAIRS**0.5)
            drifts += [-shift * sooner[0] for shift in _FURTHER]
        return np.array([each for each in drifts if 0 < np.linalg.norm(each) <= reach])


@node
class ProbedArrivals:
    """Arrivals of which the one of this `number` has the `probe` as its mark, if either is extreme.

    Let φ be the normal density, and p the chance of an extreme value. The mark then has the density
    φ among the extreme values, and (1 − p) φ + p φ among the others. So it is still standard
    normal, and independent of the other marks.
    """

    plain: Any
    number: Array
    probe: Array

    @property
    def wait(self) -> Array:
        return self.plain.wait

    @property
    def mark(self) -> Array:
        own = self.plain.mark
        is_extreme = jnp.maximum(jnp.abs(own), jnp.abs(self.probe)) > _EXTREME
        return jnp.where((self.plain.number == self.number) & is_extreme, self.probe, own)

    def passing(self, arrived: Array) -> "ProbedArrivals":
        return dataclasses.replace(self, plain=self.plain.passing(arrived))

    def waiting(self, wait: Array) -> "ProbedArrivals":
        return dataclasses.replace(self, plain=self.plain.waiting(wait))
