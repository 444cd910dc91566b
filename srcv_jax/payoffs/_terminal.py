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
    """Returns a call, which pays (S − strike)⁺ on the first coordinate, S.

    Args:
        strike: a number, or a vector to price several strikes on the same paths.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> payoff = sj.payoffs.call(100.0)
        >>> problem = sj.Problem(sj.models.gbm(0.05, 0.2), payoff, 100.0, 1.0, 0.05)
        >>> round(sj.solve(jax.random.key(0), problem).mean, 2)
        10.45
    """
    return on(spot, "call", strike)


def put(strike: Numbers) -> Payoff:
    """Returns a put, which pays (strike − S)⁺ on the first coordinate, S.

    Args:
        strike: a number, or a vector to price several strikes on the same paths.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> payoff = sj.payoffs.put(100.0)
        >>> problem = sj.Problem(sj.models.gbm(0.05, 0.2), payoff, 100.0, 1.0, 0.05)
        >>> round(sj.solve(jax.random.key(0), problem).mean, 2)
        5.57
    """
    return on(spot, "put", strike)


def digital_call(strike: Numbers, cash: Numbers = 1.0) -> Payoff:
    """Returns a digital call, which pays `cash` if the spot ends above the strike.

    Args:
        strike: a number, or a vector to price several strikes on the same paths.
        cash: the amount.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> payoff = sj.payoffs.digital_call(100.0)
        >>> problem = sj.Problem(sj.models.gbm(0.05, 0.2), payoff, 100.0, 1.0, 0.05)
        >>> round(sj.solve(jax.random.key(0), problem).mean, 2)
        0.53
    """
    return struck(Payoff(bind(_binary, 1)), strike, cash=checks.numbers("cash", cash))


def digital_put(strike: Numbers, cash: Numbers = 1.0) -> Payoff:
    """Returns a digital put, which pays `cash` if the spot ends below the strike.

    Args:
        strike: a number, or a vector to price several strikes on the same paths.
        cash: the amount.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> payoff = sj.payoffs.digital_put(100.0)
        >>> problem = sj.Problem(sj.models.gbm(0.05, 0.2), payoff, 100.0, 1.0, 0.05)
        >>> round(sj.solve(jax.random.key(0), problem).mean, 2)
        0.42
    """
    return struck(Payoff(bind(_binary, -1)), strike, cash=checks.numbers("cash", cash))


def asset_or_nothing(strike: Numbers, kind: str = "call") -> Payoff:
    """Returns a contract that pays the spot if it ends above the strike, or below it for a put.

    Args:
        strike: a number, or a vector to price several strikes on the same paths.
        kind: "call" or "put".

    Examples:
        >>> import jax, srcv_jax as sj
        >>> payoff = sj.payoffs.asset_or_nothing(100.0)
        >>> problem = sj.Problem(sj.models.gbm(0.05, 0.2), payoff, 100.0, 1.0, 0.05)
        >>> round(sj.solve(jax.random.key(0), problem).mean)
        64
    """
    return struck(Payoff(bind(_binary, sign_of(kind))), strike)


def basket(strike: Numbers, weights: Numbers, kind: str = "call") -> Payoff:
    """Returns an option on the weighted sum Σ weightsᵢ Sᵢ of all the coordinates.

    Args:
        strike: a number, or a vector to price several strikes on the same paths.
        weights: one for each coordinate. (1, −1) makes a spread, and with a strike of 0 an
            exchange.
        kind: "call" or "put".

    Examples:
        >>> import jax, srcv_jax as sj
        >>> payoff = sj.payoffs.basket(0.0, [1.0, -1.0])
        >>> model = sj.models.gbm(0.05, 0.2)
        >>> problem = sj.Problem(model, payoff, [100.0, 100.0], 1.0, 0.05)
        >>> round(sj.solve(jax.random.key(0), problem).mean)
        11
    """
    return on(_weighted, kind, strike, weights=checks.numbers("weights", weights, 1).reshape(-1))


def max_call(strike: Numbers) -> Payoff:
    """Returns a call on the best of all the coordinates, (maxᵢ Sᵢ − strike)⁺.

    Args:
        strike: a number, or a vector to price several strikes on the same paths.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> payoff = sj.payoffs.max_call(100.0)
        >>> model = sj.models.gbm(0.05, 0.2)
        >>> problem = sj.Problem(model, payoff, [100.0, 100.0], 1.0, 0.05)
        >>> round(sj.solve(jax.random.key(0), problem).mean, 1)
        17.6
    """
    return on(_best, "call", strike)


def max_put(strike: Numbers) -> Payoff:
    """Returns a put on the best of all the coordinates, (strike − maxᵢ Sᵢ)⁺.

    Args:
        strike: a number, or a vector to price several strikes on the same paths.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> payoff = sj.payoffs.max_put(100.0)
        >>> model = sj.models.gbm(0.05, 0.2)
        >>> problem = sj.Problem(model, payoff, [100.0, 100.0], 1.0, 0.05)
        >>> round(sj.solve(jax.random.key(0), problem).mean, 1)
        1.5
    """
    return on(_best, "put", strike)


def min_call(strike: Numbers) -> Payoff:
    """Returns a call on the worst of all the coordinates, (minᵢ Sᵢ − strike)⁺.

    Args:
        strike: a number, or a vector to price several strikes on the same paths.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> payoff = sj.payoffs.min_call(100.0)
        >>> model = sj.models.gbm(0.05, 0.2)
        >>> problem = sj.Problem(model, payoff, [100.0, 100.0], 1.0, 0.05)
        >>> round(sj.solve(jax.random.key(0), problem).mean, 1)
        3.3
    """
    return on(_worst, "call", strike)


def min_put(strike: Numbers) -> Payoff:
    """Returns a put on the worst of all the coordinates, (strike − minᵢ Sᵢ)⁺.

    Args:
        strike: a number, or a vector to price several strikes on the same paths.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> payoff = sj.payoffs.min_put(100.0)
        >>> model = sj.models.gbm(0.05, 0.2)
        >>> problem = sj.Problem(model, payoff, [100.0, 100.0], 1.0, 0.05)
        >>> round(sj.solve(jax.random.key(0), problem).mean, 1)
        9.7
    """
    return on(_worst, "put", strike)


def bermudan(payoff: Payoff | Callable[[Array], Any], dates: Numbers) -> Payoff:
    """Returns the right to take `payoff` on any one of `dates`, discounted from that date.

    The holder sees the whole of `x` and whatever the payoff carries, and may also never take it.
    Each of many outputs is an option of its own.

    Args:
        payoff: a function of `x`, a built-in, or a `path_dependent` one, whose `final` is then
            called with the time of exercise. An `asian` pays on the mean of its fixings so far.
        dates: increasing times. They may include 0, and may end before maturity.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> payoff = sj.payoffs.bermudan(sj.payoffs.put(100.0), dates=[0.5, 1.0])
        >>> problem = sj.Problem(sj.models.gbm(0.05, 0.2), payoff, 100.0, 1.0, 0.05)
        >>> round(sj.solve(jax.random.key(0), problem, atol=0.01).mean, 1)
        5.8
    """
    payoff = as_payoff(payoff)
    if payoff.pays_on_dates:
        raise ValueError(
            "payoff of bermudan is paid once, at its exercise; to end cash flows, use cancellable."
        )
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
