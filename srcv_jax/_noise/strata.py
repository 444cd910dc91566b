"""The strata of a step's noise, and the orthonormal terms that a control is expanded in.

Both are tensor products of those of a single variable: Gauss–Hermite nodes, which with two and
three levels are the paper's discrete laws, and Hermite polynomials.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

# A product of Hermite polynomials, as (variable, degree) pairs.
Term = tuple[tuple[int, int], ...]
# From this many terms on, a full expansion is computed one variable at a time.
_MANY_TERMS = 31


@dataclasses.dataclass(frozen=True)
class Strata:
    """A grid with `levels[i]` nodes in variable i. The first `m` variables are the ξ."""

    levels: tuple[int, ...]
    m: int

    @property
    def count(self) -> int:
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

    def values(self, terms: Sequence[Term], variables: Sequence[Array]) -> Array:
        """The terms at one path's variables."""
        if not self._is_large_and_full(terms):
            return jnp.stack(_products(terms, variables))
        factors = zip(self.levels, variables, strict=True)
        columns = [jnp.stack([_hermite(k, y) for k in range(n)]) for n, y in factors]
        return functools.reduce(jnp.kron, columns)[1:]

    def _is_large_and_full(self, terms: Sequence[Term]) -> bool:
        return len(terms) == self.count - 1 >= _MANY_TERMS


def _hermite(degree: int, y: Any) -> Any:
    """The orthonormal Hermite polynomial Hₙ, for n up to 3."""
    if degree < 2:
        return y**degree
    return (y**2 - 1) / math.sqrt(2) if degree == 2 else y * (y**2 - 3) / math.sqrt(6)


def _quadrature(levels: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(levels)
    return nodes, weights / weights.sum()


def _products(terms: Sequence[Term], variables: Any) -> list[Any]:
    return [math.prod(_hermite(k, variables[i]) for i, k in term) for term in terms]
