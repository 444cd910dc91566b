"""`Hierarchy`: the grid levels of a `solve`, and the actions that add to them within its caps.

It decides nothing. `Search` chooses among its actions, and `error_bound` reads its levels.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from srcv_jax._running import runner
from srcv_jax._running.runner import Job
from srcv_jax._running.tally import Tally
from srcv_jax._solving.budget import Budget, CapError, StoppedError, compile_seconds
from srcv_jax._solving.drifts import Drifts
from srcv_jax._solving.estimator import Estimator
from srcv_jax._solving.level import Level
from srcv_jax._solving.sample import Sample
from srcv_jax._solving.simulator import SharedNoise, Simulator, new_key
from srcv_jax._solving.tails import TailPaths, Tails

# The coarsest of three grids has at least this many steps.
COARSEST_STEPS = 4
# A new level starts with this many paths, 512 for each scramble. Small fits and trials get twice
# that.
PILOT_PATHS = 2**13
# With inner draws a path costs far more and varies far less, so a level starts with this many.
_NESTED_PILOT_PATHS = 2**11
# Tail paths take at most this many inner draws, since they only need to show large values.
_TAIL_DRAWS = 8
# There are at least this many tail paths.
_TAIL_PATHS = 12_000
# With many drifts, there are at least this many tail paths for each.
_TAIL_PATHS_PER_DRIFT = 24
# The drifts of importance sampling are fitted this many times, each on the paths of the last fit.
IMPORTANCE_ROUNDS = 2
# A control's two programs take about this many times as long to compile as the plain one.
CONTROL_COMPILATIONS = 5
# A level's paths grow by at most this factor at a time.
MOST_GROWTH = 4
# No grid has more steps than this.
MAX_STEPS = 2**17
# Tail paths span 25 standard deviations. If that is fewer roundings than this, a step's noise may
# be below one rounding on a grid of 1,600 steps.
_NOISELESS = 1000

# Jobs whose paths are added to their levels together, or not at all.
_Round = list[tuple[Level, Job]]


class Hierarchy:
    """Levels of consecutive refinements, under one estimator: three, or one if the step is exact.

    They have independent paths until they are coupled, which `means` explains.

    Attributes:
        plain: the estimator that it starts with.
        size: the number of its levels.
        tail_paths: what they showed on the finest grid so far.
        tail_steps: the steps of that grid, or 0 before any have run.
        output: the one that it is working on.
        settled: outputs that will not be read again, so that new paths need not value them.
        paths: the testing paths that it has run, on all its levels past and present.
    """

    tail_paths: TailPaths
    tail_steps = 0
    paths = 0

    def __init__(
        self, rng: np.random.Generator, first: Estimator, budget: Budget, tick: Callable[[], None]
    ) -> None:
        """`first` has the drifts of the tail paths, and `tick` is called now and then."""
        self._rng, self._drifts, self._budget, self._tick = rng, first.drifts, budget, tick
        self.plain = dataclasses.replace(first, drifts=first.drifts.idle())
        self.size, self.output = 1 if first.order == math.inf else 3, 0
        self.levels: list[Level] = []
        self.settled: list[int] = []
        # The last levels whose estimator served every output.
        self._shared: list[Level] = []
        # The last coupled levels. Those that did not pay for one output may pay for the next.
        self._coupled: list[Level] = []
        self._tail_count = tail_path_count(self._drifts)

    @property
    def first_refinement(self) -> int:
        """The lowest refinement that its finest grid may have."""
        return 0 if self.size == 1 else self.plain.refinement(COARSEST_STEPS) + self.size - 1

    @property
    def finest(self) -> Level:
        return self.levels[-1]

    @property
    def bulk(self) -> Level | None:
        """The level that has most of the paths, if the others are coupled."""
        return self.levels[0].uncoupled

    @property
    def coupled(self) -> list[Level]:
        """The coupled levels on its grids and under its estimator, or [] if none were tried."""
        is_current = self._coupled and self.finest in (
            self._coupled[-1],
            self._coupled[-1].uncoupled,
        )
        return self._coupled if is_current else []

    @property
    def all_levels(self) -> list[Level]:
        """Its levels, after any bulk."""
        return [self.bulk, *self.levels] if self.levels and self.bulk else self.levels

    @property
    def samples(self) -> list[Sample]:
        return [level.sample(self.output) for level in self.levels]

    @property
    def tails(self) -> Tails:
        return self.tail_paths.tails[self.output]

    @property
    def work(self) -> float:
        """The operations of all the paths on its levels."""
        return sum(level.paths * level.work for level in self.all_levels)

    def turn_to(self, output: int) -> None:
        """Starts on another output, from the last levels that served them all."""
        self.output, self.levels = output, self._shared

    def refinements(self, finest: int) -> range:
        return range(finest - self.size + 1, finest + 1)

    # What actions would cost.

    def total(self, work: Callable[[int], float], finest: int) -> float:
        """Sums a function of the refinement over the levels up to `finest`."""
        return sum(map(work, self.refinements(finest)))

    def pilots_work(self, estimator: Estimator, finest: int) -> float:
        return self.total(functools.partial(pilot_work, estimator), finest)

    def tail_work(self, refinement: int) -> float:
        return self._tail_count * self._for_tails(self._drifts).path_work(refinement)

    def require_room(self, estimator: Estimator, finest: int) -> None:
        """Raises if the pilots up to `finest` would overrun a cap, even without compilation."""
        if cap := self._budget.obstacle(0, self.pilots_work(estimator, finest)):
            raise CapError(cap)

    def obstacle(self, estimator: Estimator, refinements: Sequence[int], more: float = 0.0) -> str:
        """Returns the cap that a pilot at each refinement and `more` work would pass, or ""."""
        work = more + sum(pilot_work(estimator, each) for each in refinements)
        times = CONTROL_COMPILATIONS if estimator.is_narrowed else 1
        programs = {estimator.program(each) for each in refinements}
        waiting = sum(compile_seconds(each, self.plain.program(0), times) for each in programs)
        return self._budget.obstacle(pilot_paths(estimator) * len(refinements), work, waiting)

    # Tail paths, and the estimators that are fitted to small runs.

    def survey_tails(self, refinement: int) -> None:
        found = self._survey(self._drifts, refinement)
        # Tail paths that the deadline has cut short bound nothing, but may be the only estimate.
        if self.levels:
            self._budget.check()
        self.tail_paths, self.tail_steps = found, self.plain.steps(refinement)

    def replace_plain(self, plain: Estimator, refinement: int) -> None:
        """Turns to another payoff or scheme of the same value, and surveys its tails if it can."""
        before, self.plain = self.plain, plain
        try:
            self.survey_tails(refinement)
        except CapError:
            self.plain = before
            raise

    def with_importance_sampling(self) -> Estimator:
        """Returns the estimator with drifts toward the paths on which the present output pays."""
        drifts = self.tails.refitted(self._drifts)
        for _ in range(IMPORTANCE_ROUNDS - 1):
            drifts = (
                self._survey(drifts, self.finest.refinement).tails[self.output].refitted(drifts)
            )
        return dataclasses.replace(self.finest.estimator, drifts=drifts, focus=self.output)

    def with_sampling_control(self) -> Estimator:
        """Returns the estimator with the control that its sampling offers."""
        simulator = self.finest.simulator
        with self._budget.timing(lambda: 2 * PILOT_PATHS * self.finest.work):
            paths = simulator.survey(2 * PILOT_PATHS)
        weights = np.exp(paths.log_weight, dtype=np.float64)
        fitted = simulator.sampling.fit_control(paths.notes, paths.payoff, weights)
        return dataclasses.replace(simulator.estimator, sampling_control=fitted)

    # The levels.

    def start(self, finest: int) -> None:
        """Runs the first pilots, once the tails have been surveyed."""
        dtype = self.plain.task.x0.dtype
        usual = np.nan_to_num([tails.usual for tails in self.tail_paths.tails])
        low, high = self.tail_paths.extent[:, : self.plain.task.d]
        is_noiseless = (high - low <= _NOISELESS * np.finfo(dtype).eps * np.abs(high)) & (high != 0)
        self.plain = dataclasses.replace(
            self.plain,
            centres=usual.astype(dtype).astype(float),
            rounds_one_way=bool(is_noiseless.any()),
        )
        self.rebuild(self.plain, finest)

    def pilot(self, estimator: Estimator, refinement: int, below: Level | None = None) -> Level:
        """Returns a new level with its first paths. It is not yet one of the `levels`."""
        training = estimator.training_work(refinement) if estimator.cache else 0.0
        with self._budget.timing(lambda: training + pilot_work(estimator, refinement)):
            level = Level(Simulator(self._rng, estimator, refinement, self._budget))
            self._budget.check()
            if estimator.is_sobol:
                level.simulator.rotate(below.simulator if below else None)
            self._run_pilots([level])
        return level

    def coupled_pilots(self, nodes: np.ndarray) -> list[Level]:
        """Returns other levels on the same grids, which all draw the same noise between `nodes`."""
        if self.coupled:
            return self.coupled
        estimator, levels = self.finest.estimator, list[Level]()
        shared = SharedNoise(nodes, new_key(self._rng))
        with self._budget.timing(lambda: sum(level.paths * level.work for level in levels)):
            for uncoupled in self.levels:
                simulator = Simulator(
                    self._rng, estimator, uncoupled.refinement, self._budget, shared
                )
                if estimator.is_sobol:
                    simulator.rotate(self.finest.simulator)
                levels.append(Level(simulator, uncoupled))
            self._run_pilots(levels)
        self._coupled = levels
        return levels

    def replace_levels(self, levels: list[Level]) -> None:
        self.levels = levels
        self._shared = levels if self.finest.estimator.focus is None else self._shared

    def rebuild(self, estimator: Estimator, finest: int, spare: Sequence[Level] = ()) -> None:
        """Replaces the levels by those up to `finest`: each a `spare` one, or else a new pilot."""
        levels = _by_refinement(spare, estimator)
        for each in self.refinements(finest):
            levels[each] = levels.get(each) or self.pilot(estimator, each, levels.get(each - 1))
        self.replace_levels([levels[each] for each in self.refinements(finest)])

    def adopt(self, trial: Level) -> None:
        """Goes on with a trial's estimator. Parity changes the payoff, and so its tails too."""
        before = self.levels, self._shared
        self.rebuild(trial.estimator, trial.refinement, [trial])
        if trial.estimator.task.forward is None and self.plain.task.forward is not None:
            try:
                self.replace_plain(trial.estimator, trial.refinement)
            except CapError:
                self.levels, self._shared = before
                raise

    def start_again(self, plain: Estimator, finest: int) -> None:
        """Drops all its levels for those of another scheme, unless a cap stops that halfway."""
        before = self.plain, self.tail_paths, self.tail_steps
        try:
            self.replace_plain(plain, finest)
            self.rebuild(plain, finest)
        except CapError:
            self.plain, self.tail_paths, self.tail_steps = before
            raise

    def refine(self, finest: int, why: str) -> None:
        """Moves up to the refinement `finest`, or else stops, giving `why` that was needed.

        If a control would take too much time or memory there, the paths do without it. Where that
        control was the user's own choice, `report.without_method` then says so.
        """
        if self.plain.steps(finest) > MAX_STEPS:
            raise StoppedError(f"{why}, and a grid may have {MAX_STEPS:,} steps at most.")
        for estimator in (self.finest.estimator, self._shared[-1].estimator):
            new = set(self.refinements(finest)) - _by_refinement(self.levels, estimator).keys()
            cap = self.obstacle(estimator, sorted(new), self.tail_work(finest))
            if not cap and estimator.fits_in_memory(finest):
                self.survey_tails(finest)
                return self.rebuild(estimator, finest, self.levels)
        if not cap:
            raise StoppedError(f"{why}, and a finer grid would not fit in memory.")
        raise CapError(f"{why}, and {cap}")

    def extend_trial(self, levels: Sequence[Level], work: float) -> None:
        """Brings levels that are on trial to a power of two of paths, within so much `work`."""
        paths = 2 ** math.floor(math.log2(work / sum(level.work for level in levels)))
        self._extend(paths, levels, levels)

    def extend(self, paths: int, only: Level | None = None) -> None:
        """Brings each level, or `only` one, to so many `paths`. It ends if any is not finite."""
        self._extend(paths, [only] if only else self.levels, self.all_levels)

    def _extend(self, paths: int, levels: Sequence[Level], watched: Sequence[Level]) -> None:
        while not self._has_broken(watched) and (jobs := self._next_jobs(paths, levels)):
            self._run(jobs)

    def _has_broken(self, levels: Sequence[Level]) -> bool:
        return any(level.sample(self.output).nonfinite for level in levels)

    def _run_pilots(self, levels: Sequence[Level]) -> None:
        jobs = [
            (level, job)
            for level in levels
            for i in range(-(-pilot_paths(level.estimator) // level.block))
            for job in level.simulator.jobs(range(i, i + 1), self.settled)
        ]
        results = self._budget.until_deadline(runner.run([job for _, job in jobs]), len(jobs))
        for (level, _), result in zip(jobs, results, strict=True):
            self._add(level, result.tally, level.block)
        self._tick()

    def _next_jobs(self, paths: int, levels: Sequence[Level]) -> list[_Round]:
        """Returns jobs in which the levels take turns, so that a cap finds them about even."""
        budget = self._budget
        paths = min(paths, MOST_GROWTH * max(level.paths for level in levels))
        if sum(max(paths - x.paths, 0) for x in levels) > (left := budget.max_paths - budget.paths):
            # The levels that are furthest behind share what the cap has left, or ask for one block.
            behind = min(levels, key=lambda level: level.paths)
            paths = min(paths, behind.paths + max(int(left) // len(levels), behind.block))
        jobs = {
            x: x.simulator.jobs(range(x.paths // x.block, paths // x.block), self.settled)
            for x in levels
        }
        if levels[0].uncoupled:
            # A path that some coupled levels had and others lacked would spoil their gaps.
            return [
                [(level, jobs[level][0]._replace(blocks=job.blocks)) for level in levels]
                for job in jobs[levels[-1]]
            ]
        rounds = [[(level, job)] for level in levels for job in jobs[level]]
        return sorted(rounds, key=lambda each: each[0][1].blocks.start * each[0][0].block)

    def _run(self, rounds: Sequence[_Round]) -> None:
        """Adds the jobs' tallies in order, and stops before any round that would overrun a cap."""
        budget, started, done = self._budget, self._budget.seconds, 0.0
        jobs = [job for each in rounds for _, job in each]
        with contextlib.closing(runner.run(jobs, budget.check)) as results:
            for each in rounds:
                paths = {level: len(job.blocks) * level.block for level, job in each}
                work = sum(count * level.work for level, count in paths.items())
                if cap := budget.obstacle(sum(paths.values()), work):
                    raise CapError(cap)
                for level, tally in [(level, next(results).tally) for level in paths]:
                    self._add(level, tally, paths[level])
                done += work
                budget.seconds_per_work = (budget.seconds - started) / done
                self._tick()
                if any(level.sample(self.output).nonfinite for level in paths):
                    return

    def _add(self, level: Level, tally: Tally, paths: int) -> None:
        level.add(tally, paths)
        self.paths += paths
        self._budget.paths += paths

    def _for_tails(self, drifts: Drifts) -> Estimator:
        return dataclasses.replace(
            self.plain, drifts=drifts, draws=min(self.plain.draws, _TAIL_DRAWS)
        )

    def _survey(self, drifts: Drifts, refinement: int) -> TailPaths:
        estimator = self._for_tails(drifts)
        training = estimator.training_work(refinement) if estimator.cache else 0.0
        with self._budget.timing(lambda: training + self.tail_work(refinement)):
            simulator = Simulator(self._rng, estimator, refinement, self._budget)
            paths = simulator.survey(self._tail_count)
        return TailPaths.of(paths, simulator.sampling.layout, estimator.task)


def tail_path_count(drifts: Drifts) -> int:
    return max(_TAIL_PATHS, _TAIL_PATHS_PER_DRIFT * len(drifts.shares))


def pilot_work(estimator: Estimator, refinement: int) -> float:
    """Returns the operations of a new level: its training, its gradient samples and its pilot."""
    paths = pilot_paths(estimator) + (0 if estimator.draws else 2 * PILOT_PATHS)
    return estimator.training_work(refinement) + paths * estimator.path_work(refinement)


def pilot_paths(estimator: Estimator) -> int:
    return _NESTED_PILOT_PATHS if estimator.draws else PILOT_PATHS


def _by_refinement(levels: Sequence[Level], estimator: Estimator) -> dict[int, Level]:
    """Returns the levels of this estimator that have paths of their own."""
    return {x.refinement: x.uncoupled or x for x in levels if x.estimator is estimator}
