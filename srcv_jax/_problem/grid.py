"""The time grid: even between a payoff's dates, and exactly on each of them."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from srcv_jax._problem.definition import DATE_TOLERANCE
from srcv_jax._tracing.tree import node, static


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
    active = None if split is None else jnp.asarray(base * refine)
    node, steps = jnp.arange(capacity + 1), base * refine
    if dates is None:
        share = 1 / jnp.asarray(steps, float)
        times = maturity * jnp.where(node < steps, node.astype(float) * share, 1)
        lengths = jnp.full(capacity, maturity * share)
        weights = jnp.where(node > steps, 0, jnp.where(node % steps == 0, share / 2, share))
        return Grid(times, lengths, weights, jnp.asarray(True), active, capacity)

    given = jnp.where(dates >= maturity * (1 - DATE_TOLERANCE), maturity, dates)
    knots = jnp.concatenate([jnp.zeros(1), given, maturity[None]])
    spans = jnp.diff(knots)
    counts = _apportion(lax.stop_gradient(spans), base) * refine
    last = jnp.cumsum(counts)
    span = jnp.minimum(jnp.sum(node[1:, None] > last[None], axis=1), jnp.argmax(last))
    lengths = (spans / jnp.maximum(counts, 1).astype(float))[span]
    ends = knots[span + 1] - jnp.maximum(last[span] - node[1:], 0).astype(float) * lengths
    weights = jnp.sum(node[:, None] == last[None, :-1], axis=1).astype(float) / len(dates)
    return Grid(jnp.pad(ends, (1, 0)), lengths, weights, last[-1] == steps, active, capacity)


def _apportion(spans: Array, steps: Any) -> Array:
    """One step for each span that is not empty, and the rest where steps would be longest."""
    occupied, steps = (spans > 0).astype(float), jnp.asarray(steps, float)
    spare = jnp.maximum(steps - occupied.sum(), 0)
    wanted = jnp.maximum(spans / spans.sum() * steps - 1, 0) + 1e-6 * occupied
    share = jnp.cumsum(wanted)
    return (occupied + jnp.diff(jnp.round(share / share[-1] * spare), prepend=0)).astype(int)
