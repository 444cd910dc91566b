"""Discounting at a short rate that depends on the path.

A deterministic rate is integrated exactly, and is the task's `rate`. A function of the state is
integrated along each path instead, and the task's `rate` is then zero. The feature here does that
for any function, and a model of interest rates may have an exact one for its own short rate.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from srcv_jax._problem.feature import Feature
from srcv_jax._problem.functions import floats, reads, refilled, traced
from srcv_jax._tracing import kernels, roughness
from srcv_jax._tracing.jaxprs import is_moved
from srcv_jax._tracing.program import Function
from srcv_jax._tracing.tree import node

if TYPE_CHECKING:
    from srcv_jax._paths.chain import Chain, Move
    from srcv_jax._problem.definition import Problem
    from srcv_jax._problem.task import Task
    from srcv_jax.schemes import Scheme


def has_short_rate(problem: Problem) -> bool:
    return isinstance(problem.discount, jax.tree_util.Partial)


def discounting_features(problem: Problem) -> list[Feature]:
    """Returns what integrates the problem's short rate, in a list, if it has one."""
    if not has_short_rate(problem):
        return []
    known, function = problem.sde._model.term_structure, problem.discount
    if known and function.func is known.short_rate and not (function.args or function.keywords):
        return [known.exact_discounting]
    return [ShortRate()]


def deterministic_rate(problem: Problem) -> Any:
    """Returns the discount rate if it is a number or `piecewise`, and otherwise zero."""
    return floats(0.0) if has_short_rate(problem) else jax.tree.map(floats, problem.discount)


@node
class ShortRate(Feature):
    """Integrates the rate along the path, into the first entry after x in the joint state."""

    allows_averaged_last_step = True
    integrates_over_time = True
    keeps_payoff = True

    rate: Any = None  # (t, x) -> (), once the problem is lowered.

    def lowered(self, problem: Problem) -> ShortRate:
        args, x0 = (problem.sde.args, problem.discount), floats(problem.x0)
        if self.rate is not None:
            return ShortRate(refilled(self.rate, args))
        rate = traced("discount", len(x0), _rate, args, floats(0.0), x0)
        reads_x = rate.program.uses(rate.program.inputs[-1])
        if problem.sde._model.term_structure and reads_x and not reads(rate, args, 0):
            raise ValueError(
                "discount reads x but not the model's args, and this model's state is not its "
                "short rate. Pass models.short_rate, or call short_rate(t, x, args) in it."
            )
        return ShortRate(rate)

    @property
    def functions(self) -> dict[str, Function]:
        return {"discount": self.rate}

    def profile(self, t: Array, x: Array, spread: Array) -> list[Array]:
        return [self.rate(t, x)]

    def within_step(self, chain: Chain, move: Move, carried: Array) -> Array:
        """Takes the trapezoid rule in x, and the midpoint in t, which no break in time is on."""
        rates = [self.rate(move.t + move.dt / 2, x) for x in (move.before, move.after)]
        return jnp.concatenate([carried[:1] + (rates[0] + rates[1]) * (move.dt / 2), carried[1:]])

    def weak_order(self, task: Task, scheme: Scheme) -> float:
        """Events all come at the start of a step, so the rate feels them half a step too soon."""
        return 1 if task.events else 2

    def guarded(self, task: Task, values: Any, weighted: bool) -> Any:
        zero = _guard(self.rate, (task.x0, task.sde, task.maturity))
        return jax.tree.map(lambda x: x + zero, values)


def _rate(t: Array, x: Array, numbers: tuple[Any, Any]) -> Array:
    args, function = numbers
    if (rate := jnp.asarray(function(t, x, args), float)).size != 1:
        raise ValueError(f"discount must return one number; got shape {rate.shape}.")
    return rate.reshape(())


@jax.custom_jvp
def _guard(rate: Function, what_moves_x: Any) -> Array:
    """Returns a zero whose derivative is refused where autodiff would miss a part of the rate's."""
    return jnp.zeros(())


def _refuse_if_rough(primals: Any, tangents: Any) -> tuple[Array, Array]:
    kinds = roughness.moved_switches(primals[0], list(map(is_moved, tangents[0].constants)))
    pairs = zip(jax.tree.leaves(primals), jax.tree.leaves(tangents), strict=True)
    live = [(jnp.sum(x), jnp.sum(dx)) for x, dx in pairs if is_moved(dx)]
    if not (kinds and live):
        return jnp.zeros(()), jnp.zeros(())
    if kinds & roughness.JUMPS:
        raise kernels.NotDifferentiableError(
            "discount compares x, or a number that is differentiated, so it may jump. Use "
            "srcv_jax.greeks, or write it with jnp.minimum and jnp.maximum."
        )
    value, change = (jnp.stack(each).sum() for each in zip(*live, strict=True))
    return jax.jvp(lambda x: 0 * kernels.once_only("discount has a kink", x), (value,), (change,))


_guard.defjvp(_refuse_if_rough, symbolic_zeros=True)
