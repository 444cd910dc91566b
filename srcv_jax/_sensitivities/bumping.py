"""Solves for the price, and then for each finite difference as if it were a payoff.

Each is a `Run` with a hierarchy of its own. The runs take turns, so that a cap on time finds none
of them starved. They share one compiled program, and the price's rotations and controls.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Generator
from typing import Any, TypeVar

import numpy as np

from srcv_jax._noise.sobol import SCRAMBLES
from srcv_jax._sensitivities.differences import Difference
from srcv_jax._sensitivities.goals import FixedBudget, Goal
from srcv_jax._sensitivities.numbers import Move, Numbers
from srcv_jax._sensitivities.widths import CLEAR, NoDerivativeError, Trial, Tuner
from srcv_jax._solving.budget import CapError, StoppedError
from srcv_jax._solving.estimator import Estimator
from srcv_jax._solving.hierarchy import Hierarchy
from srcv_jax._solving.level import Level
from srcv_jax._solving.report import Actions, Report, without_bound
from srcv_jax._solving.solution import Solution
from srcv_jax._solving.stencil import Stencil

Result = TypeVar("Result")

# A difference starts again, narrower, once its checks clearly take this many times their allowance.
_TOO_WIDE = 2.0
# It then aims at this many times the allowance, since too narrow a width costs noise and rounding.
_AIM = 1.5
# It divides the width by at least this.
_LEAST_NARROWING = 1.15
# A difference starts again at most this many times.
_MAX_RESTARTS = 6
# A fitted stopping rule that is wrong by ε costs the price ε², and a derivative ε. This is the
# relative error of a derivative, for each root of the price's relative gap. Rules from a constant
# basis, which are about the worst, need 0.7.
_RULE_ERROR = 0.75
# The work that a run without a hierarchy is taken to start from, and to double in each turn.
_TURN = 1e9
# A mixed second derivative is a sum of differences along this many lines.
MIXED_LINES = 3
# An array with more entries than this is slow to bump entry by entry.
LARGE_ARRAY = 32
_NO_PRICE = "the price is not finite."


@dataclasses.dataclass(eq=False)
class Run:
    """The work on the price or on one derivative."""

    actions: Actions | None = None  # It is None once they are over.
    grids: Hierarchy | None = None
    # The move, of the width that was chosen and toward its side.
    bump: Move | None = None
    # One for each output, once it is over.
    reports: list[Report] = dataclasses.field(default_factory=list)
    turns: int = 0

    @property
    def served(self) -> tuple[float, int]:
        """The work and the turns that it has had."""
        return self.grids.work if self.grids else 2.0**self.turns * _TURN, self.turns

    def advance(self) -> None:
        """Takes one turn."""
        assert self.actions is not None
        self.turns += 1
        try:
            next(self.actions)
        except StopIteration as end:
            self.actions, self.grids, self.reports = None, None, end.value


class Bumper:
    """Starts and finishes the runs. Making one starts the price, which shows the grids needed.

    Attributes:
        refinements: those of the price's grids.
        obstacle: why no derivative can be had, or else "".
    """

    def __init__(
        self,
        rng: np.random.Generator,
        numbers: Numbers,
        estimator: Estimator,
        goal: Goal,
        least: int,
        bar: Any,
    ) -> None:
        self.numbers, self.estimator, self.goal, self.rng, self._bar = (
            numbers,
            estimator,
            goal,
            rng,
            bar,
        )
        grids = self.price_grids = self._hierarchy(None, rng)
        self.price = Run(goal.pursue(grids, least), grids)
        self.price.advance()
        self._runs, outputs = [self.price], range(len(grids.tail_paths.tails))
        self.refinements = grids.refinements(grids.finest.refinement) if grids.levels else range(0)
        # The outputs whose price is finite. The others must not spoil them.
        self.sound = [
            k
            for k in outputs
            if grids.levels and not any(x.sample(k).nonfinite for x in grids.levels)
        ]
        self.obstacle = (
            "" if self.sound else _NO_PRICE if grids.levels else self.price.reports[0].why
        )
        self._prices = np.nan_to_num([tails.mean for tails in grids.tail_paths.tails])
        self.spreads = np.array([tails.spread for tails in grids.tail_paths.tails])
        # Under a control the tail paths show only what it leaves of the payoff's spread.
        self.spreads += estimator.has_control * np.abs(self._prices)
        self.rule_errors = np.zeros(len(outputs))
        for k in self.sound:
            self.rule_errors[k] = _RULE_ERROR * math.sqrt(abs(grids.finest.sample(k).relative_gap))
        self.is_seen = grids.tail_paths.are_all_alike or all(
            grids.tail_paths.tails[k].hits for k in self.sound
        )

    def derivative(self, order: int, move: Move, goal: Goal) -> Run:
        return self.include(self._start(order, [(1.0, move)], goal))

    def mixed(self, first: Run, second: Run, goal: Goal) -> Run:
        """Starts the derivative by two entries of x0, given the runs of their own second ones."""
        if first.bump is None or second.bump is None:
            return first if first.bump is None else second
        a, b = first.bump["x0"], second.bump["x0"]
        unit = 1 / (2 * a.sum() * b.sum())
        terms = [(unit, {"x0": a + b}), (-unit, {"x0": a}), (-unit, {"x0": b})]
        return self.include(self._start(2, terms, goal))

    def follow(self, work: Generator[None, None, Result], then: Callable[[Result], None]) -> None:
        """Gives turns to some other `work` too, the first at once, and passes on its result."""

        def actions() -> Actions:
            then((yield from work))
            return []

        self.include(Run(actions())).advance()

    def include(self, run: Run) -> Run:
        self._runs.append(run)
        return run

    def finish(self) -> None:
        """Gives each turn to the run that has had least work, until all are over."""
        while waiting := [run for run in self._runs if run.actions]:
            self._bar.n = 1 - len(waiting) / len(self._runs)
            min(waiting, key=lambda run: run.served).advance()

    def tick(self) -> None:
        self._bar.update(0)

    def _start(self, order: int, terms: list[tuple[float, Move]], goal: Goal) -> Run:
        run = Run()
        difference = Difference(self.numbers, order, terms, self._prices, self.spreads.max())
        run.actions = self._differentiate(run, difference, goal, self.rng.spawn(1)[0])
        run.advance()
        # Many runs that wait would fill the memory, and a fixed budget has no turns to take.
        while isinstance(goal, FixedBudget) and not run.reports:
            run.advance()
        return run

    def _differentiate(
        self, run: Run, difference: Difference, goal: Goal, rng: np.random.Generator
    ) -> Actions:
        def pilot(stencil: Stencil) -> Level:
            grids = self._hierarchy(stencil, rng)
            return grids.pilot(grids.plain, self.refinements[0])

        if self.obstacle:
            return self._constant(math.nan, self.obstacle)
        tuner = Tuner(difference, pilot, goal.allowance, self.sound)
        try:
            goal.budget.check()
            reports = yield from self._pursue(run, tuner, goal, rng)
        except NoDerivativeError as error:
            return self._constant(math.nan, str(error))
        except CapError as stop:
            values = dict(zip(self.sound, tuner.latest, strict=False))
            return [
                without_bound(values.get(k, math.nan), str(stop)) for k in range(len(self._prices))
            ]
        for k in self.sound:
            goal.note(reports[k].solution.mean, reports[k].solution.error, k)
        missing = without_bound(math.nan, _NO_PRICE)
        return [found if k in self.sound else missing for k, found in enumerate(reports)]

    def _pursue(self, run: Run, tuner: Tuner, goal: Goal, rng: np.random.Generator) -> Actions:
        """Chooses a width and solves for that difference, starting again if it proves too wide."""
        trial = tuner.tune()
        width = trial.width * (trial.side or 1)
        run.bump = {name: width * x for name, x in tuner.difference.terms[0][1].items()}
        for restarts in itertools.count():
            sizes = self.spreads if tuner.is_tiny(trial) else None
            run.grids = self._hierarchy(
                dataclasses.replace(
                    trial.stencil, discontinuities=sizes, rule_errors=self.rule_errors
                ),
                rng,
            )
            tuner.is_stuck |= restarts == _MAX_RESTARTS
            outcome = yield from self._attempt(run.grids, goal, tuner, trial)
            if not isinstance(outcome, Trial):
                break
            trial = outcome
        return outcome

    def _attempt(
        self, grids: Hierarchy, goal: Goal, tuner: Tuner, trial: Trial
    ) -> Generator[None, None, Any]:
        """Solves at one width. It returns the reports, or else a narrower trial to go on with."""
        actions, stop = goal.pursue(grids, self.refinements[-1]), None
        while True:
            try:
                next(actions) if stop is None else actions.throw(stop)
            except StopIteration as end:
                broken = any(math.isnan(end.value[k].solution.mean) for k in self.sound)
                may_retry = broken and not tuner.is_stuck and not goal.budget.is_spent
                return (tuner.resized(trial, 1 / 4) if may_retry else None) or end.value
            if not tuner.has_moved and self._is_unmoved(grids):
                return self._constant(0.0, "")
            sample, stop = (grids.bulk or grids.finest).sample(grids.output), goal.review(grids)
            bias, rounding = sample.smoothing(CLEAR), grids.finest.rounding(sample)
            allowed = max(goal.allowance(sample, grids.output), rounding)
            # After the cap it keeps what it has, whose error includes that bias.
            if bias > _TOO_WIDE * allowed and not goal.budget.is_spent:
                aim = _AIM * allowed
                factor = tuner.shrinkage(sample.smoothing(1), aim, rounding, _LEAST_NARROWING)
                if not tuner.is_stuck and (narrower := tuner.resized(trial, factor)):
                    return narrower
                if bias > goal.tolerance(sample.mean, grids.output) / 2:
                    stop = StoppedError(
                        "the price has a kink here, or is too rough for this precision."
                    )
            yield

    def _is_unmoved(self, grids: Hierarchy) -> bool:
        """Whether the bumps change no path, even a tail path, though the payoff does vary."""
        tails = [grids.tail_paths.tails[k] for k in self.sound]
        in_tails = any(each.hits or each.usual for each in tails)
        sampled = any(level.sample(grids.output).extremes.any() for level in grids.levels)
        return self.is_seen and not in_tails and not sampled

    def _hierarchy(self, stencil: Stencil | None, rng: np.random.Generator) -> Hierarchy:
        first = dataclasses.replace(
            self.estimator, stencil=stencil, draws=0 if stencil else self.estimator.draws
        )
        return Hierarchy(rng, first, self.goal.budget, self.tick)

    def _constant(self, value: float, why: str) -> list[Report]:
        solution = Solution(value, value, value, value, not why, 0, 0, 0.0)
        return [Report(solution, why, np.full(SCRAMBLES, value))] * len(self._prices)
