"""A step for SABR in which the volatility is exact, and the forward a martingale absorbed at 0.

Given the part of the volatility's noise that the forward does not share, the forward's growth
factor is a function of one normal variable. Far from zero it is a displaced lognormal, with the
variance and the skew of weak order 2. Near zero it is a quadratic-exponential variable.
"""

import jax.numpy as jnp
from jax import Array, lax

from srcv_jax._noise.laws import Gaussian, Noise
from srcv_jax.schemes._dynamics import Dynamics, safe_sqrt
from srcv_jax.schemes._exact import mean_decay
from srcv_jax.schemes._scheme import Scheme
from srcv_jax.schemes._square_root import fast_log, fast_log1p, positive_step

# In standard deviations from zero: the one factor gives way to the other between these.
_FAR, _NEAR = 4.0, 2.2
# The logarithm of a relative spread, or of a relative variance, that all but surely ends at zero.
_HUGE = 25.0
_TINY = 1e-30


def sabr_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    p, (forward, vol), (own, shared) = sde.parameters(t), x, noise.xi
    shift = p.get("shift", 0.0)
    forward += shift
    beta, n = p["beta"], p["nu"] * jnp.sqrt(dt)
    # The Lévy area adds a little variance that is not shared.
    rho = p["rho"] * jnp.exp(-(n**2) * (1 - p["rho"] ** 2) / 8)
    rest = safe_sqrt(1 - rho**2)
    z, unshared = rest * own + rho * shared, rest * shared - rho * own
    level = (beta - 1) * fast_log(
        jnp.where(forward > _TINY, forward, 1.0)
    ) + n * rest * unshared / 2
    spread = vol * jnp.sqrt(dt) * jnp.exp(jnp.minimum(level + (n * rho) ** 2 / 4, _HUGE))
    closeness = spread * (1 - beta / 2) - rho * n / 2
    share = jnp.clip((1 / _NEAR - closeness) / (1 / _NEAR - 1 / _FAR), 0, 1)
    far = _far_factor(jnp.where(share > 0, spread, 0.0), beta, rho * n, z)
    factor = share * far + (1 - share) * _near_factor(spread, beta, z)
    return jnp.stack(
        [forward * jnp.maximum(factor, 0.0) - shift, vol * jnp.exp(n * (shared - n / 2))]
    )


def _far_factor(spread: Array, beta: Array, leverage: Array, z: Array) -> Array:
    skew = beta * spread + leverage
    scale = spread * jnp.exp(
        beta * spread * ((beta - 1) * spread + 2 * leverage) / 4 - leverage**2 / 4
    )
    return 1 + scale * (z - skew / 2) * mean_decay(-skew * (z - skew / 2))


def _near_factor(spread: Array, beta: Array, z: Array) -> Array:
    """Near zero a price is c F + c′ F^(1 + q), for q = 2 − 2β, so the step matches both means.

    That of the power is known exactly. The relative variance that gives it is exact in the
    exponential branch, and is interpolated in the other.
    """
    q = jnp.maximum(2 - 2 * beta, 0.02)
    excess = jnp.expm1(jnp.minimum(fast_log1p(q * (1 + q) * spread**2 / 2) / q, _HUGE))
    slope = 2 * jnp.exp(-lax.lgamma(2 + q) / q)
    variance = slope * excess + (slope - 1) * jnp.tanh(2.4 / (1 + q) * excess)
    return positive_step(jnp.ones_like(spread), safe_sqrt(variance), z)


SABR = Scheme(sabr_step, Gaussian.name, 1, model_only=True)
