"""The closed forms of the Hull–White model, and its exact step.

The short rate is r(t) = x(t) + f(t) + c(t), where f is today's forward curve and

    dx = −a x dt + σ(t) dW,    x(0) = 0.

With B(τ) = ∫₀^τ exp(−a s) ds, the variance of x(t), and its covariance with ∫₀ᵗ x ds, are

    y(t) = ∫₀ᵗ σ(s)² exp(−2a (t − s)) ds,    c(t) = ∫₀ᵗ σ(s)² exp(−a (t − s)) B(t − s) ds.

Adding c to the rate is what makes the model reprice its curve. A bond then costs

    P(t, u) = P(0, u) / P(0, t) · exp(−B(u − t) (x(t) + c(t)) − B(u − t)² y(t) / 2).

Series replace the closed forms near a τ = 0, so the mean reversion may be 0, or negative.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from srcv_jax._noise.laws import Gaussian, Noise
from srcv_jax._tracing.elementary import horner
from srcv_jax._tracing.jaxprs import namespace
from srcv_jax.schemes._dynamics import Dynamics, safe_sqrt
from srcv_jax.schemes._exact import SMALL_DECAY, mean_decay
from srcv_jax.schemes._piecewise import Piecewise, is_piecewise, values_at
from srcv_jax.schemes._scheme import Scheme

# The model's `args`. The curve is a `Piecewise` only so that its times are not differentiated.
Args = dict[str, Any]
# These are the coefficients of a series in a τ, the highest power first.
_SQUARE = tuple((-1) ** n * (2 ** (n + 2) - 2) / math.factorial(n + 3) for n in reversed(range(16)))


def forward_curve(args: Args) -> Piecewise:
    """Returns today's instantaneous forward rates, which are constant between the curve's nodes."""
    curve = args["zero_rates"] if "zero_rates" in args else args["discount_factors"]
    xp = namespace(curve)
    logs = curve.values * curve.times if "zero_rates" in args else -xp.log(curve.values)
    return Piecewise(curve.times, xp.diff(logs, prepend=0.0) / xp.diff(curve.times, prepend=0.0))


def rate(t: Array, x: Array, args: Args) -> Array:
    return x[0] + forward_curve(args)(t) + _moments(t, args)[1]


def bond(t: Array, x: Array, maturity: Array, args: Args) -> Array:
    return jnp.exp(_log_bond(t, x[0], maturity, args))


def rate_integral(t: Array, dt: Array, before: Array, after: Array, xi: Array, args: Args) -> Array:
    """Draws ∫ r ds over a step in which the vol is constant, given the x at both of its ends.

    Given the start, the integral is normal with the variance v = σ² ∫₀^Δ B(s)² ds. The mean of
    exp(−∫ r ds) is the bond's price, so the integral's own mean is v / 2 − log P(t, t + Δ). Its
    covariance with the end is σ² B(Δ)² / 2. The standard normal `xi` draws the remainder.
    """
    a, vol = args["mean_reversion"], values_at(args["vol"], t + dt / 2)
    # These are B(Δ) / Δ, the end's variance over σ² Δ, and v over σ² Δ³.
    decay, variance, square = mean_decay(a * dt), mean_decay(2 * a * dt), _mean_square(a * dt)
    mean = vol**2 * dt**3 * square / 2 - _log_bond(t, before, t + dt, args)
    explained = dt * decay**2 / (2 * variance) * (after - jnp.exp(-a * dt) * before)
    return mean + explained + vol * dt * safe_sqrt(dt * (square - decay**4 / (4 * variance))) * xi


def factor_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    """Returns the next x, drawn from its normal law."""
    return jnp.exp(-sde.args["mean_reversion"] * dt) * x + _surprise(sde, t, x, dt, noise)


def _surprise(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    variance = dt * mean_decay(2 * sde.args["mean_reversion"] * dt)
    return sde.diffusion(t, x) * safe_sqrt(variance) * noise.xi


def _log_bond(t: Array, x: Array, maturity: Array, args: Args) -> Array:
    forwards, (variance, covariance) = forward_curve(args), _moments(t, args)
    duration = (maturity - t) * mean_decay(args["mean_reversion"] * (maturity - t))
    convexity = duration * (covariance + duration * variance / 2)
    return -forwards.integral(maturity, t) - convexity - duration * x


def _moments(t: Array, args: Args) -> tuple[Array, Array]:
    """Returns y(t) and c(t). Each piece of the vol adds the change in an antiderivative."""
    a, vol = args["mean_reversion"], args["vol"]
    starts, vols = (vol.times[:-1], vol.values) if is_piecewise(vol) else (jnp.zeros(0), vol[None])
    ages = jnp.maximum(t - jnp.pad(starts, (1, 0)), 0.0)
    antiderivatives = jnp.stack(
        [ages * mean_decay(2 * a * ages), (ages * mean_decay(a * ages)) ** 2 / 2]
    )
    variance, covariance = -jnp.diff(antiderivatives, append=0.0) @ vols**2
    return variance, covariance


def _mean_square(z: Array) -> Array:
    """Returns ∫₀^τ B(s)² ds / τ³ for z = a τ, which is 1 / 3 at z = 0."""
    is_small = jnp.abs(z) < SMALL_DECAY
    small, large = jnp.where(is_small, z, 0.0), jnp.where(is_small, 1.0, z)
    closed = (large + 2 * jnp.expm1(-large) - jnp.expm1(-2 * large) / 2) / large**3
    return jnp.where(is_small, horner(_SQUARE, small), closed)


HULL_WHITE = Scheme(factor_step, Gaussian.name, math.inf, model_only=True, surprise=_surprise)
