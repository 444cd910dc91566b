"""Values the trades of a book one after another, on a block of paths that has been walked.

With weights they are summed as they come, so a block holds no more than one trade at a time.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from srcv_jax._features.book.trades import Trade, nearest, trades_of
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.walk import Ending, Observer, Step, walk
from srcv_jax._tracing.lanes import Lanes, over_paths

# The name under which the operations of a trade's loop over its dates are counted.
DATES_LOOP = "trade_dates"
_RECORD = "market"

# One trade's values on each path of a block, in money of time 0, by name.
Rows = dict[str, Array]
# These rows are sizes, so they add up whatever the signs of the weights.
_SIZES = ("rounding_gain", "gap", "option_value")


class Record(NamedTuple):
    """The market's states at some times, along a first axis. Unused places have infinite times."""

    times: Array
    states: Lanes

    def at(self, place: Any) -> Lanes:
        return jax.tree.map(lambda stack: stack[place], self.states)


class Recorder(Observer):
    """Keeps the market's states on the dates, and makes the trades the payoff of the walk.

    Its state is the `Record` so far, and the place in it that the next date will have. Every step
    writes there, and the date's own step is the last to do so. Reverse mode would keep a copy of
    the record for each step, so on a grid that allows it (`Grid.is_reversible`) the states of all
    the steps are stacked instead.
    """

    def __init__(self, chain: Chain) -> None:
        self._chain = chain

    def init(self, z: Lanes) -> Any:
        if self._chain.grid.is_reversible:
            return z
        size = min(sum(map(len, self._chain.task.stops)), self._chain.grid.capacity) + 1
        states = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape)), z)
        return Record(jnp.where(jnp.arange(size) == 0, 0.0, jnp.inf), states), jnp.zeros((), int)

    def step(self, own: Any, step: Step) -> tuple[Any, Step]:
        grid = self._chain.grid
        if grid.is_reversible:
            return own, step.recording(**{_RECORD: step.end})
        assert grid.is_date is not None
        place = own[1] + grid.is_date[step.j].astype(int)

        def write(stack: Array, new: Array) -> Array:
            return lax.dynamic_update_index_in_dim(stack, new.astype(stack.dtype), place, 0)

        return (jax.tree.map(write, own[0], Record(grid.times[step.j + 1], step.end)), place), step

    def finish(self, own: Any, ending: Ending) -> Ending:
        if self._chain.grid.is_reversible:
            later = ending.history[_RECORD]
            states = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), own, later)
            record = Record(self._chain.grid.times, states)
        else:
            record = own[0]
        ending = ending._replace(history=ending.history | {_RECORD: record})

        # A control values the trades in its own way, so this waits until it is asked for.
        @functools.cache
        def rows() -> Rows:
            return value_trades(ending, lambda _, trade, place: plain_rows(trade, ending))

        def payoffs(one: Chain) -> tuple[Array, Array]:
            return (paid := row_of(one, rows()["bare"])), paid

        return ending._replace(
            payoffs=payoffs, rounding_gain=lambda one: row_of(one, rows()["rounding_gain"])
        )


def row_of(one: Chain, values: Array) -> Array:
    """Picks the values of one output from those that `value_trades` has returned."""
    return (
        values if values.ndim == 1 else lax.dynamic_index_in_dim(values, one.task.outputs, 0, False)
    )


def value_trades(
    ending: Ending,
    value: Callable[[int, Trade, Array], Rows],
    names: Sequence[str] = ("bare", "rounding_gain"),
) -> Rows:
    """Returns the rows of these `names`, with a first axis for the task's outputs if it has many.

    Args:
        value: from the number of a kind, a trade and its place in that kind, to its rows. Those
            that it leaves out are zero.
    """
    task, times = ending.driver.chain.task, ending.history[_RECORD].times
    book, zeros = trades_of(task), dict.fromkeys(names, jnp.zeros(ending.state.paths))
    assert book is not None

    def of_kind(number: int, place: Array) -> Rows:
        trade = book.kinds[number].at(place)
        found = zeros | value(number, trade, place)
        if ending.driver.chain.grid.is_reversible:
            # Only there can dates be traced, and so be off the grid. The trade is then NaN.
            poison = jnp.where(trade.has_nodes(times), 1.0, jnp.nan)
            return {name: found[name] * poison for name in names}
        return {name: found[name] for name in names}

    branches = [functools.partial(of_kind, number) for number in range(len(book.kinds))]

    # Reverse mode keeps nothing of a trade, and values it again.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def rows(listed: tuple[Array, Array]) -> Rows:
        return lax.switch(listed[0], [*branches, lambda _: zeros], listed[1])

    def add(total: Rows, item: tuple[Any, Array]) -> tuple[Rows, None]:
        found, sizes = rows(item[0]), jnp.abs(item[1])
        return {
            name: total[name] + (sizes if name in _SIZES else item[1]) * found[name]
            for name in names
        }, None

    listed = book.kind_of, book.places
    if book.weights is not None:
        return lax.scan(add, zeros, (listed, book.weights))[0]
    if task.outputs.ndim:
        return lax.map(rows, listed)
    return rows((listed[0][task.outputs], listed[1][task.outputs]))


def plain_rows(trade: Trade, ending: Ending) -> Rows:
    """Returns a trade's payoff, with no control, and its rounding gain."""
    if trade.is_dated:
        chain = trade.on_its_dates(ending.driver.chain)
        z = _replayed(chain, ending.history[_RECORD], ending.state.paths)
        paid = chain.payoff(z)
    else:
        chain = trade.on_the_grid(ending.driver.chain)
        own = walk(ending.driver.on(chain))
        z, paid = own.state, own.payoffs(chain)[0]
    paid = chain.discount_factor * paid
    return {"bare": paid, "averaged": paid, "rounding_gain": chain.rounding_gain(z)}


def _replayed(chain: Chain, record: Record, paths: int) -> Lanes:
    """Returns a trade's state at its maturity, from the market's states on its dates."""
    task = chain.task

    def at(place: Array, z: Lanes) -> Lanes:
        """Replaces the market's part of the state."""
        return over_paths(lambda a, z: jnp.concatenate([a, z[len(a) :]]), record.at(place), z)

    first = task.init(task.x0)
    z = Lanes.of(jnp.broadcast_to(first[:, None], (len(first), paths)))
    dates = [] if task.dates is None else [task.dates]
    places = nearest(record.times, jnp.concatenate([*dates, task.maturity[None]]))
    if dates:
        z, _ = chain.scan(
            lambda z, i: (chain.update(i, at(places[i], z)), None), z, name=DATES_LOOP
        )
    return at(places[-1], z)
