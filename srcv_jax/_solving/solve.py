"""`solve`: a value to a stated tolerance, with an error that includes the time-step bias."""

import dataclasses
import math
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from srcv_jax._engine.debugging import print_some_paths
from srcv_jax._problem.definition import Problem
from srcv_jax._problem.grid import Landmarks
from srcv_jax._problem.lowering import lower
from srcv_jax._problem.timeline import survey
from srcv_jax._reporting import checks
from srcv_jax._reporting.digits import plus_minus
from srcv_jax._reporting.progress import progress_bar
from srcv_jax._running import devices
from srcv_jax._solving.budget import Budget, Tolerance
from srcv_jax._solving.first_estimator import first_estimator
from srcv_jax._solving.hierarchy import Hierarchy
from srcv_jax._solving.report import Actions, Report
from srcv_jax._solving.search import Search
from srcv_jax._solving.solution import Solution
from srcv_jax._tracing.jaxprs import is_tracing
from srcv_jax._tracing.meshes import under_any_mesh
from srcv_jax.methods import Method
from srcv_jax.schemes import Scheme
from srcv_jax.schemes._scheme import Step


@under_any_mesh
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

    It makes its choices in Python, so it cannot be jitted or differentiated; `estimate` can.

    Args:
        key: a random key.
        problem: what to compute. A vector of strikes shares its paths, and the caps.
        atol: the absolute tolerance.
        rtol: the relative tolerance. With neither, it is 1e-3.
        max_seconds: a cap on wall time, with compilation; None for no cap. A call may overrun it
            by one compilation or by a quarter, and always has a second for a first estimate.
        max_paths: a cap on testing paths, after a first pilot. At either cap the result is the
            best estimate so far, with `converged=False` and an honest `error`, and a warning
            names the cap.
        method: the method to use, unless a cap comes first, which a warning then says. By default
            it starts with Sobol points alone, and brings in a control where that pays.
        scheme: overrides the default step. It must be smoothed or Gaussian, and its noise is
            Gaussian throughout except under a control that you pass as `method`.
        mesh: devices to share the paths among.
        progress: whether a long run shows a progress bar.
    """
    if is_tracing():
        raise TypeError("solve cannot run under jit, vmap or grad; use estimate there.")
    key, mesh = checks.random_key(key), devices.flatten(mesh)
    checks.instance("problem", problem, Problem, "an srcv_jax.Problem")
    tolerance = Tolerance.checked(atol, 1e-3 if atol is None and rtol is None else rtol)
    caps = (
        math.inf if max_seconds is None else checks.positive("max_seconds", max_seconds),
        math.inf if max_paths is None else checks.count("max_paths", max_paths),
    )
    with progress_bar("solve", 1.0, progress) as bar:
        budget = Budget(*caps, shared=mesh is not None)
        task = lower(problem)
        print_some_paths(key, problem, task)
        marks = Landmarks.of(task, survey(task))
        first, control = first_estimator(problem, task, marks, method, scheme, mesh)
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        grids = Hierarchy(rng, first, budget, lambda: bar.update(0))
        required = method is not None and control is not None
        search = Search(grids, tolerance, budget)
        found = _finish(search, search.run(control, required), bar)
    has_many = bool(task.outputs.ndim)
    for output, (solution, why, *_) in zip(np.ravel(task.outputs), found, strict=True):
        if why:
            value = plus_minus(solution.mean, solution.error)
            value += f" for the {task.output_name} {output:g}" * has_many
            warnings.warn(f"solve stopped at {value}: {why}", RuntimeWarning, stacklevel=3)
    rows = [dataclasses.astuple(report.solution) for report in found]
    return Solution(*(map(np.array, zip(*rows, strict=True)) if has_many else rows[0]))


@np.errstate(all="ignore")  # Paths that overflow are counted, and reported in words.
def _finish(search: Search, actions: Actions, bar: Any) -> list[Report]:
    """Takes all the actions, and moves the progress bar after each."""
    while True:
        try:
            next(actions)
        except StopIteration as end:
            return end.value
        mean, error = search.latest
        bar.n = min(search.tolerance(mean) / error, 1.0) ** 2
        bar.set_postfix_str(plus_minus(mean, error), refresh=False)
