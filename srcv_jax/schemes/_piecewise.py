"""Coefficients that step in time."""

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
    """A step function of t. `srcv_jax.piecewise` makes one."""

    times: Numbers  # (n,)
    values: Numbers  # (n,) or (n, d)

    def __call__(self, t: Numbers) -> Array:
        t, times = marks.mark(t, "clock"), marks.mark(self.times, "knots")
        t, ends = jnp.broadcast_arrays(jnp.asarray(t, float)[..., None], times[:-1])
        return jnp.asarray(self.values)[jnp.sum(t > ends, axis=-1)]

    def integral(self, t: Numbers) -> Numbers:
        """The integral from 0 to `t`, or to each entry of `t`."""
        xp = namespace(self, t)
        t, times = xp.broadcast_arrays(xp.asarray(t)[..., None], self.times)
        ends = xp.concatenate([xp.minimum(times, t)[..., :-1], t[..., :1]], axis=-1)
        return xp.diff(ends, prepend=0.0) @ self.values

    def conditions(self) -> dict[str, Numbers]:
        return {
            "times must not be negative.": self.times >= 0,
            "times must be in increasing order, each once.": self.times[1:] > self.times[:-1],
            "values must be finite.": abs(self.values) < np.inf,
        }


def piecewise(times: Numbers, values: Numbers) -> Piecewise:
    """The function of t that is `values[i]` up to `times[i]`, and keeps its last value after.

    It serves as a model's rate, dividend or vol, as a problem's `discount`, or inside your own
    coefficients. Grids land on its times, also under `jit`.

    Args:
        times: increasing times, of shape (n,).
        values: of shape (n,), or (n, d) for a value for each of d assets.

    >>> float(piecewise([0.5, 1.0], [0.25, 0.125])(0.75))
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
    # Traced times cannot be refused, and a closure would hide them from a problem's own checks.
    return Piecewise(times, values * jnp.where(valid, 1.0, jnp.nan) if is_traced(valid) else values)


def is_piecewise(value: Any) -> bool:
    return isinstance(value, Piecewise)


def values_at(tree: Any, t: Numbers) -> Any:
    """`tree` with each step function in it replaced by its value at `t`."""
    return jax.tree.map(lambda x: x(t) if is_piecewise(x) else x, tree, is_leaf=is_piecewise)


def knots_in(function: Function) -> list[Numbers]:
    """The times of each step function that `function` calls."""
    return marks.marked(function, "knots")


def needs_search(function: Function) -> bool:
    """Whether a function's first argument, the time, enters it by more than step functions."""
    program = function.program
    t = program.inputs[0]
    return t in program.outputs or not all(marks.is_mark(i, "clock") for i in program.readers(t))
