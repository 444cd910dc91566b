"""Lowers the trades that a user lists to a `Book`, in which those with equal code are stacked."""

import dataclasses
import functools
import operator
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np

from srcv_jax._features.book.feature import Book, padded
from srcv_jax._features.book.trades import MARKET_FIELDS, Trade, naming_trade
from srcv_jax._problem.definition import (
    DATE_TOLERANCE,
    Payoff,
    Problem,
    is_float,
    payoff_is_valid,
    with_drawn_features,
    with_terms,
)
from srcv_jax._problem.discounting import deterministic_rate
from srcv_jax._problem.feature import Feature
from srcv_jax._problem.functions import floats
from srcv_jax._problem.packing import ONE_NUMBER
from srcv_jax._problem.payoff_tracing import PayoffFunctions, trace_payoff
from srcv_jax._problem.task import Task
from srcv_jax._tracing import kernels
from srcv_jax._tracing.jaxprs import is_traced, namespace
from srcv_jax._tracing.tree import node

_FIXED_DATES = (
    "the dates and the maturities in a book have no derivatives, since its trades share their "
    "nodes. Differentiate that trade alone."
)


@node
class WrittenBook(Feature):
    """A book as the user wrote it."""

    trades: tuple[tuple[Payoff, Any], ...]
    weights: Any
    maturities: Any
    # All the trades' times. Repeats are dropped here, while they can still be seen: they no longer
    # can once the problem is an argument of a jitted function.
    dates: Any

    @staticmethod
    def of(trades: Sequence[tuple[Payoff, Any]], weights: Any) -> "WrittenBook":
        maturities = [maturity for _, maturity in trades]
        maturities = namespace(maturities).stack(maturities)
        dated = [(x.dates, [each.stops for each in x.features]) for x, _ in trades]
        times = [maturities, *jax.tree.leaves(dated)]
        known = np.unique(np.concatenate([[], *(x for x in times if not is_traced(x))]))
        dates = namespace(times).concatenate([known, *filter(is_traced, times)])
        return WrittenBook(tuple(trades), weights, maturities, dates)

    @property
    def stops(self) -> Any:
        return self.dates

    def drawn(self) -> "WrittenBook":
        trades = []
        for number, (payoff, maturity) in enumerate(self.trades):
            with naming_trade(number):
                trades.append((with_drawn_features(payoff), maturity))
        return dataclasses.replace(self, trades=tuple(trades))

    def is_valid(self, maturity: Any) -> Any:
        inside = self.maturities <= maturity * (1 + DATE_TOLERANCE)
        if not is_traced(inside) and not inside.all():
            late = int(np.argmin(inside))
            raise ValueError(
                f"trade {late}: its maturity, {self.maturities[late]:g}, is after the problem's, "
                f"{maturity:g}."
            )
        return inside.all()

    def lowered(self, problem: Problem) -> Book:
        traces, kinds, flags = dict[Hashable, PayoffFunctions](), dict[Any, list[Any]](), []
        for number, (payoff, maturity) in enumerate(self.trades):
            with naming_trade(number):
                flags.append(payoff_is_valid(payoff, maturity))
                trade = _lowered(self.alone(problem, number), traces)
            terms = payoff.args, payoff.dates, problem.x0
            if payoff.caution and not is_traced(terms) and (doubt := payoff.caution(*terms)):
                warnings.warn(f"trade {number}: {doubt}", UserWarning, stacklevel=2)
            kinds.setdefault(_code_of(trade), []).append((number, trade))
        members = np.zeros((2, len(self.trades)), np.int32)
        for kind, listed in enumerate(kinds.values()):
            members[:, [number for number, _ in listed]] = [kind] * len(listed), range(len(listed))
        stacks = tuple(_stacked([trade for _, trade in listed]) for listed in kinds.values())
        weights = None if self.weights is None else floats(self.weights)
        valid = namespace(flags).asarray(functools.reduce(operator.and_, flags))
        book = Book(stacks, members[0], members[1], weights, _fixed(floats(self.dates)), valid)
        return book if is_traced([kind.times for kind in stacks]) else book.with_its_own_dates()

    def alone(self, problem: Problem, number: int) -> Problem:
        """Returns the problem of one trade, without checking it again."""
        return with_terms(problem, *self.trades[number])


