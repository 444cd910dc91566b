"""Runs several copies of a chain, each with other numbers, on the same noise.

This is how `greeks` makes a finite difference path by path, so that it can be averaged, bounded and
improved like any payoff.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._paths.chain import Chain
from srcv_jax._tracing.operations import repeated
from srcv_jax._tracing.tree import node

# An array with more entries than this is copied for each point only if it differs among them.
# Smaller ones always are, so that one program serves the bumps of any of them.
_SMALL = 256


@node
class Bumps:
    """A finite difference, as a sum over lines of points. Each line starts at the chain itself.

    The first four attributes have a first axis for the lines, which the shapes below leave out.
    """

    # For each leaf of the chain: its values at the points, or None if all share the chain's.
    leaves: list[Any]
    # (points, size): how far each point's coarse noise is shifted. A likelihood ratio undoes that.
    shifts: Any
    # (rows, points): the weights of the first point's value and of the others' differences from it.
    weights: Any
    # The weights are to be multiplied by the square of this. One over a squared width can be
    # outside the range of float32 where a second derivative is not.
    root: Any
    centres: Any  # (outputs,): a guess at each price. Only the distance from it is reweighted.
    lines: Any  # How many of the lines are in use.

    @staticmethod
    def of(lines: Sequence[Sequence[Chain]], shifts: Any, weights: Any, centres: Any) -> "Bumps":
        chains = [chain for line in lines for chain in line]
        of_the_grid = {id(x) for x in jax.tree.leaves(chains[0].grid)}

        def stacked(first: Any, *others: Any) -> Any:
            shared = np.size(first) > _SMALL and id(first) not in of_the_grid
            shared = shared and all(x is first or np.array_equal(x, first) for x in others)
            if shared or not jnp.issubdtype(jnp.result_type(first), jnp.floating):
                return None
            return np.stack([first, *others]).reshape(len(lines), len(lines[0]), *np.shape(first))

        leaves, dtype = list(map(stacked, *map(jax.tree.leaves, chains))), chains[0].task.x0.dtype
        weights = np.asarray(weights, np.float64)
        root = 2 ** np.round(np.log2(np.abs(weights).max(axis=(1, 2), keepdims=True)) / 2)
        weights, root, centres = (x.astype(dtype) for x in (weights / root**2, root, centres))
        shifts, count = np.asarray(shifts, np.float32), np.int32(len(lines))
        return Bumps(leaves, shifts, weights, root, centres, count)

    def with_room(self, lines: int) -> "Bumps":
        """Pads it to so many `lines`, so that it can share a program with sums of that many."""
        return self._with_lines(lambda x: np.resize(x, (lines, *x.shape[1:])))

    def sum_of_lines(
        self, function: Callable[["Bumps"], Any], add: Callable[[Any, Any], Any]
    ) -> Any:
        """Sums `function` over the lines in use, each given without the lines' axis.

        Args:
            add: from a line's result and the sum of the later lines' to their sum.
        """
        first = self._with_lines(lambda x: x[0])
        if len(self.weights) == 1:
            return function(first)
        # Finding the shapes and tracing the loop then share one trace.
        on_line = jax.jit(function)
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(on_line, first))

        def add_line(i: Any, total: Any) -> Any:
            return add(on_line(self._with_lines(lambda x: x[self.lines - 1 - i])), total)

        with repeated("lines"):
            return lax.fori_loop(0 * self.lines, self.lines, add_line, zeros)

    def _with_lines(self, change: Callable[[Any], Any]) -> "Bumps":
        """Returns it with each array that has an axis for the lines changed."""
        names = "leaves", "shifts", "weights", "root"
        arrays = {name: getattr(self, name) for name in names}
        return dataclasses.replace(self, **jax.tree.map(change, arrays))

    def map(self, function: Callable[[Chain, Array], Any], chain: Chain) -> Any:
        """Stacks `function(bumped chain, shift of its coarse noise)` over the points of a line."""
        shared, structure = jax.tree.flatten(chain)

        def at(leaves: list[Any], shift: Array) -> Any:
            own = [x if y is None else y for x, y in zip(shared, leaves, strict=True)]
            bumped = dataclasses.replace(jax.tree.unflatten(structure, own), unbumped=chain)
            return function(bumped, shift)

        return jax.vmap(at)(self.leaves, self.shifts)

    def combine(self, values: Array, noise: Array, centred: bool = True) -> Array:
        """Turns one line's values (points, outputs, paths) into rows (rows, outputs, paths).

        A point whose noise y was shifted by s has the likelihood ratio exp(−s · y − |s|² / 2).

        Args:
            noise: the coarse noise before any shift.
            centred: whether the values are near `centres`, as a payoff is, or near 0.
        """
        shifts = self.shifts[1:].astype(float)
        logs = -shifts @ noise.astype(float) - jnp.sum(shifts**2, 1, keepdims=True) / 2
        distances = values[1:] - self.centres[None, :, None] if centred else values[1:]
        changes = values[1:] - values[:1] + distances * jnp.expm1(logs)[:, None]
        terms = zip(self.weights.T, [values[0], *changes], strict=True)
        rows = sum(column[:, None, None] * term[None] for column, term in terms)
        return rows * self.root[None] * self.root[None]
