"""Lowers a `Problem` to a `Task`: traces its functions, checks their shapes and lifts out numbers.

This is the first thing that every entry point does. After it, nothing depends on how the user wrote
the problem, and problems that differ only in their numbers share one compilation.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._problem.correlation import correlation_factor
from srcv_jax._problem.definition import (
    SDE,
    Problem,
    coefficient_args,
    declarations_of,
    is_float,
    is_valid,
)
from srcv_jax._problem.discounting import deterministic_rate, discounting_features
from srcv_jax._problem.feature import Feature
from srcv_jax._problem.functions import floats, integral, refilled, traced
from srcv_jax._problem.known_traces import traced_once
from srcv_jax._problem.payoff_tracing import PayoffFunctions, output_entries, trace_payoff
from srcv_jax._problem.task import Task
from srcv_jax._reporting import checks
from srcv_jax._tracing.compiling import as_compiled
from srcv_jax._tracing.jaxprs import is_traced, namespace
from srcv_jax._tracing.printing import silenced
from srcv_jax._tracing.program import Function
from srcv_jax.schemes._dynamics import Dynamics
from srcv_jax.schemes._piecewise import knots_in


def lower(problem: Problem) -> Task:
    """Traces a problem, without any `jax.debug.print` in its functions."""
    return silenced(lower_as_written(problem))


@as_compiled
def lower_as_written(problem: Problem) -> Task:
    """Traces a problem. Each number in it, or that its functions close over, becomes a leaf."""
    checks.instance("problem", problem, Problem, "an srcv_jax.Problem")
    valid, x0 = is_valid(problem), _start(problem.x0)
    sde, payoff = _dynamics(problem, x0), trace_payoff(problem)
    features = tuple(feature.lowered(problem) for feature in _features_of(problem))
    return assembled(problem, valid, sde, payoff, features)


def renumbered(task: Task, problem: Problem) -> Task:
    """Returns `lower(problem)` without tracing, given the task of a problem with other floats."""
    valid, args = is_valid(problem), coefficient_args(problem.sde)
    new = _refilled(task, problem, args)
    sde = _with_numbers(problem, args, task.sde.m, new.sde.drift, new.sde.diffusion)
    return assembled(problem, valid, sde, payoff_functions(new), new.features)


def stepwise_functions_at(task: Task, problem: Problem) -> list[Function]:
    """Returns the task's `stepwise_functions` on the problem's floats, which are not checked."""
    return _refilled(task, problem, coefficient_args(problem.sde)).stepwise_functions


def payoff_functions(task: Task) -> PayoffFunctions:
    return PayoffFunctions(task.init, task.update, task.final, task.form, task.packing)


def assembled(
    problem: Problem,
    valid: Any,
    sde: Dynamics,
    functions: PayoffFunctions,
    features: tuple[Feature, ...],
) -> Task:
    """Completes a task from its traced parts and the problem's numbers."""
    x0, maturity, payoff = _start(problem.x0), floats(problem.maturity), problem.payoff
    rate, rates, forward = deterministic_rate(problem), problem.sde._model.carry, None
    if rates is not None and all(feature.allows_parity for feature in features):
        carry = [integral(each, maturity) for each in rates(problem.sde.args)]
        forward = floats(x0[0] * namespace(carry).exp(carry[0] - carry[1]).reshape(-1)[0])
    task = Task(
        sde=sde,
        outputs=output_entries(payoff, functions.packing),
        output_name="strike" if payoff.many else "output",
        x0=x0,
        maturity=maturity,
        rate=rate,
        discounting=floats(0.0) if payoff.pays_on_dates else integral(rate, maturity),
        forward=forward,
        dates=None if payoff.dates is None else floats(payoff.dates),
        knots=floats(()),
        valid=namespace(valid).asarray(valid),
        features=features,
        **functions._asdict(),
    )
    knots = [times for function in task.stepwise_functions for times in knots_in(function)]
    task = dataclasses.replace(task, knots=distinct(knots))
    for feature in task.features:
        task = feature.adjusted(problem, task)
    return task


