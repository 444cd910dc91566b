"""Steps that sample the transition law of geometric Brownian motion or Vasicek exactly.

They are the default schemes of `models.gbm` and `models.vasicek`, and read those models' parameters
by name. Having no discretisation bias, they declare an infinite weak order. The integrals of
exponential decay defined here also serve the other schemes.
"""

import math

import jax.numpy as jnp
from jax import Array

from srcv_jax._noise.laws import Gaussian, Noise
from srcv_jax._tracing.elementary import horner
from srcv_jax.schemes._dynamics import Dynamics
from srcv_jax.schemes._scheme import Scheme

# Below this size of κ Δ the closed forms and their derivatives cancel, and series take over.
SMALL_DECAY = 0.5
# These coefficients, the highest power first, reach rounding in float64.
_DECAY_SERIES = tuple((-1) ** n / math.factorial(n + 1) for n in reversed(range(14)))


def decay_time(kappa: Array, dt: Array) -> Array:
    """Returns ∫₀^Δ exp(−κ s) ds, with the right value and derivative at κ = 0."""
    return dt * mean_decay(kappa * dt)


def mean_decay(z: Array) -> Array:
    """Returns (1 − exp(−z)) / z, the mean of exp(−s) over [0, z], by its series near z = 0."""
    is_small = jnp.abs(z) < SMALL_DECAY
    small, large = jnp.where(is_small, z, 0.0), jnp.where(is_small, 1.0, z)
    return jnp.where(is_small, horner(_DECAY_SERIES, small), -jnp.expm1(-large) / large)


def growth_rates(sde: Dynamics, t: Array, x: Array) -> Array:
    """Returns the drift at a state of ones, (d,).

    For a coordinate whose drift is proportional to it, as a spot's is, that is its growth rate.
    """
    return sde.drift(t, jnp.ones(x.shape))


def gbm_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    """Returns the next state of a geometric Brownian motion, drawn from its lognormal law."""
    vol = sde.parameters(t)["vol"]
    growth = (growth_rates(sde, t, x) - vol**2 / 2) * dt
    return x * jnp.exp(growth + vol * jnp.sqrt(dt) * sde.correlate(noise.xi))


def gbm_surprise(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    """Returns the result of `gbm_step` minus its conditional mean."""
    return gbm_step(sde, t, x, dt, noise) - x * jnp.exp(growth_rates(sde, t, x) * dt)


def vasicek_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    """Returns the next state of an Ornstein–Uhlenbeck process, drawn from its normal law."""
    p = sde.parameters(t)
    spread = p["vol"] * jnp.sqrt(decay_time(2 * p["kappa"], dt))
    return x + sde.drift(t, x) * decay_time(p["kappa"], dt) + spread * noise.xi


GBM = Scheme(
    gbm_step, Gaussian.name, math.inf, model_only=True, surprise=gbm_surprise, is_lognormal=True
)
VASICEK = Scheme(vasicek_step, Gaussian.name, math.inf, model_only=True)