def _lowered(problem: Problem, traces: dict[Hashable, PayoffFunctions]) -> Trade:
    """Lowers the payoff of one trade's problem, with the `traces` of earlier ones if it can."""
    payoff, key = problem.payoff, _trace_key(problem.payoff)
    functions = traces[key].refilled(problem) if key in traces else trace_payoff(problem)
    traces.setdefault(key, functions)
    if functions.packing != ONE_NUMBER:
        raise ValueError(
            f"payoff must have one output; got {functions.packing}. Make each a trade of its own."
        )
    dates = None if payoff.update is None or payoff.dates is None else floats(payoff.dates)
    shared: dict[str, Any] = dict.fromkeys(MARKET_FIELDS)
    task = Task(
        outputs=floats(0.0),
        maturity=floats(problem.maturity),
        discounting=floats(0.0),
        forward=None,
        dates=dates,
        features=tuple(feature.lowered(problem) for feature in payoff.features),
        **shared | {"rate": deterministic_rate(problem)},
        **functions._asdict(),
    )
    for feature in task.features:
        task = feature.adjusted(problem, task)
    task = dataclasses.replace(task, rate=None, discounting=None)  # type: ignore[arg-type]
    reads = payoff.pays_on_dates, problem.sde._model.bond is not None
    if dates is None:
        return Trade(task, None, np.int32(0), *reads)
    # A date that is listed k times gets one call, with k times the weight.
    xp = namespace(dates)
    first, after = (xp.searchsorted(dates, dates, side) for side in ("left", "right"))
    weights = floats(xp.where(first == xp.arange(len(dates), dtype=first.dtype), after - first, 0))
    return Trade(task, weights / len(dates), np.int32(len(dates)), *reads)


def _trace_key(payoff: Payoff) -> Hashable:
    """Returns a key that is equal for payoffs whose traces differ only in the floats of `args`."""
    leaves, structure = jax.tree.flatten(payoff.args)
    parts = [
        np.shape(x) if is_float(x) else (type(x), x if isinstance(x, int | str) else id(x))
        for x in leaves
    ]
    key = (
        payoff.init,
        payoff.update,
        payoff.final,
        payoff.at_maturity,
        payoff.many,
        structure,
        *parts,
    )
    try:
        hash(key)
    except TypeError:
        return id(payoff)
    return key


def _is_dates(path: Any) -> bool:
    return getattr(path[-1], "name", "") in ("dates", "weights")


def _code_of(trade: Trade) -> Hashable:
    """Returns a key that is equal for trades that can be stacked."""
    leaves, structure = jax.tree.flatten_with_path(trade)
    shapes = ((np.shape(x), jax.typeof(x).dtype) for path, x in leaves if not _is_dates(path))
    return structure, trade.task.final.program, *shapes


def _stacked(trades: list[Trade]) -> Trade:
    def stack(path: Any, *leaves: Any) -> Any:
        xp, name = namespace(leaves), getattr(path[-1], "name", "")
        if _is_dates(path):
            size, mode = padded(max(map(len, leaves))), "edge" if name == "dates" else "constant"
            leaves = tuple(xp.pad(x, (0, size - len(x)), mode) for x in leaves)
        return _fixed(xp.stack(leaves)) if name in ("dates", "maturity") else xp.stack(leaves)

    return jax.tree.map_with_path(stack, *trades)


def _fixed(times: Any) -> Any:
    return kernels.never(_FIXED_DATES, times) if is_traced(times) else times
