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
from srcv_jax._engine.plan import Plan, make_plan, weak_order
from srcv_jax._paths import devices
from srcv_jax._problem.definition import Problem
from srcv_jax._problem.grid import Landmarks
from srcv_jax._problem.task import lower
from srcv_jax._problem.timeline import survey
from srcv_jax._reporting import checks
from srcv_jax._reporting.digits import plus_minus
from srcv_jax._reporting.progress import progress_bar
from srcv_jax._solving.budget import Budget
from srcv_jax._solving.ladder import Ladder
from srcv_jax._solving.mixture import Mixture
from srcv_jax._solving.recipe import Recipe
from srcv_jax._solving.search import COARSEST_STEPS, Search
from srcv_jax._solving.solution import Solution
from srcv_jax._tracing.jaxprs import is_tracing
from srcv_jax.methods import Method
from srcv_jax.methods._method import Smc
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
        problem: what to compute. A vector of strikes shares its paths, and the caps.
        atol: the absolute tolerance.
        rtol: the relative tolerance. With neither, it is 1e-3.
        max_seconds: a cap on wall time, with compilation; None for no cap.
        max_paths: a cap on testing paths. A first pilot runs whatever the caps. At either cap the
            result has `converged=False` and an honest `error`, and a warning says why.
        method: the method to use throughout. By default it starts with Sobol points alone, and
            brings in a control where that pays.
        scheme: overrides the default. It must be smoothed or Gaussian.
        mesh: devices to share the paths among.
        progress: whether a long run shows a progress bar.
    """
    if is_tracing():
        raise TypeError("solve cannot run under jit, vmap or grad; use estimate there.")
    key, mesh = checks.random_key(key), devices.flatten(mesh)
    checks.instance("problem", problem, Problem, "an srcv_jax.Problem")
    tolerances = _tolerances(atol, rtol)
    caps = (
        math.inf if max_seconds is None else checks.positive("max_seconds", max_seconds),
        math.inf if max_paths is None else checks.count("max_paths", max_paths),
    )
    with progress_bar("solve", 1.0, progress) as bar:
        budget = Budget(*caps, shared=mesh is not None)
        scouting, control = _recipes(problem, method, scheme, mesh)
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        ladder = Ladder(rng, scouting, budget, lambda: bar.update(0))
        required = method is not None and control is not None
        found = Search(ladder, *tolerances, budget, bar).run(control, required)
    for solution, why in found:
        if why:
            value = plus_minus(solution.mean, solution.error)
            warnings.warn(f"solve stopped at {value}: {why}", RuntimeWarning, stacklevel=2)
    rows = [dataclasses.astuple(solution) for solution, _ in found]
    return Solution(*(map(np.array, zip(*rows, strict=True)) if problem.payoff.many else rows[0]))


def _tolerances(atol: Any, rtol: Any) -> tuple[float, float]:
    if atol is None and rtol is None:
        return 0.0, 1e-3
    atol = 0.0 if atol is None else float(checks.numbers("atol", atol))
    rtol = 0.0 if rtol is None else float(checks.numbers("rtol", rtol))
    message = f"atol and rtol must not be negative, and one must be positive; got {atol}, {rtol}."
    checks.require(min(atol, rtol) >= 0 and max(atol, rtol) > 0, message)
    return atol, rtol


def _recipes(
    problem: Problem, method: Any, scheme: Any, mesh: Mesh | None
) -> tuple[Recipe, Plan | None]:
    """The recipe of the scouts, and the plan of a control unless `method` has none."""
    task = lower(problem)
    marks = Landmarks.of(task, survey(task))
    plan = make_plan(problem, marks, task, method, scheme)
    if not plan.scheme.has_density:
        raise ValueError(
            "scheme puts the paths on a lattice, where the bias oscillates and cannot be "
            "estimated. Pass schemes.smoothed(scheme)."
        )
    gaussian = schemes.gaussian(plan.scheme)
    if method is None:
        # Sobol points do far more for Gaussian noise.
        plan = dataclasses.replace(plan, scheme=gaussian)
    uncontrolled = isinstance(method, Smc)
    bare = method if uncontrolled else methods.sobol()
    plain = Plan(bare, dataclasses.replace(gaussian, smoothed=False), 1, 1)
    base, detail = marks.spans(), float(marks.timeline.resolution)
    if detail > 2 * COARSEST_STEPS or len(marks.timeline.cells):
        # The coarsest grid sees every bump and cycle, and each span gets its share of the steps.
        base = max(base, min(math.ceil(detail), _MAX_FIRST_STEPS))
    # An exact step may leave too few steps for all the periods.
    exact = weak_order(gaussian, task) == math.inf
    times = np.asarray(marks.grid(base * (1 if exact else _PERIODS)).times, float)
    edges = times[np.unique(np.linspace(0, len(times) - 1, _PERIODS + 1).round().astype(int))]
    mixture, centres = Mixture.scouting(task, edges), np.zeros(task.strike.size)
    scouting = Recipe(task, marks, base, plain, mesh, mixture, centres)
    return scouting, None if uncontrolled else plan
