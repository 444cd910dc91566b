"""Andersen's quadratic-exponential (QE) steps, for coordinates that can reach zero.

A QE step matches the exact conditional mean and variance with a law that stays non-negative, so
it stays accurate where Feller's condition fails. The weak order is 2 away from zero.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from srcv_jax._noise.laws import Gaussian, Noise
from srcv_jax.schemes._dynamics import Dynamics, safe_sqrt
from srcv_jax.schemes._exact import decay_time, mean_decay
from srcv_jax.schemes._scheme import Scheme

_SWITCH = 1.5  # Andersen's ψ_c
# The largest share of its limit that an exponent may reach, for a moment of the shock to exist.
_MAX_EXPONENT = 0.75
# A spread this many times the mean all but surely ends at zero.
_MAX_RATIO = 1e12


class _Shock(NamedTuple):
    """A variable of mean 0 and variance 1 such that mean + spread · shock ≥ 0.

    It is a z + b (z² − 1) in the quadratic branch, and (c E − 1) / ratio in the other, where E is
    0 or, with probability 1 / c, exponential. Nothing is divided by the spread, which may be 0.
    """

    live: Array
    quadratic: Array
    a: Array
    b: Array
    c: Array
    ratio: Array

    @staticmethod
    def of(mean: Array, spread: Array) -> "_Shock":
        live = _MAX_RATIO * mean > spread
        ratio = jnp.where(live, spread, 0.0) / jnp.where(live, mean, 1.0)
        quadratic = ratio**2 <= _SWITCH
        low, high = jnp.where(quadratic, ratio, 0.0), jnp.where(quadratic, 2.0, ratio)
        r = jnp.sqrt(1 - low**2 / 2)
        a, b = jnp.sqrt(2 * r / (1 + r)), low / (2 * (1 + r))
        return _Shock(live, quadratic, a, b, (high**2 + 1) / 2, high)

    def at(self, z: Array) -> Array:
        # float32 is as much as z holds, and its logarithm is several times faster.
        survival = lax.erfc(z.astype(jnp.float32) / math.sqrt(2)) / 2
        share = jnp.maximum(survival * self.c.astype(jnp.float32), 1e-37)
        exponential = (self.c * jnp.maximum(-jnp.log(share).astype(z.dtype), 0.0) - 1) / self.ratio
        square = self.a * z + self.b * (z**2 - 1)
        return jnp.where(self.live, jnp.where(self.quadratic, square, exponential), 0.0)

    def log_martingale(self, k: Array, shock: Array) -> Array:
        """k · shock − log E exp(k · shock), with k lowered where that mean would not exist."""
        limit = jnp.where(self.quadratic, 2 * self.b, self.c / self.ratio)
        k = jnp.where(self.live, k / jnp.maximum(k * limit / _MAX_EXPONENT, 1.0), 0.0)
        room = 1 - k * limit
        # One logarithm serves both branches.
        log = jnp.log1p(jnp.where(self.quadratic, -k * limit, k / self.ratio / room))
        square = (k * self.a) ** 2 / (2 * room) - k * self.b - log / 2
        return k * shock - jnp.where(self.quadratic, square, log - k / self.ratio)


def _moments(v: Array, kappa: Array, theta: Array, dt: Array) -> tuple[Array, Array]:
    """The mean of a CIR process after `dt`, and its spread per unit of volatility."""
    horizon = decay_time(kappa, dt)
    variance = horizon * (v * (1 - kappa * horizon) + theta * kappa * horizon / 2)
    return v + kappa * (theta - v) * horizon, safe_sqrt(variance)


def _positive_step(mean: Array, spread: Array, z: Array) -> Array:
    shock = _Shock.of(mean, spread)
    return jnp.maximum(mean + jnp.where(shock.live, spread, 0.0) * shock.at(z), 0.0)


def cir_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    p = sde.parameters(t)
    mean, spread = _moments(x, p["kappa"], p["theta"], dt)
    return _positive_step(mean, p["vol"] * spread, noise.xi)


def heston_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    """The discounted spot is a martingale on any grid.

    Both ∫√v dZ and ∫v dt are regressed on the variance's surprise. What that leaves of the first,
    which is most of it when κΔ is large, joins the spot's own noise.
    """
    p, (spot, v) = sde.parameters(t), x
    kappa, theta, xi, rho = p["kappa"], p["theta"], p["xi"], p["rho"]
    mean, spread = _moments(v, kappa, theta, dt)
    law = _Shock.of(mean, xi * spread)
    shock = law.at(noise.xi[1])

    slope = 2 / (1 + jnp.exp(-kappa * dt))  # of ∫√v dZ on the surprise
    explained = slope * mean_decay(kappa * dt)  # the share of its variance
    span = explained * dt / 2  # the trapezoid rule's Δ / 2, until κΔ is large
    area = theta * dt + (v - theta) * decay_time(kappa, dt) + xi * spread * shock * span
    own = safe_sqrt(1 - rho**2 * explained) * safe_sqrt(area)
    shared = law.log_martingale(rho * (slope - rho * explained * xi * span / 2) * spread, shock)
    growth = (p["rate"] - p["dividend"]) * dt + shared + own * (noise.xi[0] - own / 2)
    return jnp.stack([spot * jnp.exp(growth), jnp.maximum(mean + xi * spread * shock, 0.0)])


def cev_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    p = sde.parameters(t)
    mean = x * jnp.exp((p["rate"] - p["dividend"]) * dt)
    # Below β = ½ the diffusion near zero overstates how far a path can get. From x below `reach`
    # it gets that far with a chance of about x / reach, and otherwise is absorbed.
    power = 1 - jnp.minimum(p["beta"], 0.5)
    reach = jnp.maximum(power * p["vol"] * jnp.sqrt(dt), 1e-30) ** (1 / power)
    level = jnp.maximum(x, jnp.where(p["beta"] < 0.5, reach, 0.0))
    share = x / jnp.where(level > 0, level, 1.0)
    return _positive_step(mean, sde.diffusion(t, level) * safe_sqrt(share * dt), noise.xi)


CIR = Scheme(cir_step, Gaussian.name, 2, model_only=True)
HESTON = Scheme(heston_step, Gaussian.name, 2, model_only=True)
CEV = Scheme(cev_step, Gaussian.name, 1, model_only=True)
