"""Generates scrambled Sobol points inside the compiled program, for randomised quasi-Monte Carlo.

`Sobol` is a `Source`, so it can replace pseudorandom words (uniform 32-bit integers) in a
simulation. Each path is one Sobol point, and each of its words is one coordinate of that point. A
block of paths holds several independent scrambles of the same points, and the spread of their means
gives the standard error.

`sobol_directions.npy` holds the direction numbers of Joe and Kuo (2008), as SciPy's Sobol points
give them, with their bits reversed. Their licence, `sobol_directions.LICENSE`, must go with every
copy of them.
"""

import dataclasses
import functools
from importlib import resources
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._noise.normal import normal32
from srcv_jax._noise.source import Source
from srcv_jax._noise.threefry import Threefry, threefry
from srcv_jax._tracing.tree import node, static
from srcv_jax._tracing.workarounds import stored

# The number of independent scrambles. More would give a steadier standard error, but fewer points
# in each. A block holds equally many points of each, one scramble after another.
SCRAMBLES = 16
# The number of dimensions in the table of direction numbers. Later dimensions are pseudorandom.
DIMENSIONS = 1024
# How many direction numbers the table has for each dimension, enough for 2²⁰ points. After those, a
# scramble starts the sequence again with new random numbers.
_BITS = 20
# The multipliers of `_scramble`: the fractional parts of √2, √3 and √5 in 32 bits, rounded to even.
# With an even factor, `x ^ x * factor` flips each bit by a function of the lower bits only.
_EVEN = np.array([0x6A09E666, 0xBB67AE84, 0x3C6EF372], np.uint32)
# The multiplier of `hashed`: the fractional part of the golden ratio in 32 bits, rounded to odd so
# that multiplying by it permutes the words.
_ODD = np.uint32(0x9E3779B9)


@functools.cache
def directions() -> np.ndarray:
    """Returns the bit-reversed direction numbers, of shape (DIMENSIONS, _BITS)."""
    with resources.files(__package__).joinpath("sobol_directions.npy").open("rb") as file:
        return np.load(file)


@functools.cache
def first_points(count: int, dimensions: int) -> np.ndarray:
    """Returns the first `count` unscrambled Sobol points as words, of shape (count, dimensions).

    Beyond `DIMENSIONS`, the table's dimensions are used again from the first.
    """
    columns = directions()[np.arange(dimensions) % DIMENSIONS]
    bits = np.arange(count)[:, None, None] >> np.arange(_BITS) & 1
    reversed_ = np.bitwise_xor.reduce(columns[None] * bits, axis=-1)
    return sum((reversed_ >> i & 1) << 31 - i for i in range(32)).astype(np.uint32)  # type: ignore[union-attr]


