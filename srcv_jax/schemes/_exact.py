"""Steps that sample a built-in model's transition law exactly."""

import math

import jax.numpy as jnp
from jax import Array

from srcv_jax._noise.laws import Gaussian, Noise
from srcv_jax.schemes._dynamics import Dynamics
from srcv_jax.schemes._scheme import Scheme


def decay_time(kappa: Array, dt: Array) -> Array:
    """∫₀^Δ exp(−κ s) ds, with the right value and slope at κ = 0."""
    return dt * mean_decay(kappa * dt)


def mean_decay(z: Array) -> Array:
    """(1 − exp(−z)) / z."""
    tiny = jnp.abs(z) < 1e-4
    safe = jnp.where(tiny, 1.0, z)
    return jnp.where(tiny, 1 - z / 2 + z**2 / 6, -jnp.expm1(-safe) / safe)


def gbm_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    p = sde.parameters(t)
    growth = (p["rate"] - p["dividend"] - p["vol"] ** 2 / 2) * dt
    return x * jnp.exp(growth + p["vol"] * jnp.sqrt(dt) * sde.correlate(noise.xi))


def gbm_surprise(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    p = sde.parameters(t)
    forward = x * jnp.exp((p["rate"] - p["dividend"]) * dt)
    return gbm_step(sde, t, x, dt, noise) - forward


def vasicek_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    p = sde.parameters(t)
    spread = p["vol"] * jnp.sqrt(decay_time(2 * p["kappa"], dt))
    return x + sde.drift(t, x) * decay_time(p["kappa"], dt) + spread * noise.xi


GBM = Scheme(gbm_step, Gaussian.name, math.inf, model_only=True, surprise=gbm_surprise)
VASICEK = Scheme(vasicek_step, Gaussian.name, math.inf, model_only=True)
