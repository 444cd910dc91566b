"""Finds what is paid beyond a sample's reach, from *tail paths* that are sent far out.

No sample shows the paths that it has not drawn, and a control can make it look quiet besides. So a
small run of importance-sampled paths goes out to about 13 standard deviations in many directions,
and their weights say how much is paid out there. The same run measures how fast the SDE changes.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from srcv_jax._engine.step_checks import Rates
from srcv_jax._paths.bridge import Layout
from srcv_jax._problem.task import Task
from srcv_jax._solving.drifts import Drifts
from srcv_jax._solving.summands import PathValues

# The chance of going further than the tail paths do.
_OUT_OF_REACH = 1e-36
# A sample of n paths may well lack an event of this many times the chance 1 / n, as e⁻⁷ is 0.1%.
_MISSABLE = 7
# The SDE's rates are judged in this many periods of equally many steps. Each then has some 400
# paths without a shift, which is enough for a quartile.
_PERIODS = 8


@dataclasses.dataclass(frozen=True)
class TailPaths:
    """The tail paths that could be used, and what they show of the SDE."""

    payoffs: np.ndarray  # (outputs, paths)
    chances: np.ndarray  # (paths,): the probability that each stands for. They sum to about 1.
    noise: np.ndarray  # (size, paths): the coarse noise.
    layout: Layout  # That of the coarse noise.
    marks: np.ndarray  # (first events, paths): the rows of it that are `Events.first_marks`.
    # The chance of the paths that were set aside, or whose payoff is finite for no output.
    lost: float
    # (2, d): whether each coordinate's mean lies beyond their reach, above or below.
    runaway: np.ndarray
    # Whether every path ended in the same state.
    are_all_alike: bool
    # (2, size): the least and the greatest value of each coordinate at the end.
    extent: np.ndarray
    # For each period: how many steps a grid of this shape needs, if a typical path is to have one
    # for each change that it meets in the drift or the diffusion.
    steps_needed: np.ndarray
    # The same over all periods, for a step to each event.
    events: float
    # Whether the drift has one slope, and the diffusion none, wherever the paths went.
    has_steady_slopes: bool

    @staticmethod
    def of(paths: PathValues, layout: Layout, task: Task) -> "TailPaths":
        x0 = np.asarray(task.x0)
        kept, notes = np.any(np.isfinite(paths.payoff) & ~paths.is_set_aside, axis=0), paths.notes
        chances = np.exp(paths.log_weight.astype(np.float64)) / kept.size
        # A slice copies nothing, and usually every path is kept.
        lost, some = float(chances[~kept].sum()), slice(None) if kept.all() else kept
        chances, states = chances[some], notes["state"][:, some].astype(float)
        measured = Rates(*np.where(np.isnan(rates := notes["rates"][:, some]), 0, rates))
        drift, diffusion = measured[:2]
        ends = states[: len(x0)]
        sizes = np.abs(ends)
        is_far = np.array([_is_mostly_beyond(row, chances, lost + _OUT_OF_REACH) for row in sizes])
        # A coordinate that ends at 0 on every path has underflowed on all of them.
        runaway = is_far | (~sizes.any(axis=1) & (x0 != 0))
        signs = [(sign * x0 > 0) | np.any(sign * ends > 0, axis=1) for sign in (1, -1)]
        steady = bool(kept.any() and np.ptp(drift) <= 1e-5 * drift.max() and not diffusion.any())
        visited = states if kept.any() else np.zeros((len(states), 1))
        payoffs = paths.payoff[:, some].astype(float)
        # Paths that end alike may have differed on the way, which a book's payoffs would show.
        are_alike = np.all(states == states[:, :1]) and np.allclose(payoffs, payoffs[:, :1], atol=0)
        return TailPaths(
            payoffs=payoffs,
            chances=chances,
            noise=(noise := notes["coarse"][:, some]),
            layout=layout,
            marks=task.first_marks(layout.split(noise)[1]),
            lost=lost,
            runaway=runaway & np.stack(signs),
            are_all_alike=bool(are_alike and not runaway.any() and not lost),
            extent=np.stack([visited.min(axis=1), visited.max(axis=1)]),
            steps_needed=_steps_needed(measured, chances),
            events=_quantile(measured.events * measured.horizon, chances, 0.5),
            has_steady_slopes=steady,
        )

    @functools.cached_property
    def tails(self) -> list["Tails"]:
        """The tails of each output's payoff."""
        return [Tails.of(self, payoff) for payoff in self.payoffs]


