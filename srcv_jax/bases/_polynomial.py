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
    """Returns the basis of all monomials of total degree up to `degree`, the paper's p.

    With `with_payoff`, the payoff function is one more feature.
    """
    return Polynomial(checks.count("degree", degree, 0), bool(with_payoff))


def piecewise_polynomial(degree: int = 1, pieces: int = 8, with_payoff: bool = True) -> Basis:
    """Returns a basis with a separate polynomial of this `degree` in each of piecesᵈ boxes.

    Each of the d coordinates is cut into `pieces` intervals, at the quantiles of each step's
    training states. With `with_payoff`, the payoff function is one more feature.
    """
    return PiecewisePolynomial(
        checks.count("degree", degree, 0), checks.count("pieces", pieces), bool(with_payoff)
    )
