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


def growth_rates(sde: Dynamics, t: Array, x: Array) -> Array:
    """Those of the coordinates whose drift is in proportion to them."""
    return sde.drift(t, jnp.ones(x.shape))


def gbm_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    vol = sde.parameters(t)["vol"]
    growth = (growth_rates(sde, t, x) - vol**2 / 2) * dt
    return x * jnp.exp(growth + vol * jnp.sqrt(dt) * sde.correlate(noise.xi))


def gbm_surprise(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    return gbm_step(sde, t, x, dt, noise) - x * jnp.exp(growth_rates(sde, t, x) * dt)


def vasicek_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    p = sde.parameters(t)
    spread = p["vol"] * jnp.sqrt(decay_time(2 * p["kappa"], dt))
    return x + sde.drift(t, x) * decay_time(p["kappa"], dt) + spread * noise.xi


GBM = Scheme(
    gbm_step, Gaussian.name, math.inf, model_only=True, surprise=gbm_surprise, is_lognormal=True
)
VASICEK = Scheme(vasicek_step, Gaussian.name, math.inf, model_only=True)
