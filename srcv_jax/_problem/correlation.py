"""Validates correlation matrices and computes their Cholesky factors.

A problem's validation calls `is_correlation`, and the schemes multiply independent noise by the
result of `correlation_factor`. Both accept singular matrices, such as that of two perfectly
correlated assets. Both use NumPy for known values, and JAX for values traced under `jit` or `grad`.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._reporting import checks
from srcv_jax._reporting.checks import Numbers
from srcv_jax._tracing.compiling import compiled
from srcv_jax._tracing.jaxprs import is_traced, namespace

# How far a matrix may be from symmetric, from a unit diagonal and (for each row) from positive
# semi-definite. It is wide enough for a matrix that has been rounded to float32.
_TOLERANCE = 1e-6
# The allowance for rounding, in machine epsilons. A pivot below it counts as 0, and L Lᵀ may miss
# the matrix by this much times the number of rows.
_ROUNDINGS = 8
# The factor by which the shrinkage toward the identity grows after each failed factorisation. It
# starts at machine epsilon, so it overshoots what is needed by about this factor at most.
_GROWTH = 4.0
# The shrinkage at which the attempts stop, since more would change the correlations materially.
_MAX_SHRINKAGE = 1e-2


def is_correlation(corr: Numbers) -> Numbers:
    """Returns whether `corr` is a valid correlation matrix, as a flag that may be traced.

    It raises ValueError instead if the matrix is known to be invalid: for a wrong shape, or for
    wrong values that are not traced.
    """
    if corr.ndim != 2 or corr.shape[0] != corr.shape[1]:
        raise ValueError(f"corr must be a square matrix; got shape {corr.shape}.")
    xp = namespace(corr)
    corr = lax.stop_gradient(corr) if xp is jnp else np.asarray(corr, float)
    valid = checks.require_all(
        {
            "corr must be finite.": abs(corr) < np.inf,
            "corr must have ones on its diagonal; put the scales in the diffusion.": (
                abs(xp.diag(corr) - 1) <= _TOLERANCE
            ),
        }
    ) & checks.require(abs(corr - corr.T) <= _TOLERANCE, "corr must be symmetric.")
    least = xp.linalg.eigvalsh(corr)[0]
    definite = least >= -_TOLERANCE * len(corr)
    if xp is np and not definite:
        shift = f"{-1.1 * least:.2g}"
        raise ValueError(
            f"corr must be positive semi-definite, but it has the eigenvalue {least:.3g}. If "
            "rounding its entries did that, shrink it toward the identity: "
            f"(corr + {shift} * np.eye({len(corr)})) / (1 + {shift})."
        )
    return valid & definite


def correlation_factor(corr: Numbers) -> Numbers:
    """Returns a lower-triangular L with L Lᵀ = `corr` to rounding, or NaN if there is none.

    Plain Cholesky elimination works for a matrix that is well conditioned or exactly singular. For
    a nearly singular one its rounding errors can grow without bound. The product is therefore
    checked, and the matrix is shrunk toward the identity by the least amount that passes the check.
    Known values are factored in float64.
    """
    if is_traced(corr):
        return _traced_factor(jnp.asarray(corr, float))
    corr, shrinkage = np.asarray(corr, np.float64), 0.0
    with np.errstate(all="ignore"):
        while _should_retry(corr, shrinkage):
            shrinkage = _next(corr, shrinkage)
        return _checked(corr, shrinkage)[0]


@compiled()
def _traced_factor(corr: Array) -> Array:
    """Returns the factor of a traced matrix. The search for the shrinkage is not differentiated."""
    frozen = lax.stop_gradient(corr)
    shrinkage = lax.while_loop(
        lambda each: _should_retry(frozen, each), lambda each: _next(frozen, each), jnp.zeros(())
    )
    return _checked(corr, shrinkage)[0]


def _should_retry(corr: Any, shrinkage: Any) -> Any:
    """Returns whether the factorisation fails at this shrinkage, and a larger one is allowed."""
    return ~_checked(corr, shrinkage)[1] & (shrinkage < _MAX_SHRINKAGE)


def _next(corr: Any, shrinkage: Any) -> Any:
    """Returns the shrinkage to try after this one has failed."""
    return _GROWTH * shrinkage + float(np.finfo(corr.dtype).eps)


def _checked(corr: Any, shrinkage: Any) -> tuple[Any, Any]:
    """Returns the Cholesky factor of the shrunk matrix, and whether L Lᵀ reproduces that matrix.

    If it does not, the factor is NaN.
    """
    xp, size = namespace(corr), len(corr)
    matrix = ((corr + corr.T) / 2 + shrinkage * xp.eye(size)) / (1 + shrinkage)
    index, eps = xp.arange(size), float(np.finfo(corr.dtype).eps)

    def eliminate(rest: Any, k: Any) -> tuple[Any, Any]:
        live = rest[k, k] > _ROUNDINGS * eps
        column = rest[:, k] / xp.sqrt(xp.where(live, rest[k, k], 1.0))
        column = xp.where(live & (index >= k), column, 0.0)
        return rest - xp.outer(column, column), column

    if xp is jnp:
        factor = lax.scan(eliminate, matrix, index)[1].T
    else:
        factor, rest = np.empty_like(matrix), matrix
        for k in index:
            rest, factor[:, k] = eliminate(rest, k)
    right = abs(factor @ factor.T - matrix).max() <= _ROUNDINGS * size * eps
    return factor * xp.where(right, 1.0, np.nan), right
