"""The weak Euler scheme, of weak order 1, and a variant that truncates a variance at zero.

Euler needs no derivatives of the coefficients, so it is the default where no better scheme applies.
The paper's experiments use it, and the Taylor scheme adds a correction to its step.
"""

import jax.numpy as jnp
from jax import Array

from srcv_jax._noise.laws import Noise, TwoPoint
from srcv_jax.schemes._dynamics import Dynamics
from srcv_jax.schemes._scheme import Scheme, diffusion_term


def euler_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    """Returns the next state, x + μ Δ + σ ξ √Δ."""
    return x + sde.drift(t, x) * dt + diffusion_term(sde, t, x, dt, noise)


def _floored(x: Array) -> Array:
    """Returns `x` with its last coordinate, the variance, replaced by its positive part."""
    return jnp.concatenate([x[:-1], jnp.maximum(x[-1:], 0.0)])


def _truncated_surprise(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    """Returns the random part of `truncated_step`, which has mean zero."""
    return diffusion_term(sde, t, _floored(x), dt, noise)


def truncated_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    """Returns the next state of an Euler step whose coefficients see no negative variance."""
    return x + sde.drift(t, _floored(x)) * dt + _truncated_surprise(sde, t, x, dt, noise)


def weak_euler() -> Scheme:
    """Returns the weak Euler scheme, x + μ Δ + σ ξ √Δ with ξ = ±1, of weak order 1.

    With m Brownian motions, a step's noise has 2ᵐ possible outcomes (strata).

    Examples:
        >>> import jax, srcv_jax as sj
        >>> scheme = sj.schemes.weak_euler()
        >>> key, model = jax.random.key(0), sj.models.gbm(0.1, 0.2)
        >>> paths = sj.simulate(key, model, 100.0, [1.0], scheme=scheme, steps=8)
        >>> round(float(paths.mean()), -1)
        110.0
    """
    return Scheme(euler_step, TwoPoint.name, 1)


def truncated_heston() -> Scheme:
    """Returns weak Euler with μ and σ taken at the positive part of the variance, `x[-1]`.

    This is the step of the paper's Section 4.3, for SDEs whose coefficients do not truncate.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> key, model = jax.random.key(0), sj.models.heston(0.1, 2.0, 0.04, 0.3, -0.7)
        >>> scheme = sj.schemes.truncated_heston()
        >>> paths = sj.simulate(key, model, [100.0, 0.04], [1.0], scheme=scheme, steps=8)
        >>> round(float(paths[..., 0].mean()), -1)
        110.0
    """
    return Scheme(truncated_step, TwoPoint.name, 1, surprise=_truncated_surprise)
