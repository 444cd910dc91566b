"""Runs a block of plain paths and keeps their states, for `simulate` and for debugging."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from srcv_jax._noise.source import Source
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.jumping import jumped
from srcv_jax._tracing.lanes import Lanes


def record(chain: Chain, source: Source) -> Array:
    """The state at every node, of shape (steps + 1, size, paths)."""
    sample = chain.sampler(source)

    def step(z: Lanes, j: Any) -> tuple[Lanes, Array]:
        z = chain.advance(j, jumped(chain, j, z, source), sample(j))
        return z, z.array

    start = chain.start(source.paths)
    return jnp.concatenate([start.array[None], chain.scan(step, start)[1]])


def nodes_of_dates(chain: Chain) -> Array:
    """The number of the node that each of the task's dates falls on."""
    dates = chain.task.dates
    assert dates is not None
    passed = jnp.round(jnp.cumsum(chain.grid.weights) * len(dates)).astype(int)
    return jnp.searchsorted(passed, jnp.arange(len(dates)), "right")
