"""`book`, which prices many trades on one set of paths. `_features/book/` does the work."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from srcv_jax._features.book.lowering import WrittenBook
from srcv_jax._features.book.trades import naming_trade
from srcv_jax._problem.definition import Payoff, as_payoff, payoff_is_valid
from srcv_jax._reporting import checks
from srcv_jax._reporting.checks import Numbers


def book(trades: Iterable[tuple[Any, Numbers]], weights: Numbers = None) -> Payoff:
    """Returns many trades as one payoff. They share the SDE, the start, the discounting and paths.

    Trades that differ only in their numbers or their dates share their compiled code.

    Args:
        trades: a list of `(payoff, maturity)`. A payoff may be of any kind but must have one
            output, and no maturity may be after the problem's.
        weights: one for each trade. Without them the result has an entry for each trade. With them
            it is one number, the weighted sum, in which offsetting trades cancel path by path.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> trades = [(sj.payoffs.call(100.0), 0.5), (sj.payoffs.put(90.0), 1.0)]
        >>> model = sj.models.gbm(0.05, 0.2)
        >>> problem = sj.Problem(model, sj.payoffs.book(trades), 100.0, 1.0, 0.05)
        >>> sj.solve(jax.random.key(0), problem, atol=1e-3).mean.round(2)
        array([6.89, 2.31])
    """
    if not isinstance(trades, Iterable) or isinstance(trades, dict | str):
        raise TypeError(f"trades must be a list of (payoff, maturity); got {checks.shown(trades)}.")
    checked = []
    for number, trade in enumerate(trades):
        with naming_trade(number):
            checked.append(_checked(trade))
    if not checked:
        raise ValueError("trades must not be empty.")
    if weights is not None:
        weights = checks.numbers("weights", weights, 1).reshape(-1)
        if len(weights) != len(checked):
            raise ValueError(
                f"weights must have an entry for each of {len(checked)} trades; got {len(weights)}."
            )
        checks.require(abs(weights) < np.inf, "weights must be finite.")
    return Payoff(_nothing, features=(WrittenBook.of(checked, weights),))


def _checked(trade: Any) -> tuple[Payoff, Numbers]:
    if not (isinstance(trade, tuple | list) and len(trade) == 2):
        raise TypeError(f"it must be a pair (payoff, maturity); got {checks.shown(trade)}.")
    payoff, maturity = as_payoff(trade[0]), checks.numbers("maturity", trade[1])
    if any(isinstance(feature, WrittenBook) for feature in payoff.features):
        raise ValueError("payoff must not be a book; list its trades instead.")
    checks.require(
        (maturity >= 0) & (maturity < np.inf), "maturity must be finite and not negative."
    )
    payoff_is_valid(payoff, maturity)
    return payoff, maturity


def _nothing(*_: Any) -> float:
    return 0.0
