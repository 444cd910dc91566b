"""Checks and square roots of correlation matrices."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._reporting import checks
from srcv_jax._reporting.checks import Numbers
from srcv_jax._tracing.compiling import compiled
from srcv_jax._tracing.jaxprs import is_traced, namespace

# Wide enough for a matrix that has been through float32.
_TOLERANCE = 1e-6
# A factor's product may miss its matrix by this many roundings for each row.
_ROUNDINGS = 8
# How fast the shrinkage grows from one attempt to the next, and where it gives up.
_GROWTH, _MAX_SHRINKAGE = 4.0, 1e-2


def is_correlation(corr: Numbers) -> Numbers:
    """Raises for a matrix that is known not to be one; returns a flag if it is traced."""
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
    """A lower-triangular L with L Lᵀ = `corr` to rounding, or NaN if there is none.

    Plain elimination serves a matrix that is well conditioned or exactly singular. Between the
    two its rounding errors can grow without bound, so the product is checked, and the matrix is
    shrunk toward the identity by the least that makes it right. Known values are done in float64.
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
    frozen = lax.stop_gradient(corr)
    shrinkage = lax.while_loop(
        lambda each: _should_retry(frozen, each), lambda each: _next(frozen, each), jnp.zeros(())
    )
    return _checked(corr, shrinkage)[0]


def _should_retry(corr: Any, shrinkage: Any) -> Any:
    return ~_checked(corr, shrinkage)[1] & (shrinkage < _MAX_SHRINKAGE)


def _next(corr: Any, shrinkage: Any) -> Any:
    return _GROWTH * shrinkage + float(np.finfo(corr.dtype).eps)


def _checked(corr: Any, shrinkage: Any) -> tuple[Any, Any]:
    """The Cholesky factor of the shrunk matrix, and whether its product is right."""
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
