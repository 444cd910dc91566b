"""Lays out the time grid, exactly on a payoff's dates and on the coefficients' breaks.

Those times cut the horizon into *spans*. Each span gets at least one step, and the rest go where
the steps would otherwise be longest.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._problem.definition import DATE_TOLERANCE, date_tolerance
from srcv_jax._problem.task import Task
from srcv_jax._problem.timeline import EVEN, Timeline
from srcv_jax._tracing import loops
from srcv_jax._tracing.compiling import compiled
from srcv_jax._tracing.jaxprs import is_known, is_traced, known, namespace
from srcv_jax._tracing.tree import node, static

# In roundings of the maturity: how far past its node a step reads the coefficients. Times closer
# than that are one node.
_NUDGE = 8


@node
class Grid:
    """Node j is the end of step j − 1. Arrays may run on past `steps`, where they are unused."""

    times: Array  # (capacity + 1,)
    lengths: Array  # (capacity,)
    # (capacity + 1,), summing to 1: equal on the dates, or the trapezoid rule's if there are none.
    weights: Array
    # Without dates, the part of each weight that falls just after a break; None if there is none.
    after_breaks: Array | None
    valid: Array
    # The number of steps in use, if it is traced. `solve` varies it without recompiling.
    active: Array | None
    # (capacity,): whether each step ends on a date, a break or maturity.
    ends_span: Array
    # (capacity + 1,): whether each node is a date or a stop; None if there are none.
    is_date: Array | None
    capacity: int = static()
    loop: loops.Loop = static()  # How its steps are run, which decides the derivatives they allow.

    @property
    def is_reversible(self) -> bool:
        """Whether reverse mode may be taken through the paths on it."""
        return self.loop is not loops.forward_mode

    @property
    def steps(self) -> Any:
        return self.capacity if self.active is None else self.active

    @property
    def nudge(self) -> Array:
        """A short time that takes a node past any break on it."""
        return _NUDGE * float(jnp.finfo(self.times.dtype).eps) * self.times[-1]

    def start(self, j: Any) -> Array:
        """Returns when step j reads the coefficients: just past any break on its node."""
        return self.times[j] + self.nudge

    def until(self, end: Any) -> "Grid":
        """Returns the grid with its steps cut off at the node nearest to the time `end`.

        If that is time 0 it keeps one step of no length, as a problem that matures at once has.
        """
        xp = namespace(self, end)
        last = xp.argmin(abs(self.times - end)).astype(np.int32)
        return dataclasses.replace(
            self,
            times=xp.minimum(self.times, self.times[last]),
            lengths=xp.where(xp.arange(self.capacity, dtype=np.int32) < last, self.lengths, 0),
            active=xp.asarray(xp.maximum(last, 1)),
        )

    def following(self, maturity: Array, has_dates: bool) -> "Grid":
        """Returns the same grid, with the derivatives of one whose last span ends at `maturity`."""
        ends, last = self.times[1:], self.times[-1]
        start = jnp.where(self.ends_span & (ends < last), ends, 0.0).max()
        stretch = (maturity - lax.stop_gradient(maturity)) / (last - start)
        times = self.times + stretch * jnp.maximum(self.times - start, 0.0)
        lengths = self.lengths + jnp.where(ends > start, stretch * self.lengths, 0.0)
        grid = dataclasses.replace(self, times=times, lengths=lengths)
        if has_dates:
            return grid
        breaks = None if self.after_breaks is None else self.ends_span
        weights, after_breaks = trapezoid(lengths, times[-1], breaks)
        return dataclasses.replace(grid, weights=weights, after_breaks=after_breaks)

    def falls_on(self, node: Any, dates: Array) -> Array:
        """Whether `node` is the nearest to each of the `dates`. None is, to one beyond maturity."""
        t, end = self.times[node], self.times[-1] * (1 + DATE_TOLERANCE)
        low = jnp.where(node > 0, (self.times[node - 1] + t) / 2, -jnp.inf)
        high = jnp.where(node < self.steps, (t + self.times[node + 1]) / 2, end)
        return (low < dates) & (dates <= high)


@node
class Landmarks:
    """The times that a grid is laid out by."""

    maturity: Any
    dates: Any
    knots: Any  # (n,), of step functions
    timeline: Timeline
    stops: Any = ()  # The features' `stops`, a vector for each.

    @staticmethod
    def of(task: Task, timeline: Timeline = EVEN) -> "Landmarks":
        return Landmarks(task.maturity, task.dates, task.knots, timeline, tuple(task.stops))

    @property
    def _times(self) -> list[Any]:
        times = self.maturity, self.dates, self.stops, self.knots, self.timeline.breaks
        return jax.tree.leaves(times)

    @property
    def most_spans(self) -> int:
        """A bound on `spans` that depends only on shapes."""
        return sum(map(jnp.size, self._times))

    def spans(self) -> int:
        """Returns the fewest steps that land on them all, or a bound if any time is traced."""
        if not is_known(self._times):
            return self.most_spans
        timeline = dataclasses.replace(EVEN, breaks=self.timeline.breaks)
        edges, *_ = _edges(jax.tree.map(known, dataclasses.replace(self, timeline=timeline)))
        return max(int(np.count_nonzero(np.diff(edges))), 1)

    def within(self, steps: int) -> "Landmarks":
        """Drops the smallest breaks, if there are too many for `steps`."""
        marks = self
        while (excess := marks.spans() - steps) > 0 and len(marks.timeline.breaks):
            timeline = dataclasses.replace(marks.timeline, breaks=marks.timeline.breaks[:-excess])
            marks = dataclasses.replace(marks, timeline=timeline)
        return marks

    def grid(self, steps: int) -> Grid:
        return self.refined(steps, None, steps)

    def edges(self) -> np.ndarray:
        """Returns all the times to land on, in order from 0 to maturity and with repeats."""
        return _edges(jax.tree.map(np.asarray, self))[0]

    def refined(self, base: int, multiple: int | None, capacity: int, moved: Any = None) -> Grid:
        """Returns the grid of `base` steps, with each span's steps then times `multiple`.

        Its arrays have room for `capacity` steps. With a `multiple`, its number of steps is data.
        If the edges have `moved`, each span is stretched and keeps its steps.
        """
        if is_traced(self):
            return _traced_grid(self, base, multiple, capacity)
        grid = _lay_out(jax.tree.map(np.asarray, self), base, multiple, capacity, moved)
        dtype = jnp.result_type(float)
        return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, grid)


def _lay_out(
    marks: Landmarks, base: int, multiple: int | None, capacity: int, moved: Any = None
) -> Grid:
    xp = namespace(marks)
    frozen = lax.stop_gradient if xp is jnp else lambda x: x
    (edges, dates, stops), steps = _edges(marks), base * (multiple or 1)
    cells = marks.timeline.cells
    # On this clock the steps of a span are even.
    levels = xp.arange(len(cells), dtype=float)
    clock = frozen(xp.interp(edges, cells, levels) + edges / cells[-1] if len(cells) else edges)
    counts = _apportion(xp, xp.diff(clock), frozen(xp.diff(edges)) > 0, base) * (multiple or 1)
    last = xp.cumsum(counts)

    node = xp.arange(1, capacity + 1)
    span = xp.minimum(xp.searchsorted(last, node).astype(int), xp.argmax(last))
    share = 1 / xp.maximum(counts[span], 1).astype(float)
    left = xp.maximum(last[span] - node, 0).astype(float) * share
    moved = edges if moved is None else moved
    widths, maturity = xp.diff(moved)[span], moved[-1]
    if len(cells):
        ticks = levels + cells / cells[-1]
        start, end, finish = (
            xp.interp(clock[span + 1] - each * xp.diff(clock)[span], ticks, cells)
            for each in (left + share, left, 0 * left)
        )
        whole = finish - xp.interp(clock[span], ticks, cells)
        share, left = (
            xp.where(whole > 0, part / xp.where(whole > 0, whole, 1), even)
            for part, even in ((end - start, share), (finish - end, left))
        )
    lengths = xp.where(node <= steps, share * widths, 0.0)
    times = xp.concatenate([xp.zeros(1), moved[span + 1] - left * widths])

    def count_on_each_node(some: Any) -> Any:
        nodes = xp.sort(xp.pad(last, (1, 0))[xp.searchsorted(frozen(edges), frozen(some))])
        return xp.diff(xp.searchsorted(nodes, xp.arange(capacity + 2)))

    ends_span = node >= last[span]
    if dates is None:
        weights, after_breaks = trapezoid(lengths, maturity, ends_span if len(edges) > 2 else None)
    else:
        weights, after_breaks = count_on_each_node(dates).astype(float) / len(dates), None
    is_date = None if dates is None else weights > 0
    if stops is not None:
        is_date = (count_on_each_node(stops) > 0) | (False if is_date is None else is_date)
    active = None if multiple is None else xp.asarray(steps, np.int32)
    valid = xp.asarray(last[-1] == steps)
    return Grid(
        times,
        lengths,
        weights,
        after_breaks,
        valid,
        active,
        ends_span,
        is_date,
        capacity,
        loops.forward_mode if multiple else loops.either_mode,
    )


def trapezoid(lengths: Any, maturity: Any, ends_span: Any) -> tuple[Any, Any]:
    """Returns a grid's `weights` and `after_breaks`, for an average over all times."""
    xp = namespace(lengths, maturity, ends_span)
    whole = 2 * xp.where(maturity > 0, maturity, 1)
    weights = (xp.pad(lengths, (0, 1)) + xp.pad(lengths, (1, 0))) / whole
    weights += xp.where((maturity == 0) & (xp.arange(len(weights)) == 0), 1.0, 0.0)
    if ends_span is None:
        return weights, None
    return weights, xp.pad(xp.where(ends_span[:-1], lengths[1:] / whole, 0.0), 1)


