"""Defines the strata of a step's noise, and the polynomials that control variates are expanded in.

A control variate in `methods/` is a sum, over steps and terms, of a coefficient that depends on the
state times a *term*: an orthonormal polynomial of the step's noise, with mean zero. The stratified
method (SRCV) estimates a conditional expectation at each of a finite set of values of the noise,
the *strata*, and gets the coefficients from those by quadrature.

Both strata and terms are tensor products over the noise's variables, which are the ξ and the signs
V of `laws`. In one variable the strata are Gauss–Hermite nodes and the terms are Hermite
polynomials. With two and three nodes, the quadrature rules are the discrete laws of the paper
(Belomestny, Häfner and Urusov, arXiv:1612.05255).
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

# A product of Hermite polynomials, as a (variable's index, degree) pair for each factor.
Term = tuple[tuple[int, int], ...]
# From this many terms on, a full expansion is computed one variable at a time, which avoids a
# matrix of shape (terms, strata). It is the number of terms that five two-point variables have.
_MANY_TERMS = 31


@dataclasses.dataclass(frozen=True)
class Strata:
    """A tensor grid of Gauss–Hermite nodes, with `levels[i]` nodes in variable i.

    The first `m` variables are the ξ, and any others are the signs V.
    """

    levels: tuple[int, ...]
    m: int

    @property
    def count(self) -> int:
        """Returns the number of strata, which the paper calls cₘ."""
        return math.prod(self.levels)

    @functools.cached_property
    def nodes(self) -> np.ndarray:
        """Returns the value of each variable in each stratum, of shape (variables, strata)."""
        axes = np.meshgrid(*(_quadrature(n)[0] for n in self.levels), indexing="ij")
        return np.stack(axes).reshape(len(axes), -1)

    @functools.cached_property
    def probabilities(self) -> np.ndarray:
        """Returns the probability of each stratum, of shape (strata,)."""
        return functools.reduce(np.kron, (_quadrature(n)[1] for n in self.levels))

    def terms(self, kind: str) -> tuple[Term, ...]:
        """Returns the terms of an expansion of the given `kind`, never including the constant.

        - "full" has all the terms.
        - "simplified" has those that involve a single variable.
        - "leading" has those that matter most as the step shrinks: up to total degree 2, or 3 for
          one Brownian motion, where a V counts as degree 2.
        """
        if kind == "simplified":
            return tuple(((i, k),) for i, n in enumerate(self.levels) for k in range(1, n))
        degrees = list(itertools.product(*map(range, self.levels)))[1:]
        if kind == "leading":
            degrees = [k for k in degrees if sum(k) + sum(k[self.m :]) <= 2 + (self.m == 1)]
        return tuple(tuple((i, k) for i, k in enumerate(row) if k) for row in degrees)

    def project(self, terms: Sequence[Term], values: Array) -> Array:
        """Returns a function's coefficient E[function · term] for each term, by quadrature.

        `values` holds the function at the strata, of shape (strata, ...). The result has shape
        (terms, ...).
        """
        if not self._is_large_and_full(terms):
            return jnp.asarray(np.stack(_products(terms, self.nodes)) * self.probabilities) @ values
        # Transform one variable at a time, which needs no matrix of shape (strata, strata).
        table = values.reshape(*self.levels, *values.shape[1:])
        for axis, (nodes, weights) in enumerate(map(_quadrature, self.levels)):
            matrix = np.stack([_hermite(k, nodes) * weights for k in range(len(nodes))])
            table = jnp.moveaxis(jnp.tensordot(matrix, table, (1, axis)), 0, axis)
        return table.reshape(values.shape)[1:]

    def values(self, terms: Sequence[Term], variables: Sequence[Array]) -> Array:
        """Returns the value of each term at one path's noise `variables`, of shape (terms,)."""
        if not self._is_large_and_full(terms):
            return jnp.stack(_products(terms, variables))
        factors = zip(self.levels, variables, strict=True)
        columns = [jnp.stack([_hermite(k, y) for k in range(n)]) for n, y in factors]
        return functools.reduce(jnp.kron, columns)[1:]

    def _is_large_and_full(self, terms: Sequence[Term]) -> bool:
        return len(terms) == self.count - 1 >= _MANY_TERMS


def _hermite(degree: int, y: Any) -> Any:
    """Returns the orthonormal Hermite polynomial of this `degree`, at most 3, at `y`."""
    if degree < 2:
        return y**degree
    return (y**2 - 1) / math.sqrt(2) if degree == 2 else y * (y**2 - 3) / math.sqrt(6)


def _quadrature(levels: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the Gauss–Hermite nodes and probabilities for a standard normal variable."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(levels)
    return nodes, weights / weights.sum()


def _products(terms: Sequence[Term], variables: Any) -> list[Any]:
    """Returns the value of each term, where `variables[i]` holds the values of variable i."""
    return [math.prod(_hermite(k, variables[i]) for i, k in term) for term in terms]
