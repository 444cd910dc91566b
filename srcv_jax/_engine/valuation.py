"""Values a block of paths: it walks them with a control variate, for all the outputs at once.

`evaluate`, `solve` and `greeks` all get their paths' values from `value_paths`. They differ in how
the noise is drawn and in what they tally.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from srcv_jax._engine.control import Control
from srcv_jax._paths.walk import Driver, Ending, Observer, Step, walk
from srcv_jax._tracing.lanes import Lanes
from srcv_jax.methods._method import Values


def value_paths(
    driver: Driver, control: Control | None, observers: Sequence[Observer] = ()
) -> tuple[Values, Ending]:
    """Returns the values, each of shape (outputs, paths), and how the walk ended.

    The values' control has been multiplied by its weight. It is None if `control` is.
    """
    chain = driver.chain
    if control is None:
        ending = walk(driver, observers)
        bare, averaged = (chain.discount_factor * x for x in chain.each_output(ending.payoffs))
        values: Any = Values(bare, averaged, None)  # type: ignore[arg-type]
    else:
        draws = control.method.last_step_draws(chain)
        ending = walk(driver, [_Hedge(driver, control), *observers], last_step_draws=draws)
        values = ending.notes["values"]
    return jax.tree.map(jnp.atleast_2d, values), ending


class _Hedge(Observer):
    """Calls the hooks of a control's method for each output. Its state is the method's own."""

    def __init__(self, driver: Driver, control: Control) -> None:
        self._chain, self._source = driver.chain, driver.source
        self._control, self._method = control, control.method

    def init(self, z: Lanes) -> Any:
        return self._each(lambda one, fitted, _: self._method.start(one, fitted[0], z), None)

    def before_step(self, own: Any, step: Step) -> tuple[Any, Step]:
        return self._stepped(self._method.before_step, own, step), step

    def step(self, own: Any, step: Step) -> tuple[Any, Step]:
        return self._stepped(self._method.after_step, own, step), step

    def finish(self, own: Any, ending: Ending) -> Ending:
        def settle(one: Any, fitted: Any, own: Any) -> Values:
            values, weight = self._method.settle(one, own, ending), fitted[1]
            # A control of weight 0 may be NaN.
            return values._replace(control=jnp.where(weight > 0, weight * values.control, 0.0))

        return ending.noting(values=self._each(settle, own))

    def _stepped(self, hook: Callable[..., Any], own: Any, step: Step) -> Any:
        return self._each(lambda one, fitted, x: hook(one, fitted[0], x, step, self._source), own)

    def _each(self, function: Callable[..., Any], own: Any) -> Any:
        """Maps `function(chain, (parameters, weight), own)` over the outputs."""
        fitted = self._control.parameters, self._control.weight
        if self._control.weight.ndim:
            return self._chain.each_output(function, fitted, own)
        return self._chain.each_output(lambda one, own: function(one, fitted, own), own)
