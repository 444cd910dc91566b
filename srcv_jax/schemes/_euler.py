"""The weak Euler scheme. Weak order 1."""

import jax.numpy as jnp
from jax import Array

from srcv_jax._noise.laws import Noise, TwoPoint
from srcv_jax.schemes._dynamics import Dynamics
from srcv_jax.schemes._scheme import Scheme, diffusion_term


def euler_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    return x + sde.drift(t, x) * dt + diffusion_term(sde, t, x, dt, noise)


def _floored(x: Array) -> Array:
    return jnp.concatenate([x[:-1], jnp.maximum(x[-1:], 0.0)])


def _truncated_surprise(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    return diffusion_term(sde, t, _floored(x), dt, noise)


def truncated_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    return x + sde.drift(t, _floored(x)) * dt + _truncated_surprise(sde, t, x, dt, noise)


def weak_euler() -> Scheme:
    """x + μ Δ + σ ξ √Δ with ξ = ±1: order 1, with 2ᵐ strata."""
    return Scheme(euler_step, TwoPoint.name, 1)


def truncated_heston() -> Scheme:
    """Weak Euler with μ and σ taken at the positive part of the last coordinate, the variance.

    This is the step of the paper's Section 4.3, for SDEs whose coefficients do not truncate.
    """
    return Scheme(truncated_step, TwoPoint.name, 1, surprise=_truncated_surprise)
