"""How `solve` spends its budget: on finer grids, on a better way to draw paths, or on more paths.

It starts with plain Monte Carlo, the cheapest program to compile. From the sample it projects the
work that is left, and it tries another recipe only when that exceeds the work of setting the
recipe up. Every decision but the time cap is made from counted work, never from the clock, so a
key gives the same answer on any machine and any number of devices.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from srcv_jax._engine.plan import Plan
from srcv_jax._reporting.checks import USE_FLOAT64
from srcv_jax._reporting.digits import plus_minus
from srcv_jax._solving import growth
from srcv_jax._solving.assessment import Assessment, assess, breakage, hidden_payment
from srcv_jax._solving.budget import Budget, compile_seconds
from srcv_jax._solving.level import Level, Recipe
from srcv_jax._solving.sample import ENOUGH_HITS
from srcv_jax._solving.solution import Solution
from srcv_jax._solving.tails import Tails, unsteered
from srcv_jax._solving.verdict import Z95
from srcv_jax.schemes._taylor import damped_step

_PILOT_PATHS = 8000
# The scouts: at least this many, and this many for each drift.
_SCOUTS, _SCOUTS_PER_DRIFT = 12_000, 24
_STEERING_ROUNDS = 2
# Work is counted as in `Recipe`. This much is done between two looks at the clock or at Ctrl-C,
# and this much is what compiling a control is worth.
_CHUNK, _COMPILATION = 2e7, 3e8
# A control's two programs take about this many times as long to compile as the plain one.
_CONTROL_COMPILATIONS = 6
# The fewest steps of a ladder's coarsest grid, and of a control under an exact step.
COARSEST_STEPS, _CONTROL_STEPS = 4, 8
_MAX_STEPS = 2**17
# Paths that go NaN without blowing up, on a grid this fine, are not the grid's fault.
_STABLE_STEPS = 200
# With no hit in this many paths, more are unlikely to help.
_HOPELESS_PATHS = 2**23
# The share of the tolerance that the tail may take, and that the bias may take unopposed.
_TAIL_SHARE, _BIAS_SHARE = 0.2, 0.5
# The variance of a small sample is rough, so it grows at most this many times at once.
_MAX_GROWTH = 4.0
# The counts that a projection chooses from.
_PATH_COUNTS = np.geomspace(1e3, 1e30, 700)
# A control does nothing for a payoff that has a smaller chance than this of paying.
_RARE = 1e-3


class _StoppedError(Exception):
    """The search cannot go on, for the reason given."""


class Search:
    """A ladder of grids with equally many paths: three, or one where the step is exact."""

    def __init__(self, key: Array, atol: float, rtol: float, budget: Budget, bar: Any) -> None:
        self.key, self.atol, self.rtol, self.budget, self.bar = key, atol, rtol, budget, bar
        self.ladder: list[Level] = []
        # Why no grid so far gives a bound, whatever its paths say.
        self.veto = ""

    @np.errstate(all="ignore")  # Paths that overflow are counted, and reported in words.
    def run(self, scouts: Recipe, control: Plan, required: bool) -> tuple[Solution, str]:
        """The solution, and why it has not converged, if it has not.

        Args:
            scouts: the recipe of plain paths under the scouting mixture.
            control: the plan of the control, which is used from the start if it is `required`.
        """
        self.scouts, self.order = scouts, scouts.plan.scheme.order
        if self.order == math.inf and scouts.task.updates_every_step:
            self.order = 2  # The steps are exact, but an average over time is a trapezoid rule.
        self.rungs = 1 if self.order == math.inf else 3
        try:
            self._begin(control, required)
            while not self._improve():
                pass
            why = ""
        except _StoppedError as stop:
            why = str(stop)
        solution = self._solution()
        return solution, "" if solution.converged else why

    @property
    def top(self) -> Level:
        return self.ladder[-1]

    def _tolerance(self, mean: float) -> float:
        return max(self.atol, self.rtol * abs(mean))

    def _solution(self) -> Solution:
        work = self.top.steps, self.budget.paths, self.budget.seconds
        if any(level.sample.nonfinite for level in self.ladder):
            return Solution(math.nan, math.nan, math.nan, math.nan, False, *work)
        found = assess(self.ladder, self.order, self.tails)
        verdict, error = found.verdict, math.inf if self.veto else found.error
        numbers = verdict.mean, error, verdict.stderr / found.caution, verdict.bias
        converged = bool(error <= self._tolerance(verdict.mean))
        return Solution(*map(float, numbers), converged, *work)  # type: ignore[call-arg]

    def _begin(self, control: Plan, required: bool) -> None:
        """Scouts the tails and runs the first ladder, whatever the caps."""
        rung = 0 if self.rungs == 1 else _rung(self.scouts, COARSEST_STEPS) + self.rungs - 1
        self._scout(rung)
        self._try_parity(rung)
        plain = dataclasses.replace(self.scouts, steering=unsteered(self.scouts.steering))
        controlled = dataclasses.replace(plain, plan=control, steering=None)
        retrained = dataclasses.replace(control, train_paths=4 * control.train_paths)
        self.untried = [controlled, dataclasses.replace(controlled, plan=retrained)]
        self.steering_tried = False
        self.ladder = [self._pilot(plain, i) for i in self._rungs_up_to(rung)]
        if required:
            self._mend()
            recipe = self.untried.pop(0)
            rung = max(self.top.rung, _rung(recipe, _CONTROL_STEPS))
            self.ladder = [self._pilot(recipe, i) for i in self._rungs_up_to(rung)]

    def _improve(self) -> bool:
        """Takes the most useful next action. Says so if none is needed."""
        self._mend()
        found = assess(self.ladder, self.order, self.tails)
        verdict, tolerance = found.verdict, self._tolerance(found.verdict.mean)
        if self._reach_is_short(tolerance):
            return False
        if found.error <= tolerance:
            return True
        self.bar.n = min(tolerance / found.error, 1.0) ** 2
        self.bar.set_postfix_str(plus_minus(verdict.mean, found.error), refresh=False)
        if found.doubt:
            # The sample may show nothing of a value that the scouts have seen.
            tolerance = max(tolerance, self._tolerance(self.tails.mean))
        self._check_rounding(found, tolerance)
        room = max(tolerance - found.rounding, found.rounding / 4)
        biased = self.rungs > 1 and verdict.bias > max(_BIAS_SHARE * room, verdict.noise)
        room -= min(verdict.bias, _BIAS_SHARE * room)
        try:
            if biased and not found.doubt:
                self._climb(self.top.rung + 1, f"the bias is still about {verdict.bias:.2g}")
            elif not self._change_recipe(found, room):
                self._extend(found, room)
        except _StoppedError as stop:
            raise _StoppedError(f"{found.doubt}, and {stop}" if found.doubt else stop) from None
        return False

    # What must hold before any bound is believed.

    def _mend(self) -> None:
        """Refines until the grids are finite and the finest resolves the drift."""
        while broken := [level for level in self.ladder if level.sample.nonfinite]:
            worst, why = broken[-1], breakage(broken[-1])
            if self.rungs == 1 or (worst.steps >= _STABLE_STEPS and not worst.sample.blown_up):
                raise _StoppedError(why)
            try:
                self._climb(
                    worst.rung + self.rungs if worst is not self.top else worst.rung + 1, ""
                )
            except _StoppedError:
                raise _StoppedError(why) from None
        # Steps that are stable but far too long can all agree on a wrong value.
        task, tails = self.scouts.task, self.tails
        exact = tails.is_ornstein_uhlenbeck and self.scouts.plan.scheme.step is damped_step
        due = 0 if exact and not task.updates_every_step else tails.stiffness * float(task.maturity)
        if self.top.steps < due:
            self.veto = f"the drift is so stiff that it needs {due:,.0f} steps"
            self._climb(_rung(self.scouts, min(due, 2 * _MAX_STEPS)), self.veto)
            self.veto = ""
            self._mend()

    def _try_parity(self, rung: int) -> None:
        """Takes linear growth out of a payoff whose tail no unsteered sample would reach."""
        scouts, tails = self.scouts, self.tails
        far = tails.unseen(_HOPELESS_PATHS) > _TAIL_SHARE * self._tolerance(tails.mean)
        if (far or tails.runaway.any()) and (bounded := growth.by_parity(scouts.task)):
            self.scouts = dataclasses.replace(scouts, task=bounded)
            self._scout(rung)
            if not tails.runaway.any() and self.tails.spread >= tails.spread:
                self.scouts, self.tails = scouts, tails

    def _reach_is_short(self, tolerance: float) -> bool:
        """Refines or stops if much of the value may lie where not even the scouts can go."""
        tails, task = self.tails, self.scouts.task
        mostly = tails.out_of_reach > max(tails.total, 1e-6 * tolerance)
        unbounded = mostly or (tails.runaway.any() and growth.grows(task, tails.runaway))
        why = "much of the value comes from paths too extreme to simulate"
        self.veto = why if unbounded else ""
        if not unbounded and tails.out_of_reach <= _BIAS_SHARE * tolerance:
            return False
        if self.rungs > 1 and tails.lost:
            # Finer steps keep hold of more paths.
            self._climb(self.top.rung + 1, why)
            return True
        if unbounded:
            wider = f", or {USE_FLOAT64}" * (task.x0.dtype == np.float32 and tails.lost > 0)
            raise _StoppedError(f"{why}. Price a bounded payoff by parity{wider}.")
        return False

    def _check_rounding(self, found: Assessment, tolerance: float) -> None:
        if found.doubt or found.rounding <= 0.8 * tolerance:
            return
        # It is still worth bringing the noise down to the rounding, if that is quick.
        if found.verdict.error < 4 * found.rounding or self.budget.paths > _HOPELESS_PATHS / 16:
            single = self.scouts.task.x0.dtype == np.float32
            raise _StoppedError(
                f"rounding may reach {found.rounding:.2g}, and the tolerance is {tolerance:.2g}. "
                f"Raise atol{f', or {USE_FLOAT64}' * single}."
            )

    # The cost model.

    def _paths_due(self, level: Level, found: Assessment, room: float) -> float:
        """The paths on each grid that would bring noise and tail within `room`, if all were drawn
        as those of `level` are."""
        sample, tails, top = level.sample, self.tails, self.top.sample
        # The ladder's noise for each unit of the finest grid's.
        gain = max(found.verdict.noise / max(top.cautious_stderr, self.top.rounding / 4), Z95)
        noise = gain * sample.cautious_stderr * np.sqrt(sample.paths / _PATH_COUNTS)
        tail = tails.out_of_reach if level.recipe.is_steered else tails.unseen(_PATH_COUNTS)
        paths = _PATH_COUNTS[np.argmax(np.append((noise + tail)[:-1] <= room, True))]
        if sample.hits < ENOUGH_HITS:
            return max(
                paths, ENOUGH_HITS / max(sample.hits / sample.paths, tails.hit_chance, 1e-30)
            )
        return max(paths, sample.is_heavy * _MAX_GROWTH**2 * sample.paths)

    def _work_left(self, level: Level, found: Assessment, room: float) -> float:
        return self._paths_due(level, found, room) * self._ladder_sum(
            level.recipe.path_cost, level.rung
        )

    def _ladder_sum(self, cost: Any, rung: int) -> float:
        return sum(map(cost, self._rungs_up_to(rung)))

    def _change_recipe(self, found: Assessment, room: float) -> bool:
        """Tries another recipe, if the work that is left exceeds the work of setting one up."""
        top, left = self.top, self._work_left(self.top, found, room)
        scouting = self._scouts_count() * self.scouts.path_cost(top.rung)
        if not self.steering_tried and self.tails.hits and left > 8 * _STEERING_ROUNDS * scouting:
            self.steering_tried = True
            if not self.budget.obstacle(0, (_STEERING_ROUNDS + 1) * scouting):
                self._adopt(self._pilot(self._steered(), top.rung), found, room)
            return True
        # A control does nothing for a tail that so many unsteered paths would not reach.
        affordable = left / self._ladder_sum(self.scouts.path_cost, top.rung) / 4
        if (
            not self.untried
            or self.tails.hit_chance < _RARE
            or self.tails.unseen(affordable) > room
        ):
            return False
        recipe = self.untried[0]
        rung = max(top.rung, _rung(recipe, _CONTROL_STEPS))
        if top.recipe.steering is None and self.rungs == 1:
            rung += 1  # Under an exact step, more steps only serve the control.
        training = self._ladder_sum(recipe.training_cost, rung)
        # A second control gains far less than the first.
        if left < (_COMPILATION + training) * (1 if top.recipe.steering is not None else 4):
            return False
        self.untried.pop(0)
        if recipe.fits_in_memory(rung) and not self._obstacle(recipe, self._rungs_up_to(rung)):
            self._adopt(self._pilot(recipe, rung), found, room)
        if self.top.recipe is not recipe:
            self.untried.clear()
        return True

    def _adopt(self, new: Level, found: Assessment, room: float) -> None:
        """If `new` clearly beats the finest grid, redoes the ladder in its manner."""
        if new.sample.nonfinite:
            return
        done = self.top.sample.paths * self._ladder_sum(self.top.recipe.path_cost, self.top.rung)
        if self._work_left(new, found, room) < 0.7 * (
            self._work_left(self.top, found, room) - done
        ):
            coarser = [self._pilot(new.recipe, i) for i in self._rungs_up_to(new.rung)[:-1]]
            self.ladder = [*coarser, new]

    # The actions.

    def _level(self, recipe: Recipe, rung: int) -> Level:
        self.key, key = jax.random.split(self.key)
        return Level(key, recipe, rung)

    def _pilot(self, recipe: Recipe, rung: int) -> Level:
        work = recipe.training_cost(rung) + _PILOT_PATHS * recipe.path_cost(rung)
        with self.budget.timing(work, recipe.program(rung)):
            level = self._level(recipe, rung)
            for _ in range(-(-_PILOT_PATHS // level.block)):
                self._run(level, 1)
        return level

    def _run(self, level: Level, blocks: int) -> None:
        level.sample.add(level.draw(blocks))
        self.budget.paths += blocks * level.block
        self.bar.update(0)

    def _obstacle(self, recipe: Recipe, rungs: Sequence[int], scouting: float = 0.0) -> str:
        """The cap that a pilot on each of `rungs` would overrun, if any."""
        work = sum(recipe.training_cost(i) + _PILOT_PATHS * recipe.path_cost(i) for i in rungs)
        times = 1 if recipe.steering is not None else _CONTROL_COMPILATIONS
        programs = {recipe.program(i) for i in rungs}
        waiting = sum(compile_seconds(each, self.scouts.program(0), times) for each in programs)
        return self.budget.obstacle(_PILOT_PATHS * len(rungs), work + scouting, waiting)

    def _rungs_up_to(self, rung: int) -> range:
        return range(rung - self.rungs + 1, rung + 1)

    def _scouts_count(self) -> int:
        return max(_SCOUTS, _SCOUTS_PER_DRIFT * len(self.scouts.steering.shares))

    def _survey(self, recipe: Recipe, rung: int) -> Tails:
        with self.budget.timing(
            self._scouts_count() * recipe.path_cost(rung), recipe.program(rung)
        ):
            level = self._level(recipe, rung)
            parts = [level.draw(1) for _ in range(-(-self._scouts_count() // level.block))]
        return Tails.of(jax.tree.map(lambda *rows: np.concatenate(rows), *parts), recipe.task.x0)

    def _scout(self, rung: int) -> None:
        self.tails = self._survey(self.scouts, rung)

    def _steered(self) -> Recipe:
        recipe, tails = dataclasses.replace(self.scouts, centre=self.tails.usual), self.tails
        for i in range(_STEERING_ROUNDS):
            tails = self._survey(recipe, self.top.rung) if i else tails
            if tails.total > 0:
                recipe = dataclasses.replace(recipe, steering=tails.steering(recipe.steering))
        return recipe

    def _climb(self, rung: int, why: str) -> None:
        """Moves the ladder up until `rung` is its finest."""
        recipe, kept = self.top.recipe, {level.rung: level for level in self.ladder}
        if not recipe.fits_in_memory(rung):
            recipe, kept = (
                dataclasses.replace(self.scouts, steering=unsteered(self.scouts.steering)),
                {},
            )
        wanted, scouting = (
            self._rungs_up_to(rung),
            self._scouts_count() * self.scouts.path_cost(rung),
        )
        if recipe.steps(rung) > _MAX_STEPS:
            raise _StoppedError(f"{why}, at {self.top.steps:,} steps.")
        if cap := self._obstacle(recipe, [i for i in wanted if i not in kept], scouting):
            raise _StoppedError(f"{why}, and {cap}")
        self._scout(rung)
        self.ladder = [kept.get(i) or self._pilot(recipe, i) for i in wanted]

    def _extend(self, found: Assessment, room: float) -> None:
        """Adds paths to the grids in turns, so that a cap finds them level."""
        top, fewest = self.top, min(level.sample.paths for level in self.ladder)
        reachable = hidden_payment(top, self.tails) < room * _HOPELESS_PATHS * 64
        if not top.sample.hits and fewest >= _HOPELESS_PATHS and not reachable:
            raise _StoppedError("more paths are unlikely to help. Give an atol, or a larger one.")
        wanted = self._paths_due(top, found, room)
        target = np.clip(wanted, 1.25 * fewest, _MAX_GROWTH * fewest)
        while (level := min(self.ladder, key=lambda x: x.sample.paths)).sample.paths < target:
            allowed = (self.budget.max_paths - self.budget.paths) / level.block
            most = min(level.most_blocks, _CHUNK / (level.block * level.cost), allowed)
            blocks = max(min(math.ceil((target - level.sample.paths) / level.block), int(most)), 1)
            if cap := self.budget.obstacle(blocks * level.block, blocks * level.block * level.cost):
                raise _StoppedError(cap)
            with self.budget.timing(blocks * level.block * level.cost):
                self._run(level, blocks)
            if level.sample.nonfinite:
                return


def _rung(recipe: Recipe, steps: float) -> int:
    """The first rung with at least `steps` steps."""
    return next(rung for rung in range(64) if recipe.steps(rung) >= steps)
