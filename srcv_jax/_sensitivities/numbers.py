"""Names the floating-point inputs of a problem, and builds the problems in which they are bumped.

`greeks` differentiates a price by every *number* of a problem: a named scalar or array such as
"x0", "vol" or "strike". For a finite difference it passes a *move*, the amounts to add to some
numbers, to `Numbers.moved`, and gets back the bumped task without tracing anything again.

Most of this module is about time grids. A grid has a node at each of its *edges*: the start, the
maturity, the payoff's dates, and the *breaks* (discontinuities and kinks in time) of the
coefficients. The original and the bumped problem share their random numbers, so their grids must
correspond step for step. If a number shifts a break, the edge has to shift with it, and must not
pass another edge.
"""

import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from srcv_jax._problem.definition import DATE_TOLERANCE, Problem, fixed_paths, is_float
from srcv_jax._problem.grid import Landmarks
from srcv_jax._problem.lowering import lower, renumbered, stepwise_functions_at
from srcv_jax._problem.task import Task
from srcv_jax._problem.timeline import EVEN, Timeline, are_new, kink_precision, survey
from srcv_jax._tracing import roughness
from srcv_jax._tracing.jaxprs import namespace
from srcv_jax._tracing.program import Function
from srcv_jax._tracing.roughness import Roughness
from srcv_jax._tracing.tree import assign
from srcv_jax.schemes._piecewise import is_piecewise

# Arrays under the names of some of a problem's numbers, each shaped like its number. They are
# either amounts to add (`move`) or new values (`values`).
Move = dict[str, Any]

# The relative size of the trial change that reveals whether a number shifts or creates a break. It
# has to show above rounding, yet should keep the problem inside its domain.
_PERTURBATION = 1e-2
# The most kinks that the grids land on. The derivative by one value of an interpolated curve comes
# from the time between its neighbouring knots, so every knot needs a node. The limit is as many as
# the mesh of `survey` can tell apart.
_MAX_KINKS = 4096

# The three pytree paths below need special treatment. A number gets its meaning from its path in
# the problem, and never from its name.

# The correlation matrix, whose entries move in symmetric pairs.
_CORRELATION = ".sde.corr"
# The strike, whose path matters only in a built-in payoff with a vector of strikes.
_STRIKE = ".payoff.args['strike']"
# The dates of the payoff, of an SDE's jumps and of a feature, which are not differentiated.
_DATES = re.compile(r"(\.payoff|\.sde\.dated_jumps|\.payoff\.features\[\d+\])\.dates")


