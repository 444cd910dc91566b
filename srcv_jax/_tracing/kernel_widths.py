"""Chooses the bandwidth of each smoothing kernel, from the paths of one block.

`switches` differentiates through a kink or a discontinuity (a *switch*) by putting a kernel where
some quantity (its *gap*) crosses zero. A wider kernel has less variance and more bias. The default
width is a fixed fraction of the gap's spread over the paths.

The bias is of the order of the width's fourth power only if all else is smooth within the kernel's
reach. So the kernel is narrowed to keep clear of the other switches, and of any hard edge of the
gap's range, where its density ends abruptly.

The functions that measure gaps also run in NumPy, which spares `greeks` their compilation.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._tracing.jaxprs import namespace

# The default width at a discontinuity, as a fraction of the gap's spread. It trades the kernel's
# bias against its variance.
DISCONTINUITY_WIDTH = 0.15
# The default width at a kink, also as a fraction of the spread. Kinks have a kernel of their own.
_KINK_WIDTH = 0.08
# The distance, in widths, to keep from another switch or a hard edge. The kernels decay like the
# normal density, so they are negligible that far out.
_CLEARANCE = 6.0
# If another switch's position varies among the paths by this many widths, it is smooth on average
# at the kernel's scale, and harmless at any distance.
_HARMLESS_SCATTER = 3.0
# The number of paths, those nearest to a switch, from which its position is estimated. An end of a
# gap's range also counts as a hard edge if this many paths lie within one default width of it.
_NEAREST = 16
# Two switches can count as coinciding only if their distance varies among the paths by less than
# this fraction of the spread.
_SHARP_SCATTER = 1e-2
# Two such switches do coincide if their distance is within this fraction of the spread, or within
# twice its own scatter.
_SAME_PLACE = 1e-5
# The share of a gap's variance near a switch that a regression line must explain, before the line
# is trusted to extrapolate.
_MIN_R_SQUARED = 0.9


def kernel_widths(gaps: Array, is_jump: np.ndarray) -> tuple[Array, Array]:
    """Returns each switch's kernel width, and whether another switch coincides with it.

    Both results have shape (switches,), and the widths have no derivatives. Gaps that are not
    finite, or exactly 0, are ignored.

    Args:
        gaps: the gap of each switch on each path, of shape (switches, paths).
        is_jump: of shape (switches,), true for a discontinuity and false for a kink.
    """
    gaps = lax.stop_gradient(gaps)
    usable = jnp.isfinite(gaps) & (gaps != 0)
    gaps = jnp.where(usable, gaps, 0)
    fraction = np.where(is_jump, DISCONTINUITY_WIDTH, _KINK_WIDTH).astype(gaps.dtype)[:, None]
    spread = spreads(gaps, usable, fraction)
    to_an_edge = distances_to_edges(jnp.where(usable, gaps, jnp.nan), usable, fraction * spread)
    clearance, crowded = clearances(gaps, usable, spread)
    limits = (fraction * spread)[:, 0], to_an_edge / _CLEARANCE, clearance.min(axis=1)
    return functools.reduce(jnp.minimum, limits), crowded


def spreads(gaps: Array, usable: Array, fraction: Any) -> Array:
    """Returns the spread of each gap over its `usable` paths, of shape (switches, 1).

    Args:
        fraction: the share of the spread that a kernel's width will be.
    """
    xp = namespace(gaps)
    count = xp.maximum(usable.sum(axis=1, keepdims=True), 1)

    def mean(values: Array) -> Array:
        kept = xp.where(usable, values.astype(gaps.dtype), 0)
        return kept.sum(axis=1, keepdims=True) / count.astype(gaps.dtype)

    # For a normal law, √(π/2) ≈ 1.25 times the mean absolute deviation is the standard deviation.
    spread = 1.25 * mean(xp.abs(gaps - mean(gaps)))
    # A heavy tail inflates the spread. Shrink it until a kernel holds no more of the paths than it
    # would at the centre of a normal law, a share of 2φ(0) · fraction ≈ 0.8 · fraction.
    for _ in range(2):
        held = mean(xp.abs(gaps) < fraction * spread)
        spread *= 0.8 * fraction / xp.maximum(held, 0.8 * fraction)
    return spread


def distances_to_edges(gaps: Array, usable: Array, width: Array) -> Array:
    """Returns how far 0 is from the nearer hard edge of each gap's range, or else infinity.

    An end of the range is a hard edge if it is `usable`, and many paths are within `width` of it.
    """
    xp, distances = namespace(gaps), []
    for side in (1, -1):
        values = xp.where(xp.isfinite(gaps), side * gaps, -xp.inf)
        edge = values.max(axis=1, keepdims=True)
        is_hard = (usable & (values > edge - width)).sum(axis=1) >= _NEAREST
        is_hard &= (usable & (values == edge)).any(axis=1)
        distances.append(xp.where(is_hard, xp.abs(edge[:, 0]), xp.inf))
    return xp.minimum(*distances)


def clearances(gaps: Array, usable: Array, spread: Array) -> tuple[Array, Array]:
    """Returns at [k, n] the width at k that keeps clear of switch n, and whether any coincides.

    One that coincides cannot be avoided, and so sets no limit.
    """
    xp = namespace(gaps)
    limit, crowded = xp.full((len(gaps),) * 2, xp.inf, gaps.dtype), xp.zeros(len(gaps), bool)
    if len(gaps) > 1 and gaps.shape[1] >= _NEAREST:
        for place, scatter in _crossings(gaps, usable):
            same = (xp.abs(place) <= xp.maximum(2 * scatter, _SAME_PLACE * spread)) & (
                scatter < _SHARP_SCATTER * spread
            )
            widths = xp.maximum(xp.abs(place) / _CLEARANCE, scatter / _HARMLESS_SCATTER)
            limit = xp.minimum(limit, xp.where(same | xp.isnan(widths), xp.inf, widths))
            crowded |= xp.any(same & ~np.eye(len(gaps), dtype=bool), axis=1)
    return limit, crowded


def nearest_paths(gaps: Array, usable: Array, count: int) -> Array:
    """Returns the numbers of the `usable` paths on which each gap is nearest to 0."""
    xp = namespace(gaps)
    distances = xp.where(usable, xp.abs(gaps), xp.inf).astype(xp.float32)
    if xp is jnp:
        return lax.top_k(-distances, count)[1]
    return xp.argpartition(distances, count - 1, axis=1)[:, :count]


def _crossings(gaps: Array, usable: Array) -> list[tuple[Array, Array]]:
    """Returns three estimates of where the switches lie relative to each other.

    Each estimate is a pair (place, scatter) of arrays of shape (switches, switches). At [k, n] they
    hold the value of gap k at which gap n is zero, and how much that value varies among the paths.
    They are NaN where a regression fails.

    The first estimate extrapolates a regression line through the paths nearest to switch k. The
    other two use the paths nearest to switch n. That switch may flip in two places, so its paths
    are taken on each side of switch k in turn.
    """
    xp, nearest = namespace(gaps), nearest_paths(gaps, usable, _NEAREST)
    others, own = gaps[:, nearest], xp.take_along_axis(gaps, nearest, axis=1)[None]
    used = usable[:, nearest]
    place, slope, scatter, explained = _line(own, others, used)
    found = [(xp.where(explained, -place / slope, xp.nan).T, xp.abs(scatter / slope).T)]
    return found + [_line(own, others, used & side)[:3:2] for side in (others >= 0, others < 0)]


def _line(x: Array, y: Array, used: Array) -> tuple[Array, Array, Array, Array]:
    """Returns the least-squares line of `y` on `x`, along the last axis, over the points `used`.

    The results are the intercept, the slope, the root mean square residual, and whether R² exceeds
    `_MIN_R_SQUARED`. The first three are NaN unless more than `_NEAREST / 4` points are used.
    """
    xp, count = namespace(x, y), used.sum(axis=-1).astype(y.dtype)

    def mean(values: Array) -> Array:
        return xp.where(used, values, 0).sum(axis=-1) / xp.where(
            count > _NEAREST / 4, count, xp.nan
        )

    # Scale both variables to at most 1, so that their squares neither overflow nor underflow.
    x_unit, y_unit = (xp.abs(each).max(axis=-1) + 1e-30 for each in (x, y))
    x, y = x / x_unit[..., None], y / y_unit[..., None]
    dx, dy = x - mean(x)[..., None], y - mean(y)[..., None]
    slope = mean(dx * dy) / mean(dx**2)
    squares = mean((dy - slope[..., None] * dx) ** 2)
    explained = squares < (1 - _MIN_R_SQUARED) * mean(dy**2)
    return (
        y_unit * (mean(y) - slope * mean(x)),
        slope * y_unit / x_unit,
        y_unit * squares**0.5,
        explained,
    )