_traced_grid = compiled("base", "multiple", "capacity")(_lay_out)


def _edges(marks: Landmarks) -> tuple[Any, Any, Any]:
    """Returns the `Landmarks.edges`, and the dates and the stops as they are among those."""
    xp, maturity = namespace(marks), marks.maturity
    dates = marks.dates
    if dates is not None:
        dates = xp.where(dates >= maturity * (1 - DATE_TOLERANCE), maturity, dates)
    fixed = xp.concatenate([xp.zeros(1), *([] if dates is None else [dates]), maturity[None]])
    stops = None
    if marks.stops:
        stops, is_new = _merged(xp.sort(xp.concatenate(marks.stops)), fixed)
        fixed = xp.sort(xp.concatenate([xp.where(is_new, stops, 0.0), fixed]))
    near = _NUDGE / 2 * float(jnp.finfo(jnp.result_type(float)).eps) * maturity
    for times in (marks.knots, marks.timeline.breaks):
        if len(times):
            # One that is all but on an earlier one, or outside the horizon, becomes a repeat of 0.
            index = xp.searchsorted(fixed, times).clip(1, len(fixed) - 1)
            apart = xp.minimum(times - fixed[index - 1], fixed[index] - times) > near
            fixed = xp.sort(xp.concatenate([xp.where(apart, times, 0.0), fixed]))
    return fixed, dates, stops


