"""`solve`: a value to a stated tolerance, with an error that includes the time-step bias."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from srcv_jax._engine.debugging import print_some_paths
from srcv_jax._problem.definition import Problem
from srcv_jax._problem.lowering import lower
from srcv_jax._problem.packing import Packing
from srcv_jax._problem.task import Task
from srcv_jax._reporting import checks
from srcv_jax._reporting.digits import plus_minus
from srcv_jax._reporting.progress import progress_bar
from srcv_jax._running import devices
from srcv_jax._solving.budget import Budget, Tolerance
from srcv_jax._solving.portions import portions_of
from srcv_jax._solving.report import Report
from srcv_jax._solving.solution import Solution
from srcv_jax._solving.steps import exactly_stepped
from srcv_jax._solving.turns import Settings, take_turns
from srcv_jax._tracing.jaxprs import is_tracing
from srcv_jax._tracing.meshes import under_any_mesh
from srcv_jax.methods import Method
from srcv_jax.schemes import Scheme
from srcv_jax.schemes._scheme import Step

# However many outputs stop short, there are no more warnings than this.
_MAX_WARNINGS = 10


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
    """Returns the mean discounted payoff, with a 95% error bound within max(atol, rtol · |mean|).

    It makes its choices in Python, so it cannot be jitted or differentiated; `estimate` can.

    Args:
        key: a random key.
        problem: what to compute. Many outputs share their paths and the caps, and the tolerance
            holds for each.
        atol: the absolute tolerance.
        rtol: the relative tolerance. With neither, it is 1e-3.
        max_seconds: a cap on wall time, with compilation; None for no cap. A call may overrun it
            by one compilation or by a quarter, and always has a second for a first estimate.
            In a book, a trade that has not started by then is NaN.
        max_paths: a cap on testing paths, after a first pilot. At either cap the result is the
            best estimate so far, with `converged=False` and an honest `error`, and a warning
            names the cap.
        method: the method to use, unless a cap comes first, which a warning then says. By default
            it starts with Sobol points alone, and brings in a control where that pays.
        scheme: overrides the default step. It must be smoothed or Gaussian, and its noise is
            Gaussian throughout except under a control that you pass as `method`.
        mesh: devices to share the paths among.
        progress: whether a long run shows a progress bar.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> model = sj.models.gbm(0.05, 0.2)
        >>> problem = sj.Problem(model, sj.payoffs.call(100.0), 100.0, 1.0, 0.05)
        >>> found = sj.solve(jax.random.key(0), problem, atol=1e-3)
        >>> round(found.mean, 2), found.error <= 1e-3
        (10.45, True)
    """
    options = atol, rtol, max_seconds, max_paths, method, scheme, mesh, progress
    with prepared("solve", key, problem, *options) as (rng, problem, task, settings, bar):
        found = take_turns(rng, portions_of(problem, task, method), settings, bar)
    warn("solve", found, task.label if task.outputs.ndim else None, stacklevel=4)
    return gathered(task.packing, found)


@contextlib.contextmanager
def prepared(
    name: str,
    key: Array,
    problem: Problem,
    atol: float | None,
    rtol: float | None,
    max_seconds: float | None,
    max_paths: float | None,
    method: Any,
    scheme: Any,
    mesh: Mesh | None,
    progress: bool,
) -> Iterator[tuple[np.random.Generator, Problem, Task, Settings, Any]]:
    """Checks the arguments of `solve`, or of another function of this `name` that has them.

    It gives the random generator, the problem and its task, the settings and a progress bar.
    """
    if is_tracing():
        instead = "; use estimate there" * (name == "solve")
        raise TypeError(f"{name} cannot run under jit, vmap or grad{instead}.")
    key, mesh = checks.random_key(key), devices.flatten(mesh)
    if isinstance(problem, list | tuple):
        raise TypeError(
            f"problem must be one srcv_jax.Problem; got {checks.shown(problem)}. To price many "
            "trades on the same paths, give it payoffs.book([(payoff, maturity), ...])."
        )
    checks.instance("problem", problem, Problem, "an srcv_jax.Problem")
    tolerance = Tolerance.checked(atol, 1e-3 if atol is None and rtol is None else rtol)
    caps = (
        math.inf if max_seconds is None else checks.positive("max_seconds", max_seconds),
        math.inf if max_paths is None else checks.count("max_paths", max_paths),
    )
    with progress_bar(name, 1.0, progress) as bar:
        budget = Budget(*caps, shared=mesh is not None)
        task = lower(problem)
        print_some_paths(key, problem, task)
        if exact := exactly_stepped(problem, task, method, scheme):
            problem, task = exact, lower(exact)
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        settings = Settings(tolerance, budget, method, scheme, mesh, lambda: bar.update(0))
        yield rng, problem, task, settings, bar


def gathered(packing: Packing, found: list[Report], shape: tuple[int, ...] = ()) -> Solution:
    """Returns one solution whose fields have the outputs' structure, and then axes of `shape`."""

    def field(values: tuple[Any, ...]) -> Any:
        tree = packing.unpack(np.reshape(values, (-1, *shape)))
        return jax.tree.map(lambda leaf: leaf if leaf.ndim else leaf.item(), tree)

    rows = (vars(report.solution).values() for report in found)
    return Solution(*map(field, zip(*rows, strict=True)))


def warn(
    name: str, found: list[Report], label: Callable[[int], str] | None, stacklevel: int
) -> None:
    """Warns of each report that has stopped short. `label` names it, given its number."""
    stopped = [(number, report) for number, report in enumerate(found) if report.why]
    for count, (number, (solution, why, *_)) in enumerate(stopped[:_MAX_WARNINGS], 1):
        value = plus_minus(solution.mean, solution.error)
        value += f" for {label(number)}" if label else ""
        if count == _MAX_WARNINGS and (others := len(stopped) - count):
            why += f" It also stopped short on {others:,} more; see `converged`."
        warnings.warn(f"{name} stopped at {value}: {why}", RuntimeWarning, stacklevel=stacklevel)
