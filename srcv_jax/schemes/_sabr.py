"""The default step of `models.sabr`: an exact volatility, and a martingale forward absorbed at 0.

The volatility's noise is split into a part shared with the forward and an independent part. Given
the independent part, the forward's growth factor over the step is a function of one normal
variable. Far from zero the factor is a displaced lognormal, whose variance and skew are right to
weak order 2. Near zero it is a quadratic-exponential variable (see `_square_root.py`), which can be
exactly 0. In between, the two factors are blended.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from srcv_jax._noise.laws import Gaussian, Noise
from srcv_jax.schemes._dynamics import Dynamics, safe_sqrt
from srcv_jax.schemes._exact import mean_decay
from srcv_jax.schemes._scheme import Scheme
from srcv_jax.schemes._square_root import fast_log, fast_log1p, positive_step

# A forward at least this many of the step's standard deviations above zero is unlikely to be
# absorbed, and uses the displaced lognormal factor alone.
_FAR = 4.0
# A forward within this many standard deviations of zero uses the quadratic-exponential one alone.
_NEAR = 2.2
# The cap on the logarithm of a relative standard deviation or variance. It prevents overflow and
# does no harm, since a step that wide almost surely ends at zero.
MAX_LOG_SPREAD = 25.0
# The logarithm of a forward below this is not taken, as it may be absorbed. The value fits float32.
MIN_FORWARD = 1e-30


def sabr_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    """Returns the next (forward, volatility), from two independent standard normals."""
    p, (forward, vol), (own, shared) = sde.parameters(t), x, noise.xi
    shift = p.get("shift", 0.0)
    forward += shift
    beta, n = p["beta"], p["nu"] * jnp.sqrt(dt)
    # The Lévy area adds a little variance that is not shared.
    rho = p["rho"] * jnp.exp(-(n**2) * (1 - p["rho"] ** 2) / 8)
    rest = safe_sqrt(1 - rho**2)
    # `z` drives the forward. `unshared` is the part of the volatility's noise independent of `z`.
    z, unshared = rest * own + rho * shared, rest * shared - rho * own
    level = (beta - 1) * fast_log(
        jnp.where(forward > MIN_FORWARD, forward, 1.0)
    ) + n * rest * unshared / 2
    # The standard deviation of the step, relative to the forward.
    spread = vol * jnp.sqrt(dt) * jnp.exp(jnp.minimum(level + (n * rho) ** 2 / 4, MAX_LOG_SPREAD))
    factor = growth_factor(spread, beta, rho * n, z)
    return jnp.stack([forward * factor - shift, vol * jnp.exp(n * (shared - n / 2))])


def growth_factor(spread: Array, beta: Array, vol_loading: Any, z: Array) -> Array:
    """Returns the forward's growth factor, of mean 1. Its arguments are those of `_far_factor`."""
    # About 1 / (the forward's distance from zero, in standard deviations). For β above 1 it is the
    # large forwards whose steps are too wide for the lognormal factor.
    closeness = spread * jnp.maximum(1 - beta / 2, beta / 2) - vol_loading / 2
    far_weight = jnp.clip((1 / _NEAR - closeness) / (1 / _NEAR - 1 / _FAR), 0, 1)
    far = _far_factor(jnp.where(far_weight > 0, spread, 0.0), beta, vol_loading, z)
    return jnp.maximum(far_weight * far + (1 - far_weight) * _near_factor(spread, beta, z), 0.0)


def _far_factor(spread: Array, beta: Array, vol_loading: Array, z: Array) -> Array:
    """Returns the forward's growth factor far from zero: a displaced lognormal of mean 1.

    Args:
        spread: the standard deviation of the step, relative to the forward.
        beta: the model's exponent β.
        vol_loading: ρ ν √Δ, the loading of the volatility's logarithm on `z`.
        z: the standard normal that drives the forward.
    """
    skew = beta * spread + vol_loading
    scale = spread * jnp.exp(
        beta * spread * ((beta - 1) * spread + 2 * vol_loading) / 4 - vol_loading**2 / 4
    )
    return 1 + scale * (z - skew / 2) * mean_decay(-skew * (z - skew / 2))


def _near_factor(spread: Array, beta: Array, z: Array) -> Array:
    """Returns the forward's growth factor near zero: a quadratic-exponential variable of mean 1.

    Near zero a price behaves as c F + c′ F^(1 + q), for q = 2 − 2β, so the step matches the means
    of both F and F^(1 + q). The latter is known exactly. The factor's variance is chosen to
    reproduce it: exactly in the exponential branch, and by interpolation in the quadratic one.
    """
    q = jnp.maximum(2 - 2 * beta, 0.02)
    excess = jnp.expm1(jnp.minimum(fast_log1p(q * (1 + q) * spread**2 / 2) / q, MAX_LOG_SPREAD))
    slope = 2 * jnp.exp(-lax.lgamma(2 + q) / q)
    variance = slope * excess + (slope - 1) * jnp.tanh(2.4 / (1 + q) * excess)
    return positive_step(jnp.ones_like(spread), safe_sqrt(variance), z)


SABR = Scheme(sabr_step, Gaussian.name, 1, model_only=True)
