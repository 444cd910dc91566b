"""Uses reverse mode in place of a bump for each entry, where a problem has large arrays.

Derivatives along each path are exact only if all the problem's functions are continuous, so it is
used only where their code shows that. Code can still hide a derivative, by `stop_gradient` or a
custom rule, so each array is also checked by a bump, and so are its entries whose derivative is
zero.
"""

import dataclasses
import math
from collections.abc import Generator
from typing import Any

import jax
import numpy as np
from jax import Array

from srcv_jax._engine import phases
from srcv_jax._engine.control import Control
from srcv_jax._engine.estimate import DEFAULT_PATHS
from srcv_jax._engine.plan import Plan, make_chain
from srcv_jax._noise.sobol import SCRAMBLES
from srcv_jax._paths.chain import Chain
from srcv_jax._problem.grid import Landmarks
from srcv_jax._problem.lowering import lower
from srcv_jax._sensitivities.bumping import Bumper, Run
from srcv_jax._sensitivities.goals import FixedBudget, Goal
from srcv_jax._sensitivities.numbers import Move, Numbers
from srcv_jax._solving.budget import CapError
from srcv_jax._solving.extrapolation import extrapolate
from srcv_jax._solving.hierarchy import PILOT_PATHS
from srcv_jax._solving.report import Report
from srcv_jax._solving.sample import FEW_SCRAMBLES
from srcv_jax._solving.solution import Solution
from srcv_jax._tracing import roughness
from srcv_jax._tracing.capture import capture
from srcv_jax._tracing.compiling import compiled
from srcv_jax._tracing.program import Function

# An array is large if it has more entries than this.
_LARGE = 32
# Reverse mode is worth its compilation if the large arrays have more entries than this together.
_WORTHWHILE = 128
# A call cannot be interrupted, so its paths take at most this many steps in all,
_CALL_STEPS = 2**22
# unless that leaves it fewer paths than this.
_LEAST_BATCH = 256
# The rounding of each entry is taken to be this many roundings of a typical one.
_ROUNDINGS = 16
# What JAX raises where it has no rule, of which `NotDifferentiableError` is one.
_REFUSALS = (TypeError, ValueError, NotImplementedError)


def large_arrays(numbers: Numbers, names: list[str]) -> list[str]:
    return [name for name in names if math.prod(numbers.shape(name)) > _LARGE]


def by_autodiff(
    key: Array, bumper: Bumper, large: list[str]
) -> dict[tuple[str, tuple[int, ...]], Run]:
    """Returns the runs that it can stand in for, under each number's name and entry."""
    numbers, task = bumper.numbers, bumper.numbers.task
    names = [name for name in large if not numbers.moves_time(name)]
    entries = [(name, each) for name in names for each in numbers.entries(name)]
    if len(entries) <= _WORTHWHILE or bumper.estimator.has_control or bumper.obstacle:
        return {}
    if bumper.goal.budget.is_spent:
        return {}
    dated = task.final, task.init, task.update, *task.dated_functions
    payoff_jumps = any(roughness.has_jumps(function) for function in dated if function)
    # A built-in model's coefficients are continuous, and compare only to guard a root.
    first = 2 if numbers.problem.sde._model.is_continuous else 0
    readers = (pair for name in names for pair in numbers.readers(name)[first:])
    if payoff_jumps or any(roughness.may_jump(*pair) for pair in readers):
        return {}
    gradients = _Gradients(key, bumper, entries)
    try:
        gradients.add_a_round()
    except (*_REFUSALS, CapError):
        return {}
    if not gradients.agrees_with_bumps():
        return {}
    runs = {(name, each[0]): Run() for name, each in entries}
    bumper.include(Run(actions=gradients.pursue(list(runs.values()))))
    return runs


