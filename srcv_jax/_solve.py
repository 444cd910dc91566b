"""`solve`: a value to a stated tolerance, with an error that includes the time-step bias.

Every decision but the time cap is made from counted work, never from the clock, so a key gives
the same answer on any machine and any number of devices.
"""

import dataclasses
import math
import time
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from srcv_jax import _checks, _devices
from srcv_jax._level import ENOUGH_HITS, Level, Recipe
from srcv_jax._plan import make_plan
from srcv_jax._problem import Problem, with_strike
from srcv_jax._progress import progress_bar
from srcv_jax._results import Solution, plus_minus
from srcv_jax._task import intervals, lower
from srcv_jax._verdict import Z95, Verdict, judge
from srcv_jax.methods import Method
from srcv_jax.schemes import Scheme
from srcv_jax.schemes._scheme import Step

_PILOT_PATHS = 8000
# For a rare event, half the training paths get this many times the noise.
_SPREAD = 2.0
# In steps of one coordinate: the work between two looks at the clock, or at Ctrl-C, and the work
# that a second compilation is worth.
_CHUNK = 8e6
_COMPILATION = 3e8
# With no hit in this many paths, more are unlikely to help.
_HOPELESS_PATHS = 2**24
# Paths that are not finite on a grid this fine are not the grid's fault.
_STABLE_STEPS = 256


