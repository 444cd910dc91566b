"""Ready-made payoffs, `path_dependent` and `cash_flows` for your own, and `book` for many.

Single-asset payoffs read coordinate 0. `kind` is "call" or "put". Any `strike` may be a vector,
which prices each strike on the same paths. Dates are in years, from 0 to maturity.
"""

from srcv_jax._problem.definition import Payoff
from srcv_jax.payoffs._averages import asian, zero_bond
from srcv_jax.payoffs._barriers import barrier, double_barrier
from srcv_jax.payoffs._book import book
from srcv_jax.payoffs._cash_flows import cancellable, cash_flows
from srcv_jax.payoffs._exits import first_exit
from srcv_jax.payoffs._lookbacks import fixed_lookback, floating_lookback
from srcv_jax.payoffs._parts import path_dependent
from srcv_jax.payoffs._swaptions import swaption
from srcv_jax.payoffs._terminal import (
    asset_or_nothing,
    basket,
    bermudan,
    call,
    digital_call,
    digital_put,
    max_call,
    max_put,
    min_call,
    min_put,
    put,
)

__all__ = [
    "Payoff",
    "asian",
    "asset_or_nothing",
    "barrier",
    "basket",
    "bermudan",
    "book",
    "call",
    "cancellable",
    "cash_flows",
    "digital_call",
    "digital_put",
    "double_barrier",
    "first_exit",
    "fixed_lookback",
    "floating_lookback",
    "max_call",
    "max_put",
    "min_call",
    "min_put",
    "path_dependent",
    "put",
    "swaption",
    "zero_bond",
]
