"""Finds the directions of the coarse noise that the payoff depends on most.

Sobol points are most even in their first dimensions, so those should drive the leading eigenvectors
of E[∇f ∇fᵀ], which span its active subspace (Constantine, 2015). The gradients are wide central
differences through the very program that will run the paths, which needs no derivative of anything
and sees discontinuities too.

For these *gradient samples*, all the scrambles of a block hold the same points. The first half of
them each move one variable up, and the second half move the same variables down.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from srcv_jax._noise.sobol import SCRAMBLES
from srcv_jax._tracing.jaxprs import is_traced, namespace

# Half the width of a difference, in standard deviations.
_REACH = 0.5
# The weight of the variables' order in time, which decides where the gradients say nothing.
_PRIOR = 1e-6
_PAIRS = SCRAMBLES // 2


def find_rotation(sample: Callable[[np.ndarray], Any], used: Any) -> Any:
    """Returns an orthogonal matrix whose columns are those directions, the most important first.

    Args:
        sample: from shifts of shape (blocks, size, SCRAMBLES), one for each block of gradient
            samples, to their payoffs, of shape (outputs, blocks, SCRAMBLES, points).
        used: whether each variable reaches any step. The others come last.
    """
    moved = np.ones(len(used), bool) if is_traced(used) else np.asarray(used)
    count = int(moved.sum())
    unrotated = np.eye(len(used))[:, np.argsort(~moved, kind="stable")]
    if count == 1:
        return unrotated
    axes = np.eye(-(-count // _PAIRS) * _PAIRS, count) @ unrotated[:, :count].T
    axes = _REACH * axes.reshape(-1, _PAIRS, len(used)).swapaxes(1, 2)
    payoffs = sample(np.concatenate([axes, -axes], axis=2).astype(np.float32))
    directions = _leading_directions(payoffs, used if count == len(used) else used[moved])
    if count == len(used):
        return directions
    xp, unrotated = namespace(directions), unrotated.astype(directions.dtype)
    return xp.hstack(
        [xp.einsum("ik,kn->in", unrotated[:, :count], directions), unrotated[:, count:]]
    )


def _leading_directions(payoffs: Any, used: Any) -> Any:
    xp, size = namespace(payoffs, used), len(used)
    slopes = payoffs[:, :, :_PAIRS] - payoffs[:, :, _PAIRS:]
    slopes = slopes.reshape(len(payoffs), -1, payoffs.shape[-1])[:, :size]
    slopes = xp.where(xp.isfinite(slopes), slopes, 0)

    def divided(x: Any, length: Any) -> Any:
        return x / xp.where(length > 0, length, 1)

    # Every output counts the same, whatever its size.
    slopes = divided(slopes, abs(slopes).max(axis=(1, 2), keepdims=True))
    slopes = divided(slopes, xp.sqrt((slopes**2).sum(axis=(1, 2), keepdims=True)))
    # Across a discontinuity a difference is either 0 or the whole step, whatever the slope of its
    # boundary, so the squares lose that slope. The mean keeps it, so its direction is added too.
    # The mean's noise has a length of about 1 here, and the 4 fades it out unless it is twice that.
    means = slopes.sum(axis=2)
    means = divided(means, xp.sqrt((means**2).sum(axis=1, keepdims=True) + 4))
    order = xp.where(used, _PRIOR * np.linspace(2, 1, size), -1.0).astype(slopes.dtype)
    squares = xp.einsum("sip,skp->ik", slopes, slopes) + xp.einsum("si,sk->ik", means, means)
    vectors = xp.linalg.eigh(squares + xp.diag(order))[1][:, ::-1]
    if vectors.dtype == np.float64:
        return vectors
    # This is a step of Newton's iteration, since any lack of orthogonality would be a bias.
    return 1.5 * vectors - 0.5 * vectors @ (vectors.T @ vectors)
