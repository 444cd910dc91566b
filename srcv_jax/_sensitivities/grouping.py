"""Finds the problems of a calibration that can share their paths, and makes each group a book.

Problems can if they have the same SDE, start and discounting at all values of the parameters. That
is read from the traced code of `build`, since equal values at a few points would prove nothing.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from srcv_jax._problem.definition import Payoff, Problem
from srcv_jax._problem.lowering import lower
from srcv_jax._tracing.jaxprs import is_traced
from srcv_jax._tracing.program import trace
from srcv_jax.payoffs import book


def groups_of(build: Callable[[Any], list[Problem]], params: Any) -> list[list[int]]:
    """Returns the numbers of the problems that `build` makes, in groups that can share paths."""
    markets: list[Any] = []

    def traced_numbers(params: Any) -> list[Any]:
        found: list[Any] = []
        for problem in build(params):
            leaves, structure = jax.tree.flatten((problem.sde, problem.x0, problem.discount))
            found += filter(is_traced, leaves)
            known = [
                None if is_traced(x) else (np.shape(x), np.asarray(x).tobytes()) for x in leaves
            ]
            dates = problem.maturity, problem.payoff.dates
            markets.append((structure, known, not is_traced(dates)))
        return found

    # Once repeated code is merged, numbers that are computed alike are in the same slot.
    slots = iter(trace(traced_numbers, params).program.without_repeats().outputs)
    keys, groups = list[Any](), list[list[int]]()
    for number, (problem, (structure, known, is_fixed)) in enumerate(
        zip(build(params), markets, strict=True)
    ):
        key = structure, [next(slots) if x is None else x for x in known]
        key = key if is_fixed and _can_be_trades(problem) else number  # type: ignore[assignment]
        if key not in keys:
            keys.append(key)
            groups.append([])
        groups[keys.index(key)].append(number)
    return groups


def as_one(problems: list[Problem]) -> Problem:
    """Returns a problem whose outputs are those of all the `problems` of one group, in order."""
    if len(problems) == 1:
        return problems[0]
    trades = [(each, problem.maturity) for problem in problems for each in _singles(problem.payoff)]
    maturity = max(problem.maturity for problem in problems)
    return dataclasses.replace(problems[0], payoff=book(trades), maturity=maturity)


def _can_be_trades(problem: Problem) -> bool:
    """Whether it gains from a book. A trade that is walked again or has a rule to fit does not."""
    task, payoff = lower(problem), problem.payoff
    is_dated = not (payoff.features or task.updates_every_step)
    return is_dated and (payoff.many or not task.outputs.ndim)


def _singles(payoff: Payoff) -> list[Payoff]:
    if not payoff.many:
        return [payoff]
    strikes = payoff.args["strike"]
    return [
        dataclasses.replace(payoff, args=payoff.args | {"strike": x}, many=False) for x in strikes
    ]