class Numbers:
    """The floats of a problem by name, except its dates and the times of its step functions.

    Attributes:
        problem: the original problem.
        task: that problem with its functions traced.
        values: each number, rounded to the working precision and then held in float64.
        marks: the times from which the grids of this problem and its bumped copies are laid out.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.task = problem, lower(problem)
        paths, self._structure = jax.tree.flatten_with_path(problem, is_leaf=is_piecewise)
        self._leaves = [leaf for _, leaf in paths]
        self._places = _places(paths, self.task, fixed_paths(problem.sde))
        self._paths = {name: jax.tree_util.keystr(paths[i][0]) for name, i in self._places.items()}
        found = {name: self._leaves[i] for name, i in self._places.items()}
        self.values = {
            name: np.asarray(x.values if is_piecewise(x) else x, self.task.x0.dtype).astype(float)
            for name, x in found.items()
        }
        self._timeline, self._moves_time = survey(self.task), dict[str, bool]()
        self.marks = Landmarks.of(self.task, self._with_latent_features())

    def rebuild(self, values: Move) -> Problem:
        """Returns the problem with these `values` in place of its own, without validating it.

        Any of the payoff's dates that is at the maturity moves with it. The values may be traced.
        """
        leaves = list(self._leaves)
        for name, value in values.items():
            old = leaves[self._places[name]]
            new = dataclasses.replace(old, values=value) if is_piecewise(old) else value
            leaves[self._places[name]] = new
        problem = jax.tree.unflatten(self._structure, leaves)

        def moved(path: Any, leaf: Any) -> Any:
            if not _DATES.fullmatch(".payoff" + jax.tree_util.keystr(path)):
                return leaf
            is_last = leaf >= self.problem.maturity * (1 - DATE_TOLERANCE)
            return namespace(problem.maturity).where(is_last, problem.maturity, leaf)

        if self.has_maturity(values):
            assign(problem, payoff=jax.tree.map_with_path(moved, problem.payoff))
        return problem

    def shape(self, name: str) -> tuple[int, ...]:
        """Returns the shape of one price's derivative by the number `name`.

        That is the number's own shape, except for a vector of strikes: each price depends only on
        its own strike, so the derivative is a scalar.
        """
        return () if self._is_strike_vector(name) else self.values[name].shape

    def entries(self, name: str) -> list[list[tuple[int, ...]]]:
        """Returns the indices of a number's entries, in groups that are bumped together.

        A group is one entry, except that a correlation (i, k) goes with its mirror image (k, i).
        """
        shape = self.shape(name)
        if self._paths[name] == _CORRELATION:
            return [[(i, k), (k, i)] for i, k in itertools.combinations(range(shape[0]), 2)]
        return [[index] for index in np.ndindex(shape)]

    def axis(self, name: str, entries: list[tuple[int, ...]]) -> Move:
        """Returns the move that adds 1 to these `entries` of the number `name`."""
        move = np.zeros_like(self.values[name])
        for entry in entries:
            move[entry] = 1
        return {name: move}

    def moved(self, move: Move) -> tuple[Task, np.ndarray] | None:
        """Returns the task after adding `move` to its numbers, and the edges of its grids.

        It returns None if the move leaves the problem's domain, changes the shape of an array in
        the task, or takes the maturity or a discontinuity past another edge.
        """
        values = {name: self.values[name] + change for name, change in move.items()}
        problem, edges = self.rebuild(values), self.edges
        if self.has_maturity(move):
            edges = self._edges_to_maturity(problem)
        try:
            task = renumbered(self.task, problem)
        except ValueError:
            return None
        if any(map(self.moves_time, move)):
            edges = self._edges_after(move, task)
        alike = all(
            np.shape(a) == np.shape(b)
            for a, b in zip(*map(jax.tree.leaves, (task, self.task)), strict=True)
        )
        return (task, edges) if alike and edges is not None else None

    def reorders_times(self, move: Move) -> bool:
        """Returns whether `move` takes a break onto or past the start, a date or another break."""
        if not any(map(self.moves_time, move)):
            return False
        task = self._task_at({name: self.values[name] + change for name, change in move.items()})
        return task is not None and self._edges_after(move, task) is None

    @functools.cached_property
    def edges(self) -> Any:
        """The times at which every grid of the original problem has a node."""
        return self.marks.edges()

    @property
    def first_edge(self) -> float:
        """The first time after 0 that the grids land on."""
        return float(self.edges[np.argmax(self.edges > 0)])

    def has_maturity(self, names: Iterable[str]) -> bool:
        return any(self._paths[name] == ".maturity" for name in names)

    def may_be_a_level(self, name: str) -> bool:
        """Whether the number is one that a payoff's comparisons read: its own, or x0."""
        return self._paths[name].startswith((".payoff", ".x0"))

    def moves_time(self, name: str) -> bool:
        """Returns whether the time of a discontinuity or a kink depends on the number `name`."""
        if name not in self._moves_time:
            self._moves_time[name] = self._shifts_a_break(name)
        return self._moves_time[name]

    def _shifts_a_break(self, name: str) -> bool:
        """Returns the answer of `moves_time`, without its cache.

        A comparison of t with the number is visible in the traced code. A kink or a steep sigmoid
        is found by changing the number slightly and seeing whether the breaks move.
        """
        if name not in self._stepwise_names:
            return False
        task = self.perturbed([name], -_PERTURBATION)
        if task is not None and not np.array_equal(task.knots, self.task.knots):
            return True
        if self._timeline is EVEN:
            return False
        if any(roughness.moves_a_jump_in_time(*pair) for pair in self.readers(name)):
            return True
        breaks = self.marks.timeline.breaks
        if task is None or not len(breaks) or not self._nonlinearities(name):
            return False
        return bool(are_new(survey(task).breaks, breaks, 0).any())

    def _nonlinearities(self, name: str) -> set[Roughness | None]:
        """Returns the kinds of nonlinear operation in which the number `name` meets the time.

        None stands for a smooth operation. If the set is empty, the number cannot shift a break.
        """
        return {kind for pair in self.readers(name) for kind in roughness.bends_in_time(*pair)}

    def readers(self, name: str) -> list[tuple[Function, list[bool]]]:
        """Returns each function called at every step, and which of its constants hold `name`."""
        # The number is set to NaN to see where it ends up. No validation would accept that, so the
        # NaN goes straight into the task's functions, which nothing checks.
        marked = stepwise_functions_at(self.task, self.rebuild({name: self.values[name] * np.nan}))
        return [
            (function, [is_float(x) and bool(np.isnan(x).any()) for x in function.constants])
            for function in marked
        ]

    @property
    def _stepwise_names(self) -> list[str]:
        """The names of the numbers that may enter a function called at every step."""
        own = ".x0", ".maturity", ".discount", _CORRELATION
        return [name for name, path in self._paths.items() if path not in own]

    def _is_strike_vector(self, name: str) -> bool:
        """Returns whether `name` is a vector of strikes, each with a price of its own."""
        return self.problem.payoff.many and self._paths[name] == _STRIKE

    def _edges_to_maturity(self, problem: Any) -> Any:
        """Returns the edges of a problem whose maturity was bumped.

        They are None if the maturity has passed any other edge, or a time at which a
        piecewise-constant parameter changes.
        """
        old, new, edges = self.edges[-1], float(problem.maturity), self.edges.astype(float)
        if self.problem.maturity * (1 - DATE_TOLERANCE) > old:
            return edges  # Early exercise ends on its last date.
        last = (edges == old) & (old > 0)
        last[-1] = True
        curves, is_last = filter(is_piecewise, self._leaves), old * (1 - DATE_TOLERANCE)
        jumps = () if problem.sde.dated_jumps is None else problem.sde.dated_jumps.dates
        ahead = np.concatenate([[math.inf], jumps, *(curve.times[:-1] for curve in curves)])
        free = edges[~last].max() < new <= ahead[ahead >= is_last].min()
        # The price is discontinuous at a maturity that is the date of a jump.
        free = free and not np.isclose(jumps, old, DATE_TOLERANCE, 0).any()
        return np.where(last, new, edges) if free else None

    def _edges_after(self, move: Move, task: Task) -> Any:
        """Returns the edges for the bumped `task`, or None if a discontinuity passed an edge.

        A kink that appears, vanishes or passes another edge only adds discretisation bias, so in
        that case the original edges are returned.
        """
        if (edges := self._edges_of(task)) is not None:
            return edges
        is_discontinuous = any(self._nonlinearities(name) & roughness.JUMPS for name in move)
        return (
            None
            if is_discontinuous or not np.array_equal(task.knots, self.task.knots)
            else self.edges
        )

    def _edges_of(self, task: Task) -> Any:
        """Returns the edges for a task whose breaks have moved.

        It returns None if a break has met another break or a date.
        """
        own, old = self.marks.timeline.breaks, self._timeline.breaks
        breaks = survey(task).breaks
        latent = own[are_new(own, old, 0)]
        breaks = np.append(breaks, latent[self._unmatched(latent, breaks)])
        new = Landmarks.of(task, dataclasses.replace(EVEN, breaks=breaks)).edges()
        if not np.array_equal(np.diff(new) > 0, np.diff(self.edges) > 0):
            return None
        dated = np.isin(
            self.edges, np.concatenate([[], *jax.tree.leaves([task.dates, task.stops])])
        )
        return new if np.array_equal(new[dated], self.edges[dated]) else None

    def _with_latent_features(self) -> Timeline:
        """Returns the problem's timeline, with the features that appear only once it is bumped.

        A discontinuity or a cycle of size zero affects no price, but it does affect derivatives.
        The numbers are perturbed by two different amounts, and the breaks that both share are
        added.
        """
        timeline = self._timeline
        tasks = [
            self.perturbed(self._stepwise_names, size)
            for size in (_PERTURBATION, 2 * _PERTURBATION)
        ]
        if timeline is EVEN or tasks[0] is None or tasks[1] is None:
            return timeline
        first, second = (survey(task, None, _MAX_KINKS) for task in (tasks[0], tasks[1]))
        fixed = first.breaks[~self._unmatched(first.breaks, second.breaks)]
        breaks = np.append(timeline.breaks, fixed[self._unmatched(fixed, timeline.breaks)])
        finer = first if first.resolution > 2 * timeline.resolution else timeline
        return dataclasses.replace(finer, breaks=breaks)

    def perturbed(self, names: list[str], size: float) -> Task | None:
        """Returns the task with each entry of these numbers changed by a different small share.

        The shares lie between `size` and twice that. The result is None outside the domain.
        """
        values, count = {}, 0
        for name in names:
            x = self.values[name]
            # The shares depend on the square of the index, so that no three neighbours move along a
            # straight line, which would hide the knot between them.
            shares = (
                1 + np.arange(count, count := count + x.size).reshape(x.shape) ** 2 * math.e % 1
            )
            values[name] = x + size * shares * np.where((x == 0) | np.isinf(x), 1, x)
        return self._task_at(values)

    def _task_at(self, values: Move) -> Task | None:
        """Returns the task with these `values`, or None if they are outside the domain."""
        try:
            return renumbered(self.task, self.rebuild(values))
        except ValueError:
            return None

    def _unmatched(self, times: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Returns a mask of the `times` that are not among `others`, to a kink's precision."""
        return are_new(times, others, kink_precision(self.task.maturity))


def _places(paths: list[tuple[Any, Any]], task: Task, fixed: tuple[str, ...]) -> dict[str, int]:
    """Returns each number's name and its index among a problem's leaves, with "x0" first.

    `paths` holds the (path, leaf) pairs of the flattened problem. A name that is already taken gets
    the problem's field as a prefix, as in "sde.rate". The model leaves out the paths in `fixed`.
    """
    places: dict[str, int] = {}
    fixed += tuple(path for feature in task.features for path in feature.fixed)
    # In reverse, so that the problem's own fields keep their names where those clash.
    for i, (path, leaf) in reversed(list(enumerate(paths))):
        parts = jax.tree_util.keystr(path, simple=True, separator=".").split(".")
        text = jax.tree_util.keystr(path)
        is_fixed = _DATES.fullmatch(text) or text.startswith(fixed)
        if (is_float(leaf) or is_piecewise(leaf)) and not is_fixed:
            name = ".".join(parts[2:] or parts[-1:])
            while name in places:
                name = f"{parts[0]}.{name}"
            places[name] = i
    return dict(sorted(places.items(), key=lambda item: (item[0] != "x0", item[1])))
