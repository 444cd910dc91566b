"""Quadratic splines of one variable, with knots that follow the paths and the payoff's kinks."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._tracing.compiling import stored

_CELLS = 40


def density(u: Array, kink_weights: Array) -> tuple[Array, Array]:
    """Where a variable of unit spread deserves knots: the edges of cells, and each cell's share.

    Half of the attention goes to all paths and half to those near a kink. The cells that count
    them grow geometrically away from the kink, which serves a sharp kink and a heavy tail alike,
    and unlike quantiles they need no sort.
    """
    centre = kink_weights @ u
    scale = kink_weights @ jnp.abs(u - centre) + 1e-3
    low, high = jnp.arcsinh((jnp.stack([u.min(), u.max()]) - centre) / scale)
    even = low - 1e-2 + (high - low + 2e-2) * np.linspace(0, 1, _CELLS + 1)
    edges = stored(centre + scale * jnp.sinh(even))
    below = (u[None] < edges[:, None]).astype(float) @ (kink_weights + 1 / len(u))
    # Knots as dense as the paths would leave the tails bare; a root of the density does not.
    shares = jnp.maximum(jnp.diff(below) - 1e-5, 1e-9) ** 0.35
    return edges, shares / shares.sum()


def place_knots(edges: Array, shares: Array, n: int) -> Array:
    """Knots for `n` splines, at even levels of a `density`, as rows (knots, 1/gaps)."""
    before = np.tri(_CELLS, k=-1) @ shares
    levels = np.linspace(0.01, 0.99, n + 2)[:, None]
    knots = edges[0] + _unit(jnp.subtract(levels, before[None]) / shares[None]) @ jnp.diff(edges)
    return jnp.stack([knots[:-1], 1 / jnp.maximum(jnp.diff(knots), 1e-6)])


def splines(knots: Array, u: Array) -> Array:
    """Smooth steps from 0 to 1, each the integral of a hat. They are flat beyond the knots."""
    (start, slope), u = knots, u[None]
    rise, ease = _unit((u - start[:-1]) * slope[:-1]), _unit((u - start[1:]) * slope[1:])
    share = slope[1:] / (slope[:-1] + slope[1:])
    return share * rise**2 + (1 - share) * ease * (2 - ease)


def open_splines(knots: Array, u: Array) -> Array:
    """`splines`, and two more that leave the outermost knots with a slope."""
    (start, slope), u = knots, u[None]
    depth = jnp.concatenate([(start[1:2] - u) * slope[:1], (u - start[-1:]) * slope[-1:]])
    return jnp.concatenate([splines(knots, u[0]), _unit(depth) * (depth - _unit(depth) / 2)])


def _unit(x: Array) -> Array:
    """`jnp.clip(x, 0, 1)`, whose derivative costs several times more for handling ties."""
    return jnp.where(x < 0, 0.0, jnp.where(x > 1, 1.0, x))
