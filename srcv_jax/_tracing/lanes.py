"""Runs code written for one path on a block of paths, in the layout that XLA runs fastest.

`jax.vmap` turns a state of shape (d,) into one matrix, and every index, stack and small product
then becomes a pass over memory. Here a small array is *split*: each entry is its own vector over
the paths. Indexing and stacking cost nothing, small products and sums are written out, and XLA
fuses a time step into a few vectorised loops. Larger arrays stay *packed*, paths last, and any
primitive without a rule here falls back to `vmap`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._tracing.compiling import stored
from srcv_jax._tracing.jaxprs import is_traced
from srcv_jax._tracing.program import Instruction, trace
from srcv_jax._tracing.split_rules import ELEMENTWISE, RULES, grid_of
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
    traced = dataclasses.replace(traced, program=traced.program.without_repeats())
    out = traced.run(blocks, functools.partial(_apply, paths, {}))
    return jax.tree.unflatten(traced.structure, [_on_every_path(value, paths) for value in out])


def _is_small(shape: Sequence[int]) -> bool:
    return 0 < math.prod(shape) <= SPLIT_LIMIT


def _on_every_path(value: Any, paths: int) -> Lanes:
    """`value` with every entry a full vector over the paths."""
    if not isinstance(value, Lanes):
        value = jnp.asarray(value)
        return Lanes.of(jnp.broadcast_to(value[..., None], (*value.shape, paths)))
    if isinstance(value.data, tuple):
        return Lanes(tuple(jnp.broadcast_to(row, (paths,)) for row in value.data), value.shape)
    return value


def _apply(
    paths: int, widened: dict[Any, Array], instruction: Instruction, *operands: Any
) -> list[Any]:
    varying = [isinstance(operand, Lanes) for operand in operands]
    if not any(varying):
        return instruction.bind(*operands)
    shapes = [operand.shape for operand in operands if isinstance(operand, Lanes)]
    shapes += [result.shape for result in instruction.results]
    if instruction.name == "dynamic_slice" and not any(varying[1:]) and not is_traced(operands[1:]):
        return [_fixed_slice(paths, operands[0], operands[1:], instruction.results[0].shape)]
    if instruction.name in RULES and all(map(_is_small, shapes)):
        grid = RULES[instruction.name](instruction, *map(_entries, operands))
        return [Lanes(tuple(grid.flat), instruction.results[0].shape)]
    if instruction.name == "unstack" and _is_small(shapes[0]):
        grid = np.moveaxis(_entries(operands[0]), instruction.params["axis"], 0)
        return [Lanes(tuple(row), grid.shape[1:]) for row in grid.reshape(len(grid), -1)]
    arrays = [_on_every_path(x, paths).array if isinstance(x, Lanes) else x for x in operands]
    if instruction.name in ELEMENTWISE:
        # `vmap` would move the paths to the front here, and the loop would not vectorise.
        shape = (*instruction.results[0].shape, paths)
        keys = [(slot, shape) for slot in instruction.inputs]
        for key, x, flag in zip(keys, arrays, varying, strict=True):
            # Each value is broadcast once, since reverse mode makes a slow sum of each broadcast.
            if key not in widened:
                widened[key] = (
                    _widen(x, shape) if flag else jnp.broadcast_to(jnp.expand_dims(x, -1), shape)
                )
        return [Lanes.of(instruction.bind(*(widened[key] for key in keys))[0])]
    if instruction.name in _PACKED_RULES:
        whole = (_on_every_path(x, paths).array for x in operands)
        shape = (*instruction.results[0].shape, paths)
        return [Lanes.of(_PACKED_RULES[instruction.name](instruction.params, shape, *whole))]
    if instruction.name == "pure_callback" and instruction.params["vmap_method"] is None:
        instruction = instruction.with_params(vmap_method="sequential")
    axes = tuple(-1 if flag else None for flag in varying)
    return [Lanes.of(out) for out in jax.vmap(instruction.bind, axes, -1)(*arrays)]


def _fixed_slice(paths: int, x: Lanes, starts: Sequence[Any], shape: tuple[int, ...]) -> Lanes:
    first = np.clip(starts, 0, np.subtract(x.shape, shape)).astype(int)
    index: Any = (*map(slice, first, first + shape), ...)
    if not isinstance(x.data, tuple) or 0 in shape:
        return Lanes.of(_on_every_path(x, paths).array[index])
    return Lanes(tuple(_entries(x)[index].flat), shape)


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


def _entries(value: Any) -> np.ndarray:
    if isinstance(value, Lanes):
        return grid_of(list(value.data), value.shape)
    return grid_of(list(jnp.ravel(value)) if np.ndim(value) else [value], np.shape(value))


# These take the primitive's parameters, the result's shape and the operands, all with paths last.
_PACKED_RULES: dict[str, Any] = {
    "broadcast_in_dim": lambda p, shape, x: _widen(
        jnp.expand_dims(
            x.transpose(*np.argsort(p["broadcast_dimensions"]), x.ndim - 1),
            sorted({*range(len(shape) - 1)} - {*p["broadcast_dimensions"]}),
        ),
        shape,
    ),
    "concatenate": lambda p, shape, *xs: jnp.concatenate(xs, p["dimension"]),
    "reshape": lambda p, shape, x: lax.reshape(
        x, shape, p["dimensions"] and (*p["dimensions"], x.ndim - 1)
    ),
}
