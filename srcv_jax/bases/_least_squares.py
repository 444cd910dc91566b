"""Least squares that survives rank deficiency, and whose derivatives are always finite."""

import jax
import jax.numpy as jnp
from jax import Array, lax


def inverse_root(matrix: Array) -> Array:
    """The inverse of the Cholesky factor."""
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(matrix)), lower=True)


def least_squares(design: Array, targets: Array, penalty: float = 0.0) -> Array:
    """Coefficients (T, K) that fit `targets` (T, N) with the rows of `design` (K, N).

    The normal equations of the scaled rows are factored with a ridge just above rounding, and
    iterative refinement then takes the ridge back out of every direction that the data resolve.
    The design is frozen, so the result is linear in the targets and no derivative passes through
    a factorisation. Samples that are not finite get no weight, which cannot bias an estimate.

    Args:
        penalty: a true ridge, in samples' worth of a feature of size 1. It replaces refinement.
    """
    design = lax.stop_gradient(design)
    usable = jnp.isfinite(jnp.ones(len(design)) @ design + jnp.ones(len(targets)) @ targets)
    design, targets = (jnp.where(usable[None], rows, 0.0) for rows in (design, targets))
    eye = jnp.eye(len(design))
    gram = design @ design.T + penalty * eye
    norms = jnp.diag(gram)
    scale = jnp.where(norms > 0, lax.rsqrt(norms), 0.0)
    ridge = jnp.asarray(
        jnp.finfo(gram.dtype).eps * (4 * len(design) + design.shape[1] ** 0.5), gram.dtype
    )
    unit = scale[:, None] * gram * scale[None]

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return 32 * state[0], inverse_root(unit + state[0] * eye)

    # Summing many equal terms can round worse than that ridge; the factor is then NaN.
    _, root = lax.while_loop(
        lambda state: (state[0] < 1) & ~jnp.isfinite(state[1]).all(),
        attempt,
        (ridge, eye * jnp.nan),
    )
    root = jnp.where(jnp.isfinite(root).all(), root * scale[None], 0.0)

    def solve(residuals: Array) -> Array:
        return residuals @ design.T @ root.T @ root

    coefficients = solve(targets)
    for _ in range(0 if penalty else 2):
        coefficients += solve(targets - coefficients @ design)
    return coefficients