class _Gradients:
    """Averages gradients over independent batches of paths, on each of the price's grids."""

    def __init__(self, key: Array, bumper: Bumper, entries: list[tuple[str, Any]]) -> None:
        self._key, self._bumper, self._entries, self._rounds = key, bumper, entries, 0
        self._goals = {name: bumper.goal.for_one_name() for name, _ in entries}
        self._values = {name: bumper.numbers.values[name] for name, _ in entries}
        self._steps = [bumper.estimator.steps(refinement) for refinement in bumper.refinements]
        paths = -(-(bumper.goal.paths or DEFAULT_PATHS) // SCRAMBLES)
        affordable = 2 ** (max(_CALL_STEPS // max(self._steps), _LEAST_BATCH).bit_length() - 1)
        self._batch = min(paths, affordable)
        # A replicate of those paths takes this many rounds.
        self._least_rounds = -(-paths // self._batch)
        self._grids: list[tuple[Function, Control]] = []
        self._sums: Any = 0.0  # (grids, replicates, outputs, entries)

    def add_a_round(self) -> None:
        self._grids = self._grids or list(map(self._prepare, self._steps))
        keys = jax.random.split(jax.random.fold_in(self._key, self._rounds), (3, SCRAMBLES))
        rows = zip(self._grids, keys, strict=False)
        self._sums += np.array([[self._run(key, *grid) for key in row] for grid, row in rows])
        self._rounds += 1

    def agrees_with_bumps(self) -> bool:
        """Compares with bumps along the signs of one replicate, using the other replicates."""
        if not np.isfinite(self._sums).all():
            return False
        signs = np.where(self._sums[-1, 0].sum(axis=0) < 0, -1.0, 1.0)
        is_zero = ~self._sums.any(axis=(0, 1, 2))
        # Unequal, so that hidden derivatives of opposite signs do not cancel.
        signs = np.where(is_zero, 0.5 + np.arange(len(signs)) * math.e % 1, signs)
        owners = np.array([name for name, _ in self._entries])
        groups = [(owners == name) & each for name in self._values for each in (is_zero, ~is_zero)]
        return all(self._agrees_along(signs * group) for group in groups if group.any())

    def _agrees_along(self, signs: np.ndarray) -> bool:
        bumper, move = self._bumper, dict[str, Any]()
        for sign, (name, entries) in zip(signs, self._entries, strict=True):
            if sign:
                move[name] = move.get(name, 0) + sign * bumper.numbers.axis(name, entries)[name]
        along = self._sums[:, 1:] @ signs
        for output, bump in enumerate(bumper.alone(move)):
            own = self._report(along[..., output], 0.0).solution
            if (
                not abs(own.mean - bump.solution.mean)
                <= 2 * (own.error + bump.solution.error)
                < math.inf
            ):
                return False
        return True

    def pursue(self, runs: list[Run]) -> Generator[None, None, list[Report]]:
        budget, why = self._bumper.goal.budget, ""
        # A gradient is taken to cost what the seven prices of a finite difference do.
        work = (
            SCRAMBLES
            * self._batch
            * sum(map(self._bumper.estimator.path_work, self._bumper.refinements))
        )
        while True:
            eps = float(np.finfo(self._bumper.numbers.task.x0.dtype).eps)
            slopes = self._sums.T / self._rounds
            rounding = _ROUNDINGS * eps * np.abs(slopes).mean()
            for run, entry, (name, _) in zip(runs, slopes, self._entries, strict=True):
                run.reports = [self._report(each.T, rounding) for each in entry]
                for output, found in enumerate(run.reports):
                    self._goals[name].note(found.solution.mean, found.solution.error, output)
            for run, (name, _) in zip(runs, self._entries, strict=True):
                goal = self._goals[name]
                run.reports = [_judged(x, goal, k, why) for k, x in enumerate(run.reports)]
            converged = all(x.solution.converged for run in runs for x in run.reports)
            if why or (converged and self._rounds >= self._least_rounds):
                return runs[0].reports
            for _ in range(self._rounds):
                if why := budget.obstacle(0, work):
                    break
                try:
                    with budget.timing(lambda: work):
                        self.add_a_round()
                except CapError as stop:
                    why = str(stop)
                    break
                yield

    def _report(self, grids: np.ndarray, rounding: float) -> Report:
        """Reports on one entry, from its replicates on each grid."""
        goal, means = self._bumper.goal, grids.mean(axis=1)
        stderrs = FEW_SCRAMBLES * grids.std(axis=1, ddof=1) / math.sqrt(grids.shape[1])
        found = extrapolate(
            self._steps, means, np.maximum(stderrs, rounding), self._bumper.estimator.order
        )
        replicates = np.dot(found.weights, grids)
        replicates += found.mean - replicates.mean()
        if isinstance(goal, FixedBudget):
            replicates = grids[self._bumper.refinements.index(0)]
        mean = replicates.mean()
        error = found.error + abs(mean - found.mean) + rounding
        solution = Solution(mean, error, found.stderr, found.bias, False, 0, 0, 0.0)
        return Report(solution, "", replicates, rounding)

    def _prepare(self, steps: int) -> tuple[Function, Control]:
        numbers, estimator = self._bumper.numbers, self._bumper.estimator
        plan: Plan = self._bumper.goal.control or dataclasses.replace(
            estimator.plan, train_paths=PILOT_PATHS
        )
        plan = dataclasses.replace(plan, steps=steps)

        def chain_at(values: Move) -> Chain:
            task = lower(numbers.rebuild(values))
            grid = Landmarks.of(task, numbers.marks.timeline).grid(steps)
            return make_chain(task, grid, plan).without_kernels()

        self._bumper.goal.budget.check()
        control = phases.train(self._key, chain_at({}), plan, estimator.mesh)
        return capture(chain_at, self._values), control

    def _run(self, key: Array, chain_at: Function, control: Control) -> np.ndarray:
        """Returns one batch's gradient, of shape (outputs, entries)."""
        settings = self._batch, self._bumper.estimator.mesh
        self._bumper.goal.budget.check()
        slopes = jax.device_get(_slopes(self._values, key, chain_at, control, *settings))
        self._bumper.tick()
        return np.transpose(
            [sum(slopes[name][:, *i] for i in each) for name, each in self._entries]
        ).astype(float)


def _judged(report: Report, goal: Goal, output: int, why: str) -> Report:
    """Returns the report, marked as converged if it is, and otherwise with the reason `why`."""
    converged = bool(report.solution.error <= goal.tolerance(report.solution.mean, output))
    solution = dataclasses.replace(report.solution, converged=converged)
    return report._replace(solution=solution, why="" if converged else why)


@compiled("paths", "mesh")
def _slopes(
    values: Move, key: Array, chain_at: Function, control: Control, paths: int, mesh: Any
) -> Move:
    def prices(values: Move) -> Array:
        return phases.average(key, chain_at(values), control, paths, mesh).mean

    return jax.jacrev(prices)(values)
