"""Quadratic splines of one variable, with knots that follow the paths and the payoff's kinks.

All the adaptive bases are built from these. In training, `density` measures where knots are needed
and `place_knots` places them. `splines` or `open_splines` then evaluates the functions.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._tracing.workarounds import stored

# The number of histogram cells from which knots are placed. Every path is compared with every edge,
# so the cost is in proportion to it.
_CELLS = 40


def density(u: Array, kink_weights: Array) -> tuple[Array, Array]:
    """Returns a histogram of where knots are needed: edges, (cells + 1,), and shares, (cells,).

    Half of the weight goes to all paths equally and half to those that end near a kink. The cells
    widen geometrically away from the kink, which suits both a sharp kink and a heavy tail. Unlike
    quantiles, they need no sort. The shares sum to 1.

    Args:
        u: the variable on each training path, (paths,), scaled to unit variance.
        kink_weights: (paths,), as in `Basis.adapt`.
    """
    centre = kink_weights @ u
    scale = kink_weights @ jnp.abs(u - centre) + 1e-3
    low, high = jnp.arcsinh((jnp.stack([u.min(), u.max()]) - centre) / scale)
    even = low - 1e-2 + (high - low + 2e-2) * np.linspace(0, 1, _CELLS + 1)
    edges = stored(centre + scale * jnp.sinh(even))
    below = (u[None] < edges[:, None]).astype(float) @ (kink_weights + 1 / len(u))
    # Knots as dense as the paths would leave none in the tails, so a power below 1 flattens them.
    shares = jnp.maximum(jnp.diff(below) - 1e-5, 1e-9) ** 0.35
    return edges, shares / shares.sum()


def place_knots(edges: Array, shares: Array, n: int) -> Array:
    """Returns the knots of `n` splines, at evenly spaced quantiles of a histogram from `density`.

    The result has shape (2, n + 1). Row 0 holds the left end of each interval between knots, and
    row 1 the inverse of its width.
    """
    before = np.tri(_CELLS, k=-1) @ shares
    levels = np.linspace(0.01, 0.99, n + 2)[:, None]
    knots = edges[0] + _unit(jnp.subtract(levels, before[None]) / shares[None]) @ jnp.diff(edges)
    return jnp.stack([knots[:-1], 1 / jnp.maximum(jnp.diff(knots), 1e-6)])


def splines(knots: Array, u: Array) -> Array:
    """Returns the value at `u` of each of the n splines on `knots`, along a new first axis.

    Each is the integral of a hat function: a smooth step that rises from 0 to 1 over two adjacent
    intervals, and is flat beyond them.
    """
    (start, slope), u = knots, u[None]
    rise, ease = _unit((u - start[:-1]) * slope[:-1]), _unit((u - start[1:]) * slope[1:])
    share = slope[1:] / (slope[:-1] + slope[1:])
    return share * rise**2 + (1 - share) * ease * (2 - ease)


def open_splines(knots: Array, u: Array) -> Array:
    """Returns the n `splines`, and two more that continue linearly beyond the outermost knots."""
    (start, slope), u = knots, u[None]
    depth = jnp.concatenate([(start[1:2] - u) * slope[:1], (u - start[-1:]) * slope[-1:]])
    return jnp.concatenate([splines(knots, u[0]), _unit(depth) * (depth - _unit(depth) / 2)])


def _unit(x: Array) -> Array:
    """Returns `x` clipped to [0, 1].

    The derivative of `jnp.clip` costs several times more, because it handles ties.
    """
    return jnp.where(x < 0, 0.0, jnp.where(x > 1, 1.0, x))
