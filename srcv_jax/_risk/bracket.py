"""Shows, with 95% confidence, that a quantile lies between two thresholds.

The quantile at the level p is the least q with P(X > q) ≤ 1 − p. So it lies above any threshold
whose chance of being exceeded is more than 1 − p, and at or below any whose chance is no more. Each
chance is a mean, whose error bound includes the time-step bias. A threshold is *undecided* while
that bound spans 1 − p. Nothing is assumed of the law of X, so it may have atoms and gaps.
"""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from srcv_jax._solving.duality_gap import GapNarrower
from srcv_jax._solving.error_bound import bound_error
from srcv_jax._solving.planner import Planner
from srcv_jax._solving.search import Search

# Closer thresholds are worth more than more paths once only this many are left undecided.
_FEW_UNDECIDED = 3
# Each action aims to shrink the error of a chance to this share of itself, or less.
_PROGRESS = 0.8
# Until the thresholds' chances differ, it aims at this share of the chance that is sought.
_FIRST_AIM = 0.1


class Side(NamedTuple):
    """A threshold that is known to lie on one side of the quantile."""

    threshold: float
    # A bound on |P(X > threshold) − (1 − p)|.
    slack: float = math.inf


class Bracket(NamedTuple):
    """The quantile is above `low`, and at or below `high`."""

    low: Side = Side(-math.inf)
    high: Side = Side(math.inf)

    @property
    def width(self) -> float:
        return self.high.threshold - self.low.threshold

    @property
    def middle(self) -> float:
        return self.low.threshold / 2 + self.high.threshold / 2

    def within(self, earlier: "Bracket") -> "Bracket":
        """Takes any side that it lacks from an `earlier` bracket, unless the two disagree."""
        both = Bracket(
            *(a if a.slack < math.inf else b for a, b in zip(self, earlier, strict=True))
        )
        return both if both.width > 0 else self


@dataclasses.dataclass(kw_only=True)
class BracketSearch(Search):
    """Adds paths and grids until the thresholds bracket the quantile as closely as they can.

    Its task is `views.exceedance`. The first output is the threshold that seems nearest to the
    quantile, which guides the search and any importance sampling. The others are in increasing
    order, and are read from the same paths.

    Attributes:
        target: the mean of the payoff at the quantile.
        goal: from a bracket, to the width at which it would be good enough.
        earlier: what earlier thresholds have shown.
    """

    target: float
    goal: Callable[[Bracket], float]
    earlier: Bracket

    @property
    def _thresholds(self) -> np.ndarray:
        return np.asarray(self.grids.plain.task.outputs, float)[1:]

    def bracket(self) -> Bracket:
        """Returns what has been shown so far, by its own paths and by the `earlier` ones."""
        grids = self.grids
        if self._no_bound or not grids.levels:
            return self.earlier
        if any(level.sample(0).nonfinite for level in grids.all_levels):
            return Bracket()
        # The chances fall as the thresholds rise, so only those near the crossing need a bound.
        count, side = len(self._thresholds), functools.cache(self._side)
        first = sum(self._rough_chance(k) > self.target for k in range(count))
        while first and side(first - 1)[0] == "high":
            first -= 1
        high = next((k for k in range(first, count) if side(k)[0] == "high"), count)
        low = next((k for k in reversed(range(high)) if side(k)[0] == "low"), -1)
        found = Bracket()
        found = found._replace(low=side(low)[1]) if low >= 0 else found
        found = found._replace(high=side(high)[1]) if high < count else found
        return (found if found.width > 0 else Bracket()).within(self.earlier)

    def _rough_chance(self, number: int) -> float:
        return (self.grids.bulk or self.grids.finest).sample(number + 1).mean

    def _side(self, number: int) -> tuple[str, Side]:
        """Returns "low" or "high" if this threshold is known to be that, or else ""."""
        grids = copy.copy(self.grids)
        grids.output = number + 1
        bound = bound_error(grids)
        excess, error = bound.extrapolation.mean - self.target, bound.error
        kind = "low" if excess > error else "high" if excess <= -error else ""
        return kind, Side(float(self._thresholds[number]), abs(excess) + error)

    def _improve(self, planner: Planner, narrower: GapNarrower) -> bool:
        self._mend()
        bracket, thresholds = self.bracket(), self._thresholds
        is_undecided = (bracket.low.threshold < thresholds) & (thresholds < bracket.high.threshold)
        spacing, goal = np.diff(thresholds).max(), self.goal(bracket)
        # These thresholds can meet the goal, unless it is only a few of their spacings wide.
        will_do = 0 < _FEW_UNDECIDED * spacing <= goal and bracket.width < math.inf
        undecided = len(np.unique(thresholds[is_undecided]))
        if not self._no_bound and (
            bracket.width <= goal or (undecided <= _FEW_UNDECIDED and not will_do)
        ):
            return True
        # An error e in the chances leaves a width of 2 e / density undecided.
        fall = self._rough_chance(0) - self._rough_chance(len(thresholds) - 1)
        width = np.fmax(goal - spacing, (_FEW_UNDECIDED - 1) * spacing)
        aim = fall / np.ptp(thresholds) * width / 2 if fall > 0 else _FIRST_AIM * abs(self.target)
        aim = min(aim, _PROGRESS * bound_error(self.grids).error)
        self.tolerance = lambda _: aim
        return super()._improve(planner, narrower)
