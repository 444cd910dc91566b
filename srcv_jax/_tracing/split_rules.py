"""Implements JAX's primitives on split arrays, whose entries are separate vectors over the paths.

`lanes` stores a small array in that way, and looks up each primitive in `RULES`. A split array is
held here as a *grid*: a NumPy array of objects, in the shape that the array has on one path. Each
object is a JAX value, of shape (paths,), or a scalar if all paths share it. Rearranging a grid is
done by NumPy while tracing, so it costs nothing at run time. Arithmetic is written out entry by
entry.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from srcv_jax._tracing.program import Instruction


def grid_of(entries: Sequence[Any], shape: Sequence[int]) -> np.ndarray:
    """Returns `entries` as an object array, which NumPy can rearrange without looking inside."""
    grid = np.empty(len(entries), dtype=object)
    for i, entry in enumerate(entries):
        grid[i] = entry
    return grid.reshape(shape)


def _elementwise(instruction: Instruction, *grids: np.ndarray) -> np.ndarray:
    """Returns the grid of an elementwise primitive's results, applying it once for each entry."""
    together = np.broadcast(*grids)
    rows = zip(*(np.broadcast_to(grid, together.shape).flat for grid in grids), strict=True)
    # These primitives need operands of one shape. The others take scalars as they are.
    if instruction.name in ("select_n", "clamp", "add_any"):
        rows = (jnp.broadcast_arrays(*row) for row in rows)  # type: ignore[assignment]
    return grid_of([instruction.bind(*row)[0] for row in rows], together.shape)


def _fold(combine: Callable[[Any, Any], Any], grid: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Returns `grid` reduced over `axes` by the binary function `combine`."""
    kept = [axis for axis in range(grid.ndim) if axis not in axes]
    shape = [grid.shape[axis] for axis in kept]
    rows = grid.transpose(*kept, *axes).reshape(math.prod(shape), -1)
    return grid_of([functools.reduce(combine, row) for row in rows], shape)


def _reduction(combine: Callable[[Any, Any], Any]) -> Callable[..., np.ndarray]:
    return lambda instruction, grid: _fold(combine, grid, instruction.params["axes"])


def _broadcast(instruction: Instruction, grid: np.ndarray) -> np.ndarray:
    shape = instruction.params["shape"]
    sizes = dict(zip(instruction.params["broadcast_dimensions"], grid.shape, strict=True))
    grid = grid.transpose(np.argsort(instruction.params["broadcast_dimensions"]).astype(int))
    return np.broadcast_to(grid.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)


def _slice(instruction: Instruction, grid: np.ndarray) -> np.ndarray:
    p = instruction.params
    strides = p["strides"] or (1,) * grid.ndim
    return grid[tuple(map(slice, p["start_indices"], p["limit_indices"], strides))]


def _dot(instruction: Instruction, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Returns a `dot_general` written out as sums of products of entries.

    The grid has shape (batch, free axes of `left`, free axes of `right`), each group flattened.
    """
    contracted, batched = instruction.params["dimension_numbers"]

    def arrange(side: int, grid: np.ndarray) -> np.ndarray:
        """Returns the grid with its axes grouped into the shape (batch, free, contracted)."""
        first, last = batched[side], contracted[side]
        free = [axis for axis in range(grid.ndim) if axis not in (*first, *last)]
        sizes = [math.prod(grid.shape[axis] for axis in axes) for axes in (first, free, last)]
        return grid.transpose(*first, *free, *last).reshape(sizes)

    dtype = instruction.results[0].dtype
    a, b = np.broadcast_arrays(arrange(0, left)[:, :, None], arrange(1, right)[:, None])
    products = [
        jnp.asarray(x, dtype) * jnp.asarray(y, dtype) for x, y in zip(a.flat, b.flat, strict=True)
    ]
    return _fold(jnp.add, grid_of(products, a.shape), [3])


# The primitives that act on each entry separately.
ELEMENTWISE = """
    abs add add_any and atan2 cbrt ceil clamp convert_element_type copy cos cosh div eq erf erf_inv
    erfc exp exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul name
    ne neg not or pow rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh
    xor
""".split()  # noqa: SIM905

# The rule for each primitive takes the instruction and a grid for each operand. It returns the
# entries of the primitive's one result in row-major order, but not always in the result's shape.
RULES: dict[str, Callable[..., np.ndarray]] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda i, *grids: np.concatenate(grids, i.params["dimension"]),
    "dot_general": _dot,
    "reduce_and": _reduction(lax.bitwise_and),
    "reduce_max": _reduction(jnp.maximum),
    "reduce_min": _reduction(jnp.minimum),
    "reduce_or": _reduction(lax.bitwise_or),
    "reduce_prod": _reduction(jnp.multiply),
    "reduce_sum": _reduction(jnp.add),
    "reshape": lambda i, grid: grid.transpose(i.params["dimensions"] or range(grid.ndim)),
    "rev": lambda i, grid: np.flip(grid, i.params["dimensions"]),
    "slice": _slice,
    "squeeze": lambda i, grid: grid,
    "stack": lambda i, *grids: np.stack(grids, i.params["axis"]),
    "transpose": lambda i, grid: grid.transpose(i.params["permutation"]),
}
