"""Solves for the price, and then for each finite difference as if it were a payoff."""

import dataclasses
import itertools
import math
from collections.abc import Generator
from typing import Any

import numpy as np

from srcv_jax._noise.sobol import SCRAMBLES
from srcv_jax._sensitivities.differences import Difference
from srcv_jax._sensitivities.goals import FixedBudget, Goal, WithinTolerance
from srcv_jax._sensitivities.numbers import Move, Numbers
from srcv_jax._sensitivities.widths import CLEAR, NoDerivativeError, Trial, Tuner
from srcv_jax._solving.budget import CapError, StoppedError, Tolerance
from srcv_jax._solving.finding import Actions, Finding, without_bound
from srcv_jax._solving.ladder import Ladder
from srcv_jax._solving.level import Level
from srcv_jax._solving.recipe import Recipe
from srcv_jax._solving.solution import Solution
from srcv_jax._solving.stencil import Stencil

# A difference starts again, narrower, once its checks clearly take this many allowances.
_TOO_WIDE, _MAX_RESTARTS = 2.0, 6
# It then aims at this many, and divides the width by this much or more.
_AIM, _LEAST_NARROWING = 1.5, 1.15
# The relative tolerance of a bump that only checks autodiff.
_MODEST = 0.02
# An exercise rule that is wrong by ε costs the price ε², and a derivative ε. This is the relative
# error of a derivative, for each root of the price's relative gap. Rules from a constant basis,
# which are about the worst, need 0.7.
_RULE_ERROR = 0.75
# The work that a run without a ladder is taken to start from, and to double in each turn.
_TURN = 1e7
_NO_PRICE = "the price is not finite."


@dataclasses.dataclass(eq=False)
class Run:
    """The work on the price or on one derivative."""

    actions: Actions | None = None
    ladder: Ladder | None = None
    # The move, of the width that was chosen and toward its side.
    bump: Move | None = None
    # One for each strike, once it is over.
    findings: list[Finding] = dataclasses.field(default_factory=list)
    turns: int = 0

    @property
    def served(self) -> tuple[float, int]:
        return self.ladder.work if self.ladder else 2.0**self.turns * _TURN, self.turns

    def advance(self) -> None:
        assert self.actions is not None
        self.turns += 1
        try:
            next(self.actions)
        except StopIteration as end:
            self.ladder, self.findings = None, end.value


