"""The grids of a `solve` and what can be done to them, within its caps."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array

from srcv_jax._paths.steering import Steering
from srcv_jax._solving.budget import Budget, StoppedError, compile_seconds
from srcv_jax._solving.level import Level, Recipe
from srcv_jax._solving.tails import Tails, unsteered

_PILOT_PATHS = 8000
# The scouts: at least this many, and this many for each drift.
_SCOUTS, _SCOUTS_PER_DRIFT = 12_000, 24
STEERING_ROUNDS = 2
# The work between two looks at the clock, or at Ctrl-C.
_CHUNK = 2e7
# A control's two programs take about this many times as long to compile as the plain one.
_CONTROL_COMPILATIONS = 6
MAX_STEPS = 2**17


class Ladder:
    """Grids on consecutive rungs, drawn by one recipe: three, or one where the step is exact.

    Attributes:
        plain: the recipe of plain Monte Carlo.
        tails: what the scouts found on the finest grid.
    """

    tails: Tails

    def __init__(
        self, key: Array, plain: Recipe, mixture: Steering, budget: Budget, tick: Callable[[], None]
    ) -> None:
        self._key, self._mixture, self._budget, self._tick = key, mixture, budget, tick
        self.plain = dataclasses.replace(plain, steering=unsteered(mixture))
        self.size = 1 if plain.order == math.inf else 3
        self.levels: list[Level] = []
        self._scouts = max(_SCOUTS, _SCOUTS_PER_DRIFT * len(mixture.shares))

    @property
    def top(self) -> Level:
        return self.levels[-1]

    def rungs(self, finest: int) -> range:
        return range(finest - self.size + 1, finest + 1)

    def total(self, cost: Callable[[int], float], finest: int) -> float:
        """A cost of each rung, summed over a ladder."""
        return sum(map(cost, self.rungs(finest)))

    def scouting_cost(self, rung: int) -> float:
        return self._scouts * self.plain.path_cost(rung)

    def obstacle(self, recipe: Recipe, rungs: Sequence[int], more_work: float = 0.0) -> str:
        """The cap that a pilot on each of `rungs` would overrun, if any."""
        work = sum(_pilot_cost(recipe, rung) for rung in rungs)
        times = _CONTROL_COMPILATIONS if recipe.has_control else 1
        programs = {recipe.program(rung) for rung in rungs}
        waiting = sum(compile_seconds(each, self.plain.program(0), times) for each in programs)
        return self._budget.obstacle(_PILOT_PATHS * len(rungs), work + more_work, waiting)

    def scout(self, rung: int) -> None:
        self.tails = self._survey(self._mixture, rung)

    def steered(self) -> Recipe:
        """Plain paths, steered to where the scouts, and then their own forerunners, were paid."""
        steering, tails = self._mixture, self.tails
        for i in range(STEERING_ROUNDS):
            tails = self._survey(steering, self.top.rung) if i else tails
            steering = tails.steering(steering) if tails.total > 0 else steering
        return dataclasses.replace(self.plain, steering=steering, centre=self.tails.usual)

    def pilot(self, recipe: Recipe, rung: int) -> Level:
        with self._budget.timing(_pilot_cost(recipe, rung), recipe.program(rung)):
            level = self._level(recipe, rung)
            for _ in range(-(-_PILOT_PATHS // level.block)):
                self._run(level, 1)
        return level

    def rebuild(self, recipe: Recipe, finest: int, spare: Sequence[Level] = ()) -> None:
        """Runs a pilot on each rung up to `finest`, unless a `spare` level serves."""
        kept = _by_rung(spare, recipe)
        self.levels = [kept.get(rung) or self.pilot(recipe, rung) for rung in self.rungs(finest)]

    def climb(self, finest: int, why: str) -> None:
        """Moves up to the rung `finest`, or stops, giving `why` that was needed."""
        if self.plain.steps(finest) > MAX_STEPS:
            raise StoppedError(f"{why}, and a grid may have {MAX_STEPS:,} steps at most.")
        recipe = self.top.recipe if self.top.recipe.fits_in_memory(finest) else self.plain
        new = [rung for rung in self.rungs(finest) if rung not in _by_rung(self.levels, recipe)]
        if cap := self.obstacle(recipe, new, self.scouting_cost(finest)):
            raise StoppedError(f"{why}, and {cap}")
        self.scout(finest)
        self.rebuild(recipe, finest, self.levels)

    def extend(self, paths: float) -> None:
        """Brings each grid to `paths` paths, in turns, so that a cap finds them level."""
        budget = self._budget
        while (level := min(self.levels, key=lambda x: x.sample.paths)).sample.paths < paths:
            work, allowed = (
                level.block * level.cost,
                (budget.max_paths - budget.paths) / level.block,
            )
            wanted = math.ceil((paths - level.sample.paths) / level.block)
            blocks = max(int(min(wanted, level.most_blocks, _CHUNK / work, allowed)), 1)
            if cap := budget.obstacle(blocks * level.block, blocks * work):
                raise StoppedError(cap)
            with budget.timing(blocks * work):
                self._run(level, blocks)
            if level.sample.nonfinite:
                return

    def _level(self, recipe: Recipe, rung: int) -> Level:
        self._key, key = jax.random.split(self._key)
        return Level(key, recipe, rung)

    def _run(self, level: Level, blocks: int) -> None:
        level.sample.add(level.draw(blocks))
        self._budget.paths += blocks * level.block
        self._tick()

    def _survey(self, steering: Steering, rung: int) -> Tails:
        recipe = dataclasses.replace(self.plain, steering=steering)
        with self._budget.timing(self.scouting_cost(rung), recipe.program(rung)):
            level = self._level(recipe, rung)
            parts = [level.draw(1) for _ in range(-(-self._scouts // level.block))]
        paths = jax.tree.map(lambda *rows: np.concatenate(rows), *parts)
        return Tails.of(paths, np.asarray(recipe.task.x0))


def _pilot_cost(recipe: Recipe, rung: int) -> float:
    return recipe.training_cost(rung) + _PILOT_PATHS * recipe.path_cost(rung)


def _by_rung(levels: Sequence[Level], recipe: Recipe) -> dict[int, Level]:
    return {level.rung: level for level in levels if level.recipe is recipe}