@dataclasses.dataclass(frozen=True)
class Tails:
    """One output's tail paths, in order of their distance from the usual payoff, furthest first."""

    paths: TailPaths
    usual: float  # The median payoff.
    mean: float
    order: np.ndarray  # (paths,), as are the next two
    chances: np.ndarray
    distances: np.ndarray
    lost: float  # The chance of those that were set aside, or are not finite for this output.

    @staticmethod
    def of(paths: TailPaths, payoff: np.ndarray) -> "Tails":
        finite = np.isfinite(payoff)
        usual = _quantile(payoff[finite], paths.chances[finite], 0.5)
        changes = np.where(finite, payoff - usual, 0.0)
        order, mean = np.argsort(-np.abs(changes)), usual + float(_dot(paths.chances, changes))
        lost = paths.lost + float(paths.chances[~finite].sum())
        return Tails(paths, usual, mean, order, paths.chances[order], abs(changes)[order], lost)

    @property
    def hits(self) -> int:
        return int(np.count_nonzero(self.distances))

    @functools.cached_property
    def hit_chance(self) -> float:
        return float(self.chances[self.distances > 0].sum())

    @property
    def total(self) -> float:
        """The payoff's mean distance from its usual value."""
        return float(self._sums[1][-1])

    def unseen(self, paths: Any) -> Any:
        """Returns what is paid beyond the level that so many plain `paths` will surely reach.

        That is E (distance − level)⁺, for the level that is exceeded with a chance of 7 / paths.
        All but 0.1% of samples reach that level, so their own spread allows for what is paid up to
        it. A sample that never goes beyond it is biased by this much.
        """
        chance = _MISSABLE / paths
        reached = np.append(self.distances, 0)[np.searchsorted(self._sums[0][1:], chance)]
        return np.maximum(self._largest(chance) - chance * reached, 0)

    def in_later_events(self, paths: Any, events: float) -> Any:
        """Returns what is paid for marks of later events that so many `paths` may never draw.

        Only a path's first few marks are in its coarse noise, so no drift makes a later one
        extreme. But the marks are alike. If a path has ℓ later ones, a sample may lack those beyond
        the level that one mark exceeds with the chance 7 / (ℓ paths). Each is taken to be worth
        twice what the tail paths show a first mark beyond that level to be.

        Args:
            events: the mean of the number of a path's events, which is taken to be Poisson.
        """
        first = len(self.paths.marks)
        # E (N − first)⁺ = E N − first + E (first − N)⁺.
        short = (events**n / math.factorial(n) * (first - n) for n in range(first))
        later = events - first + math.exp(-events) * sum(short)
        if not first or later <= 0:
            return 0.0
        chance = first * _MISSABLE / (later * paths)
        return 2 * later / (events - later) * np.interp(chance, *self._sums_by_mark)

    def reweighted(self, weights: Any) -> "Tails":
        """Returns the tails of the summand, for paths from another law that get these `weights`."""
        weights = np.broadcast_to(weights, self.order.shape)[self.order]
        order = np.argsort(-self.distances * weights)
        chances, distances = (self.chances / weights)[order], (self.distances * weights)[order]
        return dataclasses.replace(
            self, order=self.order[order], chances=chances, distances=distances
        )

    @property
    def out_of_reach(self) -> float:
        """A guess at what the lost paths pay: twice as much as the furthest of the others."""
        return 2 * self._largest(0.0)

    @functools.cached_property
    def spread(self) -> float:
        """The root of the payoff's mean squared distance from its mean."""
        unit = self.distances[0] if self.hits else 1.0
        squares = (
            _dot(self.chances, (self.distances / unit) ** 2)
            - ((self.mean - self.usual) / unit) ** 2
        )
        return unit * math.sqrt(max(squares, 0.0))

    def refitted(self, drifts: Drifts) -> Drifts:
        """Returns the `drifts`, moved toward the paths that pay."""
        if not self.total > 0:
            return drifts
        pays = self.chances * self.distances > 0
        noise = self.paths.noise[:, self.order[pays]].astype(float)
        return drifts.refitted(self.paths.layout, noise, self.chances[pays], self.distances[pays])

    @functools.cached_property
    def _sums(self) -> tuple[np.ndarray, np.ndarray]:
        return _running_sums(self.distances, self.chances)

    @functools.cached_property
    def _sums_by_mark(self) -> tuple[np.ndarray, np.ndarray]:
        """The `_sums` in the order of each path's most extreme first mark."""
        order = np.argsort(-np.abs(self.paths.marks).max(axis=0)[self.order])
        return _running_sums(self.distances[order], self.chances[order])

    def _largest(self, chance: Any) -> Any:
        """Returns the part of `total` that the furthest paths make, up to a `chance` in all.

        The lost paths are allowed for by adding their chance to that one.
        """
        return np.interp(chance + self.lost + _OUT_OF_REACH, *self._sums)


def _steps_needed(rates: Rates, chances: np.ndarray) -> np.ndarray:
    """Returns the steps that each period needs, from the rates that were measured in it.

    It takes quantiles, since a coefficient that is singular somewhere has no mean slope. That of
    the diffusion is low, because a square root's slope is huge wherever it is near 0.
    """
    if not (rates.drift.any() or rates.diffusion.any()):
        return np.zeros(_PERIODS)
    periods = (rates.progress * _PERIODS).astype(int)
    levels = (rates.drift * rates.horizon, 0.75), (rates.diffusion * rates.horizon, 0.25)
    found = [
        [_quantile(steps[periods == i], chances[periods == i], level) for steps, level in levels]
        for i in range(_PERIODS)
    ]
    return np.nan_to_num(found).max(axis=1)


def _dot(a: np.ndarray, b: np.ndarray) -> Any:
    """Sums over the paths without BLAS, whose threads would hold the cores for long after."""
    return np.einsum("...p,p->...", a, b)


def _running_sums(descending: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the chance of the largest values, and the part of the mean that they make."""
    return np.append(0, np.cumsum(chances)), np.append(0, np.cumsum(chances * descending))


def _is_mostly_beyond(values: np.ndarray, chances: np.ndarray, chance: float) -> bool:
    """Returns whether the largest values, up to a total `chance`, make most of the mean."""
    half = _dot(values, chances) / 2
    if chance * values.max(initial=0) <= half:
        return False
    order = np.argsort(-values)
    return bool(np.interp(chance, *_running_sums(values[order], chances[order])) > half)


def _quantile(values: np.ndarray, chances: np.ndarray, level: float) -> float:
    if not len(values):
        return math.nan
    if (values == values[0]).all():
        return float(values[0])
    order = np.argsort(values)
    sums = np.cumsum(chances[order])
    return float(values[order][np.searchsorted(sums, level * sums[-1])])
