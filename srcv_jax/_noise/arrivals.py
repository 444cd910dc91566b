"""The noise of jumps: a Poisson process of rate 1 on each path, with a normal mark at each arrival.

Its clock runs at the intensity, so one process serves any intensity that depends on the state. It
has no memory, so a path may keep one throughout or start a new one at every step.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._noise.normal import exponential, normal32
from srcv_jax._noise.source import Source
from srcv_jax._noise.threefry import threefry
from srcv_jax._tracing.tree import node


@node
class Arrivals:
    """On a block of paths."""

    # Of the next arrival: how much of the clock is left before it, its mark, and its number.
    wait: Array
    mark: Array
    number: Array
    # (listed, 2, paths): the wait and the mark of the first few. The others are pseudorandom.
    listed: Array
    key: tuple[Array, Array]
    stream: Array

    @staticmethod
    def of(source: Source, stream: Any, normals: Array | None = None) -> "Arrivals":
        """Independent for each `stream`.

        Args:
            normals: standard normal variables (2 × listed, paths), which make the wait and the mark
                of each of the first arrivals in turn.
        """
        rows = jnp.zeros((0, source.paths)) if normals is None else normals
        rows = rows.astype(jnp.float32).reshape(len(rows) // 2, 2, source.paths)
        listed = jnp.stack([exponential(rows[:, 0]), rows[:, 1]], axis=1)
        zero, before_the_first = jnp.zeros(source.paths), jnp.full(source.paths, -1, jnp.int32)
        key, stream = (source.words(0), source.words(1)), jnp.asarray(stream).astype(jnp.uint32)
        return Arrivals(zero, zero, before_the_first, listed, key, stream).passing(True)

    def passing(self, arrived: Any) -> "Arrivals":
        """With the next arrival behind it, on the paths where it has `arrived`."""
        number = self.number + jnp.asarray(arrived).astype(jnp.int32)
        words = threefry(self.key, self.stream, number.astype(jnp.uint32))
        uniform = (words[0].astype(jnp.float32) + 0.5) * np.float32(2.0**-32 * (1 - 2.0**-23))
        new = [-jnp.log1p(-uniform), normal32(words[1])]
        for i, rows in enumerate(self.listed):
            new = [jnp.where(number == i, row, other) for row, other in zip(rows, new, strict=True)]
        wait = jnp.where(arrived, new[0].astype(float), self.wait)
        mark = jnp.where(arrived, new[1].astype(float), self.mark)
        return dataclasses.replace(self, wait=wait, mark=mark, number=number)

    def waiting(self, wait: Array) -> "Arrivals":
        return dataclasses.replace(self, wait=wait)
