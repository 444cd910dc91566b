"""Natural cubic smoothing splines through some of the nodes of a grid, in NumPy or in JAX.

The spline f minimises Σ hⱼ (f(xⱼ) − yⱼ)² + ℓ⁴ ∫ f″² dx, over the nodes that have data, where hⱼ is
a node's spacing. So it averages the data over about the *smoothing length* ℓ, and interpolates them
if that is 0. It is held as its values and its second derivatives at all the nodes (Reinsch, 1967).
"""

from typing import Any

import numpy as np

from srcv_jax._tracing.jaxprs import namespace


def fitting_matrices(nodes: Any, has_data: Any, lengths: Any) -> Any:
    """Returns the linear maps from data to splines, of shape (sets, lengths, 2, nodes, nodes).

    Args:
        nodes: (nodes,), increasing.
        has_data: (sets, nodes), with at least two in each set.
        lengths: (sets, lengths).
    """
    xp, count, widths = namespace(nodes, has_data, lengths), len(nodes), nodes[1:] - nodes[:-1]
    identity, halves = np.eye(count, dtype=nodes.dtype), xp.pad(widths, 1) / 2
    spacings, steps = halves[1:] + halves[:-1], np.diff(identity, axis=0)
    # These are Reinsch's Q and R. The first maps values to the jumps in a broken line's slope.
    bends = -steps.T @ (steps / widths[:, None])
    overlaps = abs(steps).T @ (abs(steps) * widths[:, None]) / 6 + xp.diag(spacings) / 3
    # The unknowns are f and h² f″, which have like sizes. At each inner node the slope is
    # continuous, and at each end f″ is 0.
    is_end = (np.arange(count) % (count - 1) == 0)[:, None]
    smoothness = xp.where(
        is_end,
        np.hstack([0 * identity, identity]),
        spacings[:, None] * xp.hstack([bends, -overlaps / spacings[None] ** 2]),
    )
    # At a node with data the residual is proportional to the jump in f‴. Elsewhere it has none.
    jumps = xp.hstack([0 * identity, bends / spacings[None] ** 2])[None, None]
    weights = lengths[..., None, None] ** 4 / spacings[None, None, :, None]
    with_data = np.hstack([identity, 0 * identity])[None, None] + weights * jumps
    has_data, cubes = has_data[:, None, :, None], spacings[None, None, :, None] ** 3
    fit = xp.where(has_data, with_data, cubes * jumps)
    system = xp.concatenate([fit, xp.broadcast_to(smoothness, fit.shape)], axis=2)
    data = xp.where(has_data, identity[None, None], 0)
    data = xp.pad(data, ((0, 0), (0, 0), (0, count), (0, 0)))
    solved = xp.linalg.solve(system, xp.broadcast_to(data, (*system.shape[:-1], count)))
    scales = xp.stack([xp.ones_like(spacings), spacings**-2])[None, None, :, :, None]
    return solved.reshape(*lengths.shape, 2, count, count) * scales


def evaluated(nodes: Any, spline: Any, points: Any) -> tuple[Any, Any, Any]:
    """Returns a spline's value and its first two derivatives, at `points` between its end nodes.

    Args:
        spline: (2, nodes), its values and its second derivatives at the nodes.
    """
    xp = namespace(nodes, spline, points)
    nodes, (values, curvatures) = xp.asarray(nodes), xp.asarray(spline)
    left = xp.clip(xp.sum(points[:, None] >= nodes[None], axis=1) - 1, 0, len(nodes) - 2)
    widths = nodes[1:] - nodes[:-1]
    slopes = xp.diff(values) / widths - widths * (2 * curvatures[:-1] + curvatures[1:]) / 6
    pieces = xp.stack(
        [nodes[:-1], values[:-1], slopes, curvatures[:-1], xp.diff(curvatures) / widths]
    )
    start, value, slope, curvature, third = pieces[:, left]
    x = points - start
    return (
        value + x * (slope + x * (curvature / 2 + x * third / 6)),
        slope + x * (curvature + x * third / 2),
        curvature + x * third,
    )
