"""Andersen's quadratic-exponential (QE) steps, for coordinates that can reach zero.

A QE step matches the exact conditional mean and variance with a law that stays non-negative, so
it stays accurate where Feller's condition fails. The weak order is 2 away from zero.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from srcv_jax._noise.laws import Gaussian, Noise
from srcv_jax.schemes._dynamics import Dynamics, safe_sqrt
from srcv_jax.schemes._exact import decay_time
from srcv_jax.schemes._scheme import Scheme

_SWITCH = 1.5  # Andersen's ψ_c


def _shock(mean: Array, spread: Array, z: Array) -> Array:
    """A variable of mean 0 and variance 1 such that mean + spread · shock ≥ 0.

    In this form nothing is divided by the volatility of variance, which may be 0.
    """
    live = mean > 1e-12 * spread
    ratio = jnp.where(live, spread, 0.0) / jnp.where(live, mean, 1.0)
    quadratic = ratio**2 <= _SWITCH

    low = jnp.where(quadratic, ratio, 0.0)
    r = jnp.sqrt(1 - low**2 / 2)
    square = jnp.sqrt(2 * r / (1 + r)) * z + low / (2 * (1 + r)) * (z**2 - 1)

    high = jnp.where(quadratic, 2.0, ratio)
    scale = (high**2 + 1) / 2
    # float32 is as much as z holds, and its logarithm is several times faster.
    survival = lax.erfc(z.astype(jnp.float32) / math.sqrt(2)) / 2
    depth = -jnp.log(jnp.maximum(survival * scale.astype(jnp.float32), 1e-30)).astype(z.dtype)
    exponential = (scale * jnp.maximum(depth, 0.0) - 1) / high
    return jnp.where(live, jnp.where(quadratic, square, exponential), 0.0)


def _variance_step(
    v: Array, kappa: Array, theta: Array, vol: Array, dt: Array, z: Array
) -> tuple[Array, Array]:
    """The next value of a CIR process, and its surprise per unit of `vol`."""
    horizon = decay_time(kappa, dt)
    mean = v + kappa * (theta - v) * horizon
    spread = safe_sqrt(horizon * (v * (1 - kappa * horizon) + theta * kappa * horizon / 2))
    surprise = spread * _shock(mean, vol * spread, z)
    return jnp.maximum(mean + vol * surprise, 0.0), surprise


def cir_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    p = sde.args
    return _variance_step(x, p["kappa"], p["theta"], p["vol"], dt, noise.xi)[0]


def heston_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    p, (spot, v) = sde.args, x
    kappa, theta, rho = p["kappa"], p["theta"], p["rho"]
    v_next, surprise = _variance_step(v, kappa, theta, p["xi"], dt, noise.xi[1])
    # ∫v dt is its exact conditional mean plus the trapezoid rule's share of the surprise.
    area = theta * dt + (v - theta) * decay_time(kappa, dt) + p["xi"] * surprise * dt / 2
    own = safe_sqrt(1 - rho**2) * safe_sqrt(area) * noise.xi[0]
    shared = rho * (1 + kappa * dt / 2) * surprise
    growth = (p["rate"] - p["dividend"]) * dt - area / 2 + shared + own
    return jnp.stack([spot * jnp.exp(growth), v_next])


def cev_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    mean = x * jnp.exp((sde.args["rate"] - sde.args["dividend"]) * dt)
    spread = sde.diffusion(t, x) * jnp.sqrt(dt)
    return jnp.maximum(mean + spread * _shock(mean, spread, noise.xi), 0.0)


CIR = Scheme(cir_step, Gaussian.name, 2, model_only=True)
HESTON = Scheme(heston_step, Gaussian.name, 2, model_only=True)
CEV = Scheme(cev_step, Gaussian.name, 1, model_only=True)
