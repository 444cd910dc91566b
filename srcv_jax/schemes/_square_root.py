"""Andersen's quadratic-exponential (QE) steps, for coordinates that can reach zero.

A QE step matches the exact conditional mean and variance with a law that stays non-negative, so it
stays accurate where Feller's condition fails. The weak order is 2 away from zero. With ψ the
variance over the squared mean, the law is a scaled square of a shifted normal for small ψ, and a
mixture of a point mass at zero and an exponential for large ψ.

This module holds the default schemes of the CIR and Heston models. The steps of SABR and CEV use
`positive_step` near zero. In the code, a "spread" is a standard deviation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from srcv_jax._noise.laws import Gaussian, Noise
from srcv_jax._noise.normal import floored_exponential
from srcv_jax._tracing.workarounds import stored
from srcv_jax.schemes._dynamics import Dynamics, safe_sqrt
from srcv_jax.schemes._exact import decay_time, growth_rates, mean_decay
from srcv_jax.schemes._scheme import Pending, Scheme

# Andersen's ψ_c, above which the exponential branch replaces the quadratic one. The quadratic
# branch exists for ψ ≤ 2 and the exponential one for ψ ≥ 1, and this is midway.
_SWITCH = 1.5
# The cap on ξ ∫ exp(−κ s) ds times the loading of Heston's log-spot on the variance's shock. The
# martingale correction needs E exp(k · shock), which is infinite for large k. This cap keeps k
# below ¾ of the value at which that happens.
_MAX_LOADING = 0.9
# The cap on spread / mean, which keeps the ratio finite at a mean of 0. A step that wide almost
# surely ends at zero.
_MAX_RATIO = 1e12


class _Shock(NamedTuple):
    """The law of a standardised QE variable: mean 0, variance 1, and mean + spread · shock ≥ 0.

    For a standard normal z, the shock is √(1 − 2b²) z + b (z² − 1) in the quadratic branch. In the
    exponential branch it is b (c E − 1), for c = (ψ + 1) / 2, where E is a standard exponential
    with probability 1 / c and otherwise 0. Nothing is divided by the spread, which may be 0.
    """

    ratio: Array  # spread / mean, which is √ψ.
    b: Array  # The coefficient b in the formulas above.

    @staticmethod
    def of(mean: Array, spread: Array) -> "_Shock":
        """Returns the law of the shock for a step with this conditional mean and spread."""
        live = _MAX_RATIO * mean > spread
        ratio = jnp.where(live, spread, _MAX_RATIO) / jnp.where(live, mean, 1.0)
        quadratic = ratio**2 <= _SWITCH
        root = jnp.sqrt(1 - jnp.where(quadratic, ratio, 0.0) ** 2 / 2)
        return _Shock(
            ratio, jnp.where(quadratic, ratio, 1) / jnp.where(quadratic, 2 + 2 * root, ratio)
        )

    @property
    def quadratic(self) -> Array:
        """Whether the quadratic branch applies, rather than the exponential one."""
        return self.ratio**2 <= _SWITCH

    @property
    def steepness(self) -> Array:
        """The scale of the right tail: twice the coefficient of z², or the coefficient of E."""
        return jnp.where(self.quadratic, 2 * self.b, (self.ratio + self.b) / 2)

    def at(self, z: Array) -> Array:
        """Returns the value of the shock for the standard normal draw `z`."""
        b, c = self.b, (self.ratio**2 + 1) / 2
        exponential = self.steepness * jnp.maximum(floored_exponential(z) - fast_log(c), 0.0)
        square = (jnp.sqrt(1 - 2 * jnp.where(self.quadratic, b, 0.0) ** 2) + b * z) * z
        return stored(jnp.where(self.quadratic, square, exponential) - b)

    def log_martingale(self, k: Array, shock: Array) -> Array:
        """Returns k · shock − log E exp(k · shock), whose exponential has mean 1."""
        gain = k / (1 - k * self.steepness)
        # One logarithm serves both branches.
        log = fast_log1p(jnp.where(self.quadratic, 2.0, 1.0) * self.b * gain)
        square = (k * gain * (1 - 2 * self.b**2) + log) / 2
        return k * (shock + self.b) - jnp.where(self.quadratic, square, log)


def fast_log(x: Array) -> Array:
    """Returns log(x), computed in float32 and cast back to the type of `x`.

    XLA vectorises the logarithm only in float32, and the noise has no more precision than that.
    """
    return jnp.log(x.astype(jnp.float32)).astype(x.dtype)


def fast_log1p(x: Array) -> Array:
    """Returns log(1 + x): by its series for small x, where `fast_log` would lose the digits."""
    y = jnp.where(small := jnp.abs(x) < 0.03, x, 0.0)
    series = y * (1 - y * (1 / 2 - y * (1 / 3 - y * (1 / 4 - y / 5))))
    return jnp.where(small, series, fast_log(1 + x))


def _moments(v: Array, kappa: Array, theta: Array, dt: Array) -> tuple[Array, Array]:
    """Returns a CIR process's mean after `dt` from `v`, and its spread per unit of volatility."""
    horizon = decay_time(kappa, dt)
    variance = horizon * (v * (1 - kappa * horizon) + theta * kappa * horizon / 2)
    return v + kappa * (theta - v) * horizon, safe_sqrt(variance)


