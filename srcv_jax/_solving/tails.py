"""Finds what is paid beyond a sample's reach, from *tail paths* that are sent far out.

No sample shows the paths that it has not drawn, and a control can make it look quiet besides. So a
small run of importance-sampled paths goes out to about 13 standard deviations in many directions,
and their weights say how much is paid out there. The same run measures how fast the SDE changes.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from srcv_jax._engine.step_checks import Rates
from srcv_jax._paths.bridge import Layout
from srcv_jax._problem.task import Task
from srcv_jax._solving.drifts import Drifts
from srcv_jax._solving.summands import PathValues
from srcv_jax._tracing import roughness
from srcv_jax._tracing.compiling import compiled
from srcv_jax._tracing.program import Function

# The chance of going further than the tail paths do.
_OUT_OF_REACH = 1e-36
# A sample of n paths may well lack an event of this many times the chance 1 / n, as e⁻⁷ is 0.1%.
_MISSABLE = 7
# What extreme events may pay is allowed for this many times, since it is only a noisy estimate.
_PROBE_MARGIN = 2
# Paths cross a root often if this share of them end beyond it. Under Feller's condition that share
# falls faster than the step does, and is below this on the first grids.
_CROSSING_SHARE = 0.02
# What is under a root nears 0 if it falls below this share of its mean.
_NEAR_ZERO = 0.1
# The share is measured on a fixed number of the tail paths, so that it compiles just once.
_SIGNED_PATHS = 8192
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
    probes: list[tuple[np.ndarray, float]]  # The `Events.probe` of each kind of event.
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
    # Whether they often pass through a zero of the diffusion, which resumes beyond it.
    cross_a_root: bool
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
        noise = notes["coarse"][:, some]
        variables = layout.split(noise)[1]
        events = _quantile(measured.events * measured.horizon, chances, 0.5)
        return TailPaths(
            payoffs=payoffs,
            chances=chances,
            noise=noise,
            layout=layout,
            probes=[x.probe(task.variables_of(x, variables), events) for x in task.events],
            lost=lost,
            runaway=runaway & np.stack(signs),
            are_all_alike=bool(are_alike and not runaway.any() and not lost),
            extent=np.stack([visited.min(axis=1), visited.max(axis=1)]),
            steps_needed=_steps_needed(measured, chances),
            events=events,
            cross_a_root=_cross_a_root(task, ends, chances),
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

    def in_extreme_events(self, paths: Any) -> Any:
        """Returns what is paid for sizes of events that so many `paths` may never draw.

        A drift can make the size extreme for just one of a path's n events, which is picked at
        random. A sample may lack the sizes beyond the level that one event exceeds with the chance
        p = 7 / (n paths). The tail paths show what is paid where the picked event exceeds it, over
        what as many ordinary paths pay. Each of the n − 1 others adds as much on average.
        """
        found = 0.0
        for (_, count), sums in zip(self.paths.probes, self._sums_by_probe, strict=True):
            chance = _MISSABLE / (count * paths)
            found += (count - 1) * np.maximum(np.interp(chance, *sums) - chance * self.total, 0)
        return _PROBE_MARGIN * found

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
    def _sums_by_probe(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The `_sums` with the paths in order of each probe, from the most extreme."""
        orders = (np.argsort(-np.abs(probe)[self.order]) for probe, _ in self.paths.probes)
        return [_running_sums(self.distances[order], self.chances[order]) for order in orders]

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


def _cross_a_root(task: Task, ends: np.ndarray, chances: np.ndarray) -> bool:
    """Whether the diffusion has a root like √|y|, which nears 0 with y, and y takes each sign."""
    functions = roughness.roots_of_absolute_values(task.sde.diffusion.partial(task.maturity))
    if not functions[0].program.outputs:
        return False
    states = np.resize(ends.T, (_SIGNED_PATHS, len(ends))).astype(task.x0.dtype)
    inner, under_roots = (np.asarray(_on_each(each, states)).T for each in functions)
    weights = np.resize(chances, _SIGNED_PATHS)
    weights = weights / weights.sum()
    crosses = np.minimum(*(_dot(sign * inner > 0, weights) for sign in (1, -1))) > _CROSSING_SHARE
    where_y_vanishes = under_roots[:, np.abs(inner[crosses]).argmin(axis=1)]
    return bool(np.any(where_y_vanishes <= _NEAR_ZERO * _dot(under_roots, weights)[:, None]))


@compiled()
def _on_each(function: Function, states: Any) -> Any:
    return jax.vmap(lambda x: jnp.concatenate([jnp.ravel(y) for y in function(x)]))(states)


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
