"""Noise laws: a sampler, strata and orthonormal terms.

A step's noise is a vector of independent variables: one ξ for each of the m Brownian motions
and, for the order-2 law, one V for each pair of them. Strata and terms are tensor products of
those of a single variable.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._noise.source import Stream, normal
from srcv_jax._tracing.lanes import Lanes, stored

# The laws that have V variables, and all laws.
PAIRED = ("three_point", "gaussian_pairs")
LAWS = ("two_point", "gaussian", *PAIRED)


class Noise(NamedTuple):
    """The random input of one step, on one path or (as `Lanes`) on a block."""

    xi: Any  # (m,), of mean 0 and variance 1
    v: Any = None  # (m(m−1)/2,) signs, for the pairs k < l in row-major order; order 2 only


# A product of Hermite polynomials, as (variable, degree) pairs.
Term = tuple[tuple[int, int], ...]


def _hermite(degree: int, y: Any) -> Any:
    """The orthonormal Hermite polynomial Hₙ, for n up to 3."""
    if degree < 2:
        return y**degree
    return (y**2 - 1) / math.sqrt(2) if degree == 2 else y * (y**2 - 3) / math.sqrt(6)


def _quadrature(levels: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Hermite rules: with two and three levels they are the paper's discrete laws."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(levels)
    return nodes, weights / weights.sum()


def _sign(words: Array, bit: Any) -> Array:
    return jnp.where(words & (np.uint32(1) << bit) != 0, 1.0, -1.0)


@dataclasses.dataclass(frozen=True)
class Law:
    """One of `LAWS`, for `m` Brownian motions."""

    name: str
    m: int

    @property
    def pairs(self) -> int:
        return math.comb(self.m, 2) if self.name in PAIRED else 0

    @property
    def levels(self) -> tuple[int, ...]:
        """The number of nodes of each variable."""
        each = {"two_point": 2, "three_point": 3}.get(self.name, 4 if self.m == 1 else 3)
        return (each,) * self.m + (2,) * self.pairs

    @property
    def strata(self) -> int:
        """The paper's cₘ."""
        return math.prod(self.levels)

    @functools.cached_property
    def nodes(self) -> np.ndarray:
        """The variables in each stratum, of shape (variables, strata)."""
        axes = np.meshgrid(*(_quadrature(n)[0] for n in self.levels), indexing="ij")
        return np.stack(axes).reshape(len(axes), -1)

    @functools.cached_property
    def probabilities(self) -> np.ndarray:
        return functools.reduce(np.kron, (_quadrature(n)[1] for n in self.levels))

    def noise(self, variables: Array) -> Noise:
        """A block of noise from an array of shape (variables, paths)."""
        v = Lanes.of(variables[self.m :]) if self.pairs else None
        return Noise(Lanes.of(variables[: self.m]), v)

    def terms(self, kind: str) -> tuple[Term, ...]:
        """All terms ("full"), those of one variable ("simplified") or the "leading" ones.

        The leading terms are those that matter most as the step shrinks: up to degree 2, or 3
        for one Brownian motion, where a V counts as degree 2.
        """
        if kind == "simplified":
            return tuple(((i, k),) for i, n in enumerate(self.levels) for k in range(1, n))
        degrees = list(itertools.product(*map(range, self.levels)))[1:]
        if kind == "leading":
            degrees = [k for k in degrees if sum(k) + sum(k[self.m :]) <= 2 + (self.m == 1)]
        return tuple(tuple((i, k) for i, k in enumerate(row) if k) for row in degrees)

    def project(self, terms: Sequence[Term], values: Array) -> Array:
        """A function's coefficients (terms, ...) from its values (strata, ...)."""
        if not self._is_large_and_full(terms):
            return jnp.asarray(np.stack(_products(terms, self.nodes)) * self.probabilities) @ values
        # One variable at a time, which needs no matrix of strata × strata.
        table = values.reshape(*self.levels, *values.shape[1:])
        for axis, (nodes, weights) in enumerate(map(_quadrature, self.levels)):
            matrix = np.stack([_hermite(k, nodes) * weights for k in range(len(nodes))])
            table = jnp.moveaxis(jnp.tensordot(matrix, table, (1, axis)), 0, axis)
        return table.reshape(values.shape)[1:]

    def _is_large_and_full(self, terms: Sequence[Term]) -> bool:
        return len(terms) == self.strata - 1 >= 31

    def values(self, terms: Sequence[Term], noise: Noise) -> Array:
        """The terms at one path's noise."""
        variables = [*noise.xi, *(noise.v if self.pairs else ())]
        if not self._is_large_and_full(terms):
            return jnp.stack(_products(terms, variables))
        factors = zip(self.levels, variables, strict=True)
        columns = [jnp.stack([_hermite(k, y) for k in range(n)]) for n, y in factors]
        return functools.reduce(jnp.kron, columns)[1:]

    def sampler(self, stream: Stream, steps: int) -> Callable[[Any], Noise]:
        """A function from a step's number, below `steps`, to a block of its noise."""
        if self.name != "two_point":
            quantile = _three_point if self.name == "three_point" else normal
            return lambda step: self.draw(stream, step, quantile)
        # A word serves several steps where it can: drawing it costs more than a step does.
        shared, per_step = max(32 // self.m, 1), -(-self.m // 32)
        table = stream.branch(0).words(np.arange(-(-steps // shared) * per_step)[:, None])

        def sample(step: Any) -> Noise:
            row, slot = jnp.divmod(jnp.asarray(step).astype(jnp.uint32), np.uint32(shared))
            words = lax.dynamic_slice_in_dim(table, row * per_step, per_step)
            return Noise(_signs(words, self.m, slot * self.m))

        return sample

    def draw(self, stream: Stream, step: Any, quantile: Callable[[Array], Array]) -> Noise:
        """A block of noise whose ξ are `quantile` of one word each."""
        extra = -(-self.pairs // 32)
        first = jnp.asarray(step).astype(jnp.uint32) * (self.m + extra)
        xi = Lanes.of(quantile(stream.words(first + np.arange(self.m, dtype=np.uint32)[:, None])))
        if not self.pairs:
            return Noise(xi)
        words = stream.words(first + self.m + np.arange(extra, dtype=np.uint32)[:, None])
        signs = _signs(words, self.pairs, np.uint32(0))
        return Noise(xi, Lanes.of(stored(signs.array)))


def _products(terms: Sequence[Term], variables: Any) -> list[Any]:
    return [math.prod(_hermite(k, variables[i]) for i, k in term) for term in terms]


def _signs(words: Array, n: int, offset: Any) -> Lanes:
    """`n` signs from consecutive bits of `words` (rows, paths)."""

    def entry(i: Any) -> Array:
        return _sign(words[i // 32 if np.ndim(i) == 0 else i[:, 0] // 32], offset + i % 32)

    return Lanes.build(entry, n)


def _three_point(words: Array) -> Array:
    sixth = np.uint32(round(2**32 / 6))
    steps = jnp.where(words < sixth, -1.0, jnp.where(words > ~sixth, 1.0, 0.0))
    return stored(math.sqrt(3) * steps)