def positive_step(mean: Array, spread: Array, z: Array) -> Array:
    """Returns a non-negative QE variable with this mean and spread, from a standard normal `z`."""
    return jnp.maximum(mean + spread * _Shock.of(mean, spread).at(z), 0.0)


def cir_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    """Returns the next state of a CIR process, with the exact conditional mean and variance."""
    p = sde.parameters(t)
    mean, spread = _moments(x, p["kappa"], p["theta"], dt)
    return positive_step(mean, p["vol"] * spread, noise.xi)


def heston_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    """Returns the next (spot, variance): a QE step for the variance, then a lognormal spot."""
    v, pending = _heston_variance(sde, t, x, dt, noise.xi[1:])
    return jnp.concatenate([x[:1] * pending.factor(noise.xi[0])[None], v])


def _heston_variance(
    sde: Dynamics, t: Array, x: Array, dt: Array, z: Array
) -> tuple[Array, Pending]:
    """Returns the next variance, (1,), and the law of the spot's move given the variance's noise.

    The spot's move depends on ∫√v dZ and ∫v dt, where Z drives the variance. Both are replaced by
    their regressions on the variance's innovation, which is its next value minus its conditional
    mean. The residual of ∫√v dZ, which is most of it when κΔ is large, is added to the spot's own
    noise. The discounted spot is a martingale on any grid.
    """
    p, v = sde.parameters(t), x[1]
    kappa, theta, xi, rho = p["kappa"], p["theta"], p["xi"], p["rho"]
    mean, spread = _moments(v, kappa, theta, dt)
    law = _Shock.of(mean, xi * spread)
    shock = law.at(z[0])

    # The regression coefficient of ∫√v dZ on the innovation over ξ, which is `spread * shock`.
    slope = 2 / (1 + jnp.exp(-kappa * dt))
    # The share of the variance of ∫√v dZ that this regression explains.
    explained = slope * mean_decay(kappa * dt)
    # The weight of the innovation in ∫v dt: the trapezoid rule's Δ / 2, until κΔ is large.
    span = explained * dt / 2
    integrated_variance = (
        theta * dt + (v - theta) * decay_time(kappa, dt) + xi * spread * shock * span
    )
    integrated_variance = jnp.where(integrated_variance > 0, integrated_variance, 0.0)
    loading = rho * (slope - rho * explained * xi * span / 2)
    loading /= jnp.maximum(loading * xi * decay_time(kappa, dt) / _MAX_LOADING, 1.0)
    shared = law.log_martingale(loading * spread, shock)
    growth, own = (
        growth_rates(sde, t, x)[0] * dt + shared,
        (1 - rho**2 * explained) * integrated_variance,
    )
    pending = Pending(growth, own, slope * spread * shock, explained * integrated_variance)
    return jnp.maximum(mean + xi * spread * shock, 0.0)[None], pending


CIR = Scheme(cir_step, Gaussian.name, 2, model_only=True)
HESTON = Scheme(heston_step, Gaussian.name, 2, model_only=True, conditional=_heston_variance)
