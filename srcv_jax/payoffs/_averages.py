"""Payoffs of an average over time: Asian options, and the zero-coupon bond of a short rate.

Both are built on `path_dependent`. They carry one number along each path: the weighted sum so far
of the first coordinate or of its logarithm, which at maturity is its mean.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from srcv_jax._problem.definition import Payoff
from srcv_jax._problem.packing import as_discrete
from srcv_jax._reporting import checks
from srcv_jax._reporting.checks import Numbers
from srcv_jax.payoffs._parts import (
    Args,
    bind,
    option,
    path_dependent,
    sign_of,
    struck,
)

# A finite stand-in for log 0, since a state must be finite. One fixing of 0, as on an absorbed
# path, makes a geometric mean 0. This is so negative that its exponential is 0 even after it is
# multiplied by a grid's smallest weight.
_LOG_ZERO = -1e9


def _zero(x0: Array, p: Args) -> Array:
    return jnp.zeros(())


def _accumulate(geometric: bool, t: Array, weight: Array, x: Array, mean: Array, p: Args) -> Array:
    """Returns the running `mean` plus the weighted fixing `x[0]`, or its logarithm if geometric."""
    if not geometric:
        return mean + weight * x[0]
    return mean + weight * jnp.where(x[0] > 0, jnp.log(jnp.where(x[0] > 0, x[0], 1.0)), _LOG_ZERO)


def _average(geometric: bool, fixings: int, x: Array, mean: Array, p: Args) -> Array:
    """Returns the average at maturity, from the `mean` of the simulated fixings and any past ones.

    `fixings` is the number of simulated fixings, used only to weigh them against the past ones.
    Under early exercise, `p["to_come"]` of them have not been made yet.
    """
    if "past" in p:
        made = jnp.log(p["past"]) if geometric else p["past"]
        mean = (made.sum() + fixings * mean) / (len(made) + fixings - p.get("to_come", 0))
    return jnp.exp(mean) if geometric else mean


def asian(
    strike: Numbers,
    dates: Numbers = None,
    kind: str = "call",
    average: str = "arithmetic",
    past: Numbers = None,
) -> Payoff:
    """Returns an Asian option: a call or a put on the mean of the first coordinate, S.

    Args:
        strike: a number, or a vector to price several strikes at once.
        dates: the fixing dates. With None, the mean is over all of [0, T].
        kind: "call" or "put".
        average: "arithmetic" or "geometric".
        past: the fixings already made. Each counts in the mean as one of `dates` does.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> payoff = sj.payoffs.asian(100.0, dates=[0.25, 0.5, 0.75, 1.0])
        >>> problem = sj.Problem(sj.models.gbm(0.05, 0.2), payoff, 100.0, 1.0, 0.05)
        >>> round(sj.solve(jax.random.key(0), problem).mean, 1)
        6.9
    """
    geometric = checks.choice("average", average, ("arithmetic", "geometric")) == "geometric"
    made = {}
    if past is not None and not _is_empty(past):
        checks.require(dates is not None, "past needs dates, to weigh it against what is to come.")
        made = {"past": checks.numbers("past", past, 1).reshape(-1)}
        if geometric:
            checks.require(made["past"] > 0, "past must be positive for a geometric average.")
    # If every fixing is in the past, one dummy date is passed, and gets no weight in the average.
    all_fixed = bool(made) and _is_empty(dates)
    payoff = path_dependent(
        _zero, bind(_accumulate, geometric), _zero, [0.0] if all_fixed else dates
    )
    fixings = len(payoff.dates) if made and not all_fixed else 0
    final = bind(option, bind(_average, geometric, fixings), sign_of(kind))
    if_stopped = bind(_on_the_mean_so_far, fixings)
    return struck(dataclasses.replace(payoff, final=final, if_stopped=if_stopped), strike, **made)


def _on_the_mean_so_far(fixings: int, payoff: Payoff) -> Payoff:
    """Returns a payoff of the mean, changed to carry the weight of its fixings so far as well."""
    update, final = bind(_with_weight, payoff.update), bind(_so_far, fixings, payoff.final)
    return dataclasses.replace(payoff, init=_zeros, update=update, final=final, if_stopped=None)


def _zeros(x0: Array, p: Args) -> Array:
    return jnp.zeros(2)


def _with_weight(update: Any, t: Array, weight: Array, x: Array, sums: Array, p: Args) -> Array:
    return jnp.stack([update(t, weight, x, sums[0], p), sums[1] + weight])


def _so_far(fixings: int, final: Any, t: Array, x: Array, sums: Array, p: Args) -> Array:
    """Returns the payoff on the mean so far, which is 0 before there is any fixing."""
    total, share = sums[0], as_discrete(sums[1])
    if "past" in p:
        return final(t, x, total, p | {"to_come": fixings * (1 - share)})
    return jnp.where(share > 0, final(t, x, total / jnp.where(share > 0, share, 1.0), p), 0.0)


def _is_empty(values: Numbers) -> bool:
    return 0 in getattr(values, "shape", ()) or (isinstance(values, list | tuple) and not values)


def _discounted(t: Array, x: Array, mean_rate: Array, p: Args) -> Array:
    """Returns the notional discounted over [0, t] at the path's mean short rate."""
    return p["notional"] * jnp.exp(-mean_rate * t)


def zero_bond(notional: Numbers = 1.0) -> Payoff:
    """Returns the payoff of a zero-coupon bond, notional · exp(−∫ r dt), for a short rate r.

    The rate is the first coordinate. Leave the problem's own discount at 0.

    Args:
        notional: the amount that is paid at maturity.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> model = sj.models.vasicek(kappa=0.5, theta=0.04, vol=0.01)
        >>> problem = sj.Problem(model, sj.payoffs.zero_bond(100.0), 0.03, 5.0)
        >>> round(sj.solve(jax.random.key(0), problem).mean)
        83
    """
    args = {"notional": checks.numbers("notional", notional)}
    payoff = path_dependent(_zero, bind(_accumulate, False), _discounted, None, args)
    return dataclasses.replace(payoff, if_stopped=bind(_on_the_mean_so_far, 0))
