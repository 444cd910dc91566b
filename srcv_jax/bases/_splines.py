"""Quadratic splines of one variable, with knots that follow the paths and the payoff's kinks."""

import jax.numpy as jnp
from jax import Array

_CELLS = 40


def place_knots(u: Array, focus: Array, n: int) -> Array:
    """Knots for `n` splines of a variable of unit spread, as rows (knots, 1/gaps).

    Half of the attention goes to all paths and half to those in `focus`. The cells that count
    them grow geometrically away from the focus, which serves a sharp kink and a heavy tail alike,
    and unlike quantiles they need no sort.
    """
    centre = focus @ u
    scale = focus @ jnp.abs(u - centre) + 1e-3
    y = jnp.arcsinh((u - centre) / scale)
    edges = jnp.linspace(y.min() - 1e-2, y.max() + 1e-2, _CELLS + 1)
    below = (y < edges[:, None]).astype(float) @ (focus + 1 / len(u))
    # Knots as dense as the paths would leave the tails bare; a root of the density does not.
    reach = jnp.cumsum(jnp.pad(jnp.maximum(jnp.diff(below) - 1e-5, 1e-9) ** 0.35, (1, 0)))
    levels = jnp.linspace(0.01, 0.99, n + 2) * reach[-1]
    knots = centre + scale * jnp.sinh(jnp.interp(levels, reach, edges))
    return jnp.stack([knots[:-1], 1 / jnp.maximum(jnp.diff(knots), 1e-6)])


def splines(knots: Array, u: Array) -> Array:
    """Smooth steps from 0 to 1, each the integral of a hat. They are flat beyond the knots."""
    start, slope = knots
    rise, ease = _unit((u - start[:-1]) * slope[:-1]), _unit((u - start[1:]) * slope[1:])
    share = slope[1:] / (slope[:-1] + slope[1:])
    return share * rise**2 + (1 - share) * ease * (2 - ease)


def _unit(x: Array) -> Array:
    """`jnp.clip(x, 0, 1)`, whose derivative costs several times more for handling ties."""
    return jnp.where(x < 0, 0.0, jnp.where(x > 1, 1.0, x))
