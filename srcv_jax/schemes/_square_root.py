"""Andersen's quadratic-exponential (QE) steps, for coordinates that can reach zero.

A QE step matches the exact conditional mean and variance with a law that stays non-negative, so
it stays accurate where Feller's condition fails. The weak order is 2 away from zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from srcv_jax._noise.laws import Gaussian, Noise
from srcv_jax._noise.normal import floored_exponential
from srcv_jax._tracing.compiling import stored
from srcv_jax.schemes._dynamics import Dynamics, safe_power, safe_sqrt
from srcv_jax.schemes._exact import decay_time, growth_rates, mean_decay
from srcv_jax.schemes._scheme import Pending, Scheme

_SWITCH = 1.5  # Andersen's ψ_c
# The most that a Heston step's loading on the variance's shock may be, times ξ ∫ exp(−κ s) ds. The
# exponent then stays below ¾ of where its mean would cease to exist.
_MAX_LOADING = 0.9
# A spread this many times the mean all but surely ends at zero.
_MAX_RATIO = 1e12


class _Shock(NamedTuple):
    """A variable of mean 0 and variance 1 such that mean + spread · shock ≥ 0.

    It is √(1 − 2b²) z + b (z² − 1) in the quadratic branch. In the other it is b (c E − 1), where E
    is 0 or, with probability 1 / c, exponential. Nothing is divided by the spread, which may be 0.
    """

    ratio: Array  # of the spread to the mean
    b: Array

    @staticmethod
    def of(mean: Array, spread: Array) -> "_Shock":
        live = _MAX_RATIO * mean > spread
        ratio = jnp.where(live, spread, _MAX_RATIO) / jnp.where(live, mean, 1.0)
        quadratic = ratio**2 <= _SWITCH
        root = jnp.sqrt(1 - jnp.where(quadratic, ratio, 0.0) ** 2 / 2)
        return _Shock(
            ratio, jnp.where(quadratic, ratio, 1) / jnp.where(quadratic, 2 + 2 * root, ratio)
        )

    @property
    def quadratic(self) -> Array:
        return self.ratio**2 <= _SWITCH

    @property
    def steepness(self) -> Array:
        """Twice the coefficient of z², or that of E."""
        return jnp.where(self.quadratic, 2 * self.b, (self.ratio + self.b) / 2)

    def at(self, z: Array) -> Array:
        b, c = self.b, (self.ratio**2 + 1) / 2
        exponential = self.steepness * jnp.maximum(floored_exponential(z) - fast_log(c), 0.0)
        square = (jnp.sqrt(1 - 2 * jnp.where(self.quadratic, b, 0.0) ** 2) + b * z) * z
        return stored(jnp.where(self.quadratic, square, exponential) - b)

    def log_martingale(self, k: Array, shock: Array) -> Array:
        """k · shock − log E exp(k · shock)."""
        gain = k / (1 - k * self.steepness)
        # One logarithm serves both branches.
        log = fast_log1p(jnp.where(self.quadratic, 2.0, 1.0) * self.b * gain)
        square = (k * gain * (1 - 2 * self.b**2) + log) / 2
        return k * (shock + self.b) - jnp.where(self.quadratic, square, log)


def fast_log(x: Array) -> Array:
    """To float32's precision, which is all that the noise has. XLA vectorises no other."""
    return jnp.log(x.astype(jnp.float32)).astype(x.dtype)


def fast_log1p(x: Array) -> Array:
    y = jnp.where(small := jnp.abs(x) < 0.03, x, 0.0)
    series = y * (1 - y * (1 / 2 - y * (1 / 3 - y * (1 / 4 - y / 5))))
    return jnp.where(small, series, fast_log(1 + x))


def _moments(v: Array, kappa: Array, theta: Array, dt: Array) -> tuple[Array, Array]:
    """The mean of a CIR process after `dt`, and its spread per unit of volatility."""
    horizon = decay_time(kappa, dt)
    variance = horizon * (v * (1 - kappa * horizon) + theta * kappa * horizon / 2)
    return v + kappa * (theta - v) * horizon, safe_sqrt(variance)


def positive_step(mean: Array, spread: Array, z: Array) -> Array:
    return jnp.maximum(mean + spread * _Shock.of(mean, spread).at(z), 0.0)


def cir_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    p = sde.parameters(t)
    mean, spread = _moments(x, p["kappa"], p["theta"], dt)
    return positive_step(mean, p["vol"] * spread, noise.xi)


def heston_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    v, pending = _heston_variance(sde, t, x, dt, noise.xi[1:])
    return jnp.concatenate([x[:1] * pending.factor(noise.xi[0])[None], v])


def _heston_variance(
    sde: Dynamics, t: Array, x: Array, dt: Array, z: Array
) -> tuple[Array, Pending]:
    """The discounted spot is a martingale on any grid.

    Both ∫√v dZ and ∫v dt are regressed on the variance's surprise. What that leaves of the first,
    which is most of it when κΔ is large, joins the spot's own noise.
    """
    p, v = sde.parameters(t), x[1]
    kappa, theta, xi, rho = p["kappa"], p["theta"], p["xi"], p["rho"]
    mean, spread = _moments(v, kappa, theta, dt)
    law = _Shock.of(mean, xi * spread)
    shock = law.at(z[0])

    slope = 2 / (1 + jnp.exp(-kappa * dt))  # of ∫√v dZ on the surprise
    explained = slope * mean_decay(kappa * dt)  # the share of its variance
    span = explained * dt / 2  # the trapezoid rule's Δ / 2, until κΔ is large
    area = theta * dt + (v - theta) * decay_time(kappa, dt) + xi * spread * shock * span
    area = jnp.where(area > 0, area, 0.0)
    loading = rho * (slope - rho * explained * xi * span / 2)
    loading /= jnp.maximum(loading * xi * decay_time(kappa, dt) / _MAX_LOADING, 1.0)
    shared = law.log_martingale(loading * spread, shock)
    growth, own = growth_rates(sde, t, x)[0] * dt + shared, (1 - rho**2 * explained) * area
    pending = Pending(growth, own, slope * spread * shock, explained * area)
    return jnp.maximum(mean + xi * spread * shock, 0.0)[None], pending


def cev_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    p = sde.parameters(t)
    vol, beta, mean = p["vol"], p["beta"], x * jnp.exp((p["rate"] - p["dividend"]) * dt)
    # Below β = ½ the diffusion near zero overstates how far a path can get. From x below `reach`
    # it gets that far with a chance of about x / reach, and otherwise is absorbed.
    power = 1 - jnp.minimum(beta, 0.5)
    reach = jnp.maximum(power * vol * jnp.sqrt(dt), 1e-30) ** (1 / power)
    level = jnp.maximum(x, jnp.where(beta < 0.5, reach, 0.0))
    share = jnp.where(level > x, x / jnp.where(level > x, level, 1.0), 1.0)
    spread = vol * safe_power(level, beta) * safe_sqrt(share * dt)
    # In units of x, or the derivatives of a path that is all but absorbed would overflow.
    unit = lax.stop_gradient(jnp.where(x > 0, x, 1.0))
    return unit * positive_step(mean / unit, spread / unit, noise.xi)


CIR = Scheme(cir_step, Gaussian.name, 2, model_only=True)
HESTON = Scheme(heston_step, Gaussian.name, 2, model_only=True, conditional=_heston_variance)
CEV = Scheme(cev_step, Gaussian.name, 1, model_only=True)
