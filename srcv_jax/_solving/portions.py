"""Splits a problem into *portions*, each of which `solve` works on with grids of its own.

Most problems are one portion. A book without weights is several. Trades that ask the same of the
grids are a *grid class*, and share a compiled program. Those of a class with maturities alike share
a *batch*. A trade that its batch cannot settle is solved alone, as any other problem would be.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from srcv_jax._features.book.feature import Book
from srcv_jax._features.book.lowering import WrittenBook
from srcv_jax._features.exercise.terms import terms_of
from srcv_jax._problem.definition import Problem
from srcv_jax._problem.lowering import assembled, lower, payoff_functions
from srcv_jax._problem.task import Task
from srcv_jax.methods._method import Smc

# A batch has at most this many trades. That is enough for them to outweigh the cost of the paths,
# and it bounds the memory of the tail paths, which are kept for each trade.
_BATCH = 64
# The maturities in a batch differ by at most this factor, so that the drifts of the tail paths and
# the leading Sobol dimensions, which span the longest, still bear on the shortest.
_MATURITY_RATIO = 8.0


class Portion(NamedTuple):
    """Some of a problem's outputs, which are the first ones of the task that `lowered` returns."""

    outputs: Sequence[int]
    lowered: Callable[[], tuple[Problem, Task]]
    # Whether a control is worth trying unasked. In a book it would be one for every trade.
    tries_a_control: bool = True
    # For a batch: from one of its `outputs` to the portion of that trade alone.
    alone: Callable[[int], "Portion"] | None = None


def one_output(problem: Problem, task: Task, output: int) -> tuple[Problem, Task, int]:
    """Returns the simplest problem that has this output, its task, and the output's number."""
    if (trades := _listed_trades(problem)) is None:
        return problem, task, output
    one = trades.alone(problem, output)
    return one, lower(one), 0


def _listed_trades(problem: Problem) -> WrittenBook | None:
    """Returns the problem's book, if it has one with an output for each trade."""
    books = (each for each in problem.payoff.features if isinstance(each, WrittenBook))
    return next((book for book in books if book.weights is None), None)


def portions_of(problem: Problem, task: Task, method: Any) -> list[Portion]:
    book = task.features[-1] if task.features else None
    if not isinstance(book, Book) or (trades := _listed_trades(problem)) is None:
        whole = range(task.outputs.size)
        return [Portion(whole, lambda: (problem, task), not isinstance(book, Book))]

    def alone(number: int) -> Portion:
        return Portion([number], lambda: one_output(problem, task, number)[:2])

    def batch(numbers: Sequence[int], among: Sequence[int]) -> tuple[Problem, Task]:
        features = *task.features[:-1], book.selected(numbers, among, min(len(among), _BATCH))
        return problem, assembled(problem, task.valid, task.sde, payoff_functions(task), features)

    # A control or an exercise rule is fitted to one trade, which then gains nothing from others.
    has_control = not (method is None or isinstance(method, Smc))
    grid_classes, singles = dict[Any, list[int]](), []
    for number, kind in enumerate(book.kinds[each] for each in book.kind_of):
        if has_control or terms_of(kind.task):
            singles.append(alone(number))
        else:
            needs = kind.is_dated, kind.task.monitors_between_nodes, kind.task.updates_every_step
            grid_classes.setdefault(needs, []).append(number)
    batches = [
        Portion(some, functools.partial(batch, some, numbers), False, alone)
        for numbers in grid_classes.values()
        for some in _by_maturity(numbers, np.asarray(trades.maturities))
    ]
    return batches + singles


def _by_maturity(numbers: list[int], maturities: np.ndarray) -> Iterator[list[int]]:
    """Yields the trades in batches, the longest first."""
    left = sorted(numbers, key=lambda number: -maturities[number])
    while left:
        some = [x for x in left[:_BATCH] if maturities[x] * _MATURITY_RATIO >= maturities[left[0]]]
        yield some
        left = left[len(some) :]
