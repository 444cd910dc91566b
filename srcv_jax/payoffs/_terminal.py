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

    `payoff` is a function of `x`, or a built-in that reads only the present state. The holder sees
    the whole of `x`, and may also never take it. `dates` may include 0, and may end early.
    """
    payoff = as_payoff(payoff)
    if payoff.init is not None or payoff.features:
        raise ValueError(
            "payoff of bermudan must depend on the present state alone, and this one is "
            "path-dependent. Make what it carries a coordinate of the SDE."
        )
    dates = checks.numbers("dates", dates, 1).reshape(-1)
    return dataclasses.replace(payoff, dates=dates, features=(EarlyExercise(),))
