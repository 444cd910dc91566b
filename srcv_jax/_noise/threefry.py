"""Generates pseudorandom words (uniform 32-bit integers) in code that XLA fuses into a time step.

`Threefry` is the library's pseudorandom `Source`. It is counter-based: a word is a function of the
key, the path and a position, so any word can be computed without those before it.

The algorithm is JAX's own generator, Threefry-2x32 (Salmon et al., 2011). It is written out here
because on CPUs `jax.random.bits` runs it as a loop over memory, which is about ten times slower.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._noise.source import Source
from srcv_jax._tracing.tree import node, static
from srcv_jax._tracing.workarounds import stored

# The bit rotations that define Threefry-2x32. Its five groups of four rounds use the rows in turn.
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


@jax.jit
def threefry(key: tuple[Array, Array], a: Any, b: Any) -> tuple[Array, Array]:
    """Returns the two words that Threefry-2x32 makes of the counter (a, b). All are uint32."""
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
    """A source of independent words for every path, each from the counter (path, position)."""

    key: tuple[Array, Array]
    paths: int = static()

    @staticmethod
    def of(key: Array, phase: Any, paths: int) -> "Threefry":
        """Returns the source for one `Phase` of a run, from a JAX random key.

        The sources of different phases are independent.
        """
        words = jax.random.key_data(key).astype(jnp.uint32)
        if len(words) != 2:  # The key belongs to another of JAX's generators.
            words = jax.random.bits(key, (2,), jnp.uint32)
        return Threefry((words[0], words[1]), paths).branch(phase)

    def first(self, paths: int) -> "Threefry":
        return Threefry(self.key, paths)

    def branch(self, index: Any) -> "Threefry":
        # No path has the index 2³² − 1, so a branch's key is never one of its parent's words.
        key = threefry(self.key, np.uint32(2**32 - 1), jnp.asarray(index).astype(jnp.uint32))
        # Otherwise XLA compiles the hash again for each half, and for each kernel that reads one.
        return Threefry(tuple(stored(jnp.stack(key))), self.paths)

    def words(self, position: Any) -> Array:
        position = jnp.asarray(position).astype(jnp.uint32)
        shape = (*position.shape[:-1], self.paths)
        counter = jnp.arange(self.paths, dtype=jnp.uint32), position
        return threefry(self.key, *(jnp.broadcast_to(half, shape) for half in counter))[0]
