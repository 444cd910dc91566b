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

from srcv_jax._problem.definition import DATE_TOLERANCE
from srcv_jax._problem.task import Task
from srcv_jax._problem.timeline import EVEN, Timeline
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
    capacity: int = static()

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


@node
class Landmarks:
    """The times that a grid is laid out by."""

    maturity: Any
    dates: Any
    knots: Any  # (n,), of step functions
    timeline: Timeline

    @staticmethod
    def of(task: Task, timeline: Timeline = EVEN) -> "Landmarks":
        return Landmarks(task.maturity, task.dates, task.knots, timeline)

    @property
    def _times(self) -> list[Any]:
        return jax.tree.leaves([self.maturity, self.dates, self.knots, self.timeline.breaks])

    @property
    def most_spans(self) -> int:
        """A bound on `spans` that depends only on shapes."""
        return sum(map(jnp.size, self._times))

    def spans(self) -> int:
        """Returns the fewest steps that land on them all, or a bound if any time is traced."""
        if not is_known(self._times):
            return self.most_spans
        timeline = dataclasses.replace(EVEN, breaks=self.timeline.breaks)
        edges, _ = _edges(jax.tree.map(known, dataclasses.replace(self, timeline=timeline)))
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
    (edges, dates), steps = _edges(marks), base * (multiple or 1)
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

    after_breaks = None
    if dates is None:
        halves = xp.pad(lengths, (0, 1)) + xp.pad(lengths, (1, 0))
        whole = 2 * xp.where(maturity > 0, maturity, 1)
        weights = halves / whole
        if len(edges) > 2:
            after_breaks = xp.pad(xp.where(xp.diff(span) > 0, lengths[1:] / whole, 0.0), 1)
        weights += xp.where((maturity == 0) & (xp.arange(capacity + 1) == 0), 1.0, 0.0)
    else:
        nodes = xp.sort(xp.pad(last, (1, 0))[xp.searchsorted(frozen(edges), frozen(dates))])
        weights = xp.diff(xp.searchsorted(nodes, xp.arange(capacity + 2))).astype(float) / len(
            dates
        )
    active = None if multiple is None else xp.asarray(steps, np.int32)
    valid = xp.asarray(last[-1] == steps)
    return Grid(times, lengths, weights, after_breaks, valid, active, node >= last[span], capacity)


_traced_grid = compiled("base", "multiple", "capacity")(_lay_out)


def _edges(marks: Landmarks) -> tuple[Any, Any]:
    """Returns the `Landmarks.edges`, and the dates as they are among those."""
    xp, maturity = namespace(marks), marks.maturity
    dates = marks.dates
    if dates is not None:
        dates = xp.where(dates >= maturity * (1 - DATE_TOLERANCE), maturity, dates)
    fixed = xp.concatenate([xp.zeros(1), *([] if dates is None else [dates]), maturity[None]])
    near = _NUDGE / 2 * float(jnp.finfo(jnp.result_type(float)).eps) * maturity
    for times in (marks.knots, marks.timeline.breaks):
        if len(times):
            # One that is all but on an earlier one, or outside the horizon, becomes a repeat of 0.
            index = xp.searchsorted(fixed, times).clip(1, len(fixed) - 1)
            apart = xp.minimum(times - fixed[index - 1], fixed[index] - times) > near
            fixed = xp.sort(xp.concatenate([xp.where(apart, times, 0.0), fixed]))
    return fixed, dates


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
