"""How `solve` spends its budget: on finer grids, on a better control or on more paths.

Every decision but the time cap is made from counted work, never from the clock, so a key gives
the same answer on any machine and any number of devices.
"""

import dataclasses
import math
import time
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils

from srcv_jax._reporting.digits import plus_minus
from srcv_jax._solving.level import ENOUGH_HITS, Level, Recipe
from srcv_jax._solving.solution import Solution
from srcv_jax._solving.verdict import Z95, Verdict, judge

_PILOT_PATHS = 8000
_TILT_PATHS = 2**17
# In steps of one coordinate: the work between two looks at the clock, or at Ctrl-C, and the work
# that a second compilation is worth.
_CHUNK = 8e6
_COMPILATION = 3e8
# With no hit in this many paths, more are unlikely to help.
_HOPELESS_PATHS = 2**23
# Paths that are not finite on a grid this fine are not the grid's fault.
_STABLE_STEPS = 256


@dataclasses.dataclass(frozen=True)
class Goal:
    atol: float
    rtol: float
    seconds: float
    paths: float


class Search:
    """A ladder of grids, each twice as fine as the last, of which the top ones are in use."""

    def __init__(self, key: Array, goal: Goal, bar: Any) -> None:
        self.key, self.goal, self.bar = key, goal, bar
        self.started = time.monotonic()
        self.ladder: list[Level] = []
        self.paths = 0
        self.tilted = self.retrained = self.hopeless = False

    def run(self, recipe: Recipe) -> tuple[Solution, str]:
        """The solution, and why it has not converged, if it has not."""
        task, self.order = recipe.task, recipe.plan.scheme.order
        if self.order == math.inf and task.update is not None and task.dates is None:
            self.order = 2  # The steps are exact, but the average over time is a trapezoid rule.
        self.needed = 1 if self.order == math.inf else 3
        self.ladder.append(self._pilot(recipe))
        while not (why := self._stabilise()):
            verdict, error = self._judge()
            tolerance = max(self.goal.atol, self.goal.rtol * abs(verdict.mean))
            if error <= tolerance and self.top.hits >= ENOUGH_HITS:
                break
            self.bar.n = min(tolerance / error if error else 1.0, 1.0) ** 2
            self.bar.set_postfix_str(plus_minus(verdict.mean, error), refresh=False)
            if why := self._obstacle(verdict, tolerance) or self._improve(verdict, tolerance):
                break
        numbers = [math.nan] * 4
        if not any(level.nonfinite for level in self.levels):
            verdict, error = self._judge()
            numbers = [verdict.mean, error, verdict.stderr, verdict.bias]
        work = self.top.recipe.steps, self.paths, time.monotonic() - self.started
        mean, error, stderr, bias = map(float, numbers)
        return Solution(mean, error, stderr, bias, not why, *work), why

    @property
    def levels(self) -> list[Level]:
        return self.ladder[-self.needed :]

    @property
    def top(self) -> Level:
        return self.ladder[-1]

    def _pilot(self, recipe: Recipe) -> Level:
        self.key, key = jax.random.split(self.key)
        level = Level(key, recipe)
        level.run(-(-_PILOT_PATHS // level.block))
        self.paths += level.paths
        self.bar.update(0)
        return level

    def _stabilise(self) -> str:
        """Refines until enough grids are finite: a coarse one may blow up by itself."""
        while (broken := [x for x in self.levels if x.nonfinite]) or len(self.ladder) < self.needed:
            hopeless = broken and (broken[-1].recipe.steps >= _STABLE_STEPS or self._cap())
            if hopeless:
                return (
                    f"{broken[-1].nonfinite:,.0f} of {broken[-1].paths:,} paths were NaN or "
                    "infinite. Guard the square roots and logarithms in the SDE and the payoff."
                )
            self.ladder.append(self._pilot(self.top.recipe.finer()))
        return ""

    def _judge(self) -> tuple[Verdict, float]:
        """The verdict with the plain standard error, and the whole error."""
        means = [level.mean for level in self.levels]
        verdict = judge(means, [level.cautious_stderr for level in self.levels], self.order)
        plain = self.top.stderr / self.top.cautious_stderr if self.top.stderr else 0.0
        verdict = dataclasses.replace(verdict, stderr=verdict.stderr * plain)
        return verdict, math.inf if self.top.unbounded else verdict.error + self.top.rounding

    def _cap(self) -> str:
        overdue = time.monotonic() - self.started > self.goal.seconds
        if self.top.recipe.mesh is not None and jax.process_count() > 1:
            overdue = bool(multihost_utils.broadcast_one_to_all(overdue))
        if overdue:
            return f"it reached max_seconds={self.goal.seconds:g}. Raise that or the tolerance."
        if self.paths + self.top.block > self.goal.paths:
            return f"it reached max_paths={self.goal.paths:,}. Raise that or the tolerance."
        return ""

    def _obstacle(self, verdict: Verdict, tolerance: float) -> str:
        top, cap = self.top, self._cap()
        if top.hits < ENOUGH_HITS and (cap or (self.hopeless and not top.hits)):
            return (
                f"the payoff left its usual value on {top.hits} of {top.paths:,} paths: it is "
                "constant, or the event is too rare to measure with the paths allowed."
            )
        if top.hits >= ENOUGH_HITS and top.rounding > 0.8 * tolerance:
            why = f"rounding may reach {top.rounding:.2g}, and the tolerance is {tolerance:.2g}. "
            if top.recipe.task.x0.dtype == np.float32:
                why += 'For float64, run jax.config.update("jax_enable_x64", True) first.'
            else:
                why += "Raise atol."
            # It is still worth bringing the noise down to the rounding, if that is quick.
            if cap or verdict.error < 4 * top.rounding or self.paths > _HOPELESS_PATHS / 16:
                return why
        if cap and top.unbounded:
            return f"one path outweighs the rest, so the tail is too heavy to bound, and {cap}"
        return cap

    def _improve(self, verdict: Verdict, tolerance: float) -> str:
        """Takes the most useful next action: a finer grid, a better control or more paths."""
        levels, top, finer = self.levels, self.top, self.top.recipe.finer()
        if top.hits < ENOUGH_HITS:
            if not self.tilted:
                self._try_tilt()
            else:
                self._extend([3 * level.paths for level in levels])
            return ""
        room = max(tolerance - top.rounding, top.rounding / 4, 1e-300)
        unstable = levels[0].inefficiency > 1e3 * top.inefficiency and finer.fits_in_memory
        if unstable or verdict.bias - verdict.noise > room / 2:
            if not finer.fits_in_memory:
                return f"the bias is still {verdict.bias:.2g} at {top.recipe.steps} steps."
            self.ladder.append(self._pilot(finer))
            return ""
        # The cheapest paths that bring the noise within what the bias leaves of the tolerance.
        target = 0.95 * (room - min(verdict.bias, room / 2)) / Z95
        costs = np.array([level.cost for level in levels])
        deviations = verdict.weights * [x.cautious_stderr * math.sqrt(x.paths) for x in levels]
        wanted = deviations / np.sqrt(costs) * (deviations @ np.sqrt(costs)) / target**2
        done = np.array([level.paths for level in levels])
        work = np.maximum(wanted - done, 0) @ costs
        # A finer grid often cuts the variance by more than it adds to the cost.
        paying = top.recipe.tilt is None and (
            len(self.ladder) == 1 or top.inefficiency < 0.8 * self.ladder[-2].inefficiency
        )
        retraining = 3 * len(levels) * top.recipe.training_cost
        hard = top.hits < top.paths / 10 or top.gain < 5
        if hard and not self.tilted and work > _COMPILATION / 10:
            self._try_tilt()
        elif not (self.retrained or top.recipe.tilt) and work > 4 * retraining + _COMPILATION:
            self.retrained = True
            better = top.recipe.replan(train_paths=4 * top.recipe.plan.train_paths)
            if better.fits_in_memory:
                self._adopt(self._pilot(better))
        elif paying and finer.plan == top.recipe.plan and work > 4 * finer.training_cost:
            self.ladder.append(self._pilot(finer))
        else:
            # The pilot's variance is rough, so no grid grows more than eightfold at once.
            extra = np.clip(wanted - done, 0, 7 * done)
            self._extend(extra if extra.any() else done / 4)
        return ""

    def _try_tilt(self) -> None:
        """Steers the paths toward a rare event, in rounds that each follow the last one's hits."""
        self.tilted = True
        level = self._pilot(self.top.recipe.tilted(np.zeros(self.top.recipe.task.sde.m), 0.0))
        for _ in range(3):
            while not (self._cap() or level.nonfinite or level.paths >= _HOPELESS_PATHS) and (
                level.paths < _TILT_PATHS or level.hits < 4
            ):
                if not self._run(level, 16):
                    return
            if self._cap() or level.nonfinite or level.hits < 4:
                self.hopeless = not level.hits and level.paths >= _HOPELESS_PATHS
                return
            level = self._pilot(level.recipe.tilted(level.best_shift, level.mean))
        self._adopt(level)

    def _adopt(self, new: Level) -> None:
        """If `new` clearly beats the finest grid, redoes the grids in use in its manner."""
        top = self.top
        beats = new.inefficiency < 0.6 * top.inefficiency or top.hits < ENOUGH_HITS <= new.hits
        if beats and not new.nonfinite:
            coarser = [
                dataclasses.replace(new.recipe, refine=x.recipe.refine) for x in self.levels[:-1]
            ]
            self.ladder = [*map(self._pilot, coarser), new]

    def _run(self, level: Level, blocks: float) -> int:
        """Runs as many of `blocks` as the cap on paths allows, and says how many."""
        if allowed := int(min(blocks, (self.goal.paths - self.paths) / level.block)):
            level.run(allowed)
            self.paths += allowed * level.block
            self.bar.update(0)
        return allowed

    def _extend(self, paths: Any) -> None:
        """Adds paths to the grids in use, in turns, so that a cap finds them in proportion."""
        left = np.ceil(np.divide(paths, self.top.block))
        per_block = self.top.block * self.top.recipe.task.size
        while left.any():
            mesh = self.top.recipe.mesh
            work = left @ [level.cost for level in self.levels] * per_block
            share = min(_CHUNK * (1 if mesh is None else mesh.size) / work, 1.0)
            for i, level in enumerate(self.levels):
                if self._cap():
                    return
                left[i] -= self._run(level, math.ceil(left[i] * share))
