"""`quantile` and `shortfall` of the discounted payoff, each to a stated tolerance."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from srcv_jax._problem.definition import Problem, with_drawn_features, with_terms
from srcv_jax._problem.task import Task
from srcv_jax._reporting import checks
from srcv_jax._reporting.checks import Numbers
from srcv_jax._risk import views
from srcv_jax._risk.bracket import Bracket
from srcv_jax._risk.rounds import ATOM_ROUNDINGS, TailSample, narrowed
from srcv_jax._solving.portions import Portion, one_output
from srcv_jax._solving.report import Report
from srcv_jax._solving.solution import Solution
from srcv_jax._solving.solve import gathered, prepared, warn
from srcv_jax._solving.turns import Settings, Work, solved, take_turns
from srcv_jax._tracing.meshes import under_any_mesh
from srcv_jax.methods import Method, sobol
from srcv_jax.schemes import Scheme
from srcv_jax.schemes._scheme import Step

# Not knowing the quantile exactly may take this share of a shortfall's tolerance.
_QUANTILE_SHARE = 0.15

# The work on one output of a task at one level.
_Statistic = Callable[[np.random.Generator, Problem, Task, int, float, Settings], Work]


@under_any_mesh
def quantile(
    key: Array,
    problem: Problem,
    level: Numbers,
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
    """Returns the least q such that the discounted payoff X is at most q with the chance `level`.

    The solution's `mean` is that quantile. Its `error` is a 95% bound in the payoff's own units,
    with the time-step bias included. The law of X may have atoms and gaps. It is the law under the
    SDE as you wrote it, so a real-world quantile needs a real-world drift.

    Args:
        key: a random key.
        problem: what gives X, the sum of a path's discounted payments. Each of many outputs gets a
            quantile of its own. A book with weights is one X. Early exercise is refused.
        level: a probability such as 0.99, or a vector of them, which adds a last axis.
        atol: as in `solve`.
        rtol: as in `solve`. With neither, it is 1e-3.
        max_seconds: as in `solve`. All the outputs and levels share it.
        max_paths: as in `solve`.
        method: by default Sobol points, with importance sampling where that pays.
        scheme: as in `solve`.
        mesh: as in `solve`.
        progress: as in `solve`.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> call = sj.Problem(sj.models.gbm(0.0, 0.2), sj.payoffs.call(100.0), 100.0, 1.0)
        >>> round(sj.quantile(jax.random.key(0), call, 0.99, atol=0.01).mean, 1)
        56.1
    """
    options = atol, rtol, max_seconds, max_paths, method, scheme, mesh, progress
    return _run("quantile", _quantile, key, problem, level, options)


@under_any_mesh
def shortfall(
    key: Array,
    problem: Problem,
    level: Numbers,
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
    """Returns the expected shortfall: the mean of the quantiles of X above `level`.

    That is the mean of the upper tail of the discounted payoff X, which is a seller's loss. If X
    has no atom at its quantile q, it is E[X given X ≥ q]. For the lower tail, negate the payoff.

    Args:
        key: a random key.
        problem: as in `quantile`.
        level: a probability such as 0.975, or a vector of them, which adds a last axis.
        atol: as in `solve`.
        rtol: as in `solve`. With neither, it is 1e-3.
        max_seconds: as in `solve`. All the outputs and levels share it.
        max_paths: as in `solve`.
        method: as in `solve`.
        scheme: as in `solve`.
        mesh: as in `solve`.
        progress: as in `solve`.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> call = sj.Problem(sj.models.gbm(0.0, 0.2), sj.payoffs.call(100.0), 100.0, 1.0)
        >>> round(sj.shortfall(jax.random.key(0), call, 0.975, atol=0.01).mean, 1)
        56.8
    """
    options = atol, rtol, max_seconds, max_paths, method, scheme, mesh, progress
    return _run("shortfall", _shortfall, key, problem, level, options)


def _run(
    name: str, statistic: _Statistic, key: Array, problem: Any, level: Any, options: Any
) -> Solution:
    if isinstance(problem, Problem):
        problem = with_terms(problem, with_drawn_features(problem.payoff), problem.maturity)
    with prepared(name, key, problem, *options) as (rng, problem, task, settings, bar):
        levels = np.asarray(checks.numbers("level", level, 1), float)
        every = levels.ravel()
        checks.require_each((every > 0) & (every < 1), "level must be between 0 and 1", every)
        checks.require(levels.size > 0, "level must not be empty.")
        pairs = [(output, p) for output in range(task.outputs.size) for p in every]

        def work(rng: np.random.Generator, portion: Portion, settings: Settings) -> Work:
            output, p = pairs[portion.outputs[0]]
            return statistic(rng, *one_output(problem, task, output), float(p), settings)

        portions = [Portion([number], lambda: (problem, task)) for number in range(len(pairs))]
        found = take_turns(rng, portions, settings, bar, work)

    def label(number: int) -> str:
        output, p = pairs[number]
        return f"{task.label(output)} at " * task.outputs.ndim + f"the level {p:g}"

    warn(name, found, label, stacklevel=5)
    return gathered(task.packing, found, levels.shape)


def _quantile(
    rng: np.random.Generator,
    problem: Problem,
    task: Task,
    output: int,
    level: float,
    settings: Settings,
) -> Work:
    # XLA flushes smaller floats than this to 0, so a quantile in (−tiny, 0] is exactly 0.
    tiny = float(np.finfo(task.x0.dtype).tiny)
    # A quantile may be an atom, such as a discounted amount, whose own value has been rounded.
    rounding = 2 * ATOM_ROUNDINGS * float(np.finfo(task.x0.dtype).eps)

    def goal(sample: TailSample, bracket: Bracket) -> float:
        size = bracket.middle if bracket.width < math.inf else sample.quantile(level)
        return max(2 * (settings.tolerance(size) - rounding * abs(size)), tiny)

    bracket, sample, report = yield from narrowed(rng, problem, task, output, level, goal, settings)
    mean, error = (bracket.middle, bracket.width / 2) if bracket.width > tiny else (0.0, 0.0)
    if error == math.inf:
        mean = math.nan if math.isnan(report.solution.mean) else sample.quantile(level)
    error += rounding * abs(mean)
    # The standard error and the bias keep the shares that they have in the error of a chance.
    own = report.solution
    stderr, bias = (error * np.nan_to_num(x / own.error, nan=1.0) for x in (own.stderr, own.bias))
    return [_changed(report, settings, mean, error, stderr=float(stderr), bias=float(bias))]


def _shortfall(
    rng: np.random.Generator,
    problem: Problem,
    task: Task,
    output: int,
    level: float,
    settings: Settings,
) -> Work:
    """The shortfall is the least value of G(y) = y + E (X − y)⁺ / (1 − p), which is G(q).

    That is from Rockafellar and Uryasev (2002), and holds with atoms too. G is convex, and its
    slope is 1 − P(X > y) / (1 − p). So at either side of a bracket, G exceeds the shortfall by at
    most the bracket's width times that slope's size. Both are small, so a rough bracket will do.
    """
    tolerance, chance = settings.tolerance, 1 - level

    def goal(sample: TailSample, bracket: Bracket) -> float:
        allowed = 2 * _QUANTILE_SHARE * tolerance(sample.shortfall(level))
        slope = min(side.slack for side in bracket) / chance
        return max(allowed / slope if slope else math.inf, float(np.finfo(task.x0.dtype).tiny))

    rough = settings._replace(method=None)
    bracket, sample, first = yield from narrowed(rng, problem, task, output, level, goal, rough)
    guess = math.nan if math.isnan(first.solution.mean) else sample.shortfall(level)
    if bracket.width == math.inf:
        return [_changed(first, settings, guess, math.inf)]
    side = min(bracket, key=lambda side: (side.slack, -side.threshold))
    doubt = bracket.width * side.slack / chance / 2
    tail = views.excess(task, output, side.threshold, chance)
    # A whole book has no control.
    method = settings.method or (None if task.is_paid_as_written else sobol())

    def what_is_left(mean: float) -> float:
        allowed = tolerance(mean - doubt)
        return max(allowed - doubt, _QUANTILE_SHARE * allowed)

    rest = settings._replace(tolerance=what_is_left, method=method)
    (report,) = yield from solved(rng, Portion([0], lambda: (problem, tail)), rest)
    own, report = report.solution, report._replace(why=report.why or first.why)
    if report.is_capped and math.isnan(own.mean):  # No time was left to compile it.
        return [_changed(first._replace(why=report.why), settings, guess, math.inf)]
    paths = own.paths + first.solution.paths
    return [_changed(report, settings, own.mean - doubt, own.error + doubt, paths=paths)]


def _changed(report: Report, settings: Settings, mean: float, error: float, **more: Any) -> Report:
    """Returns the report with another value, and with a reason just if that has not converged."""
    error = math.nan if math.isnan(mean) else float(error)
    converged = bool(error <= settings.tolerance(mean) and error < math.inf)
    values = dict.fromkeys(("mean", "lower", "upper"), float(mean)) | more
    solution = dataclasses.replace(
        report.solution, error=error, converged=converged, seconds=settings.budget.seconds, **values
    )
    why = "" if converged else report.why or "its error is just over the tolerance."
    return report._replace(solution=solution, why=why)
