"""The grids of a `solve` and what can be done to them, within its caps."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from srcv_jax._paths import devices, workers
from srcv_jax._solving.budget import Budget, CapError, StoppedError, compile_seconds
from srcv_jax._solving.level import Level
from srcv_jax._solving.martingales import Martingales
from srcv_jax._solving.mixture import Mixture
from srcv_jax._solving.recipe import Recipe
from srcv_jax._solving.sample import Sample
from srcv_jax._solving.simulator import Simulator
from srcv_jax._solving.tails import Scouts, Tails

_PILOT_PATHS = 2**13
# With inner draws a pilot has fewer paths, and the scouts have this many draws at most.
_NESTED_PILOT_PATHS, _SCOUTS_DRAWS = 2**11, 8
# The probes for a rotation are about this many paths.
_PROBES = 2**14
# The scouts: at least this many, and this many for each drift.
_SCOUTS, _SCOUTS_PER_DRIFT = 12_000, 24
STEERING_ROUNDS = 2
# Those that martingales are fitted on.
FITTING_PATHS = 2**14
# A job is this much work on one core, in this many blocks at most. The clock, and Ctrl-C, are
# looked at whenever each core has done this much.
_JOB_WORK, _JOB_BLOCKS, _ROUND_WORK = 2e6, 8, 4e7
# A control's two programs take about this many times as long to compile as the plain one.
_CONTROL_COMPILATIONS = 5
MAX_STEPS = 2**17
# The scouts span 25 standard deviations. If that is fewer roundings than this, a step's noise may
# be below one rounding on a grid of 1,600 steps.
_NOISELESS = 1000


class Ladder:
    """Grids on consecutive rungs, drawn by one recipe: three, or one where the step is exact.

    Attributes:
        plain: the recipe that it starts with.
        scouts: what they found on the finest grid so far.
        scouts_steps: the steps of that grid, or 0 before any scout has run.
        strike: the one that it is working on.
    """

    scouts: Scouts
    scouts_steps = 0

    def __init__(
        self, rng: np.random.Generator, scouting: Recipe, budget: Budget, tick: Callable[[], None]
    ) -> None:
        self._rng, self._mixture, self._budget, self._tick = rng, scouting.mixture, budget, tick
        self.plain = dataclasses.replace(scouting, mixture=scouting.mixture.idle())
        self.size, self.strike = 1 if scouting.order == math.inf else 3, 0
        self.levels: list[Level] = []
        self._shared: list[Level] = []
        self._scouts = max(_SCOUTS, _SCOUTS_PER_DRIFT * len(self._mixture.shares))

    @property
    def top(self) -> Level:
        return self.levels[-1]

    @property
    def samples(self) -> list[Sample]:
        return [level.sample(self.strike) for level in self.levels]

    @property
    def tails(self) -> Tails:
        return self.scouts.tails[self.strike]

    @property
    def work(self) -> float:
        """That of the paths on its grids."""
        return sum(level.paths * level.cost for level in self.levels)

    def start(self, finest: int) -> None:
        usual = np.nan_to_num([tails.usual for tails in self.scouts.tails])
        low, high = self.scouts.extent[:, : self.plain.task.d]
        eps = np.finfo(self.plain.task.x0.dtype).eps
        one_way = bool(np.any((high - low <= _NOISELESS * eps * np.abs(high)) & (high != 0)))
        self.plain = dataclasses.replace(self.plain, centres=usual, rounds_one_way=one_way)
        self.rebuild(self.plain, finest)

    def turn_to(self, strike: int) -> None:
        """Goes back to the last grids that served every strike."""
        self.strike, self.levels = strike, self._shared

    def rungs(self, finest: int) -> range:
        return range(finest - self.size + 1, finest + 1)

    def total(self, cost: Callable[[int], float], finest: int) -> float:
        """A cost of each rung, summed over a ladder."""
        return sum(map(cost, self.rungs(finest)))

    def scouting_cost(self, rung: int) -> float:
        return self._scouts * self._scouting(self._mixture).path_cost(rung)

    def require_room(self, recipe: Recipe, finest: int) -> None:
        """Raises if the pilots of a ladder up to `finest` would overrun a cap, once compiled."""
        work = self.total(functools.partial(pilot_cost, recipe), finest)
        if cap := self._budget.obstacle(0, work):
            raise CapError(cap)

    def obstacle(self, recipe: Recipe, rungs: Sequence[int], more_work: float = 0.0) -> str:
        """The cap that a pilot on each of `rungs` would overrun, if any."""
        work = sum(pilot_cost(recipe, rung) for rung in rungs)
        times = _CONTROL_COMPILATIONS if recipe.has_control and not recipe.exercises else 1
        programs = {recipe.program(rung) for rung in rungs}
        waiting = sum(compile_seconds(each, self.plain.program(0), times) for each in programs)
        return self._budget.obstacle(_pilot_paths(recipe) * len(rungs), work + more_work, waiting)

    def scout(self, rung: int) -> None:
        scouts = self._survey(self._mixture, rung)
        # Scouts that the deadline has cut short bound nothing, but may be the only estimate.
        if self.levels:
            self._budget.check()
        self.scouts, self.scouts_steps = scouts, self.plain.steps(rung)

    def rescout(self, plain: Recipe, rung: int) -> None:
        """Turns to another payoff of the same value, unless the time runs out."""
        before, self.plain = self.plain, plain
        try:
            self.scout(rung)
        except CapError:
            self.plain = before
            raise

    def steered(self) -> Recipe:
        """The paths, steered to where the scouts, and then their own forerunners, were paid."""
        mixture = self.tails.improve(self._mixture)
        for _ in range(STEERING_ROUNDS - 1):
            mixture = self._survey(mixture, self.top.rung).tails[self.strike].improve(mixture)
        return dataclasses.replace(self.top.recipe, mixture=mixture, owner=self.strike)

    def with_martingales(self) -> Recipe:
        with self._budget.timing(FITTING_PATHS * self.top.cost):
            paths = self.top.simulator.survey(FITTING_PATHS)
        return dataclasses.replace(self.top.recipe, martingales=Martingales.fit(paths))

    def pilot(self, recipe: Recipe, rung: int, below: Level | None = None) -> Level:
        with self._budget.timing(pilot_cost(recipe, rung)):
            level = Level(Simulator(self._rng, recipe, rung, self._budget))
            self._budget.check()
            if recipe.sobol:
                level.simulator.aim(below.simulator if below else None)
            self._run(
                [(level, range(i, i + 1)) for i in range(-(-_pilot_paths(recipe) // level.block))]
            )
        return level

    def rebuild(self, recipe: Recipe, finest: int, spare: Sequence[Level] = ()) -> None:
        """Runs a pilot on each rung up to `finest`, unless a `spare` level serves."""
        levels = _by_rung(spare, recipe)
        for rung in self.rungs(finest):
            levels[rung] = levels.get(rung) or self.pilot(recipe, rung, levels.get(rung - 1))
        self.levels = [levels[rung] for rung in self.rungs(finest)]
        self._shared = self.levels if recipe.owner is None else self._shared

    def adopt(self, trial: Level) -> None:
        """Goes on with a trial's recipe. Parity changes the payoff, and so its tails."""
        before = self.levels, self._shared
        self.rebuild(trial.recipe, trial.rung, [trial])
        if trial.recipe.task.forward is None and self.plain.task.forward is not None:
            try:
                self.rescout(trial.recipe, trial.rung)
            except CapError:
                self.levels, self._shared = before
                raise

    def climb(self, finest: int, why: str) -> None:
        """Moves up to the rung `finest`, or stops, giving `why` that was needed."""
        if self.plain.steps(finest) > MAX_STEPS:
            raise StoppedError(f"{why}, and a grid may have {MAX_STEPS:,} steps at most.")
        # Where a control would take too much time or memory, the paths may do without it.
        for recipe in (self.top.recipe, self._shared[-1].recipe):
            new = [rung for rung in self.rungs(finest) if rung not in _by_rung(self.levels, recipe)]
            cap = self.obstacle(recipe, new, self.scouting_cost(finest))
            if not cap and recipe.fits_in_memory(finest):
                self.scout(finest)
                return self.rebuild(recipe, finest, self.levels)
        if not cap:
            raise StoppedError(f"{why}, and a finer grid would not fit in memory.")
        raise CapError(f"{why}, and {cap}")

    def extend(self, paths: int, only: Level | None = None) -> None:
        """Brings each grid, or `only` one, to `paths` paths, in turns for the sake of a cap."""
        budget = self._budget
        while not any(sample.nonfinite for sample in self.samples):
            jobs = self._next_jobs(paths, [only] if only else self.levels)
            if not jobs:
                return
            more = sum(len(blocks) * level.block for level, blocks in jobs)
            work = sum(len(blocks) * level.block * level.cost for level, blocks in jobs)
            if cap := budget.obstacle(more, work):
                raise CapError(cap)
            with budget.timing(work):
                self._run(jobs)

    def _next_jobs(self, paths: int, levels: Sequence[Level]) -> list[tuple[Level, range]]:
        """A round's work. Each job's blocks do not depend on the number of cores."""
        cores = workers.count(self.plain.mesh)
        jobs, work = list[tuple[Level, range]](), 0.0
        allowed = self._budget.max_paths - self._budget.paths
        ends = {level: level.paths // level.block for level in levels}
        while work < cores * _ROUND_WORK or len(jobs) % cores:
            level = min(ends, key=lambda each: ends[each] * each.block)
            each = level.block * level.cost
            # The first job is offered even if it is not allowed, so that the cap gets named.
            room = min(paths / level.block - ends[level], max(allowed / level.block, not jobs))
            size = max(min(_JOB_WORK // each, _JOB_BLOCKS), 1) * devices.count(self.plain.mesh)
            if (size := int(min(size, room))) < 1:
                break
            jobs.append((level, range(ends[level], ends[level] + size)))
            ends[level] += size
            work, allowed = work + size * each, allowed - size * level.block
        return jobs

    def _run(self, jobs: Sequence[tuple[Level, range]]) -> None:
        samples = workers.in_order(lambda job: job[0].draw(job[1]), jobs, self.plain.mesh)
        in_time = self._budget.until_deadline(samples, len(jobs))
        for sample, (level, _) in zip(in_time, jobs, strict=True):
            level.add(sample)
            self._budget.paths += sample.paths
        self._tick()

    def _scouting(self, mixture: Mixture) -> Recipe:
        return dataclasses.replace(
            self.plain, mixture=mixture, draws=min(self.plain.draws, _SCOUTS_DRAWS)
        )

    def _survey(self, mixture: Mixture, rung: int) -> Scouts:
        recipe = self._scouting(mixture)
        with self._budget.timing(self.scouting_cost(rung) + recipe.training_cost(rung)):
            simulator = Simulator(self._rng, recipe, rung, self._budget)
            paths = simulator.survey(self._scouts)
        return Scouts.of(paths, mixture.lift(simulator.bridges), np.asarray(recipe.task.x0))


def pilot_cost(recipe: Recipe, rung: int) -> float:
    paths = _pilot_paths(recipe) + _PROBES * (not (recipe.exercises and recipe.draws))
    return recipe.training_cost(rung) + paths * recipe.path_cost(rung)


def _pilot_paths(recipe: Recipe) -> int:
    return _NESTED_PILOT_PATHS if recipe.exercises and recipe.draws else _PILOT_PATHS


def _by_rung(levels: Sequence[Level], recipe: Recipe) -> dict[int, Level]:
    return {level.rung: level for level in levels if level.recipe is recipe}
