"""Payoffs of the highest or the lowest spot."""

from jax import Array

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


def _required(dates: Numbers) -> Numbers:
    if dates is None:
        raise ValueError(
            "dates must list the monitoring times; a lookback cannot be monitored continuously."
        )
    return dates


def _floating(sign: int, t: Array, x: Array, extreme: Array, p: Args) -> Array:
    return sign * (x[0] - extreme)


def floating_lookback(dates: Numbers, kind: str = "call") -> Payoff:
    """S − min S for a call and max S − S for a put, over the spot and `dates`."""
    sign = sign_of(kind)
    return path_dependent(spot, bind(extreme, -sign), bind(_floating, sign), _required(dates))


def fixed_lookback(strike: Numbers, dates: Numbers, kind: str = "call") -> Payoff:
    """(max S − strike)⁺ for a call and (strike − min S)⁺ for a put, over the spot and `dates`."""
    sign = sign_of(kind)
    final = bind(option, carried, sign)
    return struck(path_dependent(spot, bind(extreme, sign), final, _required(dates)), strike)
