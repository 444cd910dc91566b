"""Brownian bridges, which turn a few coarse variables into the noise of any number of steps.

The steps are dealt into consecutive *bins*. A path's *coarse noise* is its Brownian increment over
each bin, scaled to be standard normal, together with the features' own variables. It has the same
meaning on every grid and a small fixed size, so it is what Sobol points are rotated in and what
importance sampling shifts. The bridges then fill in the steps within each bin.

A step's noise is usually one draw of a bridge. Grids that are to follow the same Brownian path make
the same draws, between all their nodes together, and each of their steps is a sum of some
`Substeps`.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._noise.laws import Law
from srcv_jax._tracing.jaxprs import namespace
from srcv_jax._tracing.tree import node, static
from srcv_jax._tracing.workarounds import stored

# The coarse noise has about this many variables. Noise that is no larger has a bin for each step.
_COARSE_SIZE = 48
# Each Brownian motion has at least and at most this many bins.
_FEWEST_BINS, _MOST_BINS = 4, 16


def most_bins(law: Law, steps: int) -> int:
    """Returns the number of bins for a grid with room for `steps` steps."""
    width = law.m + law.pairs
    if width * steps <= _COARSE_SIZE:
        return steps
    return min(max(_COARSE_SIZE // width, _FEWEST_BINS), _MOST_BINS, steps)


@node
class Bridge:
    """The bridge of `width` variables that are drawn together, at most `len(bin)` times."""

    bin: Any  # The bin of each draw.
    opens: Any  # Whether each draw is the first of its bin.
    # (2, draws): each draw is this mix of what is left of its bin's increment, and of fresh noise.
    mix: Any
    edges: Any  # (bins + 1,), the times between the bins.
    used: Any  # (bins,), whether each bin has any draw.
    width: int = static()
    first: int = static(default=0)  # The Brownian motion of its first variable.

    @staticmethod
    def of(times: Any, draws: Any, bins: int, width: int, first: int = 0) -> "Bridge":
        """Makes the bridge whose draw j spans `times[j]` to `times[j + 1]`, for j below `draws`."""
        xp = namespace(times, draws)
        times = lax.stop_gradient(times) if xp is jnp else np.asarray(times, np.float64)
        j, every = xp.arange(len(times) - 1, dtype="int32"), xp.arange(bins + 1, dtype="int32")
        used = xp.minimum(bins, draws).astype("int32")
        index = xp.minimum(j * used // draws, used - 1).astype("int32")
        firsts = xp.minimum(-(-every * draws // used), draws).astype("int32")
        left = times[firsts[index + 1]] - times[:-1]
        share = xp.where(left > 0, xp.diff(times) / xp.where(left > 0, left, 1), 1).clip(0, 1)
        mix = xp.sqrt(xp.stack([share, 1 - share])).astype("float32")
        edges = times[firsts].astype(jnp.result_type(float))
        return Bridge(index, firsts[index] == j, mix, edges, every[:-1] < used, width, first)

    @property
    def size(self) -> int:
        """How many of the coarse variables are its own."""
        return len(self.used) * self.width

    def draw(self, j: Any, coarse: Array, left: Array, fresh: Array) -> tuple[Array, Array]:
        """Returns what is left of the bin after draw j, and that draw.

        Both are standardised, and have the shape (width, paths), as `left` and `fresh` do. They are
        a rotation of those two, so the draws are independent whatever the `mix`.

        Args:
            coarse: its own coarse variables, of shape (size, paths).
        """
        whole = lax.dynamic_slice_in_dim(coarse, self.bin[j] * self.width, self.width)
        if len(self.bin) <= len(self.used):
            return left, stored(whole)
        left, (a, b) = jnp.where(self.opens[j], whole, left), self.mix[:, j]
        # Fused into a step, these reads would keep its loop from vectorising.
        return b * left - a * fresh, stored(a * left + b * fresh)


@node
class Substeps:
    """Which draws of a bridge make up the noise of each step."""

    firsts: Any  # (steps + 1,): step j sums the draws from `firsts[j]` to before `firsts[j + 1]`.
    weights: Any  # For each draw, the root of its share of its step.

    @staticmethod
    def of(times: np.ndarray, nodes: np.ndarray, draws: int) -> "Substeps":
        """Cuts the steps between `times` at the `nodes`, which include them, into so many `draws`.

        Both arrays have one length, and end in repeats of their last time.
        """
        times, nodes = np.asarray(times, np.float64), np.asarray(nodes, np.float64)
        if np.array_equal(times, nodes):
            firsts = np.minimum(np.arange(len(times)), draws)
            return Substeps(firsts.astype(np.int32), np.ones(len(times) - 1, np.float32))
        firsts = np.searchsorted((nodes[:draws] + nodes[1 : draws + 1]) / 2, times)
        step = np.searchsorted(firsts, np.arange(draws), "right") - 1
        shares = np.diff(nodes[: draws + 1]) / np.diff(nodes[firsts])[step]
        weights = np.sqrt(np.pad(shares, (0, len(times) - 1 - draws)))
        return Substeps(firsts.astype(np.int32), weights.astype(np.float32))


@node
class Layout:
    """What each coarse variable is: the first bridge's, the features', then any other bridge's."""

    bridges: tuple[Bridge, ...]
    variables: int = static()  # How many the features have.
    substeps: Substeps | None = (
        None  # Those of the first bridge, unless each step is sure to be a draw.
    )

    @property
    def size(self) -> int:
        return self.variables + sum(bridge.size for bridge in self.bridges)

    def split(self, coarse: Any) -> tuple[list[Any], Any]:
        """Returns the rows of `coarse` that belong to each bridge, and those of the features."""
        sizes = self._in_order([bridge.size for bridge in self.bridges], self.variables)
        ends = np.cumsum(sizes).tolist()
        first, variables, *others = (
            coarse[end - n : end] for n, end in zip(sizes, ends, strict=True)
        )
        return [first, *others], variables

    @property
    def used(self) -> Any:
        """Whether each coarse variable reaches any step. On a short grid some bins are empty."""
        xp = namespace(self)
        rows = [xp.repeat(bridge.used, bridge.width) for bridge in self.bridges]
        return xp.concatenate(self._in_order(rows, xp.ones(self.variables, bool)))

    def loadings(self, edges: np.ndarray, m: int) -> np.ndarray:
        """Returns the covariance of the coarse noise with increments of the m Brownian motions.

        The increments are between the times `edges`, and standardised. The result has the shape
        (size, periods, m).
        """
        rows = [
            np.einsum("bp,wm->bwpm", _overlap(b.edges, edges), np.eye(b.width, m, b.first))
            for b in self.bridges
        ]
        rows = [each.reshape(-1, len(edges) - 1, m) for each in rows]
        return np.concatenate(self._in_order(rows, np.zeros((self.variables, len(edges) - 1, m))))

    def covariance(self, other: "Layout") -> np.ndarray:
        """Returns the covariance of the coarse noise with the same paths' on another grid."""
        pairs = zip(self.bridges, other.bridges, strict=True)
        parts = [np.kron(_overlap(a.edges, b.edges), np.eye(a.width)) for a, b in pairs]
        whole, row, column = np.zeros((self.size, other.size)), 0, 0
        for part in self._in_order(parts, np.eye(self.variables)):
            whole[row : (row := row + len(part)), column : (column := column + len(part.T))] = part
        return whole

    @staticmethod
    def _in_order(of_bridges: list[Any], of_features: Any) -> list[Any]:
        return [of_bridges[0], of_features, *of_bridges[1:]]


def _overlap(edges: Any, others: Any) -> np.ndarray:
    """Returns the correlations of a Brownian motion's increments between two sets of times."""
    own, others = np.asarray(edges, np.float64)[:, None], np.asarray(others, np.float64)
    overlap = np.minimum(own[1:], others[1:]) - np.maximum(own[:-1], others[:-1])
    scale = np.sqrt(np.diff(own, axis=0) * np.diff(others))
    return np.maximum(overlap, 0) / np.where(scale > 0, scale, np.inf)
