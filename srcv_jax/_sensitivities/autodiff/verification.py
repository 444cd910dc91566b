"""Checks autodiff against finite differences on the same paths.

The code of a problem can hide a derivative, by `stop_gradient` or a custom rule. And a price may
have a kink or a jump that no path shows. So each number is bumped both ways, along a direction a
that moves all its entries. Let P₋, P₀ and P₊ be the three prices, and s₋, s₀ and s₊ the derivatives
along a that autodiff gives there. If those are right and the price is smooth, then

    (P₊ − P₋) / 2 = (s₋ + 4 s₀ + s₊) / 6    and    P₊ − 2 P₀ + P₋ = (s₊ − s₋) / 2,

but for terms of the fifth and the fourth order in a. The first is Simpson's rule, and the second
fails at a kink. Both hold path by path for a smooth payoff, so the test has very little noise.
Entries whose derivative came out as zero get a direction of their own.

A continuous payoff can fail too. The slope of √|x| has no variance, so no sample bounds its mean.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from srcv_jax._sensitivities.autodiff.entries import Point
from srcv_jax._sensitivities.autodiff.simulator import Means, SlopeSimulator, Stream, extend
from srcv_jax._sensitivities.differences import Difference
from srcv_jax._solving.budget import Budget
from srcv_jax._solving.sample import hill_index, stderr_of

# A check that fails is tried again on narrower bumps, up to this many times in all.
_ATTEMPTS = 5
# An identity fails if it is off by this many standard errors. Student's t for the scrambles is
# beyond that once in 6,000 times.
_STDERRS = 5.0
# It may also be off by this share of the derivative, for the terms that it leaves out.
_TRUNCATION = 1e-4
# Slopes that are this many times as noisy as a finite difference are examined path by path,
_NOISIER = 2.0
# by a bump that is this share of the check's.
_TINY = 2.0**-8
# Their tail must have an index above this. At 2 it has no variance, and the estimate is noisy.
_LEAST_TAIL_INDEX = 2.7


class Slack(NamedTuple):
    """What may keep the identities from holding, besides noise. The arrays are (outputs,)."""

    rounding: np.ndarray  # That of a price.
    share: np.ndarray  # The share of a derivative that is a known bias, with a bound of its own.
    may_be_steep: bool  # See `scope.may_be_steep`.


@dataclasses.dataclass
class _Case:
    """A direction in which to check one number."""

    name: str
    direction: np.ndarray
    point: Point | None = None  # That of the upward bump, once the case has passed.
    # Those of its last trial, over that one's width. They are infinite where an identity held.
    misses: Any = np.inf
    is_open: bool = True


class _Trial(NamedTuple):
    """One attempt at a case. The widths are in units of its direction."""

    case: _Case
    width: float
    tiny: float  # The width of a bump that gives the slopes of single paths.
    up: Point
    down: Point
    streams: tuple[Stream, Stream, Stream]  # At `down`, at the origin and at `up`.


class Verifier:
    """Checks the derivatives of one simulator.

    Attributes:
        centre: the paths of the problem as it is, of which it has run one round.
    """

    def __init__(
        self, simulator: SlopeSimulator, key: np.ndarray, budget: Budget, slack: Slack
    ) -> None:
        self._simulator, self._key, self._budget = simulator, key, budget
        self._entries, self._slack = simulator.estimator.entries, slack
        self.centre = simulator.stream(self._entries.origin, key, simulator.bandwidths)
        extend([self.centre], 1, budget)

    def passed(self) -> dict[str, Point]:
        """Returns the names that pass, each with a point at which all its entries are bumped."""
        slopes, cases = self.centre.means[1].slopes, list[_Case]()
        is_zero: Any = ~slopes.any(axis=(0, 1))
        for name, place in self._entries.places.items():
            if np.isfinite(slopes[..., place]).all():
                cases.append(_Case(name, direction := self._direction(place)))
                if is_zero[place].any() and not is_zero[place].all():
                    cases.append(_Case(name, direction * is_zero))
        for attempt in range(_ATTEMPTS):
            self._try([case for case in cases if case.is_open], attempt)
        failed = {case.name for case in cases if case.point is None}
        # In reverse, so that the case which moves all of a name's entries is the one that is kept.
        return {x.name: x.point for x in reversed(cases) if x.point and x.name not in failed}

    def _direction(self, place: slice) -> np.ndarray:
        """Moves each entry by its own size, times a fixed pseudorandom weight of size ½ to 1.

        The weights have mixed signs and no two are alike, so errors are unlikely to cancel.
        """
        values, direction = self._entries.values[place], np.zeros(len(self._entries.values))
        sizes = np.where(np.isfinite(values), np.abs(values), 0.0)
        sizes = np.where(values == 0, sizes.max() or 1.0, sizes)
        draws = np.arange(len(values)) ** 2 * math.e % 1
        direction[place] = sizes * np.where(draws < 0.5, 1 - draws, -draws)
        return direction

    def _try(self, cases: list[_Case], attempt: int) -> None:
        """Tests the cases. Each attempt quarters the bumps' widths, and halves the kernels'."""
        simulator, entries, trials = self._simulator, self._entries, list[_Trial]()
        kernels, centre = simulator.bandwidths, self.centre
        if kernels and attempt and cases:
            kernels = kernels.scaled(0.5**attempt, spare=1.0)
            centre = simulator.stream(entries.origin, self._key, kernels)
        for case in (case for case in cases if case.direction.any()):
            move = {case.name: entries.move(case.direction)[case.name]}
            difference = Difference(entries.numbers, 1, [(1.0, move)], np.zeros(0), 0.0)
            width = max(0.25 ** (1 + attempt) * difference.first_width(), difference.least_width)
            up, down = (entries.point(side * width * case.direction) for side in (1, -1))
            if up and down:
                below, above = (simulator.stream(x, self._key, kernels) for x in (down, up))
                tiny = max(_TINY * width, difference.least_width)
                trials.append(_Trial(case, width, tiny, up, down, (below, centre, above)))
        extend([stream for trial in trials for stream in trial.streams], 1, self._budget)
        for trial in trials:
            self._judge(trial)

    def _judge(self, trial: _Trial) -> None:
        case, bump = trial.case, (trial.up.amounts - trial.down.amounts) / 2
        misses, limits, is_noisy = self._misses([each.means[1] for each in trial.streams], bump)
        fails, misses = ~(misses <= limits), misses / trial.width
        # A miss of the identities' own making falls fast. After a failure, any that does not halve
        # is real, and would pass only once the noise had grown or no path met its cause.
        is_falling = np.all(2 * misses <= case.misses)
        case.is_open = bool(fails.any() and (is_falling or not np.isfinite(misses).all()))
        if fails.any():
            case.misses = np.where(fails & np.isfinite(misses), misses, np.inf)
        elif is_falling and not (is_noisy and self._is_heavy(trial.tiny * case.direction)):
            case.point = trial.up

    def _misses(self, means: Sequence[Means], bump: np.ndarray) -> tuple[Any, Any, bool]:
        """Returns how far off each identity is for each output, and how far off it may be.

        It also returns whether the slopes are so much noisier than the differences that they may
        have a heavy tail.
        """
        (low, mid, high), moved = (each.prices for each in means), bump != 0
        terms = [each.slopes[..., moved] * bump[moved] for each in means]
        below, here, above = (each.sum(axis=-1) for each in terms)
        size = np.max([np.hypot.reduce(x.mean(axis=0), axis=-1, initial=0) for x in terms], axis=0)
        rounding, share, may_be_steep = self._slack
        odd = (high - low) / 2 - (below + 4 * here + above) / 6
        even = high - 2 * mid + low - (above - below) / 2
        slack = 2 * rounding + _TRUNCATION * size
        misses = [abs(each.mean(axis=0)) for each in (odd, even)]
        limits = [_STDERRS * stderr_of(each) + slack + share * size for each in (odd, even)]
        is_noisy = np.any(stderr_of(here) > _NOISIER * stderr_of((high - low) / 2) + rounding)
        return np.array(misses), np.array(limits), may_be_steep and bool(is_noisy)

    def _is_heavy(self, tiny: np.ndarray) -> bool:
        """Whether the slopes of single paths have a heavy tail, judging by a `tiny` bump."""
        if (point := self._entries.point(tiny)) is None:
            return True
        points, plain = [self._entries.origin, point], self._simulator.estimator.drifts
        origin, bumped = self._simulator.paths_at(points, plain, self.centre.paths_in_a_round)
        changes = np.abs(origin.weighted(bumped.payoff - origin.payoff))
        return not all(hill_index(each) > _LEAST_TAIL_INDEX for each in changes)
