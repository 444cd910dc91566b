"""The default step of `models.cev`, which is that of SABR's forward at a constant volatility.

A CEV process with the drift μ S is exp(μ t) times one without drift, on a clock that runs at the
rate exp(−2 μ (1 − β) t). So the drift is exact, and `_sabr` explains the rest.
"""

import jax.numpy as jnp
from jax import Array, lax

from srcv_jax._noise.laws import Gaussian, Noise
from srcv_jax.schemes._dynamics import Dynamics, safe_power, safe_sqrt
from srcv_jax.schemes._exact import decay_time
from srcv_jax.schemes._sabr import MAX_LOG_SPREAD, MIN_FORWARD, growth_factor
from srcv_jax.schemes._scheme import Scheme
from srcv_jax.schemes._square_root import positive_step


def cev_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    """Returns the next state of a CEV process, which can be absorbed at zero."""
    p = sde.parameters(t)
    beta, carry = p["beta"], p["rate"] - p["dividend"]
    scale = p["vol"] * safe_sqrt(decay_time(2 * carry * (1 - beta), dt))
    level = (beta - 1) * jnp.log(jnp.where(x > MIN_FORWARD, x, 1.0))
    # The cap is on the relative standard deviation, so that it does not depend on the units.
    cap = MAX_LOG_SPREAD - jnp.log(lax.stop_gradient(jnp.where(scale > 0, scale, 1.0)))
    spread = scale * jnp.exp(jnp.minimum(level, cap))
    return x * jnp.exp(carry * dt) * growth_factor(spread, beta, 0.0, noise.xi)


def _qe_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    """Returns the next state of a CEV process, by one quadratic-exponential step."""
    p = sde.parameters(t)
    vol, beta, mean = p["vol"], p["beta"], x * jnp.exp((p["rate"] - p["dividend"]) * dt)
    # For β < ½, the diffusion coefficient near zero overstates how far a path can get in one step.
    # A path at x below `reach` gets that far with a probability of about x / reach, and otherwise
    # is absorbed.
    power = 1 - jnp.minimum(beta, 0.5)
    reach = jnp.maximum(power * vol * jnp.sqrt(dt), 1e-30) ** (1 / power)
    level = jnp.maximum(x, jnp.where(beta < 0.5, reach, 0.0))
    share = jnp.where(level > x, x / jnp.where(level > x, level, 1.0), 1.0)
    spread = vol * safe_power(level, beta) * safe_sqrt(share * dt)
    # The step is taken in units of x, or the derivatives of a nearly absorbed path would overflow.
    unit = lax.stop_gradient(jnp.where(x > 0, x, 1.0))
    return unit * positive_step(mean / unit, spread / unit, noise.xi)


CEV = Scheme(cev_step, Gaussian.name, 1, model_only=True)
# Controls that were saved under this step are evaluated with it. Its bias is far larger for β < 0.
SAVED_CEV = Scheme(_qe_step, Gaussian.name, 1, model_only=True)
