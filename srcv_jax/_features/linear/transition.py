"""The exact law of a step of dx = (A x + b) dt + σ dW, whose coefficients are constant within it.

The state (1, W, x) follows a linear SDE with the drift matrix M and the covariance rate Q = S Sᵀ:

        ⎡0 0 0⎤        ⎡0⎤
    M = ⎢0 0 0⎥,   S = ⎢I⎥.
        ⎣b 0 A⎦        ⎣σ⎦

Over a time h its mean is multiplied by E(h) = exp(M h), and it gains the covariance
C(h) = ∫₀ʰ E Q Eᵀ ds. Both come from their series for a tiny h, which is then doubled repeatedly:

    E(2h) = E(h)²,    C(2h) = C(h) + E(h) C(h) E(h)ᵀ.

Unlike Van Loan's formula this never forms exp(−M h), which overflows for a stiff system.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from srcv_jax._tracing.jaxprs import namespace
from srcv_jax._tracing.tree import node

# The Taylor series are taken at ‖M h‖ < 2⁻¹⁴, where three terms have a relative error of 1e-13.
_SHORTNESS = 14
# If the coefficients are traced, the doublings suffice for a rate times a step of up to 2³⁰.
_TRACED_SIZE = 30


@node
class Transitions:
    """Step j takes x to `growth[j] @ x + shift[j] + loadings[j] @ ξ`, for standard normal ξ."""

    growth: Any  # (steps, d, d)
    shift: Any  # (steps, d)
    # (steps, d, m + d). The first m of the ξ are the Brownian increments over the whole step. The
    # others are what those leave unexplained, as a fast coordinate remembers only the step's end.
    loadings: Any

    @staticmethod
    def of(slopes: Any, intercepts: Any, sigmas: Any, lengths: Any) -> "Transitions":
        """Returns them from each step's A, b, σ and length. Known values are done in float64."""
        xp = namespace(slopes, intercepts, sigmas, lengths)
        steps, d, m = sigmas.shape
        precision = np.float64 if xp is np else jnp.result_type(float)
        drifts = xp.concatenate([intercepts[..., None], xp.zeros_like(sigmas), slopes], axis=2)
        lengths = lengths.astype(precision)[:, None, None]
        # Time is measured in steps, so that W has unit variance at the end of one.
        matrix = xp.pad(drifts.astype(precision) * lengths, ((0, 0), (1 + m, 0), (0, 0)))
        brownian = xp.broadcast_to(xp.eye(1 + m, m, -1, dtype=precision), (steps, 1 + m, m))
        roots = xp.sqrt(xp.where(lengths > 0, lengths, 1)) * (lengths > 0).astype(precision)
        noise = xp.concatenate([brownian, sigmas.astype(precision) * roots], axis=1)
        growth, covariance = _over_unit_time(matrix, noise @ noise.mT)
        loadings = _factor(covariance[:, 1:, 1:])[:, -d:]
        return Transitions(growth[:, -d:, -d:], growth[:, -d:, 0], loadings)

    def means(self, x0: Any) -> np.ndarray:
        """Returns the mean of x at each node, or 0 where that is too large for float32."""
        means = [np.asarray(x0, np.float64)]
        for growth, shift in zip(self.growth, self.shift, strict=True):
            means.append(growth @ means[-1] + shift)
        return np.where(np.abs(means) < np.finfo(np.float32).max, means, 0.0)

    def about(self, centres: np.ndarray) -> "Transitions":
        """Returns those of x less its centre at each node, in the precision of the `centres`."""
        xp = namespace(self, centres)
        shift = xp.einsum("sik,sk->si", self.growth, centres[:-1]) + self.shift - centres[1:]
        return Transitions(*(x.astype(centres.dtype) for x in (self.growth, shift, self.loadings)))


def _over_unit_time(matrix: Any, rate: Any) -> tuple[Any, Any]:
    """Returns E(1) and C(1).

    A diagonal entry of E that is near 1 would lose its digits in the squarings, so it is updated
    through E − I ↦ 2 (E − I) + (E − I)². The others come from E², which keeps the relative
    precision of one that has decayed.
    """
    xp = namespace(matrix, rate)
    size = math.frexp(np.abs(matrix).sum(axis=2).max())[1] if xp is np else _TRACED_SIZE
    doublings = _SHORTNESS + max(size, 0)
    matrix, rate = matrix * 0.5**doublings, rate * 0.5**doublings
    identity = xp.eye(matrix.shape[-1], dtype=matrix.dtype)[None]

    def carried(covariance: Any) -> Any:
        return matrix @ covariance + covariance @ matrix.mT

    def doubled(parts: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        growth, change, covariance = parts  # E, E − I and C
        squared, change = growth @ growth, 2 * change + change @ change
        is_near_one = (identity > 0) & (xp.abs(change) < 0.5)
        return (
            xp.where(is_near_one, 1 + change, squared),
            xp.where(is_near_one, change, squared - identity),
            covariance + growth @ covariance @ growth.mT,
        )

    change = matrix + matrix @ (matrix + matrix @ matrix / 3) / 2
    parts = identity + change, change, rate + carried(rate + carried(rate) / 3) / 2
    if xp is np:
        return functools.reduce(lambda parts, _: doubled(parts), range(doublings), parts)[::2]
    return lax.fori_loop(0, doublings, lambda _, parts: doubled(parts), parts)[::2]


def _factor(covariance: Any) -> Any:
    """Returns F with F Fᵀ equal to each covariance, which may be singular and in any units.

    A ridge just above rounding makes the correlation matrix R positive definite, with the factor L.
    Then R L⁻ᵀ is used in place of L, since it gives no noise to a combination that has none in R.
    """
    xp, size = namespace(covariance), covariance.shape[-1]
    variances = xp.diagonal(covariance, axis1=1, axis2=2)[..., None]
    is_finite = xp.isfinite(covariance).all(axis=(1, 2), keepdims=True)
    spreads = xp.sqrt(xp.where(variances > 0, variances, 1))
    correlation = xp.where(is_finite, covariance / spreads / spreads.mT, 0)
    ridge = 8 * size * xp.finfo(covariance.dtype).eps * xp.eye(size, dtype=covariance.dtype)[None]
    factor = xp.linalg.solve(xp.linalg.cholesky(correlation + ridge), correlation.mT).mT
    return xp.where(is_finite, spreads * factor, np.nan)
