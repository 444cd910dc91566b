"""Values a block of paths: it walks them with a control variate, for all the outputs at once.

`evaluate`, `solve` and `greeks` all get their paths' values from `value_paths`. They differ in how
the noise is drawn and in what they tally.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from srcv_jax._engine.control import Control
from srcv_jax._paths.walk import Driver, Ending, Observer, walk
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
        fitted = control.parameters, control.weight
        values, ending = control.method.value_paths(driver, *fitted, observers)
    return jax.tree.map(jnp.atleast_2d, values), ending