def solve(
    key: Array,
    problem: Problem,
    *,
    atol: float | None = None,
    rtol: float | None = None,
    max_seconds: float | None = 60.0,
    max_paths: float | None = None,
    method: Method | None = None,
    scheme: Scheme | Step | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Solution:
    """Runs until its 95% error bound is within max(atol, rtol · |mean|).

    It steers from Python, so it cannot be jitted or differentiated; `estimate` can.

    Args:
        key: a random key.
        problem: what to compute. Each of a vector of strikes is solved in turn, under its own caps.
        atol: the absolute tolerance.
        rtol: the relative tolerance. With neither, it is 1e-3.
        max_seconds: a cap on wall time, with compilation; None for no cap.
        max_paths: a cap on testing paths. A first pilot runs whatever the caps. At either cap the
            result has `converged=False` and an honest `error`, and a warning says why.
        method: overrides the default, as in `estimate`.
        scheme: overrides the default. It must be smoothed or Gaussian.
        mesh: devices to share the paths among.
        progress: whether a long run shows a progress bar.
    """
    if _checks.is_traced((key, problem, jax.numpy.zeros(()))):
        raise TypeError("solve cannot run under jit, vmap or grad; use estimate there.")
    key, mesh = _checks.random_key(key), _devices.flatten(mesh)
    _checks.instance("problem", problem, Problem, "an srcv_jax.Problem")
    goal = _Goal(
        *_tolerances(atol, rtol),
        math.inf if max_seconds is None else _checks.positive("max_seconds", max_seconds),
        math.inf if max_paths is None else _checks.count("max_paths", max_paths),
    )
    many = problem.payoff.many
    solutions = []
    for one in (
        [with_strike(problem, k) for k in problem.payoff.args["strike"]] if many else [problem]
    ):
        with progress_bar("solve", 1.0, progress) as bar:
            solution, why = _Search(key, goal, bar).run(_first_recipe(one, method, scheme, mesh))
        if why:
            found = plus_minus(solution.mean, solution.error)
            warnings.warn(f"solve stopped at {found}: {why}", RuntimeWarning, stacklevel=2)
        solutions.append(dataclasses.astuple(solution))
    return Solution(*(map(np.array, zip(*solutions, strict=True)) if many else solutions[0]))


def _tolerances(atol: Any, rtol: Any) -> tuple[float, float]:
    if atol is None and rtol is None:
        return 0.0, 1e-3
    atol = 0.0 if atol is None else float(_checks.numbers("atol", atol))
    rtol = 0.0 if rtol is None else float(_checks.numbers("rtol", rtol))
    message = f"atol and rtol must not be negative, and one must be positive; got {atol}, {rtol}."
    _checks.require(min(atol, rtol) >= 0 and max(atol, rtol) > 0, message)
    return atol, rtol


def _first_recipe(problem: Problem, method: Any, scheme: Any, mesh: Mesh | None) -> Recipe:
    task, least = lower(problem), intervals(problem)
    base = least * -(-8 // least)
    capacity = max(512 // 2 ** (task.size - 1).bit_length(), 64)
    while capacity < 4 * base:
        capacity *= 2
    plan = make_plan(problem, task, method, scheme, capacity)
    if not plan.scheme.has_density:
        raise ValueError(
            "scheme puts the paths on a lattice, where the bias oscillates and cannot be "
            "estimated. Pass schemes.smoothed(scheme)."
        )
    return Recipe(task, plan, mesh, base)


@dataclasses.dataclass(frozen=True)
class _Goal:
    atol: float
    rtol: float
    seconds: float
    paths: float


class _Search:
    """A ladder of grids, each twice as fine as the last, of which the top ones are in use."""

    def __init__(self, key: Array, goal: _Goal, bar: Any) -> None:
        self.key, self.goal, self.bar = key, goal, bar
        self.started = time.monotonic()
        self.ladder: list[Level] = []
        self.paths = 0
        self.retrained = self.widened = False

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
        return verdict, verdict.error + self.top.rounding if self.top.hits else math.inf

    def _cap(self) -> str:
        late = time.monotonic() - self.started > self.goal.seconds
        if self.top.recipe.mesh is not None and jax.process_count() > 1:
            late = bool(multihost_utils.broadcast_one_to_all(late))
        if late:
            return f"it reached max_seconds={self.goal.seconds:g}. Raise that or the tolerance."
        if self.paths + self.top.block > self.goal.paths:
            return f"it reached max_paths={self.goal.paths:,}. Raise that or the tolerance."
        return ""

    def _obstacle(self, verdict: Verdict, tolerance: float) -> str:
        top, cap = self.top, self._cap()
        if top.hits < ENOUGH_HITS and (cap or (not top.hits and top.paths >= _HOPELESS_PATHS)):
            return (
                f"the payoff left its usual value on only {top.hits:.0f} of {top.paths:,} paths, "
                "so the event is too rare to measure with them."
            )
        if top.hits >= ENOUGH_HITS and top.rounding > 0.8 * tolerance:
            why = f"rounding may reach {top.rounding:.2g} of the tolerance of {tolerance:.2g}. "
            if top.recipe.task.x0.dtype == np.float32:
                why += 'For float64, run jax.config.update("jax_enable_x64", True) first.'
            else:
                why += "Raise atol."
            # It is still worth bringing the noise down to the rounding, if that is quick.
            if cap or verdict.error < 4 * top.rounding or self.paths > _HOPELESS_PATHS / 16:
                return why
        return cap

    def _improve(self, verdict: Verdict, tolerance: float) -> str:
        """Takes the most useful next action: a finer grid, a better control or more paths."""
        levels, top, finer = self.levels, self.top, self.top.recipe.finer()
        if top.hits < ENOUGH_HITS:
            if not self.widened:
                self.widened = True
                self._retrain(dataclasses.replace(top.recipe, spread=_SPREAD), always=True)
            else:
                self._extend([3 * level.paths for level in levels])
            return ""
        room = max(tolerance - top.rounding, top.rounding / 4, 1e-300)
        if verdict.bias - verdict.noise > room / 2:
            if not finer.fits_in_memory:
                return f"the bias is still {verdict.bias:.2g} at {top.recipe.steps} steps."
            self.ladder.append(self._pilot(finer))
            return ""
        # The cheapest paths that bring the noise within what the bias leaves of the tolerance.
        target = 0.95 * (room - min(verdict.bias, room / 2)) / Z95
        costs = np.array([level.cost for level in levels])
        spreads = verdict.weights * [x.cautious_stderr * math.sqrt(x.paths) for x in levels]
        wanted = spreads / np.sqrt(costs) * (spreads @ np.sqrt(costs)) / target**2
        done = np.array([level.paths for level in levels])
        work = np.maximum(wanted - done, 0) @ costs
        # A finer grid often cuts the variance by more than it adds to the cost.
        paying = len(self.ladder) == 1 or top.inefficiency < 0.8 * self.ladder[-2].inefficiency
        better = top.recipe.better_trained()
        if top.hits < top.paths / 10 and not self.widened:
            self.widened = True
            self._retrain(dataclasses.replace(top.recipe, spread=_SPREAD), always=False)
        elif paying and finer.plan == top.recipe.plan and work > 4 * finer.training_cost:
            self.ladder.append(self._pilot(finer))
        elif (
            not self.retrained
            and better.fits_in_memory
            and work > 4 * len(levels) * better.training_cost + _COMPILATION
        ):
            self.retrained = True
            self._retrain(better, always=False)
        else:
            # The pilot's variance is rough, so no grid grows more than eightfold at once.
            extra = np.clip(wanted - done, 0, 7 * done)
            self._extend(extra if extra.any() else done / 4)
        return ""

    def _retrain(self, model: Recipe, always: bool) -> None:
        """Trains the grids in use as `model` is; keeps each if it is better, or `always`."""
        for i in range(-len(self.levels), 0):
            old = self.ladder[i]
            if not self._cap():
                new = self._pilot(dataclasses.replace(model, refine=old.recipe.refine))
                self.ladder[i] = new if always or new.inefficiency < old.inefficiency else old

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
                allowed = (self.goal.paths - self.paths) / level.block
                if blocks := int(min(math.ceil(left[i] * share), allowed)):
                    level.run(blocks)
                    left[i] -= blocks
                    self.paths += blocks * level.block
                    self.bar.update(0)
