"""How wide the kernel of each switch may be, from the gaps on a block of paths.

A kernel's bias is of the order of its width's fourth power only if nothing else happens within its
reach. So it is narrowed to keep clear of the other switches, and of any edge of its gap's range.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Where nothing is near: a width as a fraction of the gap's spread.
_JUMP_WIDTH, _KINK_WIDTH = 0.15, 0.08
# In widths: the distance to keep, and how much blur makes a switch harmless at any distance.
_CLEARANCE, _HARMLESS_BLUR = 6.0, 3.0
# So many paths, the nearest to a switch, show where it is. As many near its end make a range hard.
_NEAREST = 16
# As fractions of the spread: within the first, two switches may be in the same place, and within
# the second they are.
_SHARP, _SAME = 1e-2, 1e-5
# The share of a gap's variation near a switch that must be explained, for it to be extrapolated.
_EXPLAINED = 0.9


def kernel_widths(gaps: Array, is_jump: np.ndarray) -> tuple[Array, Array]:
    """For `gaps` of shape (switches, paths): each one's width, and whether another is on it."""
    gaps = lax.stop_gradient(gaps)
    usable = jnp.isfinite(gaps) & (gaps != 0)
    gaps, count = jnp.where(usable, gaps, 0), jnp.maximum(usable.sum(axis=1, keepdims=True), 1)

    def mean(values: Array) -> Array:
        kept = jnp.where(usable, values.astype(gaps.dtype), 0)
        return kept.sum(axis=1, keepdims=True) / count.astype(gaps.dtype)

    fraction = np.where(is_jump, _JUMP_WIDTH, _KINK_WIDTH).astype(gaps.dtype)[:, None]
    spread = 1.25 * mean(jnp.abs(gaps - mean(gaps)))
    # A heavy tail inflates the spread. Shrink it until a kernel holds no more of the paths than it
    # would at the centre of a normal law.
    for _ in range(2):
        held = mean(jnp.abs(gaps) < fraction * spread)
        spread *= 0.8 * fraction / jnp.maximum(held, 0.8 * fraction)
    limits, crowded = [fraction * spread], jnp.zeros(len(gaps), bool)
    for side in (1, -1):
        edge = jnp.where(usable, side * gaps, -jnp.inf).max(axis=1, keepdims=True)
        near = usable & (side * gaps > edge - fraction * spread)
        hard = near.sum(axis=1, keepdims=True) >= _NEAREST
        limits.append(jnp.where(hard, jnp.abs(edge) / _CLEARANCE, jnp.inf))
    if len(gaps) > 1 and gaps.shape[1] >= _NEAREST:
        for place, blur in _crossings(gaps, usable):
            same = (jnp.abs(place) <= jnp.maximum(2 * blur, _SAME * spread)) & (
                blur < _SHARP * spread
            )
            limit = jnp.maximum(jnp.abs(place) / _CLEARANCE, blur / _HARMLESS_BLUR)
            limits.append(jnp.where(same | jnp.isnan(limit), jnp.inf, limit))
            crowded |= jnp.any(same & ~np.eye(len(gaps), dtype=bool), axis=1)
    return jnp.concatenate(limits, axis=1).min(axis=1), crowded


def _crossings(gaps: Array, usable: Array) -> list[tuple[Array, Array]]:
    """At [k, n]: the value of gap k at which switch n is thrown, and how much that varies.

    It is found by lines through the paths that are nearest to switch k, and through those nearest
    to switch n. That may be thrown in two places, so its paths are taken on each side of k in turn.
    """
    distances = jnp.where(usable, jnp.abs(gaps), jnp.inf).astype(jnp.float32)
    nearest = lax.top_k(-distances, _NEAREST)[1]
    others, own = gaps[:, nearest], jnp.take_along_axis(gaps, nearest, axis=1)[None]
    place, slope, blur, explained = _line(own, others, jnp.ones(others.shape, bool))
    found = [(jnp.where(explained, -place / slope, jnp.nan).T, jnp.abs(blur / slope).T)]
    return found + [_line(own, others, side)[:3:2] for side in (others >= 0, others < 0)]


def _line(x: Array, y: Array, used: Array) -> tuple[Array, Array, Array, Array]:
    """The intercept, the slope, the residual and whether it is small. NaN for too few points."""
    count = used.sum(axis=-1).astype(y.dtype)

    def mean(values: Array) -> Array:
        return jnp.where(used, values, 0).sum(axis=-1) / jnp.where(
            count > _NEAREST / 4, count, jnp.nan
        )

    # In units of their own, so that the squares stay in range.
    x_unit, y_unit = (jnp.abs(each).max(axis=-1) + 1e-30 for each in (x, y))
    x, y = x / x_unit[..., None], y / y_unit[..., None]
    dx, dy = x - mean(x)[..., None], y - mean(y)[..., None]
    slope = mean(dx * dy) / mean(dx**2)
    squares = mean((dy - slope[..., None] * dx) ** 2)
    explained = squares < (1 - _EXPLAINED) * mean(dy**2)
    return (
        y_unit * (mean(y) - slope * mean(x)),
        slope * y_unit / x_unit,
        y_unit * squares**0.5,
        explained,
    )
