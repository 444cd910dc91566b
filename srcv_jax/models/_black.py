"""`implied_vol`, the inverse of Black's formula.

An option's time value is that of the one out of the money. Divided by √(F K), it depends only on
x = −|log(F / K)| and on the total volatility s = σ √T. With h = x / s and t = s / 2, it is

    b = ν · (Y(h + t) − Y(h − t)),    where    ν = ∂b/∂s = exp(−(h² + t²) / 2) / √(2π),

and Y(z) = Φ(z) / φ(z) is Mills's ratio at −z. What b lacks of its upper bound, its *shortfall*, is
ν · (Y(−h − t) + Y(h − t)). In both the factor ν, which may underflow, is known by its logarithm.

The function s ν is log-concave in log s, and so are its integrals from either end, which are those
two quantities. So Newton's method in log s, on the logarithm of the smaller one, converges without
overshooting if it starts on the side where that one is too small.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._reporting import checks
from srcv_jax._reporting.checks import Numbers
from srcv_jax._tracing.compiling import compiled
from srcv_jax._tracing.jaxprs import is_moved

# Newton's method reaches rounding within this many iterations, from the bounds that it starts at.
_ITERATIONS = 16
# Below minus this, Mills's ratio comes from Laplace's continued fraction,
_TAIL = 3.0
# which reaches rounding in float64 with this many terms.
_TERMS = 56
# For a total volatility below this, the difference of two Mills's ratios would cancel. It is then
# the integral of their derivative, by the Gauss–Legendre rule below.
_SHORT = 1.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


def implied_vol(
    price: Numbers, forward: Numbers, strike: Numbers, maturity: Numbers, kind: str = "call"
) -> Array:
    """Returns the volatility at which Black's formula gives an undiscounted `price`.

    It is accurate to a few roundings, or to what one rounding of the price allows if that is less,
    as it is deep in the money. The arguments are broadcast together, and it works under `jit`,
    `vmap` and `grad`. Its derivatives are those of the implicit function.

    Args:
        price: the option's price divided by its discount factor. At the intrinsic value the result
            is 0, and at the upper bound (the forward for a call, the strike for a put) it is
            infinite. Outside those bounds it is NaN.
        forward: the forward price, which must be positive, as the next two must.
        strike: the strike.
        maturity: the time to expiry.
        kind: "call" or "put".

    Examples:
        >>> import srcv_jax as sj
        >>> round(float(sj.implied_vol(7.965567, 100.0, 100.0, 1.0)), 5)
        0.2
    """
    sign = 1 if checks.choice("kind", kind, ("call", "put")) == "call" else -1
    terms = {"forward": forward, "strike": strike, "maturity": maturity}
    terms = {name: checks.numbers(name, value, None) for name, value in terms.items()}
    for name, value in terms.items():
        checks.require((value > 0) & (value < math.inf), f"{name} must be positive and finite.")
    inputs = checks.numbers("price", price, None, may_be_nan=True), *terms.values()
    try:
        np.broadcast_shapes(*(each.shape for each in inputs))
    except ValueError:
        shapes = ", ".join(str(each.shape) for each in inputs)
        raise ValueError(
            f"price, forward, strike and maturity must broadcast together; got shapes {shapes}."
        ) from None
    return _implied_vol(*inputs, sign=sign)


@compiled("sign")
def _implied_vol(*inputs: Array, sign: int) -> Array:
    price, forward, strike, maturity = jnp.broadcast_arrays(*(x.astype(float) for x in inputs))
    total = _total_vol(sign, price, forward, strike)
    # Traced terms could not be checked. An entry that is NaN must not spoil the others' gradient.
    is_valid = (forward > 0) & (strike > 0) & (maturity > 0) & ~jnp.isnan(total)
    vol = jnp.where(is_valid, total, 0.0) / jnp.sqrt(jnp.where(is_valid, maturity, 1.0))
    return jnp.where(is_valid, vol, jnp.nan)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _total_vol(sign: int, price: Array, forward: Array, strike: Array) -> Array:
    """Returns s."""
    time_value = price - jnp.maximum(sign * (forward - strike), 0.0)
    shortfall = (forward if sign > 0 else strike) - price
    is_low, x = time_value < shortfall, -jnp.abs(_log_ratio(forward, strike))
    target, unit = jnp.minimum(time_value, shortfall), jnp.sqrt(forward) * jnp.sqrt(strike)
    log_target = jnp.log(target) - jnp.log(unit)
    # These follow from b ≤ s / √(2π), from b ≤ exp(−h² / 2), and for the shortfall exp(−t² / 2).
    low = jnp.maximum(_ROOT_TWO_PI * target / unit, -x / jnp.sqrt(-2 * log_target))
    start = jnp.where(is_low, low, jnp.sqrt(-8 * log_target))

    def newton(_: Any, s: Array) -> Array:
        h, t = x / s, s / 2
        over_vega = _over_vega(h, t, is_low)
        # The logarithm of a ratio keeps more digits than a difference, unless the ratio overflows.
        logs = jnp.log(over_vega / _ROOT_TWO_PI * (unit / target))
        logs = jnp.where(jnp.isfinite(logs), logs, jnp.log(over_vega / _ROOT_TWO_PI) - log_target)
        miss = logs - (h**2 + t**2) / 2
        return s + s * jnp.expm1(jnp.where(is_low, -miss, miss) * over_vega / s)

    found = lax.fori_loop(0, _ITERATIONS, newton, start)
    at_a_bound = jnp.where(is_low, 0.0, jnp.inf)
    return jnp.where(target > 0, found, jnp.where(target == 0, at_a_bound, jnp.nan))


def _implicit_rule(sign: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Solves d price = ± Φ(± d₁) dF ∓ Φ(± d₂) dK + F φ(d₁) ds, in which F φ(d₁) = K φ(d₂)."""
    _, forward, strike = primals
    s = _total_vol(sign, *primals)
    d1, d2 = (_log_ratio(forward, strike) / s + half for half in (s / 2, -s / 2))
    slopes = (
        _ROOT_TWO_PI * jnp.exp(d1**2 / 2 - jnp.log(forward)),
        -sign * _mills(sign * d1)[0] / forward,
        sign * _mills(sign * d2)[0] / strike,
    )
    pairs = zip(slopes, tangents, strict=True)
    changes = (jnp.where(jnp.isnan(s), 0.0, a) * b for a, b in pairs if is_moved(b))
    return s, sum(changes, jnp.zeros_like(s))


