"""Runs code written for one path on a block of paths, in the layout that XLA runs fastest.

Schemes, payoffs and bases are all written for a single path. The library applies them to a block
with `over_paths`, in place of `jax.vmap`, and holds the block's values as `Lanes`.

`jax.vmap` turns a state of shape (d,) into one matrix, and every index, stack and small product
then becomes a pass over memory. Here a small array is *split*: each entry is its own vector over
the paths. Indexing and stacking cost nothing, small products and sums are written out term by term
(see `split_rules`), and XLA fuses a time step into a few vectorised loops. A larger array stays
*packed*, as one array with the paths on its last axis. Any primitive without a rule here falls back
to `vmap`.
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

from srcv_jax._tracing import elementary
from srcv_jax._tracing.jaxprs import is_traced
from srcv_jax._tracing.program import Instruction, trace
from srcv_jax._tracing.split_rules import ELEMENTWISE, RULES, grid_of
from srcv_jax._tracing.tree import node, static
from srcv_jax._tracing.workarounds import stored

# The most entries that a split array may have. Above this, splitting costs more compilation time
# than it saves run time.
SPLIT_LIMIT = 12


@node
class Lanes:
    """An array of shape `shape` for each path of a block, stored either split or packed."""

    # If split, a vector of shape (paths,) for each entry, in row-major order. If packed, one array
    # of shape (*shape, paths).
    data: tuple[Array, ...] | Array
    shape: tuple[int, ...] = static()

    @staticmethod
    def of(array: Array) -> "Lanes":
        """Returns the `Lanes` of an array of shape (*shape, paths), split if `shape` is small."""
        shape = array.shape[:-1]
        if not _is_small(shape):
            return Lanes(array, shape)
        return Lanes(tuple(array.reshape(-1, array.shape[-1])) if shape else (array,), shape)

    @staticmethod
    def of_rows(rows: Sequence[Array]) -> "Lanes":
        """Returns the `Lanes` of a vector, given each of its entries on all the paths."""
        return Lanes(tuple(rows) if _is_small((len(rows),)) else jnp.stack(rows), (len(rows),))

    @staticmethod
    def repeated(vector: Array, paths: int) -> "Lanes":
        """Returns the `Lanes` of a vector that is the same on all the paths."""
        if _is_small(vector.shape):  # In reverse mode XLA sums vectors faster than a matrix's rows.
            return Lanes.of_rows([jnp.broadcast_to(entry, paths) for entry in vector])
        return Lanes.of(jnp.broadcast_to(vector[:, None], (len(vector), paths)))

    @staticmethod
    def build(entry: Callable[[Any], Array], size: int) -> "Lanes":
        """Returns the `Lanes` of shape (size,) whose entry i is `entry(i)`, of shape (paths,).

        `entry` must also accept a column of indices, of shape (size, 1), and return (size, paths).
        """
        if _is_small((size,)):
            return Lanes(tuple(entry(np.uint32(i)) for i in range(size)), (size,))
        return Lanes(entry(np.arange(size, dtype=np.uint32)[:, None]), (size,))

    @property
    def array(self) -> Array:
        """Returns all the values as one array, of shape (*shape, paths)."""
        if not isinstance(self.data, tuple):
            return self.data
        return jnp.stack(self.data).reshape(*self.shape, -1) if self.shape else self.data[0]

    @property
    def paths(self) -> int:
        return jax.tree.leaves(self.data)[0].shape[-1]

    @property
    def dtype(self) -> Any:
        return jax.tree.leaves(self.data)[0].dtype


def over_paths(function: Callable[..., Any], *args: Any, is_step: bool = False) -> Any:
    """Returns the results of a function of one path on every path of a block.

    The arguments and the results are pytrees of `Lanes`. Values that `function` closes over are the
    same on all paths.

    Args:
        is_step: whether it is a scheme's step, which may use the functions of `elementary`.
    """
    blocks, structure = jax.tree.flatten(args, is_leaf=lambda x: isinstance(x, Lanes))
    paths = blocks[0].paths
    one_path = [jax.ShapeDtypeStruct(block.shape, block.dtype) for block in blocks]
    traced = trace(function, *jax.tree.unflatten(structure, one_path))
    program = traced.program.without_repeats()
    traced = dataclasses.replace(
        traced, program=elementary.vectorised(program) if is_step else program
    )
    out = traced.run(blocks, functools.partial(_apply, paths, {}))
    return jax.tree.unflatten(traced.structure, [_on_every_path(value, paths) for value in out])


def _is_small(shape: Sequence[int]) -> bool:
    return 0 < math.prod(shape) <= SPLIT_LIMIT


def _on_every_path(value: Any, paths: int) -> Lanes:
    """Returns `value` as `Lanes`, with any entry that the paths share broadcast over them."""
    if not isinstance(value, Lanes):
        value = jnp.asarray(value)
        return Lanes.of(jnp.broadcast_to(value[..., None], (*value.shape, paths)))
    if isinstance(value.data, tuple):
        return Lanes(tuple(jnp.broadcast_to(row, (paths,)) for row in value.data), value.shape)
    return value


def _apply(
    paths: int, widened: dict[Any, Array], instruction: Instruction, *operands: Any
) -> list[Any]:
    """Returns the results of one instruction on a block, by the first rule that fits it.

    An operand is `Lanes` if it varies over the paths, and a plain array if they share it. `widened`
    caches the operands that have been broadcast so far, by slot and shape.
    """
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
            # Broadcast each value only once: reverse mode turns every broadcast into a slow sum.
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
    """Returns a `dynamic_slice` of `x` at known `starts`, which are clamped as JAX clamps them."""
    first = np.clip(starts, 0, np.subtract(x.shape, shape)).astype(int)
    index: Any = (*map(slice, first, first + shape), ...)
    if not isinstance(x.data, tuple) or 0 in shape:
        return Lanes.of(_on_every_path(x, paths).array[index])
    return Lanes(tuple(_entries(x)[index].flat), shape)


def _widen(x: Array, shape: tuple[int, ...]) -> Array:
    """Returns `x`, whose last axis runs over the paths, broadcast to `shape`.

    Floats go through `stored`, so that XLA does not compute them again for each copy.
    """
    if x.size == math.prod(shape) or not jnp.issubdtype(x.dtype, jnp.floating):
        return jnp.broadcast_to(x, shape)
    if x.size == shape[-1] and len(shape) == 2 and shape[0] <= 2 * SPLIT_LIMIT:
        return _repeat(shape[0], x.reshape(-1))
    return jnp.broadcast_to(stored(x), shape)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _repeat(rows: int, x: Array) -> Array:
    """Returns `rows` copies of the vector `x`, of shape (rows, paths)."""
    return jnp.broadcast_to(stored(x), (rows, len(x)))


@_repeat.defjvp
def _repeat_jvp(rows: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Reverse mode turns a concatenation into a sum of rows, which XLA fuses. It would turn a
    # broadcast into a reduction, which is a slow pass over memory.
    return _repeat(rows, *primals), jnp.concatenate([tangents[0][None]] * rows)


def _entries(value: Any) -> np.ndarray:
    """Returns split `Lanes`, or a shared array, as the object array that `split_rules` works on."""
    if isinstance(value, Lanes):
        return grid_of(list(value.data), value.shape)
    return grid_of(list(jnp.ravel(value)) if np.ndim(value) else [value], np.shape(value))


# Rules for packed arrays. Each takes the primitive's parameters, the result's shape and the
# operands, all with the paths on the last axis.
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
