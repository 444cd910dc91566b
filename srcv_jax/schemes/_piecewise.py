"""Piecewise-constant functions of time, for term structures of rates and volatilities.

A time grid should have a node wherever a coefficient is discontinuous. A `Piecewise` therefore
labels its times (its knots) in the trace of any function that calls it. `knots_in` reads them back,
even from inside a user's own drift. Any other dependence on time has to be searched for
numerically, and `needs_search` tells whether there is some.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._reporting import checks
from srcv_jax._reporting.checks import Numbers
from srcv_jax._tracing import marks
from srcv_jax._tracing.jaxprs import is_traced, namespace
from srcv_jax._tracing.program import Function
from srcv_jax._tracing.tree import node


@node
class Piecewise:
    """A piecewise-constant function of time, made by `srcv_jax.piecewise`."""

    times: Numbers  # (n,)
    values: Numbers  # (n,) or (n, d)

    def __call__(self, t: Numbers) -> Array:
        """Returns the value at `t`. At `times[i]` itself, that is still `values[i]`."""
        t, times = marks.mark(t, "clock"), marks.mark(self.times, "knots")
        t, ends = jnp.broadcast_arrays(jnp.asarray(t, float)[..., None], times[:-1])
        return jnp.asarray(self.values)[jnp.sum(t > ends, axis=-1)]

    def integral(self, t: Numbers, start: Numbers = 0.0) -> Numbers:
        """Returns the integral from `start` to a later `t`, or to each entry of `t`."""
        xp = namespace(self, t, start)
        t, times = xp.broadcast_arrays(xp.asarray(t)[..., None], xp.maximum(self.times, start))
        ends = xp.concatenate([xp.minimum(times, t)[..., :-1], t[..., :1]], axis=-1)
        return xp.diff(ends, prepend=start) @ self.values

    def conditions(self) -> dict[str, Numbers]:
        """Returns the conditions for valid input, each under the error message for its failure."""
        return {
            "times must not be negative.": self.times >= 0,
            "times must be in increasing order, each once.": self.times[1:] > self.times[:-1],
            "values must be finite.": abs(self.values) < np.inf,
        }


def piecewise(times: Numbers, values: Numbers) -> Piecewise:
    """Returns the step function of t that equals `values[i]` up to and including `times[i]`.

    It keeps its last value after the last time. It serves as a model's rate, dividend or vol, as a
    problem's `discount`, or inside your own coefficients. Time grids have a node at each of its
    times, also under `jit`.

    Args:
        times: increasing times, of shape (n,).
        values: of shape (n,), or (n, d) for a value for each of d assets.

    Examples:
        >>> import srcv_jax as sj
        >>> float(sj.piecewise([0.5, 1.0], [0.25, 0.125])(0.75))
        0.125
    """
    times, values = (
        checks.numbers("times", times, 1).reshape(-1),
        checks.numbers("values", values, 2),
    )
    values = values.reshape(1) if values.ndim == 0 else values
    if len(values) != len(times):
        raise ValueError(
            f"values must have an entry for each of {len(times)} times; got {len(values)}."
        )
    valid = checks.require_all(Piecewise(times, values).conditions())
    # A check on traced input cannot raise, and inside a closure the problem's own checks would not
    # see that input. Invalid input therefore turns the values into NaN.
    return Piecewise(times, values * jnp.where(valid, 1.0, jnp.nan) if is_traced(valid) else values)


def is_piecewise(value: Any) -> bool:
    return isinstance(value, Piecewise)


def values_at(tree: Any, t: Numbers) -> Any:
    """Returns the pytree `tree` with each `Piecewise` in it replaced by its value at `t`."""
    return jax.tree.map(lambda x: x(t) if is_piecewise(x) else x, tree, is_leaf=is_piecewise)


def knots_in(function: Function) -> list[Numbers]:
    """Returns the `times` of each `Piecewise` that the traced `function` calls."""
    return marks.marked(function, "knots")


def needs_search(function: Function) -> bool:
    """Returns whether `function` uses time, its first argument, other than through a `Piecewise`.

    If so, its discontinuities in time are not known and have to be found numerically.
    """
    program = function.program
    t = program.inputs[0]
    return t in program.outputs or not all(marks.is_mark(i, "clock") for i in program.readers(t))
