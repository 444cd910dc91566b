"""The lowered trades of a book, and the chains on which each is valued."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from srcv_jax._paths.chain import Chain
from srcv_jax._problem.definition import date_tolerance
from srcv_jax._problem.feature import Feature
from srcv_jax._problem.functions import integral, refilled
from srcv_jax._problem.grid import Grid, trapezoid
from srcv_jax._problem.task import Task
from srcv_jax._tracing.tree import node, static


@contextlib.contextmanager
def naming_trade(number: int) -> Iterator[None]:
    """Makes any error within it say which trade it is about."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if type(error) not in (TypeError, ValueError):
            error.add_note(f"This is about trade {number}.")
            raise
        raise type(error)(f"trade {number}: {error}") from error


@node
class SameNoise(Feature):
    """Makes a trade read the same random numbers and jump times as its book does.

    It pads the trade's normal variables in a step to the book's number, and has the book's
    `integrates_over_time`, which decides how jumps are timed.
    """

    allows_averaged_last_step = True
    keeps_payoff = True

    step_variables: int = static(default=0)
    integrates_over_time: bool = static(default=False)

    def weak_order(self, task: Task, scheme: Any) -> float:
        return jnp.inf


@node
class Trade:
    """One trade, or a whole kind of them with a first axis on every array.

    Its `task` holds none of the market's numbers, so a bump of those needs no new lowering. Its
    dates are padded with repeats of the last, so that their number does not decide the code.
    """

    task: Task
    weights: Any  # Those of the task's dates, with 0 for a repeat; or None without dates.
    count: Any  # How many dates come before the padding.
    pays_on_dates: bool = static()
    has_bonds: bool = static()  # Whether its functions may ask for the model's bond prices.

    @property
    def is_dated(self) -> bool:
        """Whether the states on its dates and at its maturity are all that it reads."""
        return not (self.task.features or self.task.updates_every_step)

    @property
    def times(self) -> list[Any]:
        """Every time at which it needs a node."""
        return jax.tree.leaves([self.task.maturity, self.task.dates, self.task.stops])

    def at(self, place: Any) -> "Trade":
        """Returns one trade of a kind."""
        return jax.tree.map(lambda stack: stack[place], self)

    def in_market(self, market: Task) -> Task:
        """Returns its whole task, given the book's. It shares the features before the book."""
        task, book = self.task, trades_of(market)
        assert book is not None
        shared = itertools.takewhile(lambda each: each is not book, market.features)
        spare = book.step_variables - sum(each.step_variables for each in task.features)
        # The last numbers that its functions close over are the market's; see `payoff_tracing`.
        of_the_model = market.sde.args if self.has_bonds else None
        rate = market.rate if self.pays_on_dates else None
        discounting = integral(market.rate, task.maturity)
        return dataclasses.replace(
            task,
            **{name: getattr(market, name) for name in MARKET_FIELDS},
            init=refilled(task.init, of_the_model),
            update=task.update and refilled(task.update, (of_the_model, rate)),
            final=refilled(task.final, (of_the_model, rate)),
            discounting=0 * discounting if self.pays_on_dates else discounting,
            features=(*shared, *task.features, SameNoise(spare, market.integrates_over_time)),
            own_step=market.own_step,
        )

    def on_its_dates(self, market: Chain) -> Chain:
        """Returns a chain with a node for each date, which can update and pay but not step."""
        task, grid = self.in_market(market.task), market.grid
        if task.dates is not None:
            grid = dataclasses.replace(
                grid,
                times=task.dates,
                weights=self.weights,
                after_breaks=None,
                active=self.count,
                capacity=len(task.dates),
            )
        return dataclasses.replace(market, task=task, grid=grid, unbumped=None)

    def on_the_grid(self, market: Chain) -> Chain:
        """Returns its chain on the book's steps, up to its own maturity."""
        task, grid = self.in_market(market.task), market.grid
        unbumped = market.unbumped and self.on_the_grid(market.unbumped)
        return dataclasses.replace(market, task=task, grid=self._cut(grid), unbumped=unbumped)

    def _cut(self, grid: Grid) -> Grid:
        """Returns the book's grid up to its maturity, with the weights of its own updates."""
        grid = grid.until(self.task.maturity)
        if self.task.dates is None:
            weights, after_breaks = trapezoid(grid.lengths, grid.times[-1], grid.ends_span)
        else:
            nodes = nearest(grid.times, self.task.dates)
            weights, after_breaks = jnp.zeros_like(grid.times).at[nodes].add(self.weights), None
        return dataclasses.replace(grid, weights=weights, after_breaks=after_breaks)

    def has_nodes(self, times: Array) -> Array:
        """Whether these `times` include all of its own. Traced dates might have been changed."""
        own = jnp.concatenate([each.reshape(-1) for each in self.times])
        end = jnp.max(jnp.where(times < jnp.inf, times, 0.0))
        misses = jnp.abs(times[nearest(times, own)] - own)
        return jnp.all(misses <= _MERGED * date_tolerance(own, end))


@node
class TradeList(Feature):
    """The trades of a book: trade i is at `places[i]` in the stack `kinds[kind_of[i]]`."""

    kinds: tuple[Trade, ...]
    kind_of: Any  # One past the last kind stands for an idle trade, which costs nothing and pays 0.
    places: Any
    weights: Any  # One for each trade, or None for an output each.

    @property
    def shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """For each kind: the length of its z, and the number of its trades."""
        return tuple(x.task.size for x in self.kinds), tuple(len(x.count) for x in self.kinds)


def trades_of(task: Task) -> TradeList | None:
    return next((each for each in task.features if isinstance(each, TradeList)), None)


# The fields of a task that all the trades of a book share.
MARKET_FIELDS = ("sde", "x0", "rate", "knots", "valid")
# Merging a run of nearly equal dates may move one by several tolerances. It is allowed this many.
_MERGED = 16


def nearest(times: Array, dates: Array) -> Array:
    """Returns the place of the nearest time to each date, and the first of equal ones."""
    return jnp.argmin(jnp.abs(times[None] - dates[:, None]), axis=1).astype(jnp.int32)
