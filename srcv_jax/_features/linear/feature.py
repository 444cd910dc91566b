"""Recognises a linear SDE from its traced code, and makes it a model with an exact step."""

import copy
import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._features.linear.transition import Transitions
from srcv_jax._noise.laws import Gaussian
from srcv_jax._paths.chain import Chain, Move
from srcv_jax._problem.definition import Problem
from srcv_jax._problem.feature import Feature
from srcv_jax._problem.grid import Grid
from srcv_jax._problem.task import Task
from srcv_jax._tracing import dependence
from srcv_jax._tracing.compiling import compiled
from srcv_jax._tracing.jaxprs import is_traced
from srcv_jax._tracing.kernels import with_slopes_of
from srcv_jax._tracing.tree import assign, node, static
from srcv_jax.schemes import Scheme
from srcv_jax.schemes._dynamics import Dynamics
from srcv_jax.schemes._euler import euler_step
from srcv_jax.schemes._piecewise import needs_search

# Each coordinate adds a variable to the noise, and tail paths go along each. Beyond this many, they
# cost more than the grids that an exact step saves.
_MAX_COORDINATES = 64
# Euler's step is exact if the drift does not read x. Otherwise `ExactMove` replaces its result.
_EXACT = Scheme(euler_step, Gaussian.name, math.inf, model_only=True)


def with_exact_step(problem: Problem, task: Task) -> Problem | None:
    """Returns the problem with an exact step, if it is linear and that would leave it no bias.

    A single coordinate is left alone, since the default step integrates its mean reversion exactly.
    """
    drift, diffusion = task.sde.drift, task.sde.diffusion
    if not (
        problem.sde._model.scheme is None
        and 1 < task.d <= _MAX_COORDINATES
        and not (
            task.events or task.integrates_over_time or any(map(needs_search, task.coefficients))
        )
        and all(feature.weak_order(task, _EXACT) == math.inf for feature in task.features)
        and dependence.is_affine(drift)
        and dependence.is_constant(diffusion)
    ):
        return None
    features = () if dependence.is_constant(drift) else (ExactMove(task.d),)
    exact, sde = copy.copy(problem), copy.copy(problem.sde)
    assign(
        sde,
        _model=dataclasses.replace(sde._model, scheme=_EXACT, features=features, is_users_own=True),
    )
    assign(exact, sde=sde)
    return exact


@node
class ExactMove(Feature):
    """Moves x by the exact law of each step, which it works out once for each grid."""

    allows_averaged_last_step = True
    keeps_payoff = True

    step_variables: int = static()  # One for each coordinate.
    # The transitions act on x less its centre at each node, which is near its mean. Otherwise
    # their rounding would be in proportion to that mean, and the same on every path.
    transitions: Transitions | None = None
    centres: Any = None  # (steps + 1, d)

    def on_grid(self, task: Task, grid: Grid) -> "ExactMove":
        times, zeros = (
            grid.times[:-1] + grid.lengths / 2,
            np.zeros((grid.capacity, task.d), task.x0.dtype),
        )
        coefficients = _coefficients(task.sde, times, zeros)
        if is_traced(coefficients):
            steps = Transitions.of(*coefficients, grid.lengths)
            if self.transitions is not None:  # Those from the host are more precise.
                steps = jax.tree.map(with_slopes_of, steps.about(self.centres), self.transitions)
                return dataclasses.replace(self, transitions=steps)
            return dataclasses.replace(
                self, transitions=steps, centres=np.vstack([zeros, zeros[:1]])
            )
        slopes, intercepts, sigmas = map(np.asarray, coefficients)
        centres = (
            Transitions.of(slopes, intercepts, sigmas, grid.lengths)
            .means(task.x0)
            .astype(zeros.dtype)
        )
        # The drift is read again where the paths go, if it is smaller and so more precise there.
        drifts = np.asarray(_coefficients(task.sde, times, centres[1:])[1])
        nearby = drifts - np.einsum("sik,sk->si", slopes, centres[1:], dtype=np.float64)
        intercepts = np.where(np.abs(drifts) < np.abs(intercepts), nearby, intercepts)
        steps = Transitions.of(slopes, intercepts, sigmas, grid.lengths).about(centres)
        return dataclasses.replace(self, transitions=steps, centres=centres)

    def diffused(self, chain: Chain, j: Any, move: Move, brownian: Array) -> Array:
        step = jax.tree.map(lambda stack: jnp.asarray(stack)[j], self.transitions)
        noise = jnp.concatenate([brownian, move.variables])
        start, end = (jnp.asarray(self.centres)[node] for node in (j, j + 1))
        moved = step.growth @ (move.before - start) + step.shift + step.loadings @ noise
        # A grid that is cut off at time 0 keeps one step, of no length.
        return jnp.where(move.dt > 0, end + moved, move.before)

    def weak_order(self, task: Task, scheme: Scheme) -> float:
        return math.inf


@compiled()
def _coefficients(sde: Dynamics, times: Array, states: Any) -> tuple[Array, Array, Array]:
    """Returns A, the drift and σ at each of the `times` and `states`."""

    def at(t: Array, x: Array) -> tuple[Array, Array, Array]:
        return jax.jacfwd(sde.drift, 1)(t, x), sde.drift(t, x), sde.matrix(t, x)

    return jax.vmap(at)(times, states)
