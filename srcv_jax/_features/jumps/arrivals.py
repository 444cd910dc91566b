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
from srcv_jax._noise.sobol import hashed
from srcv_jax._tracing.tree import node


@node
class Arrivals:
    """The arrivals that are still to come on each path of a block."""

    wait: Array  # How much of the clock is left before the next arrival.
    mark: Array  # The next arrival's mark.
    number: Array  # How many arrivals came before it.
    # (listed, 2, paths): the wait and the mark of a few after the first. The rest are random.
    listed: Array
    seeds: Array  # (2, paths)
    # The number of the last arrival in a stretch after the listed ones, if that has been counted.
    last_counted: Any = None
    clock_left: Any = None  # How much of that stretch comes after the next arrival.

    @staticmethod
    def of(seeds: Array, normals: Array | None = None) -> "Arrivals":
        """Starts a process on each path, from two random words for each.

        Args:
            normals: standard normal variables (2 × listed, paths), which make the wait and the mark
                of each of the first arrivals in turn.
        """
        number = jnp.zeros_like(seeds[0])
        if normals is None:
            first, listed = drawn(seeds, number), jnp.zeros((0, 2, len(number)), jnp.float32)
        else:
            rows = normals.astype(jnp.float32).reshape(-1, 2, len(number))
            first, listed = jnp.split(jnp.stack([exponential(rows[:, 0]), rows[:, 1]], 1), [1])
        wait, mark = first.reshape(2, -1).astype(float)
        return Arrivals(wait, mark, number, listed, seeds)

    def followed_by(self, count: Array, length: Any) -> "Arrivals":
        """Puts so many arrivals in the `length` of clock that follows the last listed one."""
        clock_left = jnp.full(self.wait.shape, jnp.asarray(length, float))
        return dataclasses.replace(
            self, last_counted=len(self.listed) + count, clock_left=clock_left
        )

    def passing(self, arrived: Array) -> "Arrivals":
        """Moves on to the following arrival, on the paths where the next one has `arrived`."""
        number = self.number + arrived.astype(jnp.uint32)
        new = drawn(self.seeds, number)
        for i, rows in enumerate(self.listed, 1):
            new = jnp.where(number[None] == i, rows, new)
        wait, clock_left = new[0].astype(float), self.clock_left
        if self.last_counted is not None:
            # The first of n uniform arrivals comes after the share 1 − exp(−E / n) of the stretch.
            is_later, is_counted = number > len(self.listed), number <= self.last_counted
            n = (self.last_counted + 1 - number).astype(jnp.float32)
            passed = clock_left * jnp.where(is_counted, -jnp.expm1(-new[0] / n), 1).astype(float)
            wait = jnp.where(is_later, passed + jnp.where(is_counted, 0.0, wait), wait)
            clock_left -= jnp.where(is_later & arrived, passed, 0.0)
        wait = jnp.where(arrived, wait, self.wait)
        mark = jnp.where(arrived, new[1].astype(float), self.mark)
        return dataclasses.replace(self, wait=wait, mark=mark, number=number, clock_left=clock_left)

    def waiting(self, wait: Array) -> "Arrivals":
        return dataclasses.replace(self, wait=wait)


def drawn(seeds: Array, number: Array) -> Array:
    """Returns the wait and the mark of the arrival of this `number`."""
    first, second = (hashed(hashed(seeds[0] + 2 * number + i) ^ seeds[1]) for i in range(2))
    uniform = (first.astype(jnp.float32) + 0.5) * np.float32(2.0**-32 * (1 - 2.0**-23))
    return jnp.stack([-jnp.log1p(-uniform), normal32(second)])