def _features_of(problem: Problem) -> list[Feature]:
    """Returns those of the SDE, the discounting and the payoff, before they are lowered."""
    declared = [declaration._feature() for declaration in declarations_of(problem.sde)]
    discounting = discounting_features(problem)
    return [*declared, *problem.sde._model.features, *discounting, *problem.payoff.features]


def _refilled(task: Task, problem: Problem, args: Any) -> Task:
    """Gives the problem's floats to the coefficients, the features and the payoff's functions."""
    sde = task.sde
    drift, diffusion = refilled(sde.drift, args), refilled(sde.diffusion, args)
    return dataclasses.replace(
        task,
        sde=dataclasses.replace(sde, drift=drift, diffusion=diffusion),
        features=tuple(feature.lowered(problem) for feature in task.features),
        **payoff_functions(task).refilled(problem)._asdict(),
    )


def distinct(vectors: list[Any]) -> Any:
    """Joins the vectors, and drops the repeats that can be seen without knowing traced values."""
    if not is_traced(vectors):
        return floats(np.unique(np.concatenate([np.zeros(0), *vectors])))
    return jnp.concatenate(list({id(vector): floats(vector) for vector in vectors}.values()))


def _start(x0: Any) -> Any:
    start = floats(x0)
    if not is_traced(x0):
        size, limits = np.abs(np.asarray(x0, np.float64)), np.finfo(start.dtype)
        checks.require(
            (size == 0) | ((size >= limits.tiny) & (size <= limits.max)),
            f"x0 is outside the range of {start.dtype}. Change its units, or {checks.USE_FLOAT64}.",
        )
    return start


def _dynamics(problem: Problem, x0: Array) -> Dynamics:
    sde, args = problem.sde, coefficient_args(problem.sde)
    code, numbers = (sde.drift, sde.diffusion), (args, x0, sde.corr)
    m, *functions = traced_once(lambda: _coefficients(sde, args, x0), code, numbers)
    return _with_numbers(problem, args, m, *(refilled(each, args) for each in functions))


def _coefficients(sde: SDE, args: Any, x0: Array) -> tuple[int, Function, Function]:
    """Returns the number of Brownian motions, and the traced drift and diffusion."""
    d, shapes = len(x0), {}

    def coefficient(name: str) -> Function:
        def call(t: Array, x: Array, args: Any) -> Array:
            value = jnp.asarray(getattr(sde, name)(t, x, args), float)
            value = value.reshape(1) if value.ndim == 0 and d == 1 else value
            shapes[name] = value.shape
            return value

        return traced(name, d, call, args, floats(0.0), x0)

    drift, diffusion = coefficient("drift"), coefficient("diffusion")
    if shapes["drift"] != (d,):
        raise ValueError(f"drift must return the shape of x0, {(d,)}; got {shapes['drift']}.")
    shape = shapes["diffusion"]
    if shape[:1] != (d,) or len(shape) > 2 or 0 in shape:
        raise ValueError(
            f"diffusion must return shape ({d}, m) or ({d},), as x0 does; got {shape}."
        )
    m = shape[-1]
    if sde.corr is not None and sde.corr.shape != (m, m):
        raise ValueError(
            f"corr must have shape {(m, m)}, a row for each Brownian motion; got {sde.corr.shape}."
        )
    return m, drift, diffusion


def _with_numbers(
    problem: Problem, args: Any, m: int, drift: Function, diffusion: Function
) -> Dynamics:
    sde = problem.sde
    factor = None if sde.corr is None else floats(correlation_factor(sde.corr))
    return Dynamics(drift, diffusion, factor, jax.tree.map(_numeric, args), floats(problem.x0), m)


def _numeric(leaf: Any) -> Any:
    if is_float(leaf):
        return floats(leaf)
    return leaf if isinstance(leaf, int | np.ndarray | Array) else None
