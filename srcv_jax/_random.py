"""Random words that XLA can fuse into a time step.

This is JAX's own generator, Threefry-2x32 (Salmon et al., 2011), written out: on CPUs
`jax.random.bits` runs it as a loop over memory, about ten times slower.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._tree import node, static

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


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
class Stream:
    """An endless sequence of words for each of `paths` paths, with random access."""

    key: tuple[Array, Array]
    paths: int = static()

    @staticmethod
    def of(key: Array, purpose: int, paths: int) -> "Stream":
        """Streams of different `purpose` are independent even where they share a key."""
        words = jax.random.bits(key, (2,), jnp.uint32)
        return Stream((words[0], words[1]), paths).branch(purpose)

    def branch(self, index: Any, paths: int | None = None) -> "Stream":
        """An independent stream for each `index` below 2³²."""
        # No path has this number, so a branch's key is none of its parent's words.
        key = threefry(self.key, np.uint32(2**32 - 1), jnp.asarray(index).astype(jnp.uint32))
        return Stream(key, paths or self.paths)

    def words(self, position: Any) -> Array:
        """Every path's word at `position`: shape (paths,), or (n, paths) for a column."""
        position = jnp.asarray(position).astype(jnp.uint32)
        lanes = jnp.arange(self.paths, dtype=jnp.uint32)
        return threefry(self.key, *jnp.broadcast_arrays(lanes, position))[0]


def normal(words: Array) -> Array:
    """The standard normal quantile of each word, exactly symmetric and out to 6.3.

    The quantile is taken in float32, of the distance to the nearer end, so the tails keep all 32
    bits. Its error of 1e-7 is far below what any feasible number of paths can resolve.
    """
    upper = words >= np.uint32(2**31)
    tail = jnp.where(upper, ~words, words).astype(jnp.int32).astype(jnp.float32)
    size = -jax.scipy.special.ndtri((tail + 0.5) * 2.0**-32)
    return jnp.where(upper, size, -size).astype(float)
