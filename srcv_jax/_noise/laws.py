"""The laws of a step's noise.

The noise is a vector of independent variables: one ξ for each of the m Brownian motions and, for
a scheme of order 2, one sign V for each pair of them.
"""

import abc
import dataclasses
import functools
import math
import statistics
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._noise.normal import normal
from srcv_jax._noise.source import Branch, Source
from srcv_jax._noise.strata import Strata
from srcv_jax._tracing.compiling import stored
from srcv_jax._tracing.lanes import Lanes

_WORD_BITS = 32


class Noise(NamedTuple):
    """The random input of one step, on one path or (as `Lanes`) on a block."""

    xi: Any  # (m,), of mean 0 and variance 1
    v: Any = None  # (m(m−1)/2,) signs, for the pairs k < l in row-major order; order 2 only

    @property
    def variables(self) -> list[Array]:
        """One path's ξ and V in a row."""
        return [*self.xi, *(() if self.v is None else self.v)]


# From a step's number to a block of its noise.
Sampler = Callable[[Any], Noise]


@dataclasses.dataclass(frozen=True)
class Law(abc.ABC):
    """The law of the noise, for `m` Brownian motions."""

    m: int

    # What `schemes.custom` and saved controls call it.
    name: ClassVar[str]
    has_density: ClassVar[bool] = False
    has_pairs: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def levels(self) -> int:
        """The number of strata in each ξ."""

    @staticmethod
    @abc.abstractmethod
    def quantile(words: Array) -> Array:
        """A ξ from each uniform word."""

    @staticmethod
    @abc.abstractmethod
    def rounded(gaussian: Array) -> Array:
        """A ξ that rises with each standard normal variable."""

    @staticmethod
    @abc.abstractmethod
    def tilted(words: Array, tilt: Array) -> Array:
        """A ξ from each word, under the law that is reweighted by exp(tilt · ξ)."""

    @staticmethod
    @abc.abstractmethod
    def cumulant(tilt: Array) -> Array:
        """log E exp(tilt · ξ)."""

    @classmethod
    def continuous(cls) -> type["Law"]:
        """The law with the same variables, and Gaussian ξ."""
        return GaussianPairs if cls.has_pairs else Gaussian

    @property
    def pairs(self) -> int:
        return math.comb(self.m, 2) if self.has_pairs else 0

    @functools.cached_property
    def strata(self) -> Strata:
        return Strata((self.levels,) * self.m + (2,) * self.pairs, self.m)

    def noise(self, variables: Array) -> Noise:
        """A block of noise from an array of shape (variables, paths)."""
        v = Lanes.of(variables[self.m :]) if self.pairs else None
        return Noise(Lanes.of(variables[: self.m]), v)

    def sampler(self, source: Source, steps: int) -> Sampler:
        """The noise of each step below `steps`."""
        return lambda step: self.draw(source, step, self.quantile)

    def draw(self, source: Source, step: Any, quantile: Callable[[Array], Array]) -> Noise:
        """A block of noise whose ξ are `quantile` of one word each."""
        extra = -(-self.pairs // _WORD_BITS)
        first = jnp.asarray(step).astype(jnp.uint32) * (self.m + extra)
        xi = Lanes.of(quantile(source.words(first + np.arange(self.m, dtype=np.uint32)[:, None])))
        if not self.pairs:
            return Noise(xi)
        words = source.words(first + self.m + np.arange(extra, dtype=np.uint32)[:, None])
        signs = _signs(words, self.pairs, np.uint32(0))
        return Noise(xi, Lanes.of(stored(signs.array)))


class TwoPoint(Law):
    """ξ = ±1."""

    name = "two_point"
    levels = 2

    @staticmethod
    def quantile(words: Array) -> Array:
        return _sign(words, _WORD_BITS - 1)

    @staticmethod
    def rounded(gaussian: Array) -> Array:
        return jnp.where(gaussian > 0, 1.0, -1.0)

    @staticmethod
    def tilted(words: Array, tilt: Array) -> Array:
        return jnp.where(_uniform(words) * (1 + jnp.exp(-2 * tilt)) < 1, 1.0, -1.0)

    @staticmethod
    def cumulant(tilt: Array) -> Array:
        return jnp.log1p(2 * jnp.sinh(tilt / 2) ** 2)

    def sampler(self, source: Source, steps: int) -> Sampler:
        # A word serves several steps where it can: drawing it costs more than a step does.
        shared, per_step = max(_WORD_BITS // self.m, 1), -(-self.m // _WORD_BITS)
        positions = np.arange(-(-steps // shared) * per_step)[:, None]
        table = source.branch(Branch.SIGNS).words(positions)

        def sample(step: Any) -> Noise:
            row, slot = jnp.divmod(jnp.asarray(step).astype(jnp.uint32), np.uint32(shared))
            words = lax.dynamic_slice_in_dim(table, row * per_step, per_step)
            return Noise(_signs(words, self.m, slot * self.m))

        return sample


class ThreePoint(Law):
    """ξ = 0 or ±√3, which has the normal law's first five moments."""

    name = "three_point"
    has_pairs = True
    levels = 3

    @staticmethod
    def quantile(words: Array) -> Array:
        sixth = np.uint32(round(2**_WORD_BITS / 6))
        steps = jnp.where(words < sixth, -1.0, jnp.where(words > ~sixth, 1.0, 0.0))
        return stored(math.sqrt(3) * steps)

    @staticmethod
    def rounded(gaussian: Array) -> Array:
        outer = jnp.abs(gaussian) > statistics.NormalDist().inv_cdf(5 / 6)
        return jnp.where(outer, math.sqrt(3) * TwoPoint.rounded(gaussian), 0.0)

    @staticmethod
    def tilted(words: Array, tilt: Array) -> Array:
        up = jnp.exp(math.sqrt(3) * tilt)
        level = _uniform(words) * (up + 4 + 1 / up)
        return math.sqrt(3) * jnp.where(level < up, 1.0, jnp.where(level < up + 4, 0.0, -1.0))

    @staticmethod
    def cumulant(tilt: Array) -> Array:
        return jnp.log1p(2 / 3 * jnp.sinh(math.sqrt(3) * tilt / 2) ** 2)


class Gaussian(Law):
    name = "gaussian"
    has_density = True
    quantile = staticmethod(normal)

    @staticmethod
    def rounded(gaussian: Array) -> Array:
        return gaussian

    @staticmethod
    def tilted(words: Array, tilt: Array) -> Array:
        return normal(words) + tilt

    @staticmethod
    def cumulant(tilt: Array) -> Array:
        return tilt**2 / 2

    @property
    def levels(self) -> int:
        return 4 if self.m == 1 else 3


class GaussianPairs(Gaussian):
    name = "gaussian_pairs"
    has_pairs = True


LAWS: dict[str, type[Law]] = {
    law.name: law for law in (TwoPoint, Gaussian, ThreePoint, GaussianPairs)
}


def _uniform(words: Array) -> Array:
    return ((words >> 9).astype(float) + 0.5) * 2.0**-23


def _sign(words: Array, bit: Any) -> Array:
    return jnp.where(words & (np.uint32(1) << bit) != 0, 1.0, -1.0)


def _signs(words: Array, n: int, offset: Any) -> Lanes:
    """`n` signs from consecutive bits of `words` (rows, paths)."""

    def entry(i: Any) -> Array:
        row, bit = divmod(i, np.uint32(_WORD_BITS))
        return _sign(words[row if np.ndim(i) == 0 else row[:, 0]], offset + bit)

    return Lanes.build(entry, n)
