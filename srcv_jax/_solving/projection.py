"""Predicts how many paths, and how much work, would bring the noise within a given *room*.

The room is the part of the tolerance that the bias leaves. The noise is taken to fall as
1 / √paths, and the work is the paths needed times the operations of a path on each level.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from srcv_jax._solving.error_bound import ErrorBound
from srcv_jax._solving.extrapolation import projected_weights
from srcv_jax._solving.hierarchy import MOST_GROWTH, Hierarchy
from srcv_jax._solving.level import Level
from srcv_jax._solving.sample import ENOUGH_HITS, Z95

# Coupled levels and their bulk each get at least this share of the room, as the tail must fit too.
_LEAST_ROOM = 0.3
# The numbers of paths that a projection chooses from.
_PATH_COUNTS = np.geomspace(1e3, 1e30, 700)


@dataclasses.dataclass(frozen=True)
class Projection:
    """Makes those predictions for a hierarchy's present output, from its present samples."""

    grids: Hierarchy

    def needs(self, bound: ErrorBound, room: float) -> dict[Level, float]:
        """Returns the paths that would bring noise and tail within `room`, for the least work.

        They are given for the finest level, which stands for all three, and for any bulk. Let the
        noise of one of those be a / √paths, at a work of w a path. With a share s of the squared
        room it needs a² / (s room²) paths, and the total work is least when the shares are in
        proportion to the *costs* a √w (Giles, 2008).
        """
        finest, bulk = self.grids.finest, self.grids.bulk
        if bulk is None:
            return {finest: self.paths_alone(finest, bound, room)}
        noise = functools.partial(bound.means.level_noise, self._weights(bound, room))
        common = Z95 * bound.means.of_bulk
        # On very many paths `one_mismatch` has faded, and the noise that is left is a / √paths.
        many = _PATH_COUNTS[-1]
        cost = noise(many / finest.paths) * math.sqrt(self.work(finest, many))
        bulk_cost = common * math.sqrt(self.work(bulk, bulk.paths))
        share = max(cost / (cost + bulk_cost), _LEAST_ROOM**2)
        projected = noise(_PATH_COUNTS / finest.paths)
        return {
            finest: self._paths_needed(finest, projected, room * math.sqrt(share)),
            bulk: bulk.paths * (common / room) ** 2 / max(1 - share, _LEAST_ROOM**2),
        }

    def work_left(self, bound: ErrorBound, room: float) -> float:
        """Returns the work of the paths that the present levels still lack."""
        needs = self.needs(bound, room).items()
        return sum(self.work(level, max(paths - level.paths, 0)) for level, paths in needs)

    def work_alone(self, level: Level, bound: ErrorBound, room: float) -> float:
        """Returns the whole work of independent levels, of which the finest is like this one."""
        paths = self.paths_alone(level, bound, room)
        return paths * self.grids.total(level.estimator.path_work, level.refinement)

    def paths_alone(self, level: Level, bound: ErrorBound, room: float) -> float:
        """Returns the paths that each of those levels would need."""
        slowest = self._weights(bound, room)
        amplification = max(bound.means.level_noise(slowest) / bound.means.finest_stderr, Z95)
        noise = amplification * self.spread(level) / np.sqrt(_PATH_COUNTS)
        return self._paths_needed(level, noise, room)

    def _weights(self, bound: ErrorBound, room: float) -> Sequence[float]:
        """Returns the combination of the grids' means whose noise will have to fit the `room`."""
        grids, found = self.grids, bound.extrapolation
        if grids.size == 1 or not found.noise > room > 0:
            return found.slowest
        steps, means = [level.steps for level in grids.levels], bound.means.scrambles.mean(axis=1)
        order = grids.finest.estimator.order
        return projected_weights(steps, means, bound.means.errors, order, room / found.noise)

    def spread(self, level: Level) -> float:
        """Returns the standard error of a level times the root of its paths.

        That falls as Sobol points are added. So a new finest level is judged by the one below it,
        until it has as many paths.
        """
        levels, sample = self.grids.levels, level.sample(self.grids.output)
        if level is levels[-1] and levels[1:] and levels[-2].paths > level.paths:
            sample = levels[-2].sample(self.grids.output)
        return sample.cautious_stderr * math.sqrt(sample.paths)

    def _paths_needed(self, level: Level, noise: np.ndarray, room: float) -> float:
        """Returns the least count at which the `noise` and the tail are within `room`."""
        sample, tails = level.sample(self.grids.output), self.grids.tails
        tail = level.unseen(tails, self.grids.output, _PATH_COUNTS)
        paths = _PATH_COUNTS[np.argmax(np.append((noise + tail)[:-1] <= room, True))]
        if sample.hits < ENOUGH_HITS:
            chance = max(sample.hits / sample.paths, tails.hit_chance, 1 / _PATH_COUNTS[-1])
            return max(paths, ENOUGH_HITS / chance)
        # A sample with a heavy tail is taken to need at least two of the largest extensions.
        return max(paths, sample.is_heavy * MOST_GROWTH**2 * sample.paths)

    def work(self, level: Level, paths: float) -> float:
        """Returns the work of so many paths in the bulk, or else on each of the levels."""
        levels = [level] if level is self.grids.bulk else self.grids.levels
        return paths * sum(each.work for each in levels)
