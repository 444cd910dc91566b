"""Finds the directions of the coarse noise that a result depends on most.

Sobol points are most even in their first coordinates, so those should drive the leading
eigenvectors of E[∇f ∇fᵀ]. The gradients are wide central differences through the very program that
will run the paths, which needs no derivative of anything and sees jumps too.
"""

from typing import Any

import numpy as np

from srcv_jax._noise.sobol import SCRAMBLES
from srcv_jax._tracing.jaxprs import namespace

# Half the width of a difference, in standard deviations.
_REACH = 0.5
# The weight of the order in time, which decides where the gradients say nothing.
_PRIOR = 1e-6
_PAIRS = SCRAMBLES // 2


def probes(size: int) -> np.ndarray:
    """The offsets (blocks, size, SCRAMBLES) that move each variable up and down in turn."""
    axes = np.eye(-(-size // _PAIRS) * _PAIRS, size).reshape(-1, _PAIRS, size).swapaxes(1, 2)
    return np.concatenate([_REACH * axes, -_REACH * axes], axis=2).astype(np.float32)


def find_rotation(values: Any, used: Any) -> Any:
    """An orthogonal matrix whose columns are those directions, the most important first.

    Args:
        values: of shape (strikes, blocks, SCRAMBLES, points), on the same points under each probe.
        used: whether each variable reaches any step.
    """
    xp, size = namespace(values, used), len(used)
    slopes = values[:, :, :_PAIRS] - values[:, :, _PAIRS:]
    slopes = slopes.reshape(len(values), -1, values.shape[-1])[:, :size]
    slopes = xp.where(xp.isfinite(slopes), slopes, 0)

    def unit(x: Any, length: Any) -> Any:
        return x / xp.where(length > 0, length, 1)

    slopes = unit(slopes, abs(slopes).max(axis=(1, 2), keepdims=True))
    slopes = unit(slopes, xp.sqrt((slopes**2).sum(axis=(1, 2), keepdims=True)))
    # Across a jump the differences' squares are misleading, and their mean is not.
    means = slopes.sum(axis=2)
    means = unit(means, xp.sqrt((means**2).sum(axis=1, keepdims=True) + 4))
    order = xp.where(used, _PRIOR * np.linspace(2, 1, size), -1.0).astype(slopes.dtype)
    squares = xp.einsum("sip,skp->ik", slopes, slopes) + xp.einsum("si,sk->ik", means, means)
    vectors = xp.linalg.eigh(squares + xp.diag(order))[1][:, ::-1]
    if vectors.dtype == np.float64:
        return vectors
    # A step of Newton's iteration, since any lack of orthogonality would be a bias.
    return 1.5 * vectors - 0.5 * vectors @ (vectors.T @ vectors)
