"""One grid of a `solve`: its control, and the paths that it has run so far."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from srcv_jax import methods, schemes
from srcv_jax._engine import phases
from srcv_jax._engine.plan import Plan
from srcv_jax._engine.tally import Tally
from srcv_jax._noise.source import Phase
from srcv_jax._paths.tilt import Tilt
from srcv_jax._problem.task import Task

# A rare event needs this many hits before its sample variance is believed.
ENOUGH_HITS = 100
# In steps: what a path's start and last step cost, and what training costs for each one tested.
_OVERHEAD = 8
_TRAINING_COST = 6
# The numbers that the training states may hold.
_MAX_STATES = 2**28
_FEWEST_TRAIN_PATHS = 2000


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A grid of `base` steps, each cut into `refine`, and how to train on it."""

    task: Task
    plan: Plan  # Its `steps` is the capacity: all grids that fit in it share one compilation.
    mesh: Mesh | None
    base: int
    refine: int = 1
    tilt: Tilt | None = None

    @property
    def steps(self) -> int:
        return self.base * self.refine

    @property
    def training_cost(self) -> float:
        return _TRAINING_COST * self.plan.train_paths * (self.steps + _OVERHEAD) + 1e5

    @property
    def fits_in_memory(self) -> bool:
        stored = self.plan.method.stored_paths(self.plan.train_paths)
        return self.plan.steps * self.task.size * stored <= _MAX_STATES

    def finer(self) -> "Recipe":
        capacity = self.plan.steps * (4 if 2 * self.steps > self.plan.steps else 1)
        finer = dataclasses.replace(self.replan(steps=capacity), refine=2 * self.refine)
        while not finer.fits_in_memory and finer.plan.train_paths >= 2 * _FEWEST_TRAIN_PATHS:
            finer = finer.replan(train_paths=finer.plan.train_paths // 2)
        return finer

    def replan(self, **changes: Any) -> "Recipe":
        """The recipe with another plan, which needs another compilation."""
        return dataclasses.replace(self, plan=dataclasses.replace(self.plan, **changes))

    def tilted(self, shift: np.ndarray, centre: float) -> "Recipe":
        """Importance sampling in place of the control, whose small errors swamp a rare payoff."""
        tilt = Tilt(*(jnp.asarray(np.asarray(x), dtype=float) for x in (shift, centre)))
        plain = self.replan(method=methods.smc(), scheme=schemes.gaussian(self.plan.scheme))
        return dataclasses.replace(plain, tilt=tilt)


def _on_host(tally: Tally) -> Tally:
    return jax.tree.map(lambda x: np.asarray(x, np.float64), tally)


class Level:
    """Trains on creation. Statistics are pooled on the host, in float64."""

    def __init__(self, key: Array, recipe: Recipe) -> None:
        self.key, self.recipe = key, recipe
        self._split = jnp.asarray(recipe.base), jnp.asarray(recipe.refine)
        task, plan, mesh = recipe.task, recipe.plan, recipe.mesh
        self._control = phases.train(key, task, plan, mesh, self._split)
        self.block = phases.block_size(task, plan, mesh)
        # Of one path. Without a control or a last step to average, it is several times less.
        self.cost = recipe.steps + _OVERHEAD if plan.method.averages else recipe.steps / 3 + 1
        self.paths = 0
        self._tally = _on_host(Tally.empty(task.sde.m))

    def run(self, blocks: int) -> None:
        task, mesh, tilt = self.recipe.task, self.recipe.mesh, self.recipe.tilt
        span = self.paths // self.block, blocks
        new = phases.tally_blocks(
            self.key, int(Phase.TESTING), task, self._control, mesh, self._split, tilt, *span
        )
        self.paths += blocks * self.block
        with np.errstate(all="ignore"):
            self._tally = self._tally.merge(_on_host(new))

    @property
    def nonfinite(self) -> int:
        # A path whose square overflows has blown up too.
        return int(self._tally.nonfinite) or int(not self.variance < 1e100)

    @property
    def hits(self) -> int:
        return int(self._tally.hits)

    @property
    def mean(self) -> float:
        return float(self._tally.moments.mean[0])

    @property
    def variance(self) -> float:
        return float(self._tally.moments.mean_square[0])

    @property
    def stderr(self) -> float:
        return math.sqrt(self.variance / self.paths)

    @property
    def cautious_stderr(self) -> float:
        """The standard error, widened for what the sample may not have shown yet.

        The next path may be as wild as the wildest so far. Where that one makes up most of the
        variance, or where hits are few, the sample is far from normal and the margin grows.
        """
        dominance = min(self._wildest / self.stderr, 1.0) ** 2 if self.stderr else 0.0
        return self.stderr * (1 + 3 * dominance**2 + 10 / max(self.hits, 1)) + self._wildest / 2

    @property
    def _wildest(self) -> float:
        """How far the wildest path moves the mean."""
        return (
            max(*(np.asarray(self._tally.extremes) + np.array([self.mean, -self.mean])), 0.0)
            / self.paths
        )

    @property
    def unbounded(self) -> bool:
        """Whether the sample gives no bound: nothing has happened, or one path is most of it."""
        return not self.hits or self._wildest > max(self.stderr / 2, abs(self.mean) / 20)

    @property
    def inefficiency(self) -> float:
        """Variance × cost: the work that a unit of precision takes."""
        return self.variance * self.cost

    @property
    def best_shift(self) -> np.ndarray:
        """The tilt toward the paths that make this level's variance."""
        return np.asarray(self._tally.variance_direction) / max(self.variance * self.paths, 1e-300)

    @property
    def gain(self) -> float:
        """The variance reduction."""
        return float(self._tally.moments.mean_square[1]) / max(self.variance, 1e-300)

    @property
    def rounding(self) -> float:
        """A bound on the rounding that does not average out."""
        eps = float(jnp.finfo(self.recipe.task.x0.dtype).eps)
        drift = (self.recipe.steps / 8 + 2) * float(self._tally.leverage) / self.paths
        # Normal variables are drawn to float32's precision even in float64.
        return eps * (drift + 4 * abs(self.mean)) + 1e-7 * float(self._tally.leverage) / self.paths
