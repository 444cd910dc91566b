"""Structured notes, written with `payoffs.cash_flows` as a user would write them.

Each takes the terms of a contract, in the schema that docs/benchmarks.md gives, and its maturity.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import srcv_jax as sj

Terms = dict[str, Any]


def autocallable(p: Terms, maturity: float) -> sj.payoffs.Payoff:
    dates = p["observation_times"]
    levels = [np.inf if level is None else level for level in p["autocall_levels"]]
    initial = np.atleast_1d(np.array(p["initial"], float))

    def flow(t, x, state, args):
        alive, missed, date = state
        worst, is_last = jnp.min(x[: len(initial)] / initial), date == len(dates) - 1
        earned = worst >= p["coupon_barrier"]
        called = worst >= jnp.array(levels, float)[date]
        coupon = jnp.where(earned, p["coupon"] * (1 + missed * float(p["memory"])), 0.0)
        at_maturity = jnp.where(worst < p["knock_in"], worst / p["strike"], 1.0)
        principal = jnp.where(is_last, at_maturity, jnp.where(called, 1.0, 0.0))
        amount = jnp.where(alive, p["notional"] * (coupon + principal), 0.0)
        return amount, (alive & ~called, jnp.where(earned, 0.0, missed + 1), date + 1)

    return sj.payoffs.cash_flows(flow, dates, lambda x0, args: (True, 0.0, 0))


def cliquet(p: Terms, maturity: float) -> sj.payoffs.Payoff:
    """It resets at time 0 too, which is where its state starts."""
    dates = p["reset_times"][1:]
    floor = -np.inf if p["global_floor"] is None else p["global_floor"]

    def flow(t, x, state, args):
        before, total, date = state
        total += jnp.clip(x[0] / before - 1, p["local_floor"], p["local_cap"])
        amount = jnp.where(date == len(dates) - 1, p["notional"] * jnp.maximum(total, floor), 0.0)
        return amount, (x[0], total, date + 1)

    return sj.payoffs.cash_flows(flow, dates, lambda x0, args: (x0[0], 0.0, 0))


def target_redemption_forward(p: Terms, maturity: float) -> sj.payoffs.Payoff:
    sign = _sign(p)

    def flow(t, x, gains, args):
        gain, left = sign * (x[0] - p["strike"]), p["target"] - gains
        amount = jnp.where(gain > 0, jnp.minimum(gain, left), p["leverage"] * gain)
        return jnp.where(left > 0, p["notional"] * amount, 0.0), gains + jnp.maximum(gain, 0.0)

    return sj.payoffs.cash_flows(flow, p["fixing_times"], lambda x0, args: 0.0)


def forward_start(p: Terms, maturity: float) -> sj.payoffs.Payoff:
    sign = _sign(p)

    def flow(t, x, state, args):
        start, has_started = state
        option = jnp.maximum(sign * (x[0] - p["strike"] * start), 0.0)
        return jnp.where(has_started, option, 0.0), (x[0], True)

    dates = [p["start_time"], maturity]
    return sj.payoffs.cash_flows(flow, dates, lambda x0, args: (x0[0], False))


def _sign(p: Terms) -> int:
    if p["kind"] not in ("call", "put"):
        raise ValueError(f"kind must be 'call' or 'put'; got {p['kind']!r}")
    return 1 if p["kind"] == "call" else -1


BY_NAME = {f.__name__: f for f in (autocallable, cliquet, target_redemption_forward, forward_start)}
