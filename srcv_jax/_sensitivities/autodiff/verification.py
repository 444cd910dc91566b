"""Checks autodiff against finite differences on the same paths, and surveys each number's tails.

The code of a problem can hide a derivative, by `stop_gradient` or a custom rule. And a price may
have a kink or a jump that no path shows. So each number is bumped both ways, along a direction a
that moves all its entries. Let P₋, P₀ and P₊ be the three prices, and s₋, s₀ and s₊ the derivatives
along a that autodiff gives there. If those are right and the price is smooth, then

    (P₊ − P₋) / 2 = (s₋ + 4 s₀ + s₊) / 6    and    P₊ − 2 P₀ + P₋ = (s₊ − s₋) / 2,

but for terms of the fifth and the fourth order in a. The first is Simpson's rule, and the second
fails at a kink. Both hold path by path for a smooth payoff, so the test has very little noise.
Entries whose derivative came out as zero get a direction of their own.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from srcv_jax._engine.step_checks import Rates
from srcv_jax._sensitivities.autodiff.entries import Point
from srcv_jax._sensitivities.autodiff.simulator import Means, SlopeSimulator, extend
from srcv_jax._sensitivities.differences import Difference
from srcv_jax._solving.budget import Budget
from srcv_jax._solving.drifts import Drifts
from srcv_jax._solving.error_bound import TAIL_MARGIN
from srcv_jax._solving.hierarchy import tail_path_count
from srcv_jax._solving.level import Level
from srcv_jax._solving.sample import ENOUGH_HITS, stderr_of
from srcv_jax._solving.summands import PathValues
from srcv_jax._solving.tails import TailPaths, Tails

# The bumps that are tried in turn, as shares of the first width of a finite difference.
_WIDTHS = (1 / 4, 1 / 16)
# An identity fails if it is off by this many standard errors. Student's t for the scrambles is
# beyond that once in 6,000 times.
_STDERRS = 5.0
# It may also be off by this share of the derivative, for the terms that it leaves out.
_TRUNCATION = 1e-4
# Slopes that are this many times as noisy as a finite difference are taken to have a heavy tail.
_NOISIER = 3.0


class Allowances(NamedTuple):
    """What may keep the identities from holding, besides noise. Each has an entry for an output."""

    rounding: np.ndarray  # That of a price.
    share: np.ndarray  # The share of a derivative that is a known bias, with a bound of its own.
    may_be_steep: bool  # See `scope.may_be_steep`.


@dataclasses.dataclass(frozen=True)
class Unseen:
    """What one number's derivative may owe to paths that a sample does not reach."""

    level: Level
    tails: list[Tails]  # For each output: those of the change that the bump makes on a path.
    bump: np.ndarray  # Its size in each of the number's entries.

    def __call__(self, paths: int) -> np.ndarray:
        """Returns a bound for each output and entry. Each entry is charged with all of it."""
        return np.array([self._of(k, paths) for k in range(len(self.tails))])[:, None] / self.bump

    def _of(self, output: int, paths: int) -> float:
        tails = self.tails[output]
        if tails.hit_chance * paths < ENOUGH_HITS:
            return TAIL_MARGIN * tails.total
        return float(self.level.unseen(tails, output, paths))


