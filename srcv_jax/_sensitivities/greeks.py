"""`greeks`: every first derivative of a price, and gamma, with error bounds.

`numbers` names what can be differentiated. `autodiff` takes the derivatives that it can, all in one
pass, and `bumping` solves for a finite difference by each of the other entries.
"""

import dataclasses
import functools
import itertools
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from types import EllipsisType
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from srcv_jax._engine.debugging import print_some_paths
from srcv_jax._engine.plan import Plan, check_steps, default_steps, fewest_steps
from srcv_jax._noise.sobol import SCRAMBLES
from srcv_jax._problem.definition import Problem
from srcv_jax._problem.packing import Packing
from srcv_jax._reporting import checks
from srcv_jax._reporting.progress import progress_bar
from srcv_jax._running import devices
from srcv_jax._sensitivities.autodiff.differentiator import Differentiator, Found
from srcv_jax._sensitivities.autodiff.gamma import GAMMA
from srcv_jax._sensitivities.bumping import LARGE_ARRAY, MIXED_LINES, Bumper, Run
from srcv_jax._sensitivities.goals import FixedBudget, Goal, WithinTolerance
from srcv_jax._sensitivities.numbers import Numbers
from srcv_jax._sensitivities.results import Greeks, Sensitivity
from srcv_jax._solving.budget import Budget, Tolerance
from srcv_jax._solving.estimator import Estimator
from srcv_jax._solving.first_estimator import first_estimator
from srcv_jax._solving.hierarchy import PILOT_PATHS
from srcv_jax._solving.steps import exactly_stepped
from srcv_jax._tracing.jaxprs import is_tracing
from srcv_jax._tracing.meshes import under_any_mesh
from srcv_jax.methods import Method
from srcv_jax.schemes import Scheme
from srcv_jax.schemes._scheme import Step

# With a tolerance, the cap is by default that of `solve`.
_DEFAULT_SECONDS = 60.0


@under_any_mesh
def greeks(
    key: Array,
    problem: Problem,
    *,
    wrt: str | Sequence[str] | None = None,
    gamma: bool = False,
    atol: float | None = None,
    rtol: float | None = None,
    max_seconds: float | EllipsisType | None = ...,
    method: Method | None = None,
    scheme: Scheme | Step | None = None,
    steps: int | None = None,
    train_paths: float | None = None,
    paths: float | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Greeks:
    """Returns the price and its derivative by each number in `problem`, under that number's name.

    The names are "x0", "maturity", "discount", "corr" and those in the `args` of the SDE and the
    payoff, such as "vol" and "strike". The derivatives come from one pass of autodiff, which is
    checked, so their cost hardly grows with their number. Finite differences take over where that
    fails, so the payoff and the coefficients may be any code. A derivative that does not exist is
    NaN, with a warning.

    Args:
        key: a random key.
        problem: what to differentiate.
        wrt: the names to differentiate by; by default all of them.
        gamma: whether to add the second derivatives by `x0`.
        atol: it runs until each entry's `error` is within max(atol, rtol · size). With neither
            tolerance, it runs at a fixed budget.
        rtol: the size is that of the largest entry of the same name and output, so a table's tiny
            entries do not hold it up.
        max_seconds: a cap on wall time: by default 60 with a tolerance, and otherwise None, for no
            cap. It is kept as in `solve`. An entry that it leaves no time to start is NaN.
        method: by default Sobol points. Any other is used as in `solve`.
        steps: at a fixed budget, as in `estimate`. With a tolerance, the fewest of the finest grid.
        paths: by default 2¹⁷, or 2¹⁹ if the result is noisy. With a tolerance, the fewest.
        scheme: as in `solve`.
        train_paths: as in `estimate`.
        mesh: devices to share the paths among.
        progress: whether a long run shows a progress bar.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> digital = sj.Problem(sj.models.gbm(0.0, 0.2), lambda x: x[0] > 110, 100.0, 1.0)
        >>> round(float(sj.greeks(jax.random.key(0), digital, rtol=1e-3)["x0"].value[0]), 4)
        0.0169
    """
    if is_tracing():
        raise TypeError("greeks cannot run under jit, vmap or grad; differentiate estimate there.")
    key, mesh = checks.random_key(key), devices.flatten(mesh)
    checks.instance("problem", problem, Problem, "an srcv_jax.Problem")
    tolerance = None if atol is None and rtol is None else Tolerance.checked(atol, rtol)
    if max_seconds is ...:
        max_seconds = None if tolerance is None else _DEFAULT_SECONDS
    cap = math.inf if max_seconds is None else checks.positive("max_seconds", max_seconds)
    budget = Budget(cap, math.inf, shared=mesh is not None)
    count = None if paths is None else checks.count("paths", paths, PILOT_PATHS)
    steps = None if steps is None else checks.count("steps", steps)

    numbers = Numbers(problem)
    names = _names(wrt, numbers)
    if gamma and "x0" not in numbers.values:
        raise ValueError("gamma is the second derivative by x0, which cannot move in this model.")
    print_some_paths(key, problem, numbers.task)
    if exact := exactly_stepped(problem, numbers.task, method, scheme):
        problem, numbers = exact, Numbers(exact)
    if steps is not None and tolerance is None:
        check_steps(numbers.task, steps)
        numbers.marks = numbers.marks.within(steps)
    settings = numbers.task, numbers.marks, method, scheme, mesh, train_paths
    plain, control = first_estimator(problem, *settings)
    control = None if method is None else control
    if gamma and numbers.task.d > 1:
        plain = dataclasses.replace(plain, most_lines=MIXED_LINES)
    goal: Goal
    if tolerance is None:
        goal, least = FixedBudget(budget, control, count), 0
        plain = dataclasses.replace(plain, base=steps or _default_steps(plain, control))
    else:
        goal, least = (
            WithinTolerance(budget, control, count, tolerance),
            plain.refinement(steps or 0),
        )

    with progress_bar("greeks", 1.0, progress) as bar, np.errstate(all="ignore"):
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        bumper = Bumper(rng, numbers, plain, goal, least, bar)
        first, second = _derivatives(key, bumper, names, gamma)
        bumper.finish()
        shapes = [(), *map(numbers.shape, first), (numbers.task.d,) * 2]
        labelled = [("the price", {(): bumper.price}), *first.items(), ("gamma", second)]
        price, *slopes, curvature = (
            _gathered(numbers.task.packing, shape, runs)
            for shape, (_, runs) in zip(shapes, labelled, strict=True)
        )
    converged = _warn(labelled)
    return Greeks(
        price, curvature if gamma else None, dict(zip(first, slopes, strict=True)), converged
    )


def _names(wrt: Any, numbers: Numbers) -> list[str]:
    """Returns the names that `wrt` asks for, each once."""
    if wrt is None:
        return list(numbers.values)
    names = [wrt] if isinstance(wrt, str) else wrt
    names = list(names) if isinstance(names, Iterable) else [names]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f'wrt must be a list of names, such as ["x0"]; got {checks.shown(wrt)}.')
    if unknown := [name for name in names if name not in numbers.values]:
        raise ValueError(
            f"wrt names {unknown[0]!r}, which is not in this problem. It has "
            f"{', '.join(numbers.values)}."
        )
    return list(dict.fromkeys(names))