def _merged(stops: Any, fixed: Any) -> tuple[Any, Any]:
    """Moves each stop onto a `fixed` time, or an earlier stop, that it all but equals.

    Otherwise rounding would decide whether a call on 0.3 comes before a coupon on 3 × 0.1. A stop
    beyond maturity moves to maturity. It also returns whether each is at a time of its own.
    """
    xp = namespace(stops, fixed)
    stops = xp.minimum(stops, fixed[-1])
    tolerance = date_tolerance(stops, fixed[-1])
    index = xp.searchsorted(fixed, stops).clip(1, len(fixed) - 1)
    below, above = fixed[index - 1], fixed[index]
    nearest = xp.where(stops - below < above - stops, below, above)
    is_free = abs(stops - nearest) > tolerance
    stops = xp.where(is_free, stops, nearest)
    is_first = ~is_free | (xp.diff(stops, prepend=-np.inf) > tolerance)
    places = xp.where(is_first, xp.arange(len(stops)), 0)
    firsts = np.maximum.accumulate(places) if xp is np else lax.cummax(places)
    return stops[firsts], is_free & is_first


def _apportion(xp: Any, sizes: Any, occupied: Any, steps: int) -> Any:
    """Gives one step to each span that is not empty, and the rest where steps would be longest."""
    # With no time at all, the last span takes steps of no length.
    occupied = (occupied | ((xp.arange(len(sizes)) == len(sizes) - 1) & ~occupied.any())).astype(
        float
    )
    spare = xp.maximum(steps - occupied.sum(), 0)
    due = sizes / xp.where(sizes.sum() > 0, sizes.sum(), 1) * steps
    share = xp.cumsum(xp.maximum(due - 1, 0) + 1e-6 * occupied)
    return (occupied + xp.diff(xp.round(share / share[-1] * spare), prepend=0.0)).astype(int)
