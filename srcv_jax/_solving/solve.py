"""`solve`: a value to a stated tolerance, with an error that includes the time-step bias."""

import dataclasses
import math
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from srcv_jax import methods, schemes
from srcv_jax._engine.plan import Plan, make_plan
from srcv_jax._paths import devices
from srcv_jax._paths.steering import Periods, Steering
from srcv_jax._problem.definition import Problem, single_strikes
from srcv_jax._problem.grid import Landmarks
from srcv_jax._problem.task import lower
from srcv_jax._problem.timeline import survey
from srcv_jax._reporting import checks
from srcv_jax._reporting.digits import plus_minus
from srcv_jax._reporting.progress import progress_bar
from srcv_jax._solving.budget import Budget
from srcv_jax._solving.ladder import Ladder
from srcv_jax._solving.level import Recipe
from srcv_jax._solving.search import COARSEST_STEPS, Search
from srcv_jax._solving.solution import Solution
from srcv_jax._solving.tails import scouting
from srcv_jax._tracing.jaxprs import is_traced
from srcv_jax.methods import Method
from srcv_jax.schemes import Scheme
from srcv_jax.schemes._scheme import Step

# Steering may give a path another drift in each of this many periods.
_PERIODS = 4
# The first grids run whatever the caps, so detail beyond this waits for the later ones.
_MAX_FIRST_STEPS = 1024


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
        method: the control to use from the start. By default one is brought in where it pays.
        scheme: overrides the default. It must be smoothed or Gaussian.
        mesh: devices to share the paths among.
        progress: whether a long run shows a progress bar.
    """
    if is_traced((key, problem, jax.numpy.zeros(()))):
        raise TypeError("solve cannot run under jit, vmap or grad; use estimate there.")
    key, mesh = checks.random_key(key), devices.flatten(mesh)
    checks.instance("problem", problem, Problem, "an srcv_jax.Problem")
    tolerances = _tolerances(atol, rtol)
    caps = (
        math.inf if max_seconds is None else checks.positive("max_seconds", max_seconds),
        math.inf if max_paths is None else checks.count("max_paths", max_paths),
    )
    many = problem.payoff.many
    solutions = []
    for one in single_strikes(problem):
        with progress_bar("solve", 1.0, progress) as bar:
            budget = Budget(*caps, shared=mesh is not None)
            plain, control = _recipes(one, method, scheme, mesh)
            ladder = Ladder(key, plain, _scouting(plain), budget, lambda: bar.update(0))
            search = Search(ladder, *tolerances, budget, bar)
            solution, why = search.run(control, required=method is not None)
        if why:
            found = plus_minus(solution.mean, solution.error)
            warnings.warn(f"solve stopped at {found}: {why}", RuntimeWarning, stacklevel=2)
        solutions.append(dataclasses.astuple(solution))
    return Solution(*(map(np.array, zip(*solutions, strict=True)) if many else solutions[0]))


def _tolerances(atol: Any, rtol: Any) -> tuple[float, float]:
    if atol is None and rtol is None:
        return 0.0, 1e-3
    atol = 0.0 if atol is None else float(checks.numbers("atol", atol))
    rtol = 0.0 if rtol is None else float(checks.numbers("rtol", rtol))
    message = f"atol and rtol must not be negative, and one must be positive; got {atol}, {rtol}."
    checks.require(min(atol, rtol) >= 0 and max(atol, rtol) > 0, message)
    return atol, rtol


def _recipes(problem: Problem, method: Any, scheme: Any, mesh: Mesh | None) -> tuple[Recipe, Plan]:
    """The recipe of plain paths, and the plan of the control."""
    task = lower(problem)
    marks = Landmarks.of(task, survey(task))
    plan = make_plan(problem, marks, task, method, scheme)
    if not plan.scheme.has_density:
        raise ValueError(
            "scheme puts the paths on a lattice, where the bias oscillates and cannot be "
            "estimated. Pass schemes.smoothed(scheme)."
        )
    gaussian = dataclasses.replace(schemes.gaussian(plan.scheme), smoothed=False)
    plain = dataclasses.replace(plan, method=methods.smc(), scheme=gaussian, train_paths=1)
    base, detail = marks.spans(), float(marks.timeline.resolution)
    if detail > 2 * COARSEST_STEPS or len(marks.timeline.cells):
        # The coarsest grid sees every bump and cycle, and each span gets its share of the steps.
        base = max(base, min(math.ceil(detail), _MAX_FIRST_STEPS))
    return Recipe(task, marks, base, plain, mesh), plan


def _scouting(plain: Recipe) -> Steering:
    # An exact step may leave too few steps for all the periods.
    steps = plain.base * (1 if plain.order == math.inf else _PERIODS)
    return scouting(plain.task, Periods.of(plain.marks.grid(steps), min(_PERIODS, steps)).lengths)
