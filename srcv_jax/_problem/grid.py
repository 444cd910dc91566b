"""The time grid: exactly on a payoff's dates and on the coefficients' breaks."""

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
    capacity: int = static()
    # (capacity,): the time whose jumps come at the start of each step; None for its own length.
    exposures: Array | None = None

    @property
    def steps(self) -> Any:
        return self.capacity if self.active is None else self.active

    @property
    def nudge(self) -> Array:
        """A time that takes a node past any jump on it."""
        return _NUDGE * float(jnp.finfo(self.times.dtype).eps) * self.times[-1]

    def start(self, j: Any) -> Array:
        """The time at which step j reads the coefficients: just past any jump on its node."""
        return self.times[j] + self.nudge

    def exposure(self, j: Any) -> Array:
        return (self.lengths if self.exposures is None else self.exposures)[j]


@node
class Landmarks:
    """The times that a grid is laid out by."""

    maturity: Any
    dates: Any
    knots: Any  # (n,), of step functions
    timeline: Timeline
    # Whether a node takes the jumps of half the step before it and half the step after it. The last
    # half of a span comes a step early instead, so that a date has seen it. That is of order 2.
    centres_jumps: bool = static(default=False)

    @staticmethod
    def of(task: Task, timeline: Timeline = EVEN) -> "Landmarks":
        # A payoff that looks at every node must find the jumps of the time before it, and no more.
        centred = task.jumps is not None and not task.updates_every_step
        return Landmarks(task.maturity, task.dates, task.knots, timeline, centred)

    @property
    def _times(self) -> list[Any]:
        return jax.tree.leaves([self.maturity, self.dates, self.knots, self.timeline.breaks])

    @property
    def most_spans(self) -> int:
        """A bound on `spans` that depends only on shapes."""
        return sum(map(jnp.size, self._times))

    def spans(self) -> int:
        """The fewest steps that land on them all, or a bound on that where times are traced."""
        if not is_known(self._times):
            return self.most_spans
        timeline = dataclasses.replace(EVEN, breaks=self.timeline.breaks)
        edges, _ = _edges(jax.tree.map(known, dataclasses.replace(self, timeline=timeline)))
        return max(int(np.count_nonzero(np.diff(edges))), 1)

    def within(self, steps: int) -> "Landmarks":
        """Without the smallest breaks, if there are too many for `steps`."""
        marks = self
        while (excess := marks.spans() - steps) > 0 and len(marks.timeline.breaks):
            timeline = dataclasses.replace(marks.timeline, breaks=marks.timeline.breaks[:-excess])
            marks = dataclasses.replace(marks, timeline=timeline)
        return marks

    def grid(self, steps: int) -> Grid:
        return self.refined(steps, None, steps)

    def edges(self) -> np.ndarray:
        """All the times to land on, in order from 0 to maturity and with repeats."""
        return _edges(jax.tree.map(np.asarray, self))[0]

    def refined(self, base: int, cuts: int | None, capacity: int, moved: Any = None) -> Grid:
        """The grid of `base` steps with each span's share multiplied by `cuts`, in `capacity`.

        If the edges have `moved`, each span is stretched and keeps its steps.
        """
        if is_traced(self):
            return _traced_grid(self, base, cuts, capacity)
        grid = _lay_out(jax.tree.map(np.asarray, self), base, cuts, capacity, moved)
        dtype = jnp.result_type(float)
        return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, grid)


def _lay_out(
    marks: Landmarks, base: int, cuts: int | None, capacity: int, moved: Any = None
) -> Grid:
    xp = namespace(marks)
    frozen = lax.stop_gradient if xp is jnp else lambda x: x
    (edges, dates), steps = _edges(marks), base * (cuts or 1)
    cells = marks.timeline.cells
    # On this clock the steps of a span are even.
    levels = xp.arange(len(cells), dtype=float)
    clock = frozen(xp.interp(edges, cells, levels) + edges / cells[-1] if len(cells) else edges)
    counts = _apportion(xp, xp.diff(clock), frozen(xp.diff(edges)) > 0, base) * (cuts or 1)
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
    active = None if cuts is None else xp.asarray(steps, np.int32)
    valid, exposures = xp.asarray(last[-1] == steps), None
    if marks.centres_jumps:
        passed_on = xp.where(node < last[span], lengths / 2, 0.0)
        exposures = lengths - passed_on + xp.pad(passed_on[:-1], (1, 0))
    return Grid(times, lengths, weights, after_breaks, valid, active, capacity, exposures)


_traced_grid = compiled("base", "cuts", "capacity")(_lay_out)


def _edges(marks: Landmarks) -> tuple[Any, Any]:
    """All the times to land on, in order from 0 to maturity and with repeats; and the dates."""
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
    """One step for each span that is not empty, and the rest where steps would be longest."""
    # With no time at all, the last span takes steps of no length.
    occupied = (occupied | ((xp.arange(len(sizes)) == len(sizes) - 1) & ~occupied.any())).astype(
        float
    )
    spare = xp.maximum(steps - occupied.sum(), 0)
    due = sizes / xp.where(sizes.sum() > 0, sizes.sum(), 1) * steps
    share = xp.cumsum(xp.maximum(due - 1, 0) + 1e-6 * occupied)
    return (occupied + xp.diff(xp.round(share / share[-1] * spare), prepend=0.0)).astype(int)
