"""Payoffs of the highest or the lowest spot."""

from collections.abc import Callable

from jax import Array

from srcv_jax._features.monitoring.feature import Extreme
from srcv_jax._problem.definition import Payoff
from srcv_jax._reporting.checks import Numbers
from srcv_jax.payoffs._parts import (
    Args,
    bind,
    carried,
    extreme,
    option,
    path_dependent,
    sign_of,
    spot,
    struck,
)


def _of_extreme(side: int, final: Callable[..., Array], dates: Numbers) -> Payoff:
    if dates is None:
        return Payoff(final, init=spot, features=(Extreme(side),))
    return path_dependent(spot, bind(extreme, side), final, dates)


def _floating(sign: int, t: Array, x: Array, extreme: Array, p: Args) -> Array:
    return sign * (x[0] - extreme)


def floating_lookback(dates: Numbers = None, kind: str = "call") -> Payoff:
    """S − min S for a call and max S − S for a put: over the spot and `dates`, or all times."""
    sign = sign_of(kind)
    return _of_extreme(-sign, bind(_floating, sign), dates)


def fixed_lookback(strike: Numbers, dates: Numbers = None, kind: str = "call") -> Payoff:
    """(max S − strike)⁺ for a call and (strike − min S)⁺ for a put, likewise."""
    sign = sign_of(kind)
    return struck(_of_extreme(sign, bind(option, carried, sign), dates), strike)
