"""Payoffs of an average over time."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from srcv_jax._problem.definition import Payoff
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

# One fixing of 0, as on a path that is absorbed, makes a geometric mean 0. This stands for its
# logarithm, since a state must be finite. Its exponential is 0 even at a grid's least weight.
_LOG_ZERO = -1e9


def _zero(x0: Array, p: Args) -> Array:
    return jnp.zeros(())


def _accumulate(geometric: bool, t: Array, weight: Array, x: Array, mean: Array, p: Args) -> Array:
    if not geometric:
        return mean + weight * x[0]
    return mean + weight * jnp.where(x[0] > 0, jnp.log(jnp.where(x[0] > 0, x[0], 1.0)), _LOG_ZERO)


def _average(geometric: bool, fixings: int, x: Array, mean: Array, p: Args) -> Array:
    if "past" in p:
        made = jnp.log(p["past"]) if geometric else p["past"]
        mean = (made.sum() + fixings * mean) / (len(made) + fixings)
    return jnp.exp(mean) if geometric else mean


def asian(
    strike: Numbers,
    dates: Numbers = None,
    kind: str = "call",
    average: str = "arithmetic",
    past: Numbers = None,
) -> Payoff:
    """An option on the "arithmetic" or "geometric" mean of S over `dates`, or else over [0, T].

    `past` holds the fixings already made. Each counts in the mean as one of `dates` does.
    """
    geometric = checks.choice("average", average, ("arithmetic", "geometric")) == "geometric"
    made = {}
    if past is not None and not _is_empty(past):
        checks.require(dates is not None, "past needs dates, to weigh it against what is to come.")
        made = {"past": checks.numbers("past", past, 1).reshape(-1)}
        if geometric:
            checks.require(made["past"] > 0, "past must be positive for a geometric average.")
    # With every fixing made, one date of no weight stands for those to come.
    over = bool(made) and _is_empty(dates)
    payoff = path_dependent(_zero, bind(_accumulate, geometric), _zero, [0.0] if over else dates)
    fixings = len(payoff.dates) if made and not over else 0
    final = bind(option, bind(_average, geometric, fixings), sign_of(kind))
    return struck(dataclasses.replace(payoff, final=final), strike, **made)


def _is_empty(values: Numbers) -> bool:
    return 0 in getattr(values, "shape", ()) or (isinstance(values, list | tuple) and not values)


def _discounted(t: Array, x: Array, mean_rate: Array, p: Args) -> Array:
    return p["notional"] * jnp.exp(-mean_rate * t)


def zero_bond(notional: Numbers = 1.0) -> Payoff:
    """notional · exp(−∫ r dt), for a short rate r. Leave the problem's own discount at 0."""
    args = {"notional": checks.numbers("notional", notional)}
    return path_dependent(_zero, bind(_accumulate, False), _discounted, None, args)
