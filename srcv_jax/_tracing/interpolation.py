"""A form of `jnp.interp` that is quick on a block of paths, and quick to differentiate.

A user's drift or diffusion may call it on every step of every path. JAX's code searches the knots
in a loop, and then works out the slope of each path's cell. Here the slopes are worked out once for
all paths, and a short table is searched by counting, which XLA fuses into one vectorised kernel.
The step's derivatives by x then share a single lookup, and reverse mode needs only two scatters.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._tracing.program import Function, Instruction
from srcv_jax._tracing.workarounds import stored

# Up to this many knots, comparing with each of them is quicker than a binary search.
_FEW_KNOTS = 64


def with_quick_interpolation(function: Function) -> Function:
    """Returns the function with the code of this module in place of each `jnp.interp`."""
    instructions = tuple(
        _Interpolation(each.equation, each.inputs, each.outputs) if _is_served(each) else each
        for each in function.program.instructions
    )
    if instructions == function.program.instructions:
        return function
    program = dataclasses.replace(function.program, instructions=instructions)
    return dataclasses.replace(function, program=program)


def _is_served(instruction: Instruction) -> bool:
    # The only `jit` that tracing does not inline is `jnp.interp`.
    if instruction.name != "jit":
        return False
    has_a_cell = instruction.operands[1].size > 1
    return has_a_cell and jnp.issubdtype(instruction.results[0].dtype, jnp.floating)


class _Interpolation(Instruction):
    def bind(self, *operands: Any) -> list[Any]:
        return [_interpolated(*(jnp.asarray(x, self.results[0].dtype) for x in operands))]


def _interpolated(x: Array, knots: Array, values: Array) -> Array:
    """Returns `jnp.interp(x, knots, values)`. Cell i starts at knot i."""
    if len(knots) <= _FEW_KNOTS:
        passed = ((x >= knot).astype(np.float32) for knot in knots[1:-1])
        cell = stored(sum(passed, jnp.zeros(x.shape, np.float32))).astype(np.int32)
    else:
        cell = jnp.searchsorted(knots[1:-1], x, "right", method="scan_unrolled")
    widths = jnp.diff(knots)
    is_empty = widths <= np.spacing(np.finfo(knots.dtype).eps)
    slopes = jnp.where(is_empty, 0.0, jnp.diff(values) / jnp.where(is_empty, 1.0, widths))
    start, value, slope = (
        stored(table.at[cell].get(mode="promise_in_bounds", wrap_negative_indices=False))
        for table in (knots, values, slopes)
    )
    distance = jnp.where((x < knots[0]) | (x > knots[-1]), 0.0, x - start)
    return jnp.where(x > knots[-1], values[-1], value + slope * distance)
