"""Defines the probability laws of the noise that drives one time step.

The noise is a vector of independent variables. There is one ξ for each of the m Brownian motions,
which stands for its increment divided by √dt. A scheme of order 2 also has one sign V = ±1 for each
pair of Brownian motions. A weak scheme needs only the first few moments of ξ to be those of a
normal variable, so ξ may be discrete.

Each scheme names its law, by a key of `LAWS`. The law draws the noise from the words (uniform
32-bit integers) of a `Source`, gives the strata for control variates, and gives the exponentially
tilted laws for importance sampling.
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
from srcv_jax._tracing.lanes import Lanes
from srcv_jax._tracing.workarounds import stored

# The number of bits in a random word, which is a uint32.
_WORD_BITS = 32


class Noise(NamedTuple):
    """The random input of one step, on one path or (as `Lanes`) on a block."""

    xi: Any  # (m,), of mean 0 and variance 1
    v: Any = None  # (m(m−1)/2,) signs, for the pairs k < l in row-major order; order 2 only

    @property
    def variables(self) -> list[Array]:
        """Returns one path's variables as a single list: the ξ, then the V."""
        return [*self.xi, *(() if self.v is None else self.v)]


# A function from a step's index to that step's noise on a block of paths.
Sampler = Callable[[Any], Noise]


@dataclasses.dataclass(frozen=True)
class Law(abc.ABC):
    """The law of one step's noise, for `m` Brownian motions."""

    m: int

    # The name by which `schemes.custom` and saved controls refer to this law.
    name: ClassVar[str]
    # Whether ξ is continuous. Otherwise it takes only a few values.
    has_density: ClassVar[bool] = False
    # Whether the noise includes the signs V.
    has_pairs: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def levels(self) -> int:
        """Returns the number of strata in each ξ."""

    @staticmethod
    @abc.abstractmethod
    def quantile(words: Array) -> Array:
        """Returns a ξ for each uniform word, by inverting the distribution function."""

    @staticmethod
    @abc.abstractmethod
    def rounded(gaussian: Array) -> Array:
        """Returns a ξ for each standard normal variable, as a nondecreasing function of it."""

    @staticmethod
    @abc.abstractmethod
    def tilted(words: Array, tilt: Array) -> Array:
        """Returns a ξ for each word, drawn from the law reweighted by exp(tilt · ξ)."""

    @staticmethod
    @abc.abstractmethod
    def cumulant(tilt: Array) -> Array:
        """Returns log E exp(tilt · ξ), the logarithm of the tilted law's normalising constant."""

    @classmethod
    def continuous(cls) -> type["Law"]:
        """Returns the law that has the same variables as this one, but Gaussian ξ."""
        return GaussianPairs if cls.has_pairs else Gaussian

    @property
    def pairs(self) -> int:
        """Returns the number of signs V in one step's noise."""
        return math.comb(self.m, 2) if self.has_pairs else 0

    @functools.cached_property
    def strata(self) -> Strata:
        return Strata((self.levels,) * self.m + (2,) * self.pairs, self.m)

    def noise(self, variables: Array) -> Noise:
        """Returns a block of noise from an array of shape (m + pairs, paths), with the ξ first."""
        v = Lanes.of(variables[self.m :]) if self.pairs else None
        return Noise(Lanes.of(variables[: self.m]), v)

    def sampler(self, source: Source, steps: int) -> Sampler:
        """Returns a function that draws from `source` the noise of any step below `steps`."""
        return lambda step: self.draw(source, step, self.quantile)

    def draw(self, source: Source, step: Any, quantile: Callable[[Array], Array]) -> Noise:
        """Returns one step's noise on a block, with each ξ made from one word by `quantile`.

        A step uses m consecutive words for the ξ, and then one bit of further words for each V.
        """
        extra = -(-self.pairs // _WORD_BITS)
        first = jnp.asarray(step).astype(jnp.uint32) * (self.m + extra)
        xi = Lanes.of(quantile(source.words(first + np.arange(self.m, dtype=np.uint32)[:, None])))
        if not self.pairs:
            return Noise(xi)
        words = source.words(first + self.m + np.arange(extra, dtype=np.uint32)[:, None])
        signs = _signs(words, self.pairs, np.uint32(0))
        return Noise(xi, Lanes.of(stored(signs.array)))


class TwoPoint(Law):
    """The law with ξ = ±1, each with probability 1/2, as in the weak Euler scheme."""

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
        # Each ξ needs only one bit, and drawing a word costs more than a time step does. So
        # `shared` steps use one word between them, or, if m > 32, each step uses `per_step` words.
        shared, per_step = max(_WORD_BITS // self.m, 1), -(-self.m // _WORD_BITS)
        positions = np.arange(-(-steps // shared) * per_step)[:, None]
        table = source.branch(Branch.SIGNS).words(positions)

        def sample(step: Any) -> Noise:
            row, slot = jnp.divmod(jnp.asarray(step).astype(jnp.uint32), np.uint32(shared))
            words = lax.dynamic_slice_in_dim(table, row * per_step, per_step)
            return Noise(_signs(words, self.m, slot * self.m))

        return sample


class ThreePoint(Law):
    """The law with ξ = 0 or ±√3, and the signs V, for schemes of order 2.

    The probabilities are 2/3 for 0 and 1/6 for each of ±√3, which gives ξ the normal law's first
    five moments.
    """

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
    """The law with standard normal ξ."""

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
        # n nodes resolve polynomials up to degree n − 1, and the leading terms of a control go up
        # to degree 3 for one Brownian motion and to degree 2 for more.
        return 4 if self.m == 1 else 3


class GaussianPairs(Gaussian):
    """The law with standard normal ξ and the signs V, for schemes of order 2."""

    name = "gaussian_pairs"
    has_pairs = True


LAWS: dict[str, type[Law]] = {
    law.name: law for law in (TwoPoint, Gaussian, ThreePoint, GaussianPairs)
}


def _uniform(words: Array) -> Array:
    """Returns a uniform variable in (0, 1) from each word's top 23 bits, exactly in float32."""
    return ((words >> 9).astype(float) + 0.5) * 2.0**-23


def _sign(words: Array, bit: Any) -> Array:
    """Returns +1 for each word in which bit number `bit` is set, and −1 for the others."""
    return jnp.where(words & (np.uint32(1) << bit) != 0, 1.0, -1.0)


def _signs(words: Array, n: int, offset: Any) -> Lanes:
    """Returns `n` signs for each path, from consecutive bits of `words`, of shape (rows, paths).

    The first is bit number `offset`, which must be 0 unless all `n` bits lie in the first row.
    """

    def entry(i: Any) -> Array:
        row, bit = divmod(i, np.uint32(_WORD_BITS))
        return _sign(words[row if np.ndim(i) == 0 else row[:, 0]], offset + bit)

    return Lanes.build(entry, n)