class Verifier:
    """Checks the derivatives of one simulator.

    Attributes:
        centre: the paths of the problem as it is, of which it has run one round.
    """

    def __init__(
        self, simulator: SlopeSimulator, key: np.ndarray, budget: Budget, allowances: Allowances
    ) -> None:
        self._simulator, self._key, self._budget = simulator, key, budget
        self._entries, self._allowances = simulator.estimator.entries, allowances
        self.centre = simulator.stream(self._entries.origin, key, simulator.bandwidths)
        extend([self.centre], 1, budget)

    def passed(self) -> dict[str, Point]:
        """Returns the names that pass, each with a point at which all its entries are bumped."""
        slopes, cases = self.centre.means[1].slopes, dict[tuple[str, bool], np.ndarray]()
        for name, place in self._entries.places.items():
            if np.isfinite(slopes[..., place]).all():
                cases[name, False] = direction = self._direction(place)
                is_zero = ~slopes.any(axis=(0, 1))
                if is_zero[place].any() and not is_zero[place].all():
                    cases[name, True] = direction * is_zero
        points = {}
        for share in _WIDTHS:
            found = self._try(cases, share)
            points |= {name: point for (name, zeros), point in found.items() if not zeros}
            cases = {case: x for case, x in cases.items() if case not in found}
        return {name: x for name, x in points.items() if (name, True) not in cases}

    def unseen(self, points: dict[str, Point], drifts: Drifts) -> dict[str, Unseen]:
        """Runs the same tail paths at each of the `points` and at the origin."""
        simulator, entries, found = self._simulator, self._entries, {}
        every = [entries.origin, *points.values()]
        origin, *bumped = simulator.tail_paths(every, drifts, tail_path_count(drifts))
        for (name, point), paths in zip(points.items(), bumped, strict=True):
            tails = _changes(origin, paths, simulator).tails
            bump = np.abs(point.amounts[entries.places[name]])
            found[name] = Unseen(Level(simulator), tails, np.where(bump > 0, bump, np.inf))
        return found

    def _direction(self, place: slice) -> np.ndarray:
        """Moves each entry by about its own size. No two move alike, so no two errors cancel."""
        values, direction = self._entries.values[place], np.zeros(len(self._entries.values))
        sizes = np.where(np.isfinite(values), np.abs(values), 0.0)
        sizes = np.where(values == 0, sizes.max() or 1.0, sizes)
        draws = np.arange(len(values)) ** 2 * math.e % 1
        direction[place] = sizes * np.where(draws < 0.5, 1 - draws, -draws)
        return direction

    def _try(
        self, cases: dict[tuple[str, bool], np.ndarray], share: float
    ) -> dict[tuple[str, bool], Point]:
        """Returns the cases that pass at one width, each with the point of its upward bump."""
        simulator, trials = self._simulator, {}
        for (name, zeros), direction in cases.items():
            move = {name: self._entries.move(direction)[name]}
            if not direction.any():
                continue
            difference = Difference(self._entries.numbers, 1, [(1.0, move)], np.zeros(0), 0.0)
            width = max(share * difference.first_width(), difference.least_width)
            up, down = (self._entries.point(side * width * direction) for side in (1, -1))
            if up and down:
                streams = [simulator.stream(x, self._key, simulator.bandwidths) for x in (down, up)]
                trials[name, zeros] = up, (up.amounts - down.amounts) / 2, streams
        extend([each for *_, streams in trials.values() for each in streams], 1, self._budget)
        return {
            case: up
            for case, (up, bump, (below, above)) in trials.items()
            if self._agree([x.means[1] for x in (below, self.centre, above)], bump)
        }

    def _agree(self, means: Sequence[Means], bump: np.ndarray) -> bool:
        (low, mid, high), moved = (each.prices for each in means), bump != 0
        terms = [each.slopes[..., moved] * bump[moved] for each in means]
        below, here, above = (each.sum(axis=-1) for each in terms)
        size = np.max([np.linalg.norm(each.mean(axis=0), axis=-1) for each in terms], axis=0)
        rounding, share, may_be_steep = self._allowances
        slack = 2 * rounding + (_TRUNCATION + share) * size
        odd = (high - low) / 2 - (below + 4 * here + above) / 6
        even = high - 2 * mid + low - (above - below) / 2
        holds = [abs(x.mean(axis=0)) <= _STDERRS * stderr_of(x) + slack for x in (odd, even)]
        if may_be_steep:
            floor = rounding + _TRUNCATION * size
            holds.append(stderr_of(here) <= _NOISIER * stderr_of((high - low) / 2) + floor)
        return bool(np.all(holds))


def _changes(origin: PathValues, bumped: PathValues, simulator: SlopeSimulator) -> TailPaths:
    """Returns tail paths whose payoff is the change from `origin` to `bumped`."""
    faults = {fault: flags | bumped.faults[fault] for fault, flags in origin.faults.items()}
    notes = origin.notes | {"rates": np.zeros((len(Rates._fields), len(origin.log_weight)))}
    paths = origin._replace(payoff=bumped.payoff - origin.payoff, faults=faults, notes=notes)
    return TailPaths.of(paths, simulator.sampling.layout, simulator.estimator.task)
