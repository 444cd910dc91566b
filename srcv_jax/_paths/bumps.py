"""Runs several copies of a chain, with other numbers in each, on the same noise."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._paths.chain import Chain
from srcv_jax._paths.sampling import Coarse
from srcv_jax._tracing.tree import node, static

# An array of more entries than this is copied for each point only if it differs among them.
_SMALL = 256
_POINTS = "points"


def at_the_first_point(tree: Any) -> Any:
    """Inside `Bumps.map`: the same values for all points, so what they feed is computed once."""
    first = lax.axis_index(_POINTS) == 0
    return jax.tree.map(lambda x: lax.psum(jnp.where(first, x, 0), _POINTS), tree)


@node
class Bumps:
    """The points of a finite difference. The first is the chain itself."""

    # For each leaf of the chain: its values at the points, or None where all share the chain's.
    leaves: list[Any]
    # (points, size): how far each point's coarse noise is shifted. A weight undoes that.
    shifts: Any
    # (rows, points), for the first point's value and for the others' differences from it.
    weights: Any
    centres: Any  # (strikes,): guesses at the price. Only the distance from one is reweighted
    follows: bool = static()  # that of `Chain`

    @staticmethod
    def of(
        chains: Sequence[Chain], shifts: Any, weights: Any, centres: Any, follows: bool
    ) -> "Bumps":
        timing = {id(x) for x in jax.tree.leaves(chains[0].grid)}

        def stacked(first: Any, *others: Any) -> Any:
            shared = np.size(first) > _SMALL and id(first) not in timing
            shared = shared and all(x is first or np.array_equal(x, first) for x in others)
            floats = jnp.issubdtype(jnp.result_type(first), jnp.floating)
            return np.stack([first, *others]) if floats and not shared else None

        leaves = list(map(stacked, *map(jax.tree.leaves, chains)))
        dtype = chains[0].task.x0.dtype
        return Bumps(
            leaves, shifts.astype(np.float32), weights.astype(dtype), centres.astype(dtype), follows
        )

    def map(self, function: Callable[[Chain, Coarse], Any], chain: Chain, coarse: Coarse) -> Any:
        """`function` at each point. The noise is drawn only once."""
        shared, structure = jax.tree.flatten(chain)

        def at(leaves: list[Any], shift: Array) -> Any:
            own = [x if y is None else y for x, y in zip(shared, leaves, strict=True)]
            shifted = coarse._replace(noise=coarse.noise + shift[:, None])
            origin = None if chain.task.exercise is None else chain.task
            bumped = dataclasses.replace(
                jax.tree.unflatten(structure, own), origin=origin, follows=self.follows
            )
            return function(bumped, shifted)

        return jax.vmap(at, axis_name=_POINTS)(self.leaves, self.shifts)

    def combine(self, values: Array, coarse: Coarse, centred: bool = True) -> Array:
        """From values (points, strikes, paths) to each row's difference (rows, strikes, paths)."""
        shifts = self.shifts[1:].astype(float)
        logs = -shifts @ coarse.noise.astype(float) - jnp.sum(shifts**2, 1, keepdims=True) / 2
        distances = values[1:] - self.centres[None, :, None] if centred else values[1:]
        changes = values[1:] - values[:1] + distances * jnp.expm1(logs)[:, None]
        terms = zip(self.weights.T, [values[0], *changes], strict=True)
        return jnp.asarray(sum(column[:, None, None] * term[None] for column, term in terms))
