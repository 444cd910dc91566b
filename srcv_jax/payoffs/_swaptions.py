"""The option to enter an interest-rate swap, written with the model's bond prices."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from srcv_jax._problem.bonds import bond_price
from srcv_jax._problem.definition import Payoff
from srcv_jax._reporting import checks
from srcv_jax._reporting.checks import Numbers
from srcv_jax._tracing.jaxprs import is_traced
from srcv_jax.payoffs._parts import Args, bind, struck


def swaption(
    strike: Numbers, payment_dates: Numbers, kind: str = "payer", notional: Numbers = 1.0
) -> Payoff:
    """Returns the option to enter, at the time t of exercise, a swap for the payments after t.

    A payer's swap is then worth 1 − P(t, uₙ) − strike · Σ (uᵢ − uᵢ₋₁) P(t, uᵢ), where u₁ … uₙ are
    the payment dates after t, and u₀ is t. It is exercised at the problem's maturity, or on the
    dates of a `bermudan` that wraps it. So the swap always starts at t, however long its first
    period then is, and it is worth nothing from the last date on. The model must have bond prices.

    Args:
        strike: the fixed rate, or a vector of them.
        payment_dates: the increasing times of the fixed payments. They may lie beyond maturity.
        kind: "payer", who pays the fixed rate, or "receiver".
        notional: what the rates are paid on.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> model = sj.models.hull_white([10], zero_rates=[0.03], mean_reversion=0.05, vol=0.01)
        >>> option = sj.payoffs.swaption(0.03, [3, 4, 5], notional=100)
        >>> problem = sj.Problem(model, option, 0.0, 2.0, sj.models.short_rate)
        >>> round(sj.solve(jax.random.key(0), problem).mean, 1)
        1.4
    """
    sign = 1 if checks.choice("kind", kind, ("payer", "receiver")) == "payer" else -1
    dates = checks.numbers("payment_dates", payment_dates, 1).reshape(-1)
    is_ordered = checks.require(
        (dates > 0) & (dates < float("inf")), "payment_dates must be finite and after 0."
    ) & checks.require(dates[1:] > dates[:-1], "payment_dates must be in increasing order.")
    # The dates stay out of `args`, where `greeks` would differentiate by them.
    final: Callable[..., Array] = (
        (lambda *rest: _swaption(sign, jnp.where(is_ordered, dates, jnp.nan), *rest))
        if is_traced(dates)
        else bind(_swaption, sign, tuple(dates.tolist()))
    )
    return struck(Payoff(final), strike, notional=checks.numbers("notional", notional))


def _swaption(sign: int, dates: Any, t: Array, x: Array, state: Any, p: Args) -> Array:
    ends = jnp.maximum(jnp.asarray(dates, float), t)
    bonds = bond_price(t, x, ends)
    swap = 1 - bonds[-1] - p["strike"] * jnp.diff(ends, prepend=t) @ bonds
    return p["notional"] * jnp.maximum(sign * swap, 0.0)
