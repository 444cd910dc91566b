"""Pseudorandom words that XLA can fuse into a time step.

This is JAX's own generator, Threefry-2x32 (Salmon et al., 2011), written out: on CPUs
`jax.random.bits` runs it as a loop over memory, about ten times slower.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._noise.source import Source
from srcv_jax._tracing.tree import node, static

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


@jax.jit
def threefry(key: tuple[Array, Array], a: Any, b: Any) -> tuple[Array, Array]:
    """Enciphers the counter (a, b); all values are uint32."""
    schedule = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a, b = a + schedule[0], b + schedule[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = (b << bits | b >> (32 - bits)) ^ a
        a, b = a + schedule[group % 3], b + schedule[(group + 1) % 3] + np.uint32(group)
    return a, b


@node
class Threefry(Source):
    """Independent words for every path: the cipher of (path, position)."""

    key: tuple[Array, Array]
    paths: int = static()

    @staticmethod
    def of(key: Array, phase: Any, paths: int) -> "Threefry":
        """The source of a `Phase`. Those of different phases are independent."""
        words = jax.random.key_data(key).astype(jnp.uint32)
        if len(words) != 2:  # A key of another generator.
            words = jax.random.bits(key, (2,), jnp.uint32)
        return Threefry((words[0], words[1]), paths).branch(phase)

    def first(self, paths: int) -> "Threefry":
        return Threefry(self.key, paths)

    def branch(self, index: Any) -> "Threefry":
        # No path has this number, so a branch's key is none of its parent's words.
        key = threefry(self.key, np.uint32(2**32 - 1), jnp.asarray(index).astype(jnp.uint32))
        return Threefry(key, self.paths)

    def words(self, position: Any) -> Array:
        position = jnp.asarray(position).astype(jnp.uint32)
        shape = (*position.shape[:-1], self.paths)
        counter = jnp.arange(self.paths, dtype=jnp.uint32), position
        return threefry(self.key, *(jnp.broadcast_to(half, shape) for half in counter))[0]