@node
class Sobol(Source):
    """A source whose paths are consecutive Sobol points, under each of `SCRAMBLES` scrambles.

    The position of a word is its dimension. `paths` must be a multiple of `SCRAMBLES`.
    """

    key: tuple[Array, Array]
    scrambles: Array  # (SCRAMBLES,), the index of each scramble; equal indices give equal points
    start: Array  # the index in the Sobol sequence of the block's first point
    paths: int = static()
    padding: bool = static(default=False)  # whether all its dimensions are pseudorandom

    @staticmethod
    def of(source: Any, alike: bool = False) -> "Sobol":
        """Returns the first block of points, with the key and the paths of the `Threefry` `source`.

        If `alike`, the block holds `SCRAMBLES` copies of one scramble and not independent ones.
        """
        scrambles = np.arange(SCRAMBLES, dtype=np.uint32) * (not alike)
        return Sobol(source.key, scrambles, np.uint32(0), source.paths)  # type: ignore[arg-type]

    def first(self, paths: int) -> "Sobol":
        return dataclasses.replace(self, paths=paths)

    def branch(self, index: Any) -> "Sobol":
        # A branch is pseudorandom, because two scrambles of the same Sobol dimension would be far
        # from independent within a block.
        key = Threefry(self.key, self.paths).branch(index).key
        return dataclasses.replace(self, key=key, padding=True)

    def block(self, number: Any) -> "Sobol":
        points, number = self.paths // SCRAMBLES, jnp.asarray(number).astype(jnp.uint32)
        # `lap` counts how often the 2²⁰ points have been used up. Each pass takes new scrambles.
        lap, place = jnp.divmod(number, np.uint32(2**_BITS // points))
        scrambles = self.scrambles + SCRAMBLES * lap
        return dataclasses.replace(self, scrambles=scrambles, start=place * points)

    def words(self, position: Any) -> Array:
        return self._by_scramble(position).reshape(*jnp.shape(position)[:-1], self.paths)

    def normals(self, position: Any) -> Array:
        # Reshape last: if the words were reshaped first, XLA would not vectorise the loop.
        return normal32(self._by_scramble(position)).reshape(*jnp.shape(position)[:-1], self.paths)

    def _by_scramble(self, position: Any) -> Array:
        """Returns the words at `position`, of shape (positions, scrambles, points)."""
        column = jnp.asarray(position).astype(jnp.uint32).reshape(-1, 1)
        counter = jnp.broadcast_arrays(self.scrambles[None], column)
        seeds = stored(threefry(self.key, *counter)[0])
        index = self.start + jnp.arange(self.paths // SCRAMBLES, dtype=jnp.uint32)
        # These hashed indices serve the dimensions that are pseudorandom.
        points = hashed(index[None] + _ODD * hashed(column + self.key[0]))
        if not self.padding:
            points = jnp.where(column < DIMENSIONS, _unscrambled(column[:, 0], index), points)
        return _scramble(stored(points)[:, None], seeds[..., None], column[..., None])


@node
class SobolInTurn(Sobol):
    """A source whose blocks each hold a single scramble: block n holds scramble n mod `SCRAMBLES`.

    A block is still laid out in `SCRAMBLES` rows, which here are consecutive runs of its points.
    """

    # The number of different runs in a block. It is 1 if all its rows are to hold the same points.
    runs: Any = None

    @staticmethod
    def like(source: Any, alike: bool, is_pseudorandom: bool) -> "SobolInTurn":
        """Returns the first block, as `Sobol.of` does."""
        zeros, runs = np.zeros(SCRAMBLES, np.uint32), np.uint32(1 if alike else SCRAMBLES)
        return SobolInTurn(source.key, zeros, zeros[0], source.paths, is_pseudorandom, runs)  # type: ignore[arg-type]

    @property
    def scramble(self) -> Array:
        return self.scrambles[0] % SCRAMBLES

    def block(self, number: Any) -> "SobolInTurn":
        points = self.paths // SCRAMBLES * self.runs
        turn, scramble = jnp.divmod(jnp.asarray(number).astype(jnp.uint32), self.runs)
        lap, place = jnp.divmod(turn, 2**_BITS // points)
        scrambles = self.scrambles + scramble + SCRAMBLES * lap
        return dataclasses.replace(self, scrambles=scrambles, start=place * points)

    def _by_scramble(self, position: Any) -> Array:
        column = jnp.asarray(position).astype(jnp.uint32).reshape(-1, 1)
        index = jnp.arange(self.paths // SCRAMBLES, dtype=jnp.uint32)
        firsts = self.start + np.arange(SCRAMBLES, dtype=np.uint32) % self.runs * len(index)
        is_sobol = (column < DIMENSIONS) & (not self.padding)
        # A pseudorandom dimension has the same hashed indices in each run, under a new seed.
        streams = self.scrambles[None] + jnp.where(is_sobol, 0, hashed(firsts + 1)[None])
        seeds = stored(threefry(self.key, *jnp.broadcast_arrays(streams, column))[0])
        both = jnp.concatenate([index, firsts])
        points = hashed(both[None] + _ODD * hashed(column + self.key[0]))
        if not self.padding:
            points = jnp.where(is_sobol, _unscrambled(column[:, 0], both), points)
        # Sobol points are linear in the bits of their index, of which these two share none.
        within, of_firsts = jnp.split(stored(points), [len(index)], axis=1)
        return _scramble(
            within[:, None] ^ of_firsts[..., None], seeds[..., None], column[..., None]
        )


def _unscrambled(dimensions: Array, index: Array) -> Array:
    """Returns the bit-reversed Sobol points at `index`, of shape (len(dimensions), len(index))."""
    masks = -((index[None] >> np.arange(_BITS, dtype=np.uint32)[:, None]) & 1)
    columns = jnp.asarray(directions()).at[dimensions].get(mode="clip")
    return lax.reduce(columns[..., None] & masks[None], np.uint32(0), lax.bitwise_xor, (1,))


@jax.jit
def _scramble(x: Array, seed: Array, salt: Array) -> Array:
    """Returns Owen's nested scramble of bit-reversed words, with their bits back in normal order.

    It is computed by hashing (Laine and Karras, 2011). In a sum or a product, carries only move to
    higher bits, which in a reversed word are the less significant digits. So each digit is flipped
    by a function of the more significant ones, and the points remain a digital net. Adding a
    uniform `seed` makes every point exactly uniform. `salt`, the dimension, varies the hash
    further.
    """
    x = (x ^ x * _EVEN[0]) + seed
    x *= (seed >> 16) + salt * _EVEN[1] | 1
    for factor in _EVEN[1:]:
        x ^= x * factor
    # Reverse the 32 bits, by swapping neighbouring groups of 1, 2, 4, 8 and 16.
    for bits in (1, 2, 4, 8, 16):
        low = np.uint32(0xFFFFFFFF // (2**bits + 1))
        x = (x >> bits) & low | (x & low) << bits
    return x


def hashed(x: Array) -> Array:
    """Returns a one-to-one hash of each word, which takes a tenth of the code of `threefry`."""
    for _ in range(2):
        x = (x ^ x >> 16) * _ODD
    return x ^ x >> 15
