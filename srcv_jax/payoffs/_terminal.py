"""Payoffs of the state at one time, and the right to choose that time."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from srcv_jax._features.exercise.feature import EarlyExercise
from srcv_jax._problem.definition import Payoff, as_payoff
from srcv_jax._reporting import checks
from srcv_jax._reporting.checks import Numbers
from srcv_jax.payoffs._parts import (
    Args,
    bind,
    on,
    sign_of,
    spot,
    struck,
)


def _best(x: Array, *_: Any) -> Array:
    return x.max()


def _worst(x: Array, *_: Any) -> Array:
    return x.min()


def _weighted(x: Array, state: Any, p: Args) -> Array:
    if p["weights"].shape != x.shape:
        raise ValueError(f"weights must have x0's shape, {x.shape}; got {p['weights'].shape}.")
    return p["weights"] @ x


def _binary(sign: int, t: Array, x: Array, state: Any, p: Args) -> Array:
    return jnp.where(sign * (x[0] - p["strike"]) > 0, p.get("cash", x[0]), 0.0)


def call(strike: Numbers) -> Payoff:
    """(S − strike)⁺."""
    return on(spot, "call", strike)


def put(strike: Numbers) -> Payoff:
    """(strike − S)⁺."""
    return on(spot, "put", strike)


def digital_call(strike: Numbers, cash: Numbers = 1.0) -> Payoff:
    """`cash` if S > strike."""
    return struck(Payoff(bind(_binary, 1)), strike, cash=checks.numbers("cash", cash))


def digital_put(strike: Numbers, cash: Numbers = 1.0) -> Payoff:
    """`cash` if S < strike."""
    return struck(Payoff(bind(_binary, -1)), strike, cash=checks.numbers("cash", cash))


def asset_or_nothing(strike: Numbers, kind: str = "call") -> Payoff:
    """S if it ends above the strike, or below it for a put."""
    return struck(Payoff(bind(_binary, sign_of(kind))), strike)


def basket(strike: Numbers, weights: Numbers, kind: str = "call") -> Payoff:
    """An option on Σ weightsᵢ Sᵢ. Weights (1, −1) make a spread, and with strike 0 an exchange."""
    return on(_weighted, kind, strike, weights=checks.numbers("weights", weights, 1).reshape(-1))


def max_call(strike: Numbers) -> Payoff:
    """(maxᵢ Sᵢ − strike)⁺, over all coordinates."""
    return on(_best, "call", strike)


def max_put(strike: Numbers) -> Payoff:
    """(strike − maxᵢ Sᵢ)⁺, over all coordinates."""
    return on(_best, "put", strike)


def min_call(strike: Numbers) -> Payoff:
    """(minᵢ Sᵢ − strike)⁺, over all coordinates."""
    return on(_worst, "call", strike)


def min_put(strike: Numbers) -> Payoff:
    """(strike − minᵢ Sᵢ)⁺, over all coordinates."""
    return on(_worst, "put", strike)


def bermudan(payoff: Payoff | Callable[[Array], Any], dates: Numbers) -> Payoff:
    """The right to take `payoff` on any one of `dates`, discounted from that date.

    The holder sees the whole of `x` and whatever the payoff carries, and may also never take it.
    Each of many outputs is an option of its own.

    Args:
        payoff: a function of `x`, a built-in, or a `path_dependent` one, whose `final` is then
            called with the time of exercise. An `asian` pays on the mean of its fixings so far.
        dates: increasing times. They may include 0, and may end before maturity.
    """
    payoff = as_payoff(payoff)
    if payoff.pays_on_dates:
        raise ValueError("payoff of bermudan is paid once; to end cash flows, use cancellable.")
    if payoff.features:
        raise ValueError(
            "payoff of bermudan must not be a book, a bermudan, or watched at all times. Give a "
            "barrier or a lookback its dates."
        )
    dates = checks.numbers("dates", dates, 1).reshape(-1)
    if payoff.update is None:
        return dataclasses.replace(payoff, dates=dates, features=(EarlyExercise(),))
    if payoff.if_stopped is None:
        return dataclasses.replace(payoff, features=(EarlyExercise(dates),))
    right = EarlyExercise(dates, skips_last=True)
    return dataclasses.replace(payoff.if_stopped(payoff), features=(right,))
