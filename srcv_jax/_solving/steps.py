"""Chooses the step of `solve` and `greeks`, where the user has chosen neither it nor a control.

They start with the step of the highest order whose work is near Euler's: a model's own, an exact
one for a linear SDE, or one of order 2 if the noise is separable or has few dimensions. Otherwise
they start with Euler's, and `Planner` brings in the general order-2 step once the bias that has
been measured shows that it would save work. The last three functions predict that step's costs.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp

from srcv_jax import schemes
from srcv_jax._engine.plan import is_twice_differentiable, weak_order
from srcv_jax._features.linear.feature import with_exact_step
from srcv_jax._noise.laws import Noise
from srcv_jax._problem.definition import Problem
from srcv_jax._problem.task import Task
from srcv_jax._solving.estimator import Estimator
from srcv_jax._tracing import roughness
from srcv_jax._tracing.compiling import as_compiled
from srcv_jax._tracing.operations import count_operations
from srcv_jax._tracing.program import trace
from srcv_jax.methods._method import Smc
from srcv_jax.schemes import Scheme
from srcv_jax.schemes._taylor import DAMPED_TAYLOR, SEPARABLE_TAYLOR, has_separable_noise

# The general order-2 step grows as m³, so it is not considered beyond this many Brownian motions.
_MAX_GENERAL_M = 8
# Up to there, it compiles in about m² / 12 times the time of a plain program, or less.
_COMPILATIONS_PER_SQUARE = 1 / 12
# Where Euler's bias is b / n on n steps, that of order 2 is taken to be this many times b / n². It
# was about 3 for a basket under stochastic volatility. A wrong guess only costs a refinement.
_SECOND_ORDER_BIAS = 4


def exactly_stepped(problem: Problem, task: Task, method: Any, scheme: Any) -> Problem | None:
    """Returns the problem with an exact step, if it is linear and the user's choices allow that."""
    return with_exact_step(problem, task) if _is_left_open(method, scheme) else None


def schemes_for(task: Task, usual: Scheme, method: Any, scheme: Any) -> tuple[Scheme, Any]:
    """Returns the scheme to start with, and one of a higher order to turn to, or None.

    Args:
        usual: what `estimate` would take for the user's `method` and `scheme`, with Gaussian noise.
    """
    if usual.model_only or task.sde.m == 1 or not _is_left_open(method, scheme):
        return usual, None
    if has_separable_noise(task.sde) and is_twice_differentiable(task):
        return dataclasses.replace(SEPARABLE_TAYLOR, smoothed=usual.smoothed), None
    higher = schemes.gaussian(DAMPED_TAYLOR)
    # A kink may lower the order. That is no loss for a cheap step, but this one is dear.
    is_sure_to_gain = (
        task.sde.m <= _MAX_GENERAL_M
        and weak_order(higher, task) > weak_order(usual, task)
        and all(map(roughness.is_smooth, (task.sde.drift, task.sde.diffusion)))
        and is_twice_differentiable(task)
    )
    return usual, higher if is_sure_to_gain else None


def _is_left_open(method: Any, scheme: Any) -> bool:
    """Whether the user leaves the step to us. A control keeps the one that it has in `estimate`."""
    return scheme is None and (method is None or isinstance(method, Smc))


def at_order_two(euler_steps: float) -> float:
    """Returns the n at which order 2 has the bias of so many Euler steps: 4 b / n² = b / steps."""
    return math.sqrt(_SECOND_ORDER_BIAS * euler_steps)


def compilations(task: Task) -> float:
    """Returns how many plain programs would compile in the time of one with the order-2 step."""
    return _COMPILATIONS_PER_SQUARE * task.sde.m**2


def extra_work(euler: Estimator, scheme: Scheme) -> float:
    """Returns the operations that `scheme` would add to each step of a path.

    A step's work is its arithmetic and the drawing of its noise. Order 2 also draws a sign for each
    pair of Brownian motions, which costs as much as a normal variable.
    """
    task = euler.task
    old, new = (_arithmetic(task, each) for each in (euler.plan.scheme, scheme))
    whole_step = (euler.path_work(1) - euler.path_work(0)) / (euler.steps(1) - euler.steps(0))
    return new - old + (whole_step - old) / task.m * scheme.law(task.m).pairs


@as_compiled
def _arithmetic(task: Task, scheme: Scheme) -> float:
    """Returns the operations of one step of one path, apart from drawing its noise."""
    law = scheme.law(task.sde.m)
    noise = Noise(jnp.zeros(law.m), jnp.zeros(law.pairs) if law.pairs else None)
    inputs = task.sde, task.maturity, task.x0, task.maturity, noise
    step = trace(scheme.step, *inputs)
    step = dataclasses.replace(step, program=step.program.without_repeats())
    return count_operations(jax.make_jaxpr(step)(*inputs)).total({})
