"""Traces a user's function together with its `args`, for lowering and for the features.

The floats in `args` become the last leaves of the traced function. So a problem that differs only
in those floats can reuse the trace, which is how `greeks` makes its bumped problems quickly.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._problem.definition import is_float
from srcv_jax._tracing.capture import capture
from srcv_jax._tracing.enclosures import enclose
from srcv_jax._tracing.indices import index_out_of_range
from srcv_jax._tracing.jaxprs import namespace
from srcv_jax._tracing.program import Function
from srcv_jax.schemes._piecewise import is_piecewise


def floats(value: Any) -> Any:
    """Converts to the working precision. Known values stay in NumPy, and so known under `jit`."""
    with np.errstate(over="ignore"):
        return namespace(value).asarray(value, dtype=jnp.result_type(float))


def integral(rate: Any, end: Any) -> Any:
    """Returns the integral of a constant or piecewise rate from 0 to `end`."""
    return floats(rate.integral(end) if is_piecewise(rate) else rate * end)


def traced(name: str, d: int, function: Callable[..., Any], args: Any, *inputs: Any) -> Function:
    """Traces `function(*inputs, args)`, which the user knows by `name`, into a function of inputs.

    It refuses a fixed index past the end of an array, which JAX would silently clamp. The usual
    cause is a start of the wrong length, so the message gives that length, `d`.
    """
    (leaves, structure), numbers = jax.tree.flatten(args), _floats_in(args)

    def call(live: dict[int, Array], *xs: Any) -> Any:
        now = [live.get(i, leaf) for i, leaf in enumerate(leaves)]
        return function(*xs, jax.tree.unflatten(structure, now))

    result = capture(call, numbers, *inputs).partial(*numbers.values())
    if found := index_out_of_range(result):
        raise ValueError(
            f"{name} reads index {found[0]} of an array of length {found[1]}; x0 has length {d}."
        )
    return result


def refilled(function: Function, args: Any) -> Function:
    """Returns a `traced` function with the floats of other `args`."""
    new = list(_floats_in(args).values())
    kept = function.constants[: len(function.constants) - len(new)]
    return dataclasses.replace(function, constants=[*kept, *new])


def reads(function: Function, args: tuple[Any, ...], index: int) -> bool:
    """Whether a function that was `traced` with these `args` reads any float of `args[index]`."""
    slots, counts = function.program.constants, [len(_floats_in(each)) for each in args]
    own = slots[len(slots) - sum(counts[index:]) :][: counts[index]]
    return any(map(function.program.uses, own))


def value_at(function: Function, t: Any, x: Any) -> np.ndarray:
    """Returns `function(t, x)`, or NaN. Interval arithmetic on one point needs no compilation."""
    found = enclose(function, t, x)
    return np.where(found.is_point, found.low, np.nan)


def _floats_in(args: Any) -> dict[int, Any]:
    return {i: floats(leaf) for i, leaf in enumerate(jax.tree.leaves(args)) if is_float(leaf)}
