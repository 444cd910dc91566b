"""The paper's regression bases: global polynomials and piecewise polynomials.

Either can include the payoff function as one more feature. `diagnostics.reproduce` runs the paper's
experiments with `polynomial(1)`.
"""

import dataclasses
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._reporting import checks
from srcv_jax.bases._basis import Basis, Features, Layout, group, standardiser


def _monomials(layout: Layout, z: Array, degree: int) -> list[Array]:
    """Returns a vector of monomials of the standardised state for each degree from 0 to `degree`.

    Standardising leaves their span as it is, and makes the regression better conditioned.
    """
    y = list((z - layout["centre"]) * layout["gain"])
    products = (itertools.combinations_with_replacement(y, k) for k in range(1, degree + 1))
    return [jnp.ones(1), *(jnp.stack([math.prod(each) for each in row]) for row in products)]


@dataclasses.dataclass(frozen=True)
class Polynomial(Basis):
    """All monomials up to a total degree, and optionally the payoff."""

    degree: int
    with_payoff: bool

    @property
    def ends_with_payoff(self) -> bool:
        return self.with_payoff

    def adapt(self, states: Array, kink_weights: Array, values: Array, samples: int) -> Layout:
        return standardiser(states)

    def features(self, layout: Layout, z: Array, payoff: Array) -> Features:
        return [
            *map(group, _monomials(layout, z, self.degree)),
            *[group(payoff)] * self.with_payoff,
        ]

    def size(self, state_size: int, samples: int) -> int:
        return math.comb(state_size + self.degree, self.degree) + self.with_payoff


@dataclasses.dataclass(frozen=True)
class PiecewisePolynomial(Basis):
    """Monomials times the indicator of each box of a grid, and optionally the payoff."""

    degree: int
    pieces: int
    with_payoff: bool

    @property
    def ends_with_payoff(self) -> bool:
        return self.with_payoff

    def adapt(self, states: Array, kink_weights: Array, values: Array, samples: int) -> Layout:
        levels = np.arange(1, self.pieces) / self.pieces
        return {**standardiser(states), "breaks": jnp.nanquantile(states, levels, axis=1)}

    def features(self, layout: Layout, z: Array, payoff: Array) -> Features:
        piece = jnp.sum(z[None] > layout["breaks"], axis=0)
        cell = jnp.sum(piece * self.pieces ** np.arange(len(z)))
        inside = (cell == jnp.arange(self.pieces ** len(z))).astype(float)
        monomials = jnp.concatenate(_monomials(layout, z, self.degree))
        return [(inside, monomials), *[group(payoff)] * self.with_payoff]

    def size(self, state_size: int, samples: int) -> int:
        each = math.comb(state_size + self.degree, self.degree)
        return self.pieces**state_size * each + self.with_payoff


def polynomial(degree: int = 1, with_payoff: bool = True) -> Basis:
    """Returns the basis of all monomials up to a total degree.

    Args:
        degree: that degree, the paper's p.
        with_payoff: whether the payoff function is one more feature.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> model = sj.models.gbm(0.05, 0.2)
        >>> problem = sj.Problem(model, sj.payoffs.call(100.0), 100.0, 1.0, 0.05)
        >>> method = sj.methods.srcv(sj.bases.polynomial(1))
        >>> key = jax.random.key(0)
        >>> found = sj.estimate(key, problem, method=method, steps=4, paths=1e4)
        >>> bool(found.variance < found.plain_variance / 5)
        True
    """
    return Polynomial(checks.count("degree", degree, 0), bool(with_payoff))


def piecewise_polynomial(degree: int = 1, pieces: int = 8, with_payoff: bool = True) -> Basis:
    """Returns a basis with a separate polynomial in each of piecesᵈ boxes.

    Args:
        degree: the total degree of each polynomial.
        pieces: how many intervals each of the d coordinates is cut into, at the quantiles of each
            step's training states.
        with_payoff: whether the payoff function is one more feature.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> model = sj.models.gbm(0.05, 0.2)
        >>> problem = sj.Problem(model, sj.payoffs.call(100.0), 100.0, 1.0, 0.05)
        >>> method = sj.methods.srcv(sj.bases.piecewise_polynomial(1, pieces=4))
        >>> key = jax.random.key(0)
        >>> found = sj.estimate(key, problem, method=method, steps=4, paths=1e4)
        >>> bool(found.variance < found.plain_variance / 5)
        True
    """
    return PiecewisePolynomial(
        checks.count("degree", degree, 0), checks.count("pieces", pieces), bool(with_payoff)
    )
