"""Chooses the step of `solve` and `greeks`, where the user has chosen neither it nor a control.

They start with the step of the highest order whose work is near Euler's: a model's own, an exact
one for a linear SDE, or one of order 2 if the noise is separable or has few dimensions. Otherwise
they start with Euler's, and `Planner` brings in the general order-2 step once the bias that has
been measured shows that it would save work.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from srcv_jax import schemes
from srcv_jax._engine.plan import is_twice_differentiable, weak_order
from srcv_jax._features.linear.feature import with_exact_step
from srcv_jax._noise.laws import Noise
from srcv_jax._problem.definition import Problem
from srcv_jax._problem.task import Task
from srcv_jax._tracing import roughness
from srcv_jax._tracing.compiling import as_compiled
from srcv_jax._tracing.operations import count_operations
from srcv_jax._tracing.program import trace
from srcv_jax.methods._method import Smc
from srcv_jax.schemes import Scheme
from srcv_jax.schemes._taylor import DAMPED_TAYLOR, SEPARABLE_TAYLOR, has_separable_noise

# Beyond this many Brownian motions, the general order-2 step takes tens of seconds to compile.
_MAX_GENERAL_M = 8


def is_ours_to_choose(method: Any, scheme: Any) -> bool:
    """A control that the user asks for keeps the default step of `estimate`, which suits it."""
    return scheme is None and (method is None or isinstance(method, Smc))


def with_best_model(problem: Problem, task: Task, method: Any, scheme: Any) -> Problem:
    """Returns the problem with an exact step if it is linear, or else the same object."""
    return with_exact_step(problem, task) if is_ours_to_choose(method, scheme) else problem


def first_scheme(task: Task, default: Scheme) -> Scheme:
    """Returns the separable step in place of the `default` of `estimate`, if that is valid."""
    is_general = not default.model_only and task.sde.m > 1
    if is_general and has_separable_noise(task.sde) and is_twice_differentiable(task):
        return schemes.smoothed(SEPARABLE_TAYLOR) if default.smoothed else SEPARABLE_TAYLOR
    return default


def higher_order(task: Task, present: Scheme) -> Scheme | None:
    """Returns the general order-2 step, if it is sure to have a higher order than the `present`."""
    scheme = schemes.gaussian(DAMPED_TAYLOR)
    if present.model_only or task.sde.m > _MAX_GENERAL_M:
        return None
    is_smooth = all(map(roughness.is_smooth, (task.sde.drift, task.sde.diffusion)))
    is_higher = weak_order(scheme, task) > weak_order(present, task)
    return scheme if is_higher and is_smooth and is_twice_differentiable(task) else None


@as_compiled
def step_operations(task: Task, scheme: Scheme) -> float:
    """Returns the operations of one step of one path, apart from drawing its noise."""
    law = scheme.law(task.sde.m)
    noise = Noise(jnp.zeros(law.m), jnp.zeros(law.pairs) if law.pairs else None)
    step = trace(scheme.step, task.sde, task.maturity, task.x0, task.maturity, noise)
    step = dataclasses.replace(step, program=step.program.without_repeats())
    traced = jax.make_jaxpr(step)(task.sde, task.maturity, task.x0, task.maturity, noise)
    return count_operations(traced).total({})
