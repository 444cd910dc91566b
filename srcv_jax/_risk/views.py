"""Makes the tasks of two functions of a discounted payoff X. Their outputs are thresholds y.

New thresholds are new numbers in the same program, so they compile nothing.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._noise.source import Source
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.walk import Ending, Observer
from srcv_jax._problem.feature import Feature
from srcv_jax._problem.functions import floats
from srcv_jax._problem.packing import Packing
from srcv_jax._problem.task import Task
from srcv_jax._tracing.capture import capture
from srcv_jax._tracing.tree import node, static
from srcv_jax.methods import Method
from srcv_jax.methods._method import Smc
from srcv_jax.schemes import Scheme

# At this threshold `exceedance` pays X itself. So its program also gives a first sample of X.
ITSELF = -math.inf
# The rounding of a changed payoff is measured by moving X by this share of its own rounding gain.
_NUDGE = 1e-6

# From X, a threshold and one more number to what is paid.
View = Callable[[Array, Array, Array], Array]


def exceedance(task: Task, output: int, count: int, offset: float) -> Task:
    """Returns the task that pays 1 − `offset` where X > y, and −`offset` elsewhere.

    It has room for `count` thresholds, which all start as `ITSELF`. An offset of 1 makes the mean
    small for a threshold in the lower tail, so that float32 keeps its digits.
    """
    viewed = _viewed(task, output, _exceeds, offset, np.full(count, ITSELF))
    return dataclasses.replace(viewed, forward=None, largest_payment=1.0)


def excess(task: Task, output: int, threshold: float, chance: float) -> Task:
    """Returns the task that pays y + (X − y)⁺ / `chance`, for one threshold y."""
    return _viewed(task, output, _excess, 1 / chance, threshold)


def _exceeds(value: Array, threshold: Array, offset: Array) -> Array:
    flag = jnp.where(value > threshold, 1 - offset, -offset)
    return jnp.where((threshold == ITSELF) | jnp.isnan(value), value, flag)


def _excess(value: Array, threshold: Array, weight: Array) -> Array:
    return threshold + weight * jnp.maximum(value - threshold, 0.0)


def _viewed(task: Task, output: int, view: View, number: float, thresholds: Any) -> Task:
    terms = np.ravel(task.outputs)[output], floats(np.exp(-task.discounting)), floats(number)
    outputs = floats(thresholds)

    def final(entry: Array, factor: Array, number: Array, t: Array, y: Array, z: Array) -> Array:
        return view(factor * task.final(t, entry, z), y, number)

    changes: dict[str, Any]
    if task.is_paid_as_written:
        inputs = *terms, task.maturity, floats(0.0), np.zeros(task.size, task.x0.dtype)
        changes = {"final": capture(final, *inputs).partial(*terms)}
    else:
        changes = {"features": (*task.features, _Viewing(view, terms))}
    return dataclasses.replace(
        task,
        outputs=outputs,
        packing=Packing.of(outputs),
        output_name="threshold",
        discounting=floats(0.0),
        **changes,
    )


@node
class _Viewing(Feature):
    """Applies a view to a payoff that `Task.final` does not give, such as the sum of a book."""

    view: View = static()
    terms: tuple[Any, Any, Any]  # The payoff's entry of `outputs`, its discount factor, the number.

    def observer(self, chain: Chain, source: Source, variables: Array | None) -> Observer:
        return _Viewer(self)

    def method(self, requested: Method) -> Method:
        """A control of each trade would know nothing of the view."""
        if not isinstance(requested, Smc):
            raise ValueError(
                "method cannot be a control for a statistic of a whole book. Leave method out."
            )
        return requested

    def weak_order(self, task: Task, scheme: Scheme) -> float:
        """Trades share the variables that draw their touches and extremes within a step.

        So each has its own law on any grid, but their joint law is right only in the limit.
        """
        return 1 if task.monitors_between_nodes else math.inf


class _Viewer(Observer):
    def __init__(self, feature: _Viewing) -> None:
        self._view, (self._entry, self._factor, self._number) = feature.view, feature.terms

    def finish(self, own: None, ending: Ending) -> Ending:
        def inner(one: Chain) -> Chain:
            return dataclasses.replace(one, task=one.task.with_output(self._entry))

        def viewed(one: Chain, change: Any = 0.0) -> Array:
            value = self._factor * (ending.payoffs(inner(one))[0] + change)
            return self._view(value, one.task.outputs, self._number)

        def rounding_gain(one: Chain) -> Array:
            gain = ending.rounding_gain or (lambda chain: chain.rounding_gain(ending.state))
            changes = viewed(one, _NUDGE * gain(inner(one))) - viewed(one)
            return jnp.nan_to_num(jnp.abs(changes) / _NUDGE, posinf=0.0)

        return ending._replace(payoffs=lambda one: (viewed(one),) * 2, rounding_gain=rounding_gain)
