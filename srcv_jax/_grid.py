"""The time grid: even between a payoff's dates, and exactly on each of them."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from srcv_jax._problem import DATE_TOLERANCE
from srcv_jax._tree import node, static


@node
class Grid:
    """Node j is the end of step j − 1. Arrays may run on past `steps`, where they are unused."""

    times: Array  # (capacity + 1,)
    lengths: Array  # (capacity,)
    # (capacity + 1,), summing to 1: equal on the dates, or the trapezoid rule's if there are none.
    weights: Array
    valid: Array
    # The number of steps in use, if it is traced. `solve` varies it without recompiling.
    active: Array | None
    capacity: int = static()

    @property
    def steps(self) -> Any:
        return self.capacity if self.active is None else self.active


def make_grid(
    maturity: Array, dates: Array | None, capacity: int, split: tuple[Array, Array] | None = None
) -> Grid:
    """A grid of `capacity` steps or, given `split` = (n, k), of n steps each cut into k."""
    base, refine = split or (capacity, 1)
    given = jnp.zeros(0) if dates is None else dates
    given = jnp.where(given >= maturity * (1 - DATE_TOLERANCE), maturity, given)
    knots = jnp.concatenate([jnp.zeros(1), given, maturity[None]])
    spans = jnp.diff(knots)
    counts = _apportion(lax.stop_gradient(spans), base) * refine
    last = jnp.cumsum(counts)

    node = jnp.arange(capacity + 1)
    span = jnp.minimum(jnp.sum(node[1:, None] > last[None], axis=1), jnp.argmax(last))
    lengths = (spans / jnp.maximum(counts, 1))[span]
    ends = knots[span + 1] - jnp.maximum(last[span] - node[1:], 0) * lengths
    if dates is None:
        used = jnp.where(node[1:] <= last[-1], lengths, 0.0)
        weights = (jnp.pad(used, (1, 0)) + jnp.pad(used, (0, 1))) / (2 * maturity)
    else:
        weights = jnp.sum(node[:, None] == last[None, :-1], axis=1).astype(float) / len(dates)
    active = None if split is None else base * refine
    return Grid(
        jnp.pad(ends, (1, 0)), lengths, weights, last[-1] == base * refine, active, capacity
    )


def _apportion(spans: Array, steps: Any) -> Array:
    """One step for each span that is not empty, and the rest where steps would be longest."""
    occupied = spans > 0
    spare = jnp.maximum(steps - occupied.sum(), 0)
    wanted = jnp.maximum(spans / spans.sum() * steps - 1, 0) + 1e-6 * occupied
    share = jnp.cumsum(wanted)
    return occupied + jnp.diff(jnp.round(share / share[-1] * spare).astype(int), prepend=0)
