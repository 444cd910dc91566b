"""Packs the pytrees that a user's payoff returns into vectors, and unpacks them again.

The pipeline sees a payoff's outputs as one vector, and the state that it carries as part of
another. A `Packing` remembers the structure, so that the user's functions and results get it back.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._reporting import checks, tables
from srcv_jax._tracing import marks


@dataclasses.dataclass(frozen=True)
class Packing:
    """The structure of a pytree of arrays, and the shape of each."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(tree: Any) -> "Packing":
        leaves, structure = jax.tree.flatten(tree)
        return Packing(structure, tuple(map(jnp.shape, leaves)))

    @staticmethod
    def of_shape(*shape: int) -> "Packing":
        """Returns the packing of one array."""
        return Packing(jax.tree.structure(0), (shape,))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unpack(self, flat: Any, axis: int = 0) -> Any:
        """Splits an `axis` of length `size` into the pytree. Any other axes stay where they are."""
        before, after, end, leaves = flat.shape[:axis], flat.shape[axis + 1 :], 0, []
        for shape in self.shapes:
            part = slice(end, end := end + math.prod(shape))
            leaves.append(flat[(*[slice(None)] * axis, part)].reshape((*before, *shape, *after)))
        return jax.tree.unflatten(self.structure, leaves)

    @property
    def labels(self) -> list[str]:
        return tables.labels(self.unpack(np.zeros(self.size)))

    def __str__(self) -> str:
        return str(jax.tree.unflatten(self.structure, [_Shape(x) for x in self.shapes]))


@dataclasses.dataclass(frozen=True)
class _Shape:
    shape: tuple[int, ...]

    def __repr__(self) -> str:
        return f"shape {self.shape}" if self.shape else "a number"


ONE_NUMBER = Packing.of_shape()


def packed(tree: Any) -> Array:
    """Returns all the entries of a pytree, as one vector of floats."""
    vectors = [jnp.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(tree)]
    return vectors[0] if len(vectors) == 1 else jnp.concatenate([jnp.zeros(0), *vectors])


def real_arrays(name: str, tree: Any) -> Any:
    """Returns the pytree that the user's function `name` has returned, with arrays as leaves."""

    def checked(leaf: Any) -> Array:
        dtype = np.asarray(leaf).dtype if np.isscalar(leaf) else getattr(leaf, "dtype", object)
        if not any(jnp.issubdtype(dtype, x) for x in (jnp.floating, jnp.integer, jnp.bool_)):
            raise TypeError(
                f"{name} must return real numbers or booleans, in arrays or in a pytree of them; "
                f"got {checks.shown(leaf)}."
            )
        return jnp.asarray(leaf)

    return jax.tree.map(checked, tree)


def as_outputs(name: str, result: Any) -> Any:
    """Returns the outputs of the user's function `name`, as a pytree of arrays.

    One number may come in an array or a list, as it does from `lambda x: x**2`. It is a scalar.
    """
    outputs = real_arrays(name, result)
    if not (size := Packing.of(outputs).size):
        raise ValueError(f"{name} must return at least one number; got {checks.shown(result)}.")
    is_one = size == 1 and (isinstance(outputs, Array) or type(outputs) in (list, tuple))
    return packed(outputs).reshape(()) if is_one else outputs


def require_same(name: str, old: Any, new: Any) -> None:
    """Raises unless the user's function `name` has returned a state like the one that it got."""
    if (before := Packing.of(old)) != (after := Packing.of(new)):
        raise ValueError(
            f"{name} must return a state with the structure and the shapes of init's, which is "
            f"{before}; got {after}."
        )


def as_dtype(value: Array, dtype: Any) -> Array:
    """Turns floats that hold flags or counts back into those."""
    if jnp.issubdtype(dtype, jnp.floating):
        return value
    return jnp.round(as_discrete(value)).astype(dtype)


def as_discrete(value: Array) -> Array:
    """Marks a carried number that no small change in the path can move, as a flag is.

    Any discontinuity is found where the flag is set, so reading it does not count as another.
    """
    return marks.mark(lax.stop_gradient(value), "discrete")
