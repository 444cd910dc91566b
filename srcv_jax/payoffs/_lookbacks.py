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
    """Returns a lookback that pays S − min S for a call, or max S − S for a put.

    Args:
        dates: the times at which the spot is seen, besides time 0. Without them it is seen at all
            times.
        kind: "call" or "put".

    Examples:
        >>> import jax, srcv_jax as sj
        >>> payoff = sj.payoffs.floating_lookback()
        >>> problem = sj.Problem(sj.models.gbm(0.05, 0.2), payoff, 100.0, 1.0, 0.05)
        >>> round(sj.solve(jax.random.key(0), problem).mean, 1)
        17.2
    """
    sign = sign_of(kind)
    return _of_extreme(-sign, bind(_floating, sign), dates)


def fixed_lookback(strike: Numbers, dates: Numbers = None, kind: str = "call") -> Payoff:
    """Returns a lookback that pays (max S − strike)⁺ for a call, or (strike − min S)⁺ for a put.

    Args:
        strike: a number, or a vector to price several strikes on the same paths.
        dates: the times at which the spot is seen, besides time 0. Without them it is seen at all
            times.
        kind: "call" or "put".

    Examples:
        >>> import jax, srcv_jax as sj
        >>> payoff = sj.payoffs.fixed_lookback(100.0)
        >>> problem = sj.Problem(sj.models.gbm(0.05, 0.2), payoff, 100.0, 1.0, 0.05)
        >>> round(sj.solve(jax.random.key(0), problem).mean, 1)
        19.2
    """
    sign = sign_of(kind)
    return struck(_of_extreme(sign, bind(option, carried, sign), dates), strike)