def _default_steps(estimator: Estimator, control: Plan | None) -> int:
    exact = estimator.order == math.inf and control is None
    return (fewest_steps if exact else default_steps)(estimator.marks, estimator.events)


def _derivatives(
    key: Array, bumper: Bumper, names: list[str], gamma: bool
) -> tuple[dict[str, dict[Any, Run]], dict[Any, Run]]:
    """Starts the work on each first derivative and on gamma.

    It returns the run of each of their entries, in dicts that are filled in by the time that the
    `bumper` has finished. Autodiff takes what it can, and finite differences take the rest.
    """
    numbers, second = bumper.numbers, dict[Any, Run]()
    first: dict[str, dict[Any, Run]] = {name: {} for name in names}
    autodiff = Differentiator.checked(key, bumper, list(dict.fromkeys(names + ["x0"] * gamma)))
    served = [name for name in names if autodiff and name in autodiff.names]

    def fill(wanted: list[str], found: Found) -> None:
        # Large arrays start last, so that a cap does not find delta waiting behind them.
        for name in sorted(wanted, key=lambda name: numbers.values[name].size > LARGE_ARRAY):
            goal = bumper.goal.for_one_name()
            for i, entries in enumerate(numbers.entries(name)):
                if name in found:
                    run = Run(reports=found[name][i])
                else:
                    run = bumper.derivative(1, numbers.axis(name, entries), goal)
                first[name].update(dict.fromkeys(entries, run))

    def fill_gamma(found: Found) -> None:
        runs = (Run(reports=each) for each in found.get(GAMMA, ()))
        second.update(zip(np.ndindex((numbers.task.d,) * 2), runs, strict=False))
        second.update({} if found else _gamma(bumper))

    if autodiff and served:
        bumper.follow(autodiff.gradient(served), functools.partial(fill, served))
    if gamma and autodiff and "x0" in autodiff.names:
        bumper.follow(autodiff.gamma(), fill_gamma)
    elif gamma:
        fill_gamma({})
    fill([name for name in names if name not in served], {})
    return first, second


def _gamma(bumper: Bumper) -> dict[Any, Run]:
    axes = [{"x0": axis} for axis in np.eye(bumper.numbers.task.d)]
    goal = bumper.goal.for_one_name()
    runs = {(i, i): bumper.derivative(2, axis, goal) for i, axis in enumerate(axes)}
    for i, k in itertools.combinations(range(len(axes)), 2):
        runs[i, k] = runs[k, i] = bumper.mixed(runs[i, i], runs[k, k], goal)
    return runs


def _gathered(outputs: Packing, shape: tuple[int, ...], runs: Mapping[Any, Run]) -> Sensitivity:
    """Gathers the runs into the outputs' structure, with the axes of `shape` last.

    Entries without a run are zero.
    """
    count = outputs.size
    replicates, bounds = np.zeros((SCRAMBLES, count, *shape)), np.zeros((2, count, *shape))
    reason = ""
    for index, run in runs.items():
        for output, found in enumerate(run.reports):
            where: Any = slice(None), output, *index
            replicates[where] = found.scrambles
            bounds[where] = found.solution.error, found.rounding
            reason = reason or found.why * math.isnan(found.solution.mean)
    return Sensitivity._of(replicates, reason, bounds[0], bounds[1], outputs)


def _warn(results: list[tuple[str, Any]]) -> bool:
    """Warns of the first reason that each result has, and returns whether all have converged."""
    names: dict[tuple[str, str], list[str]] = {}
    for name, runs in results:
        reasons: dict[str, str] = {}
        for solution, why, *_ in (report for run in runs.values() for report in run.reports):
            if math.isnan(solution.mean):
                reasons.setdefault("gives NaN", why)
            elif not solution.converged:
                reasons.setdefault("has not converged", why)
            elif why:
                reasons.setdefault("has changed its method", why)
        for reason in reasons.items():
            names.setdefault(reason, []).append(name)
    for (what, why), listed in names.items():
        warnings.warn(f"greeks {what} for {', '.join(listed)}: {why}", RuntimeWarning, stacklevel=4)
    return all(
        x.solution.converged for _, runs in results for run in runs.values() for x in run.reports
    )