_total_vol.defjvp(_implicit_rule, symbolic_zeros=True)


def _log_ratio(a: Array, b: Array) -> Array:
    """Returns log(a / b), with all its digits where the two are close."""
    is_above = a >= b
    size = jnp.log1p(jnp.where(is_above, (a - b) / b, (b - a) / a))
    return jnp.where(is_above, size, -size)


def _over_vega(h: Array, t: Array, is_low: Array) -> Array:
    """Returns b / ν where `is_low`, and elsewhere its shortfall over ν."""
    nodes, weights = (np.asarray(x, h.dtype) for x in (_NODES, _WEIGHTS))
    inside = [h + t * node for node in nodes]
    ratios, slopes = _mills(jnp.stack([h - t, jnp.where(is_low, h + t, -h - t), *inside]))
    integral = t * jnp.tensordot(weights, slopes[2:], 1)
    difference = jnp.where(2 * t < _SHORT, integral, ratios[1] - ratios[0])
    return jnp.where(is_low, difference, ratios[1] + ratios[0])


def _mills(z: Array) -> tuple[Array, Array]:
    """Returns Y(z), and its derivative 1 + z Y(z).

    In the left tail Y = 1 / (|z| + R), where R = 1 / (|z| + 2 / (|z| + 3 / …)). The derivative is
    then R Y, which does not cancel.
    """
    is_far = z < -_TAIL
    far, near = jnp.where(is_far, -z, _TAIL), jnp.where(is_far, 0.0, z) / math.sqrt(2)
    numerators = np.arange(_TERMS, 0, -1, dtype=z.dtype)
    rest = lax.scan(lambda tail, n: (n / (far + tail), None), jnp.zeros_like(z), numerators)[0]
    ratio = _ROOT_TWO_PI / 2 * lax.erfc(-near) * jnp.exp(near * near)
    ratio = jnp.where(is_far, 1 / (far + rest), ratio)
    return ratio, jnp.where(is_far, rest * ratio, 1 + z * ratio)
