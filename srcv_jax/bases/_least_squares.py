"""The linear least-squares solver behind the regression methods.

Regression designs are often rank deficient: at time 0, for example, every path may be at x0.
Training may also be differentiated along with the price. The solver therefore accepts any rank, and
its derivatives are always finite.
"""

import jax.numpy as jnp
from jax import Array, lax


def inverse_root(matrix: Array) -> Array:
    """Returns L⁻¹, where L is the lower Cholesky factor of `matrix`. It is NaN if there is none.

    Gaussian elimination takes [A, I] to [D Uᵀ, U⁻¹], where A = U D Uᵀ and U is unit lower
    triangular. It is written out because jaxlib spreads a batch of Cholesky factors over XLA's own
    threads, and waits for ever if each of those is running a CPU device of a mesh.
    """
    size = len(matrix)

    def eliminate(k: Array, rows: Array) -> Array:
        factors = jnp.where(jnp.arange(size, dtype=k.dtype) > k, rows[:, k] / rows[k, k], 0.0)
        return rows - factors[:, None] * rows[k][None]

    rows = lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, jnp.eye(size)]))
    return rows[:, size:] * lax.rsqrt(jnp.diag(rows))[:, None]


def least_squares(design: Array, targets: Array, penalty: float = 0.0) -> Array:
    """Returns the coefficients, (T, K), that best fit `targets` with the rows of `design`.

    The normal equations are scaled to a unit diagonal and factored with a ridge just above rounding
    error. Iterative refinement then removes the ridge's effect in every direction that the data
    resolve. No derivative is taken through the design, so the result is linear in the targets and
    no derivative passes through a factorisation. Samples that are not finite get no weight. That
    cannot bias an estimate, since a control variate has mean zero for any coefficients.

    Args:
        design: K features at N samples, (K, N).
        targets: T quantities to fit at the same samples, (T, N).
        penalty: a ridge that is meant to stay, so refinement is skipped if it is not 0. A penalty
            of 1 weighs as much as one sample of a feature of size 1.
    """
    design = lax.stop_gradient(design)
    usable = jnp.isfinite(jnp.ones(len(design)) @ design + jnp.ones(len(targets)) @ targets)
    design, targets = (jnp.where(usable[None], rows, 0.0) for rows in (design, targets))
    return _solved(design, targets, penalty)


def bordered_least_squares(shared: Array, own: Array, targets: Array, penalty: float) -> Array:
    """Does what `least_squares` does for the features `shared` followed by at most one more, `own`.

    Only `shared` is factored. So under a `vmap` over outputs, whose `own` feature and `targets`
    differ, they all use one factorisation. The last feature is brought in by block elimination: its
    coefficient is that of the targets' residuals on its own (Frisch and Waugh, 1933).

    A sample is left out if a shared feature is not finite. Any other such value counts as 0.
    """
    shared, own = lax.stop_gradient((shared, own))
    usable = jnp.isfinite(jnp.ones(len(shared)) @ shared)[None]
    shared, both = jnp.where(usable, shared, 0.0), jnp.concatenate([targets, own])
    both = jnp.where(usable & jnp.isfinite(both), both, 0.0)
    fits = _solved(shared, both, penalty)
    if not len(own):
        return fits
    # A ridge acts as further samples, at which the residuals are the coefficients.
    residuals = jnp.hstack([both - fits @ shared, penalty**0.5 * fits])
    last, fit = lax.stop_gradient((residuals[-1], fits[-1]))
    # If the shared features explain the last one, its residuals are rounding, and get no slope.
    rounding = jnp.finfo(last.dtype).eps * len(shared) * lax.stop_gradient(both[-1] @ both[-1])
    squares = last @ last + penalty + rounding
    slopes = (residuals[:-1] @ last / jnp.where(squares > 0, squares, 1.0))[:, None]
    return jnp.hstack([fits[:-1] - slopes * fit[None], slopes])


def _solved(design: Array, targets: Array, penalty: float) -> Array:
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

    # A sum of many equal terms can have a rounding error above the ridge, and the factor is then
    # NaN. In that case the factorisation is retried with ever larger ridges.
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
