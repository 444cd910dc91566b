"""Where random words come from. A law takes any source, and a source knows no law."""

import abc
import enum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._noise.normal import normal32


class Phase(enum.IntEnum):
    """The independent sources that one key gives."""

    TRAINING = 0
    VALIDATION = 1
    TESTING = 2
    CHECKING = 3


class Branch(enum.IntEnum):
    """The independent branches of one block's source."""

    SIGNS = 0
    LAST_STEP = 1
    START_CLOUD = 2
    LAST_TARGETS = 3
    FIRST_FIT = 4
    WEIGHTS = 5
    IMPORTANCE = 6
    INNER_DRAWS = 7
    JUMPS = 8
    INNER_JUMPS = 9
    LASTING_JUMPS = 10
    SHADOWS = 11
    # Batch i of a network's training has this number plus i, so it must stay the last.
    BATCHES = 16


class Source(abc.ABC):
    """An endless sequence of uniform 32-bit words for each of `paths` paths, with random access.

    The words of one path are independent. Those of different paths need not be.
    """

    paths: int

    @abc.abstractmethod
    def words(self, position: Any) -> Array:
        """Every path's word at `position`: shape (paths,), or (n, paths) for a column."""

    @abc.abstractmethod
    def first(self, paths: int) -> "Source":
        """The same words, for the first `paths` paths."""

    @abc.abstractmethod
    def branch(self, index: Any) -> "Source":
        """An independent source for each `index` below 2³²."""

    def rows(self, step: Any, count: int) -> Array:
        """The words (count, paths) of a `step`, where each step has `count` of them."""
        first = jnp.asarray(step).astype(jnp.uint32) * count
        return self.words(first + np.arange(count, dtype=np.uint32)[:, None])

    def normals(self, position: Any) -> Array:
        """A standard normal variable in float32 from each of `words(position)`."""
        return normal32(self.words(position))

    def block(self, number: Any) -> "Source":
        """The source of the block of paths that has this `number`."""
        return self.branch(number)
