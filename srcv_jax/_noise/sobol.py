"""Scrambled Sobol points, made inside the compiled program.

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
from srcv_jax._tracing.compiling import stored
from srcv_jax._tracing.tree import node, static

# A block holds equally many points of this many independent scrambles, one scramble after another.
SCRAMBLES = 16
# The size of the table. Later dimensions are pseudorandom, and after 2²⁰ points a scramble carries
# on with new random numbers.
DIMENSIONS, _BITS = 1024, 20
# The fractional parts of √2, √3 and √5, rounded to even, and of the golden ratio, to odd.
_EVEN = np.array([0x6A09E666, 0xBB67AE84, 0x3C6EF372], np.uint32)
_ODD = np.uint32(0x9E3779B9)


@functools.cache
def directions() -> np.ndarray:
    """Of shape (dimensions, bits)."""
    with resources.files(__package__).joinpath("sobol_directions.npy").open("rb") as file:
        return np.load(file)


@functools.cache
def first_points(count: int, dimensions: int) -> np.ndarray:
    """Unscrambled points (count, dimensions), as words. Past the table its dimensions repeat."""
    columns = directions()[np.arange(dimensions) % DIMENSIONS]
    bits = np.arange(count)[:, None, None] >> np.arange(_BITS) & 1
    reversed_ = np.bitwise_xor.reduce(columns[None] * bits, axis=-1)
    return sum((reversed_ >> i & 1) << 31 - i for i in range(32)).astype(np.uint32)  # type: ignore[union-attr]


@node
class Sobol(Source):
    """Consecutive points of each scramble. A word's position is its dimension."""

    key: tuple[Array, Array]
    scrambles: Array  # (SCRAMBLES,), their numbers; equal ones give equal points
    start: Array  # the number of the first point
    paths: int = static()
    padding: bool = static(default=False)  # whether all its dimensions are pseudorandom

    @staticmethod
    def of(source: Any, alike: bool = False) -> "Sobol":
        """The first block, scrambled by a `Threefry`. If `alike`, it has copies of one scramble."""
        scrambles = np.arange(SCRAMBLES, dtype=np.uint32) * (not alike)
        return Sobol(source.key, scrambles, np.uint32(0), source.paths)  # type: ignore[arg-type]

    def first(self, paths: int) -> "Sobol":
        return dataclasses.replace(self, paths=paths)

    def branch(self, index: Any) -> "Sobol":
        # Two scrambles of one dimension would be far from independent within a block.
        key = Threefry(self.key, self.paths).branch(index).key
        return dataclasses.replace(self, key=key, padding=True)

    def block(self, number: Any) -> "Sobol":
        points, number = self.paths // SCRAMBLES, jnp.asarray(number).astype(jnp.uint32)
        lap, place = jnp.divmod(number, np.uint32(2**_BITS // points))
        scrambles = self.scrambles + SCRAMBLES * lap
        return dataclasses.replace(self, scrambles=scrambles, start=place * points)

    def words(self, position: Any) -> Array:
        return self._by_scramble(position).reshape(*jnp.shape(position)[:-1], self.paths)

    def normals(self, position: Any) -> Array:
        # Reshaped any sooner, the loop would not vectorise.
        return normal32(self._by_scramble(position)).reshape(*jnp.shape(position)[:-1], self.paths)

    def _by_scramble(self, position: Any) -> Array:
        """The words, of shape (positions, scrambles, points)."""
        column = jnp.asarray(position).astype(jnp.uint32).reshape(-1, 1)
        counter = jnp.broadcast_arrays(self.scrambles[None], column)
        seeds = stored(threefry(self.key, *counter)[0])
        index = self.start + jnp.arange(self.paths // SCRAMBLES, dtype=jnp.uint32)
        points = hashed(index[None] + _ODD * hashed(column + self.key[0]))
        if not self.padding:
            points = jnp.where(column < DIMENSIONS, _unscrambled(column[:, 0], index), points)
        return _scramble(stored(points)[:, None], seeds[..., None], column[..., None])


def _unscrambled(dimensions: Array, index: Array) -> Array:
    """Points (dimensions, index) with their bits reversed."""
    masks = -((index[None] >> np.arange(_BITS, dtype=np.uint32)[:, None]) & 1)
    columns = jnp.asarray(directions()).at[dimensions].get(mode="clip")
    return lax.reduce(columns[..., None] & masks[None], np.uint32(0), lax.bitwise_xor, (1,))


@jax.jit
def _scramble(x: Array, seed: Array, salt: Array) -> Array:
    """Owen's nested scramble of a reversed word, by hashing (Laine and Karras, 2011).

    A carry only moves up, so each bit is flipped by a function of the more significant ones, and
    the points stay a net. Adding a uniform seed makes every point exactly uniform.
    """
    x = (x ^ x * _EVEN[0]) + seed
    x *= (seed >> 16) + salt * _EVEN[1] | 1
    for factor in _EVEN[1:]:
        x ^= x * factor
    for bits in (1, 2, 4, 8, 16):
        low = np.uint32(0xFFFFFFFF // (2**bits + 1))
        x = (x >> bits) & low | (x & low) << bits
    return x


def hashed(x: Array) -> Array:
    """A permutation of the words that mixes their bits, for a tenth of the cipher's code."""
    for _ in range(2):
        x = (x ^ x >> 16) * _ODD
    return x ^ x >> 15
