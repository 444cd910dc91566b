"""Brownian bridges, which turn a few coarse variables into the noise of any number of steps.

The steps are dealt into consecutive *bins*. A path's *coarse noise* is its Brownian increment over
each bin, scaled to be standard normal. That is what Sobol points are rotated in, and steered in.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._noise.laws import Law
from srcv_jax._paths.chain import Chain
from srcv_jax._tracing.compiling import stored
from srcv_jax._tracing.jaxprs import namespace
from srcv_jax._tracing.tree import node, static

# The bins of each variable, at least and at most, and the size of the coarse noise between those.
# Noise that is no larger than that has a bin for each step.
_FEWEST_BINS, _MOST_BINS, _COARSE_SIZE = 4, 16, 48
# The wait and the mark of each of a path's first six jumps.
JUMP_VARIABLES = 12


def most_coarse_variables(law: Law, steps: int) -> int:
    width = law.m + law.pairs
    if width * steps <= _COARSE_SIZE:
        return width * steps
    return width * min(max(_COARSE_SIZE // width, _FEWEST_BINS), _MOST_BINS, steps)


@node
class Bridge:
    """For `width` variables that are drawn together, at most `len(bin)` times."""

    bin: Any  # of each draw
    opens: Any  # whether each draw is the first of its bin
    # (2, draws): each draw is this mix of what is left of its bin, and of fresh noise.
    mix: Any
    edges: Any  # (bins + 1,), in time
    used: Any  # (bins,), whether each has any draw
    width: int = static()

    @staticmethod
    def of(times: Any, draws: Any, bins: int, width: int) -> "Bridge":
        """Draw j is the increment from `times[j]` to `times[j + 1]`, for j below `draws`."""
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
        return Bridge(index, firsts[index] == j, mix, edges, every[:-1] < used, width)

    @property
    def size(self) -> int:
        return len(self.used) * self.width

    def draw(self, j: Any, coarse: Array, left: Array, fresh: Array) -> tuple[Array, Array]:
        """What is left of the bin after draw j, and the draw. All are of shape (width, paths).

        It is a rotation of two standard normal variables, so the draws are independent whatever
        the `mix`. `coarse` is of shape (size, paths).
        """
        whole = lax.dynamic_slice_in_dim(coarse, self.bin[j] * self.width, self.width)
        if len(self.bin) <= len(self.used):
            return left, stored(whole)
        left, (a, b) = jnp.where(self.opens[j], whole, left), self.mix[:, j]
        # Fused into a step, these reads would keep its loop from vectorising.
        return b * left - a * fresh, stored(a * left + b * fresh)


@node
class Bridges:
    """A chain's bridges. The coarse noise is that of `steps`, of the first jumps and of `spans`."""

    steps: Bridge
    # Where the chain draws the spot's own noise only once between dates: the bridge of that noise,
    # and the number of the span that each step ends, or −1.
    spans: Bridge | None = None
    ends: Any = None
    jumping: int = static(default=0)  # how many variables the first jumps have

    @staticmethod
    def of(chain: Chain, may_defer: bool = True) -> "Bridges":
        grid, task, law, xp = chain.grid, chain.task, chain.law, namespace(chain.grid)
        width = law.m + law.pairs
        bins, terminal = most_coarse_variables(law, grid.capacity) // width, task.size == task.d
        jumping = JUMP_VARIABLES * (task.jumps is not None)
        if not (may_defer and chain.can_defer and (terminal or task.dates is not None)):
            return Bridges(Bridge.of(grid.times, grid.steps, bins, width), jumping=jumping)
        step = xp.arange(grid.capacity, dtype="int32")
        ends = (step == grid.steps - 1) | ((grid.weights[1:] > 0) & (not terminal))
        counts = xp.cumsum(ends, dtype="int32")
        most = 1 if terminal else min(len(task.dates) + 1, grid.capacity)  # type: ignore[arg-type]
        last = xp.searchsorted(counts, xp.minimum(step[:most] + 1, counts[-1]))
        times = xp.concatenate([grid.times[:1], grid.times[last + 1]])
        return Bridges(
            Bridge.of(grid.times, grid.steps, bins, width - 1),
            Bridge.of(times, counts[-1], 1 if terminal else bins, 1),
            xp.where(ends, counts - 1, -1),
            jumping,
        )

    @property
    def size(self) -> int:
        return self.steps.size + self.jumping + (self.spans.size if self.spans else 0)

    def parts(self, coarse: Any) -> list[Any]:
        """The rows of `steps`, of the first jumps and of `spans`."""
        ends = self.steps.size, self.steps.size + self.jumping
        return [coarse[: ends[0]], coarse[ends[0] : ends[1]], coarse[ends[1] :]]

    @property
    def has_lone_draw(self) -> bool:
        return self.spans is not None and len(self.spans.bin) == 1

    @property
    def used(self) -> Any:
        """Whether each coarse variable reaches any step."""
        xp = namespace(self)
        steps, *spans = (xp.repeat(bridge.used, bridge.width) for bridge in self._all)
        return xp.concatenate([steps, xp.ones(self.jumping, bool), *spans])

    def lift(self, edges: np.ndarray, m: int) -> np.ndarray:
        """The coarse noise's covariance with the standardised increments of the m Brownian
        motions between the times `edges`, of shape (size, periods, m)."""
        rows, deferred = [], int(self.spans is not None)
        for bridge, first in zip(self._all, (deferred, 0), strict=False):
            shared = _overlap(bridge.edges, edges)
            rows += [*np.einsum("bp,wm->bwpm", shared, np.eye(bridge.width, m, first))]
        return np.insert(np.concatenate(rows), [self.steps.size] * self.jumping, 0, axis=0)

    def covariance(self, other: "Bridges") -> np.ndarray:
        """That of the coarse noise with the coarse noise of the same paths on another grid."""
        pairs = zip(self._all, other._all, strict=True)
        steps, *spans = (np.kron(_overlap(a.edges, b.edges), np.eye(a.width)) for a, b in pairs)
        whole, row, column = np.zeros((self.size, other.size)), 0, 0
        for part in (steps, np.eye(self.jumping), *spans):
            whole[row : (row := row + len(part)), column : (column := column + len(part.T))] = part
        return whole

    @property
    def _all(self) -> list[Bridge]:
        return [self.steps] if self.spans is None else [self.steps, self.spans]


def _overlap(edges: Any, others: Any) -> np.ndarray:
    """The correlations of a Brownian motion's increments between two sets of times."""
    own, others = np.asarray(edges, np.float64)[:, None], np.asarray(others, np.float64)
    overlap = np.minimum(own[1:], others[1:]) - np.maximum(own[:-1], others[:-1])
    scale = np.sqrt(np.diff(own, axis=0) * np.diff(others))
    return np.maximum(overlap, 0) / np.where(scale > 0, scale, np.inf)
