"""What lies beyond a sample's reach, found by steering paths far out in many directions.

No sample shows the paths that it has not drawn, and a control can make it look calm besides. So
scouts go out to about 13 standard deviations, and their weights say how much is paid out there.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from srcv_jax._engine.outcomes import Outcomes
from srcv_jax._paths.steering import SHARE_BITS, Steering
from srcv_jax._problem.task import Task
from srcv_jax._solving.sample import set_aside

# In standard deviations.
_DISTANCES = (2.0, 4.0, 6.0, 8.0, 10.0, 12.0)
_PART_TIME_DISTANCES = (3.0, 6.0, 9.0, 12.0)
# The chance of going further than the scouts do.
_OUT_OF_REACH = 1e-36
# Up to this many Brownian motions, each pair's sum and difference is a direction too.
_MAX_PAIRED = 3
# The share of the paths that stay unsteered.
_UNSTEERED = 0.25
# A sample of n paths may well lack an event of this many times the chance 1 / n.
_MISSABLE = 3


def scouting(task: Task, periods: np.ndarray) -> Steering:
    """Drifts both ways along each correlated Brownian motion and some sums, and a spare one.

    Most last for the whole horizon. Others end early, for what is fixed or what happens early, or
    start late, for a process that forgets. `periods` holds the periods' lengths.
    """
    rows = np.eye(task.sde.m) if task.sde.factor is None else np.asarray(task.sde.factor, float)
    few, total = len(rows) <= _MAX_PAIRED, [rows.sum(axis=0)] * (len(rows) > 2)
    pairs = [a + sign * b for a, b in itertools.combinations(rows, 2) if few for sign in (1, -1)]
    windows = np.concatenate([np.tri(len(periods))[:-1], np.eye(len(periods))[1:][-1:]])

    def drifts(distances: Sequence[float], windows: Any, directions: Any) -> np.ndarray:
        shapes = np.einsum("wp,dm->wdpm", windows * np.sqrt(periods), directions)
        shapes /= np.maximum(np.linalg.norm(shapes, axis=(2, 3), keepdims=True), 1e-30)
        return np.multiply.outer(np.outer([1, -1], distances), shapes).reshape(
            -1, *shapes.shape[2:]
        )

    shifts = np.concatenate(
        [
            drifts(_DISTANCES, np.ones((1, len(periods))), [*rows, *pairs, *total]),
            drifts(_PART_TIME_DISTANCES, windows, rows if few else total),
        ]
    )
    merits = np.pad(np.ones(len(shifts)), 1)
    return _mixture(np.pad(shifts, ((1, 1), (0, 0), (0, 0))), merits, task.x0.dtype)


def unsteered(steering: Steering) -> Steering:
    """Plain Monte Carlo, through the same compiled program."""
    return Steering(
        steering.shifts, np.eye(1, len(steering.shares), dtype=steering.shares.dtype)[0]
    )


def _mixture(shifts: np.ndarray, merits: np.ndarray, dtype: np.dtype) -> Steering:
    shares = np.floor((1 - _UNSTEERED) * merits / merits.sum() * 2**SHARE_BITS) / 2**SHARE_BITS
    shares[0] += 1 - shares.sum()
    return Steering(shifts.astype(dtype), shares.astype(dtype))


@dataclasses.dataclass(frozen=True)
class Tails:
    """Steered paths, in order of how far their payoffs are from the usual one, furthest first."""

    usual: float  # the median payoff
    chances: np.ndarray  # (paths,), summing to about 1
    distances: np.ndarray  # (paths,)
    walks: np.ndarray  # (paths, periods × m)
    mean: float
    # The chance of the paths that were set aside or are not finite.
    lost: float
    # (2, d): whether each coordinate's mean lies beyond the scouts' reach, above or below.
    runaway: np.ndarray
    # Whether every path ended in the same state.
    calm: bool
    # The rate at which a typical path meets changes in the drift or the diffusion.
    stiffness: float
    # Whether the drift has one slope, and the diffusion none, wherever the paths ended.
    has_steady_slopes: bool

    @staticmethod
    def of(paths: Outcomes, x0: np.ndarray) -> "Tails":
        kept = ~set_aside(paths) & np.isfinite(paths.payoff)
        chances = np.exp(paths.log_weight.astype(np.float64)) / kept.size
        lost, chances = float(chances[~kept].sum()), chances[kept]
        payoff = paths.payoff[kept].astype(float)
        states, walks, rates = (
            np.moveaxis(x, -1, 1)[kept].astype(float)
            for x in (paths.state, paths.walk, paths.rates)
        )
        drift, diffusion = np.nan_to_num(rates).T
        usual = _quantile(payoff, chances, 0.5)
        order = np.argsort(-np.abs(payoff - usual))
        sizes = np.abs(states[:, : len(x0)]).T
        beyond = np.array(
            [_beyond(*_descending(row, chances), lost + _OUT_OF_REACH) for row in sizes]
        )
        # A coordinate that ends at 0 on every path has underflowed on all of them.
        runaway = (2 * beyond > sizes @ chances) | (~sizes.any(axis=1) & (x0 != 0))
        ends = np.vstack([x0, states[:, : len(x0)]])
        steady = bool(kept.any() and np.ptp(drift) <= 1e-5 * drift.max() and not diffusion.any())
        return Tails(
            usual=usual,
            chances=chances[order],
            distances=np.abs(payoff - usual)[order],
            walks=walks[order].reshape(len(order), math.prod(walks.shape[1:])),
            mean=usual + float(chances @ (payoff - usual)),
            lost=lost,
            runaway=np.stack([runaway & np.any(sign * ends > 0, axis=0) for sign in (1, -1)]),
            calm=bool(np.all(states == states[:1]) and not runaway.any() and not lost),
            # Quantiles, since a coefficient that is singular somewhere has no mean slope. That of
            # the diffusion is low, because a square root's slope is huge wherever it is near 0.
            stiffness=max(_quantile(drift, chances, 0.75), _quantile(diffusion, chances, 0.25)),
            has_steady_slopes=steady,
        )

    @property
    def hits(self) -> int:
        return int(np.count_nonzero(self.distances))

    @property
    def hit_chance(self) -> float:
        return float(self.chances[self.distances > 0].sum())

    @property
    def total(self) -> float:
        """The payoff's mean distance from its usual value."""
        return float(self.chances @ self.distances)

    def unseen(self, paths: Any) -> Any:
        """What the payments that `paths` unsteered paths may well lack add to the mean."""
        return self._largest(_MISSABLE / paths)

    @property
    def out_of_reach(self) -> float:
        """The same, for steered paths: a guess that the lost pay twice what the furthest do."""
        return 2 * self._largest(0.0)

    @property
    def spread(self) -> float:
        """The root of the payoff's mean squared distance from its mean."""
        unit = self.distances[0] if self.hits else 1.0
        squares = (
            self.chances @ (self.distances / unit) ** 2 - ((self.mean - self.usual) / unit) ** 2
        )
        return unit * math.sqrt(max(squares, 0.0))

    def steering(self, old: Steering) -> Steering:
        """A mixture that draws paths about in proportion to what they pay.

        Each drift is credited with the paths that it best explains, and the spare one is moved to
        the centre of them all: a step of the cross-entropy method.
        """
        mass = self.chances * self.distances / self.total
        shifts = np.array(old.shifts, np.float64).reshape(len(old.shifts), -1)
        shifts[-1] = mass @ self.walks
        nearest = np.argmax(self.walks @ shifts.T - np.sum(shifts**2, axis=1) / 2, axis=1)
        merits = np.bincount(nearest, mass, len(shifts))
        # A power below 1, and a floor, keep an eye on what these paths have understated.
        merits = merits**0.75 + 0.05 / len(shifts)
        return _mixture(shifts.reshape(old.shifts.shape), merits, old.shifts.dtype)

    def _largest(self, chance: Any) -> Any:
        return _beyond(self.distances, self.chances, chance + self.lost + _OUT_OF_REACH)


def _descending(values: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(-values)
    return values[order], chances[order]


def _beyond(descending: np.ndarray, chances: np.ndarray, chance: Any) -> Any:
    """The part of the mean that the largest values make, up to a total `chance`."""
    odds, sums = (np.append(0, np.cumsum(x)) for x in (chances, chances * descending))
    return np.interp(chance, odds, sums)


def _quantile(values: np.ndarray, chances: np.ndarray, level: float) -> float:
    if not len(values):
        return math.nan
    order = np.argsort(values)
    sums = np.cumsum(chances[order])
    return float(values[order][np.searchsorted(sums, level * sums[-1])])
