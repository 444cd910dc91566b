"""Interest-rate contracts, written with the library's general pieces as a user would write them.

Each takes the terms of a contract, in the schema that docs/benchmarks.md gives, and its maturity.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import srcv_jax as sj

Terms = dict[str, Any]


def cap_floor(p: Terms, maturity: float) -> sj.payoffs.Payoff:
    """Each period is paid when it is fixed, at the value that it has then."""
    if p["kind"] not in ("cap", "floor"):
        raise ValueError(f"kind must be 'cap' or 'floor'; got {p['kind']!r}")
    sign, ends = 1 if p["kind"] == "cap" else -1, np.array(p["payment_times"], float)

    def flow(t, x, period, terms):
        end = jnp.asarray(ends)[period]
        forward = 1 - (1 + terms["strike"] * (end - t)) * sj.models.bond_price(t, x, end)
        return p["notional"] * jnp.maximum(sign * forward, 0.0), period + 1

    fixings = [p["start_time"], *ends[:-1]]
    return sj.payoffs.cash_flows(flow, fixings, lambda *_: 0, {"strike": float(p["strike"])})


def swaption(p: Terms, maturity: float) -> sj.payoffs.Payoff:
    return sj.payoffs.swaption(p["strike"], p["payment_times"], p["kind"], p["notional"])


def bermudan_swaption(p: Terms, maturity: float) -> sj.payoffs.Payoff:
    return sj.payoffs.bermudan(swaption(p, maturity), p["exercise_times"])


def callable_bond(p: Terms, maturity: float) -> sj.payoffs.Payoff:
    dates = np.array(p["payment_times"], float)
    amounts = p["notional"] * (p["coupon_rate"] * np.diff(dates, prepend=0) + (dates == dates[-1]))

    def flow(t, x, period, args):
        return jnp.asarray(amounts)[period], period + 1

    bond = sj.payoffs.cash_flows(flow, dates, lambda *_: 0)
    # A call on the last date would pay just what the bond does.
    calls = [date for date in p["call_times"] if date < dates[-1]]
    return sj.payoffs.cancellable(bond, calls, p["notional"]) if calls else bond


BY_NAME = {f.__name__: f for f in (cap_floor, swaption, bermudan_swaption, callable_bond)}
# The discounted positive exposure of a swap, on one of its dates, is that of a swaption.
BY_NAME["swap_exposure"] = swaption
