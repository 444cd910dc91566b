"""Reads one output's statistics from the tally of a grid's paths, on the host and in float64.

The paths come in independent scrambles of Sobol points. Within a scramble they are dependent, so
every standard error here is the deviation of the scrambles' means over the root of their number.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from srcv_jax._noise.sobol import SCRAMBLES
from srcv_jax._paths.walk import Fault
from srcv_jax._running.tally import Tally
from srcv_jax._solving import summands

# A 95% interval reaches this many standard deviations each way.
Z95 = 1.96
# An event that n paths did not meet has a chance below this over n, at 95%, since e⁻³ is 0.05.
RULE_OF_THREE = 3
# A rare event needs this many hits before its sample variance is believed, to about a tenth.
ENOUGH_HITS = 100
# Student's t for the scrambles is 1.09 times the normal quantile. The rest of this factor allows
# for stopping just when the scrambles happen to agree.
FEW_SCRAMBLES = 1.2
# The noise of a check or of a gap is allowed for with this many standard errors.
SIDE_STDERRS = 2.5
# The tail's index is estimated from this many extremes, three for each scramble.
_EXTREMES = 3 * SCRAMBLES
# Below an index of 2 there is no variance. Below this one, no sample is trusted with a bound.
_LEAST_TAIL_INDEX = 1.5
# If one scramble makes all of the variance, the standard error gets this many more of itself.
_DOMINANCE_MARGIN = 3


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """The paths of one grid, as they bear on the output in one `row` of the tally."""

    tally: Tally
    paths: int
    row: int
    centre: float

    @functools.cached_property
    def distances(self) -> np.ndarray:
        """The mean distance from the centre in each scramble."""
        return self._means(summands.DISTANCE)

    @property
    def scrambles(self) -> np.ndarray:
        """The estimate that each scramble gives."""
        return self.centre + self.distances

    @functools.cached_property
    def mean(self) -> float:
        return float(self.centre + self.distances.mean())

    @functools.cached_property
    def stderr(self) -> float:
        return float(stderr_of(self.distances))

    @property
    def hits(self) -> int:
        return self._count(summands.HITS)

    @property
    def nonfinite(self) -> int:
        return self._count(summands.NONFINITE)

    @property
    def broken_states(self) -> int:
        return self._count(summands.BROKEN_STATES)

    @property
    def faults(self) -> dict[Fault, int]:
        """How many of the paths that are not finite had each fault, the most telling first."""
        faults = [name for name in self.tally.names if isinstance(name, Fault)]
        faults.sort(key=lambda fault: not fault.spares_the_rest)
        return {fault: n for fault in faults if (n := self._count(fault))}

    @functools.cached_property
    def extremes(self) -> np.ndarray:
        """The largest distances from the centre, in increasing order."""
        return self.tally.largest(summands.DISTANCE, self.row, _EXTREMES + 1)

    @property
    def gap(self) -> float:
        """The upper bound less the lower one, or 0 if the method gives just one value."""
        return float(self._means(summands.GAP).mean())

    @property
    def relative_gap(self) -> float:
        """The gap, as a share of what the right to decide is worth."""
        return self.gap / max(
            abs(float(self._means(summands.OPTION_VALUE).mean())), self.gap, 1e-300
        )

    @property
    def cautious_gap(self) -> float:
        return self.gap + SIDE_STDERRS * stderr_of(self._means(summands.GAP))

    def smoothing(self, stderrs: float) -> float:
        """Returns a finite difference's bias, as far as its checks stand out by `stderrs`."""
        checks = map(self._means, summands.CHECKS)
        return float(sum(np.maximum(abs(x.mean()) - stderrs * stderr_of(x), 0) for x in checks))

    @functools.cached_property
    def rounding_gain(self) -> float:
        """The mean change in the payoff for a relative change in the state.

        A nudge that flips a payment gives its path a huge gain. The three largest are left out,
        since what rounding does to fewer paths than the rule of three is lost in the noise.
        """
        flips = self.tally.largest(summands.ROUNDING_GAIN, self.row, RULE_OF_THREE).sum()
        return max(float(self._means(summands.ROUNDING_GAIN).mean() - flips / self.paths), 0.0)

    @functools.cached_property
    def tail_index(self) -> float:
        return hill_index(self.extremes)

    @property
    def is_heavy(self) -> bool:
        """Whether a few paths make the sample, in a tail that promises still larger ones."""
        return self.tail_index < _LEAST_TAIL_INDEX and self._largest_effect > self.stderr / 4

    @functools.cached_property
    def cautious_stderr(self) -> float:
        """The standard error, widened for what the sample may not have shown yet.

        It is stderr × (1.2 + 3 d⁸ + 10 / hits), plus a term for the tail. Here d is how far the
        oddest scramble moves the mean, in standard errors, which is near 1 only if it makes all of
        the variance. There, or where hits are few, the scrambles' means are far from normal. Both
        margins are empirical; the second is a tenth at `ENOUGH_HITS`.

        The last term is for paths more extreme than any so far. If the largest distance is y, those
        beyond it have a chance of about 1 / n. A Pareto tail of index α exceeds y by y / (α − 1) on
        average, so they add 1 / (α − 1) times what the largest path added.
        """
        stderr, margin = self.stderr, math.sqrt(ENOUGH_HITS) / max(self.hits, 1)
        index = np.fmax(self.tail_index, _LEAST_TAIL_INDEX)
        beyond = min(self._largest_effect, stderr) / (index - 1)
        return float(stderr * (inflation(self.distances) + margin) + beyond)

    @property
    def _largest_effect(self) -> float:
        """How far the most extreme path moves the mean, beyond what each scramble has one like."""
        return float(self.extremes[-1] - self.extremes[-1 - SCRAMBLES]) / self.paths

    def _means(self, name: str) -> np.ndarray:
        if name not in self.tally.names:
            return np.zeros(SCRAMBLES)
        return self.tally.sum(name)[self.row] * (SCRAMBLES / self.paths)

    def _count(self, name: str | Fault) -> int:
        return round(self.tally.sum(name)[self.row].sum())


def hill_index(sizes: np.ndarray) -> float:
    """Returns Hill's (1975) estimate of α, where the chance of a size above y falls as y^−α."""
    extremes = np.sort(sizes)[-_EXTREMES - 1 :]
    return float(1 / np.log(extremes[1:] / extremes[0]).mean()) if extremes[-1] else math.inf


def inflation(means: np.ndarray) -> Any:
    """Returns the factor 1.2 + 3 d⁸ of `Sample.cautious_stderr`, given the scrambles' means."""
    stderr, oddest = stderr_of(means), np.abs(means - means.mean(axis=0)).max(axis=0)
    dominance = np.minimum(oddest / SCRAMBLES / np.where(stderr, stderr, np.inf), 1.0)
    return FEW_SCRAMBLES + _DOMINANCE_MARGIN * dominance**8


def stderr_of(means: np.ndarray) -> Any:
    """Returns the standard error of the mean of the scrambles, which run along the first axis."""
    # `hypot` keeps the squares in range.
    length = np.hypot.reduce(means - means.mean(axis=0), axis=0)
    return length / math.sqrt(len(means) * (len(means) - 1))
