"""The paper's algorithm at a fixed budget: `fit`, `evaluate` and `estimate`."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from srcv_jax._engine import continuity, phases
from srcv_jax._engine.control import Control
from srcv_jax._engine.debugging import print_some_paths
from srcv_jax._engine.plan import check_noise, check_steps, expected_events, make_chain, make_plan
from srcv_jax._engine.results import Estimate
from srcv_jax._features.switching import smoothness
from srcv_jax._features.switching.feature import has_switches, with_switches
from srcv_jax._paths.chain import Chain
from srcv_jax._problem.definition import Problem
from srcv_jax._problem.grid import Landmarks
from srcv_jax._problem.lowering import lower
from srcv_jax._problem.task import Task
from srcv_jax._problem.timeline import EVEN, survey
from srcv_jax._reporting import checks, tables
from srcv_jax._running import devices
from srcv_jax._tracing.jaxprs import is_traced
from srcv_jax._tracing.meshes import under_any_mesh
from srcv_jax.methods import Method
from srcv_jax.schemes import Scheme
from srcv_jax.schemes._scheme import Step

DEFAULT_PATHS = 2**17
# Blocks are numbered in 31 bits.
_MAX_BLOCKS = 2**31 - 2**20


@under_any_mesh
def fit(
    key: Array,
    problem: Problem,
    *,
    method: Method | None = None,
    scheme: Scheme | Step | None = None,
    steps: int | None = None,
    paths: float | None = None,
    mesh: Mesh | None = None,
) -> Control:
    """Fits a control variate, which `evaluate` can then use many times. This is the training phase.

    Args:
        key: a random key.
        problem: what the control is for.
        method: as in `estimate`.
        scheme: as in `estimate`.
        steps: as in `estimate`.
        paths: the training paths; by default what the method asks for.
        mesh: devices to share the paths among.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> key = jax.random.key(0)
        >>> model = sj.models.gbm(0.05, 0.2)
        >>> problem = sj.Problem(model, sj.payoffs.call(100.0), 100.0, 1.0, 0.05)
        >>> control = sj.fit(key, problem, method=sj.methods.sobol())
        >>> round(float(sj.evaluate(key, problem, control).mean), 2)
        10.45
    """
    return _fit(key, problem, mesh, method, scheme, steps, paths, "paths")


@under_any_mesh
def evaluate(
    key: Array,
    problem: Problem,
    control: Control,
    *,
    paths: float = DEFAULT_PATHS,
    samples: bool = False,
    mesh: Mesh | None = None,
) -> Estimate:
    """Averages the payoff less a control variate, on fresh paths. This is the testing phase.

    Args:
        key: a random key. The paths are independent of the training paths even if it is the same.
        problem: it may differ from the one that `control` was fitted to, in anything but its
            dimensions.
        control: what `fit` or `load` returns.
        paths: as in `estimate`.
        samples: as in `estimate`.
        mesh: as in `estimate`.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> key = jax.random.key(0)
        >>> model = sj.models.gbm(0.05, 0.2)
        >>> problem = sj.Problem(model, sj.payoffs.call(100.0), 100.0, 1.0, 0.05)
        >>> control = sj.fit(key, problem, method=sj.methods.sobol())
        >>> round(float(sj.evaluate(key, problem, control).mean), 2)
        10.45
    """
    key, paths, mesh = (
        checks.random_key(key),
        checks.count("paths", paths),
        devices.flatten(mesh),
    )
    checks.instance("control", control, Control, "what srcv_jax.fit or srcv_jax.load returns")
    timeline, control = control.timeline, dataclasses.replace(control, timeline=None)

    task = lower(problem)
    check_fits(control, problem, task)
    print_some_paths(key, problem, task)
    marks = Landmarks.of(task, EVEN if timeline is None else survey(task, timeline))
    chain = make_chain(task, marks.within(control.steps).grid(control.steps), control)
    if paths > (most := _MAX_BLOCKS * phases.block_size(chain, control.method, mesh)):
        raise ValueError(f"paths must be at most {most:,}; make several runs and merge them.")
    average = functools.partial(
        phases.average, paths=paths, mesh=mesh, samples=bool(samples), packing=task.packing
    )
    if is_traced(chain):
        average = functools.partial(_differentiable, average, problem)
    result = average(key, chain, control)
    if not is_traced(result) and (lost := tables.entries(result.nonfinite)).any():
        whose = f" for {task.label(int(lost.argmax()))}" if task.outputs.ndim else ""
        warnings.warn(
            f"{lost.max():,.0f} of {paths:,} paths were NaN or infinite{whose}, so the mean "
            "is NaN. The SDE or the payoff may take a root or a logarithm of a negative number, "
            "the steps may be too long for a stiff drift, or values may overflow. "
            + "".join(f"{each.explains_nan} " for each in task.features if each.explains_nan)
            + "solve says which.",
            RuntimeWarning,
            stacklevel=3,
        )
    return result


@under_any_mesh
def estimate(
    key: Array,
    problem: Problem,
    *,
    method: Method | None = None,
    scheme: Scheme | Step | None = None,
    steps: int | None = None,
    train_paths: float | None = None,
    paths: float = DEFAULT_PATHS,
    samples: bool = False,
    mesh: Mesh | None = None,
) -> Estimate:
    """Fits a control variate and evaluates it. Works under `jit`, `vmap` and `grad`.

    For early exercise it gives the lower bound: the value of the fitted rule.

    Args:
        key: a random key.
        problem: what to compute. If the payoff has many outputs, so has each field of the result.
        method: from `srcv_jax.methods`; by default `methods.auto()`.
        scheme: from `srcv_jax.schemes`, or a step function. By default a built-in model's own
            step, or else a scheme of order 2 (order 1 beyond three Brownian motions).
        steps: the paper's J; by default 32, or more to suit the payoff's dates and the
            coefficients' jumps, bumps and cycles in time. Sobol points take one exact step a date.
        train_paths: the paper's N; by default what the method asks for.
        paths: the paper's N₀, the testing paths. Memory does not grow with it.
        samples: whether to keep every path's summand.
        mesh: devices to share the paths among. The result is the same, to rounding.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> def price(spot):
        ...     call = sj.Problem(sj.models.gbm(0.05, 0.2), sj.payoffs.call(100.0), spot, 1.0, 0.05)
        ...     return sj.estimate(jax.random.key(0), call, method=sj.methods.sobol()).mean
        >>> round(float(jax.jit(jax.grad(price))(100.0)), 2)
        0.64
    """
    checks.count("paths", paths)
    control = _fit(key, problem, mesh, method, scheme, steps, train_paths)
    return evaluate(key, problem, control, paths=paths, samples=samples, mesh=mesh)


def _differentiable(
    average: Callable[..., Estimate], problem: Problem, key: Array, chain: Chain, control: Control
) -> Estimate:
    """Returns the `average`, whose derivatives include any switches or else are refused."""
    task, guards = chain.task, []
    if has_switches(chain, control.method):
        average = functools.partial(with_switches, average)
    elif task.is_paid_as_written:
        guards.append(smoothness.guard)
    if not problem.sde._model.is_continuous:
        guards.append(continuity.guard)
    result = average(key, chain, control)
    zero = sum(guard(key, chain) for guard in guards if chain.scheme.has_density)
    values = jax.tree.map(lambda x: x + zero, (result.mean, result.samples))
    for feature in task.features:
        values = feature.guarded(task, values, weighted=True)
    return dataclasses.replace(result, mean=values[0], samples=values[1])


def check_fits(control: Control, problem: Problem, task: Task) -> None:
    """Raises `ValueError` unless the control can serve this problem, whose task is `task`."""
    if (fitted := control.weight.shape) and fitted != np.shape(task.outputs):
        raise ValueError(
            f"control was fitted to {fitted[0]} strikes or other outputs; the problem must have as "
            "many."
        )
    control.method.check_task(task)
    if control.dimensions != task.dimensions:
        raise ValueError(
            "control does not fit this problem: its dimensions (state, Brownian motions, carried "
            f"state) are {control.dimensions} and the problem's are {task.dimensions}. "
            "Fit a new one."
        )
    model = problem.sde._model
    own = [scheme.step for scheme in (model.scheme, *model.saved_schemes) if scheme]
    if control.scheme.model_only and control.scheme.step not in own:
        raise ValueError(
            "control was fitted with another built-in model's own step. Fit a new one, or fit "
            "with a general scheme such as schemes.smoothed(schemes.weak_taylor2())."
        )
    check_noise(task, control.scheme, "control's scheme")
    check_steps(task, control.steps)
    expected_events(task)


def _fit(key: Array, problem: Problem, mesh: Mesh | None, *settings: Any) -> Control:
    key, mesh = checks.random_key(key), devices.flatten(mesh)
    checks.instance("problem", problem, Problem, "an srcv_jax.Problem")
    task = lower(problem)
    marks = Landmarks.of(task, survey(task))
    plan = make_plan(problem, marks, task, *settings)
    marks = marks.within(plan.steps)
    chain = make_chain(task, marks.grid(plan.steps), plan)
    if is_traced(chain) and has_switches(chain, plan.method):
        # The targets' pathwise derivatives would miss their jumps, and so teach the control little.
        chain = chain.frozen()
    control = phases.train(key, chain, plan, mesh)
    return dataclasses.replace(control, timeline=marks.timeline)
