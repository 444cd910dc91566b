"""Runs code written for one path on a block of paths, in the layout that XLA runs fastest.

`jax.vmap` turns a state of shape (d,) into one matrix, and every index, stack and small product
then becomes a pass over memory. Here a small array is *split*: each entry is its own vector over
the paths. Indexing and stacking cost nothing, small products and sums are written out, and XLA
fuses a time step into a few vectorised loops. Larger arrays stay *packed*, paths last, and any
primitive without a rule here falls back to `vmap`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._tracing.program import Instruction, trace
from srcv_jax._tracing.tree import node, static

# Above this many entries, splitting costs more compilation than it saves run time.
SPLIT_LIMIT = 12


@node
class Lanes:
    """One array of `shape` for each path of a block."""

    # Split: a vector over the paths for each entry. Packed: an array of shape (*shape, paths).
    data: tuple[Array, ...] | Array
    shape: tuple[int, ...] = static()

    @staticmethod
    def of(array: Array) -> "Lanes":
        """Wraps an array whose last axis runs over the paths."""
        shape = array.shape[:-1]
        if not _is_small(shape):
            return Lanes(array, shape)
        return Lanes(tuple(array.reshape(-1, array.shape[-1])) if shape else (array,), shape)

    @staticmethod
    def build(entry: Callable[[Any], Array], size: int) -> "Lanes":
        """The vector with entries `entry(i)`, which must broadcast over a column of `i`."""
        if _is_small((size,)):
            return Lanes(tuple(entry(np.uint32(i)) for i in range(size)), (size,))
        return Lanes(entry(np.arange(size, dtype=np.uint32)[:, None]), (size,))

    @property
    def array(self) -> Array:
        """All values, of shape (*shape, paths)."""
        if not isinstance(self.data, tuple):
            return self.data
        return jnp.stack(self.data).reshape(*self.shape, -1) if self.shape else self.data[0]

    @property
    def paths(self) -> int:
        return jax.tree.leaves(self.data)[0].shape[-1]

    @property
    def dtype(self) -> Any:
        return jax.tree.leaves(self.data)[0].dtype


def over_paths(function: Callable[..., Any], *args: Any) -> Any:
    """Applies a function of one path to trees of `Lanes`. What it closes over is shared."""
    blocks, structure = jax.tree.flatten(args, is_leaf=lambda x: isinstance(x, Lanes))
    paths = blocks[0].paths
    one_path = [jax.ShapeDtypeStruct(block.shape, block.dtype) for block in blocks]
    traced = trace(function, *jax.tree.unflatten(structure, one_path))
    out = traced.program.run(traced.constants, blocks, functools.partial(_apply, paths))
    return jax.tree.unflatten(traced.structure, [_spread(value, paths) for value in out])


def stored(x: Array) -> Array:
    """`x`, computed only once. XLA recomputes cheap code for each use, but never a division."""
    return x / jnp.where(jnp.isnan(x), 2, 1).astype(x.dtype)


def _is_small(shape: Sequence[int]) -> bool:
    return 0 < math.prod(shape) <= SPLIT_LIMIT


def _spread(value: Any, paths: int) -> Lanes:
    """`value` with every entry a full vector over the paths."""
    if not isinstance(value, Lanes):
        value = jnp.asarray(value)
        return Lanes.of(jnp.broadcast_to(value[..., None], (*value.shape, paths)))
    if isinstance(value.data, tuple):
        return Lanes(tuple(jnp.broadcast_to(row, (paths,)) for row in value.data), value.shape)
    return value


def _apply(paths: int, instruction: Instruction, *operands: Any) -> list[Any]:
    varying = [isinstance(operand, Lanes) for operand in operands]
    if not any(varying):
        return instruction.bind(*operands)
    shapes = [operand.shape for operand in operands if isinstance(operand, Lanes)]
    shapes += [result.shape for result in instruction.results]
    if instruction.name in _RULES and all(map(_is_small, shapes)):
        grid = _RULES[instruction.name](instruction, *map(_entries, operands))
        return [Lanes(tuple(grid.flat), instruction.results[0].shape)]
    if instruction.name == "unstack" and _is_small(shapes[0]):
        grid = np.moveaxis(_entries(operands[0]), instruction.params["axis"], 0)
        return [Lanes(tuple(row), grid.shape[1:]) for row in grid.reshape(len(grid), -1)]
    arrays = [_spread(x, paths).array if isinstance(x, Lanes) else x for x in operands]
    if instruction.name in _ELEMENTWISE:
        # `vmap` would move the paths to the front here, and the loop would not vectorise.
        shape = (*instruction.results[0].shape, paths)
        aligned = (
            _widen(x, shape) if flag else jnp.broadcast_to(jnp.expand_dims(x, -1), shape)
            for x, flag in zip(arrays, varying, strict=True)
        )
        return [Lanes.of(instruction.bind(*aligned)[0])]
    if instruction.name in _PACKED_RULES:
        whole = (_spread(x, paths).array for x in operands)
        shape = (*instruction.results[0].shape, paths)
        return [Lanes.of(_PACKED_RULES[instruction.name](instruction.params, shape, *whole))]
    axes = tuple(-1 if flag else None for flag in varying)
    return [Lanes.of(out) for out in jax.vmap(instruction.bind, axes, -1)(*arrays)]


def _widen(x: Array, shape: tuple[int, ...]) -> Array:
    """Broadcasts values that vary over the paths."""
    if x.size == math.prod(shape) or not jnp.issubdtype(x.dtype, jnp.floating):
        return jnp.broadcast_to(x, shape)
    if x.size == shape[-1] and len(shape) == 2 and shape[0] <= 2 * SPLIT_LIMIT:
        return _repeat(shape[0], x.reshape(-1))
    return jnp.broadcast_to(stored(x), shape)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _repeat(rows: int, x: Array) -> Array:
    return jnp.broadcast_to(stored(x), (rows, len(x)))


@_repeat.defjvp
def _repeat_jvp(rows: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Transposed, this is a sum of rows that fuses; a broadcast's is a slow pass over memory.
    return _repeat(rows, *primals), jnp.concatenate([tangents[0][None]] * rows)


def _grid(entries: Sequence[Any], shape: Sequence[int]) -> np.ndarray:
    """An object array of JAX values, which NumPy can rearrange without looking inside."""
    grid = np.empty(len(entries), dtype=object)
    for i, entry in enumerate(entries):
        grid[i] = entry
    return grid.reshape(shape)


def _entries(value: Any) -> np.ndarray:
    if isinstance(value, Lanes):
        return _grid(list(value.data), value.shape)
    return _grid(list(jnp.ravel(value)) if np.ndim(value) else [value], np.shape(value))


def _elementwise(instruction: Instruction, *grids: np.ndarray) -> np.ndarray:
    together = np.broadcast(*grids)
    rows = zip(*(np.broadcast_to(grid, together.shape).flat for grid in grids), strict=True)
    if instruction.name in ("select_n", "clamp"):  # The others take scalars as they are.
        rows = (jnp.broadcast_arrays(*row) for row in rows)  # type: ignore[assignment]
    return _grid([instruction.bind(*row)[0] for row in rows], together.shape)


def _fold(combine: Callable[[Any, Any], Any], grid: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    kept = [axis for axis in range(grid.ndim) if axis not in axes]
    shape = [grid.shape[axis] for axis in kept]
    rows = grid.transpose(*kept, *axes).reshape(math.prod(shape), -1)
    return _grid([functools.reduce(combine, row) for row in rows], shape)


def _reduction(combine: Callable[[Any, Any], Any]) -> Callable[..., np.ndarray]:
    return lambda instruction, grid: _fold(combine, grid, instruction.params["axes"])


def _broadcast(instruction: Instruction, grid: np.ndarray) -> np.ndarray:
    shape = instruction.params["shape"]
    sizes = dict(zip(instruction.params["broadcast_dimensions"], grid.shape, strict=True))
    return np.broadcast_to(grid.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)


def _slice(instruction: Instruction, grid: np.ndarray) -> np.ndarray:
    p = instruction.params
    strides = p["strides"] or (1,) * grid.ndim
    return grid[tuple(map(slice, p["start_indices"], p["limit_indices"], strides))]


def _dot(instruction: Instruction, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    contracted, batched = instruction.params["dimension_numbers"]

    def arrange(side: int, grid: np.ndarray) -> np.ndarray:
        """The grid as (batch, free, contracted)."""
        first, last = batched[side], contracted[side]
        free = [axis for axis in range(grid.ndim) if axis not in (*first, *last)]
        sizes = [math.prod(grid.shape[axis] for axis in axes) for axes in (first, free, last)]
        return grid.transpose(*first, *free, *last).reshape(sizes)

    dtype = instruction.results[0].dtype
    a, b = np.broadcast_arrays(arrange(0, left)[:, :, None], arrange(1, right)[:, None])
    products = [x.astype(dtype) * y.astype(dtype) for x, y in zip(a.flat, b.flat, strict=True)]
    return _fold(jnp.add, _grid(products, a.shape), [3])


_ELEMENTWISE = """
    abs add add_any and atan2 cbrt ceil clamp convert_element_type copy cos cosh div eq erf erf_inv
    erfc exp exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne
    neg not or pow rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor
""".split()  # noqa: SIM905

# A rule returns the entries of its primitive's one result, in row-major order.
_RULES: dict[str, Callable[..., np.ndarray]] = {
    **dict.fromkeys(_ELEMENTWISE, _elementwise),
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

# These take the primitive's parameters, the result's shape and the operands, all with paths last.
_PACKED_RULES: dict[str, Any] = {
    "broadcast_in_dim": lambda p, shape, x: _widen(
        jnp.expand_dims(x, sorted({*range(len(shape) - 1)} - {*p["broadcast_dimensions"]})), shape
    ),
    "concatenate": lambda p, shape, *xs: jnp.concatenate(xs, p["dimension"]),
    "reshape": lambda p, shape, x: lax.reshape(
        x, shape, p["dimensions"] and (*p["dimensions"], x.ndim - 1)
    ),
}