class Bumper:
    """It starts on the price at once, which shows what grids the problem needs.

    Attributes:
        rungs: those grids.
        obstacle: why no derivative can be had, or else "".
    """

    def __init__(
        self,
        rng: np.random.Generator,
        numbers: Numbers,
        recipe: Recipe,
        goal: Goal,
        least: int,
        bar: Any,
    ) -> None:
        self.numbers, self.recipe, self.goal, self._rng, self._bar = numbers, recipe, goal, rng, bar
        # The price goes through the program of the differences, unless it needs inner draws.
        alone = Stencil.of_the_price(numbers.task, numbers.edges)
        ladder = self._ladder(None if recipe.exercises else alone, rng)
        self.price = Run(goal.pursue(ladder, least), ladder)
        self.price.advance()
        self._runs, strikes = [self.price], range(len(ladder.scouts.tails))
        self.rungs = ladder.rungs(ladder.top.rung) if ladder.levels else range(0)
        # The strikes whose price is finite. The others must not spoil them.
        self._sound = [
            k
            for k in strikes
            if ladder.levels and not any(x.sample(k).nonfinite for x in ladder.levels)
        ]
        self.obstacle = (
            "" if self._sound else _NO_PRICE if ladder.levels else self.price.findings[0].why
        )
        self._prices = np.nan_to_num([tails.mean for tails in ladder.scouts.tails])
        self._spreads = np.array([tails.spread for tails in ladder.scouts.tails])
        self._spreads += recipe.exercises * np.abs(self._prices)
        gaps = [abs(x.gap / x.mean) for k in self._sound if (x := ladder.top.sample(k)).mean]
        self._rule_error = _RULE_ERROR * math.sqrt(max(gaps, default=0))
        self._is_seen = ladder.scouts.calm or all(ladder.scouts.tails[k].hits for k in self._sound)

    def derivative(self, order: int, move: Move) -> Run:
        return self.include(self._start(order, [(1.0, move)], self.goal))

    def mixed(self, first: Run, second: Run) -> Run:
        """The derivative by two entries of x0, from the runs of their second derivatives."""
        if first.bump is None or second.bump is None:
            return first if first.bump is None else second
        a, b = first.bump["x0"], second.bump["x0"]
        unit = 1 / (2 * a.sum() * b.sum())
        terms = [(unit, {"x0": a + b}), (-unit, {"x0": a}), (-unit, {"x0": b})]
        return self.include(self._start(2, terms, self.goal))

    def alone(self, move: Move) -> list[Finding]:
        """The derivative along a move, at once and at a modest budget."""
        goal = self.goal
        if isinstance(goal, WithinTolerance):
            goal = dataclasses.replace(goal, target=Tolerance(goal.target.atol, _MODEST))
        run = self._start(1, [(1.0, move)], goal)
        while not run.findings:
            run.advance()
        return run.findings

    def include(self, run: Run) -> Run:
        self._runs.append(run)
        return run

    def finish(self) -> None:
        """Serves whichever has had least, so that a cap finds none starved by a hopeless one."""
        while waiting := [run for run in self._runs if not run.findings]:
            self._bar.n = 1 - len(waiting) / len(self._runs)
            min(waiting, key=lambda run: run.served).advance()

    def tick(self) -> None:
        self._bar.update(0)

    def _start(self, order: int, terms: list[tuple[float, Move]], goal: Goal) -> Run:
        run = Run()
        difference = Difference(self.numbers, order, terms, self._prices, self._spreads.max())
        run.actions = self._differentiate(run, difference, goal, self._rng.spawn(1)[0])
        run.advance()
        # Many runs that wait would fill the memory, and a fixed budget has no turns to take.
        while isinstance(goal, FixedBudget) and not run.findings:
            run.advance()
        return run

    def _differentiate(
        self, run: Run, difference: Difference, goal: Goal, rng: np.random.Generator
    ) -> Actions:
        def pilot(stencil: Stencil) -> Level:
            ladder = self._ladder(stencil, rng)
            return ladder.pilot(ladder.plain, self.rungs[0])

        if self.obstacle:
            return self._constant(math.nan, self.obstacle)
        tuner = Tuner(difference, pilot, goal.allowance, self._sound)
        try:
            goal.budget.check()
            findings = yield from self._pursue(run, tuner, goal, rng)
        except NoDerivativeError as error:
            return self._constant(math.nan, str(error))
        except CapError as stop:
            values = dict(zip(self._sound, tuner.latest, strict=False))
            return [
                without_bound(values.get(k, math.nan), str(stop)) for k in range(len(self._prices))
            ]
        missing = without_bound(math.nan, _NO_PRICE)
        return [found if k in self._sound else missing for k, found in enumerate(findings)]

    def _pursue(self, run: Run, tuner: Tuner, goal: Goal, rng: np.random.Generator) -> Actions:
        """Chooses a width and solves for that difference, starting again if it proves too wide."""
        trial = tuner.tune()
        width = trial.width * (trial.side or 1)
        run.bump = {name: width * x for name, x in tuner.difference.terms[0][1].items()}
        for restarts in itertools.count():
            jumps = self._spreads if tuner.is_tiny(trial) else None
            run.ladder = self._ladder(
                dataclasses.replace(trial.stencil, jumps=jumps, rule_error=self._rule_error), rng
            )
            tuner.is_stuck |= restarts == _MAX_RESTARTS
            outcome = yield from self._attempt(run.ladder, goal, tuner, trial)
            if not isinstance(outcome, Trial):
                break
            trial = outcome
        return outcome

    def _attempt(
        self, ladder: Ladder, goal: Goal, tuner: Tuner, trial: Trial
    ) -> Generator[None, None, Any]:
        """Ends with the findings, or else with a narrower trial."""
        actions, stop = goal.pursue(ladder, self.rungs[-1]), None
        while True:
            try:
                next(actions) if stop is None else actions.throw(stop)
            except StopIteration as end:
                broken = any(math.isnan(end.value[k].solution.mean) for k in self._sound)
                may_retry = broken and not tuner.is_stuck and not goal.budget.is_spent
                return (tuner.resized(trial, 1 / 4) if may_retry else None) or end.value
            if not tuner.has_moved and self._is_unmoved(ladder):
                return self._constant(0.0, "")
            sample, stop = ladder.samples[-1], None
            bias, rounding = sample.smoothing(CLEAR), ladder.top.rounding(sample)
            allowed = max(goal.allowance(sample.mean, sample.stderr, sample.paths), rounding)
            # After the cap it keeps what it has, whose error includes that bias.
            if bias > _TOO_WIDE * allowed and not goal.budget.is_spent:
                # Too narrow costs noise and rounding, so this aims only well short of a restart.
                aim = _AIM * allowed
                factor = tuner.shrinkage(sample.smoothing(1), aim, rounding, _LEAST_NARROWING)
                if not tuner.is_stuck and (narrower := tuner.resized(trial, factor)):
                    return narrower
                if bias > goal.tolerance(sample.mean) / 2:
                    stop = StoppedError(
                        "the price has a kink here, or is too rough for this precision."
                    )
            yield

    def _is_unmoved(self, ladder: Ladder) -> bool:
        """Whether the bumps change no path and no scout, though those do see the payoff vary."""
        tails = [ladder.scouts.tails[k] for k in self._sound]
        scouted = any(each.hits or each.usual for each in tails)
        sampled = any(level.sample(ladder.strike).extremes.any() for level in ladder.levels)
        return self._is_seen and not scouted and not sampled

    def _ladder(self, stencil: Stencil | None, rng: np.random.Generator) -> Ladder:
        scouting = dataclasses.replace(
            self.recipe, stencil=stencil, draws=0 if stencil else self.recipe.draws
        )
        return Ladder(rng, scouting, self.goal.budget, self.tick)

    def _constant(self, value: float, why: str) -> list[Finding]:
        solution = Solution(value, value, value, value, not why, 0, 0, 0.0)
        return [Finding(solution, why, np.full(SCRAMBLES, value))] * len(self._prices)
