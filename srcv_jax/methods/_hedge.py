"""The observer that follows a block of testing paths with a fitted control, for all the outputs."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array

from srcv_jax._paths.walk import Driver, Ending, Observer, Step
from srcv_jax._tracing.lanes import Lanes

if TYPE_CHECKING:
    from srcv_jax.methods._method import Method, Parameters, Values

# The name of the note in which it leaves the paths' `Values`.
VALUES = "values"


class Hedge(Observer):
    """Calls the hooks of a method for each output. Its state is the method's own.

    If the `weight` has an axis for the outputs, so have the `parameters`.
    """

    def __init__(
        self, driver: Driver, method: Method, parameters: Parameters, weight: Array
    ) -> None:
        self._chain, self._source = driver.chain, driver.source
        self._method, self._fitted = method, (parameters, weight)
        self.allows_early_end = method.allows_early_end

    def init(self, z: Lanes) -> Any:
        return self._each(lambda one, fitted, _: self._method.start(one, fitted[0], z), None)

    def before_step(self, own: Any, step: Step) -> tuple[Any, Step]:
        return self._stepped(self._method.before_step, own, step), step

    def step(self, own: Any, step: Step) -> tuple[Any, Step]:
        return self._stepped(self._method.after_step, own, step), step

    def finish(self, own: Any, ending: Ending) -> Ending:
        def settle(one: Any, fitted: Any, own: Any) -> Values:
            values = self._method.settle(one, own, ending)
            return values._replace(control=weighted(fitted[1], values.control))

        return ending.noting(**{VALUES: self._each(settle, own)})

    def _stepped(self, hook: Callable[..., Any], own: Any, step: Step) -> Any:
        return self._each(lambda one, fitted, x: hook(one, fitted[0], x, step, self._source), own)

    def _each(self, function: Callable[..., Any], own: Any) -> Any:
        """Maps `function(chain, (parameters, weight), own)` over the outputs."""
        if self._fitted[1].ndim:
            return self._chain.each_output(function, self._fitted, own)
        return self._chain.each_output(lambda one, own: function(one, self._fitted, own), own)


def weighted(weight: Array, values: Array) -> Array:
    """Returns the product, which is 0 for a weight of 0 even where the values are NaN."""
    return jnp.where(weight != 0, weight * values, 0.0)
