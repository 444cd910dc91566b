"""A problem's floats by name, and the problems that result from moving them."""

import dataclasses
import functools
import itertools
import math
from typing import Any

import jax
import numpy as np

from srcv_jax._problem.definition import DATE_TOLERANCE, Problem, is_float
from srcv_jax._problem.grid import Landmarks
from srcv_jax._problem.lowering import lower, renumbered, stepwise_functions_at
from srcv_jax._problem.task import Task
from srcv_jax._problem.timeline import EVEN, Timeline, are_new, kink_precision, survey
from srcv_jax._tracing import roughness
from srcv_jax._tracing.program import Function
from srcv_jax._tracing.roughness import Roughness
from srcv_jax._tracing.tree import assign
from srcv_jax.schemes._piecewise import is_piecewise

# Arrays under the names of some of a problem's numbers, and shaped like those.
Move = dict[str, Any]

# The relative change of a number that shows what it does in time.
_JOLT = 1e-2
# The derivative by one value of a curve comes from between its neighbouring knots, so the grids
# land on all of those, up to as many as a survey's mesh can tell apart.
_MAX_KINKS = 4096
# Numbers get their meaning from their place in the problem, and never from their name. The strike's
# place matters only in a built-in payoff with a vector of strikes.
_CORRELATION, _STRIKE, _DATES = ".sde.corr", ".payoff.args['strike']", ".payoff.dates"


class Numbers:
    """All of a problem's floats except its dates and times.

    Attributes:
        values: in float64, once rounded to the working precision.
        marks: what the grids of all nearby problems are laid out by.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.task = problem, lower(problem)
        paths, self._structure = jax.tree.flatten_with_path(problem, is_leaf=is_piecewise)
        self._leaves, self._places = [leaf for _, leaf in paths], _places(paths)
        self._paths = {name: jax.tree_util.keystr(paths[i][0]) for name, i in self._places.items()}
        found = {name: self._leaves[i] for name, i in self._places.items()}
        self.values = {
            name: np.asarray(x.values if is_piecewise(x) else x, self.task.x0.dtype).astype(float)
            for name, x in found.items()
        }
        self._timeline, self._moves_time = survey(self.task), dict[str, bool]()
        self.marks = Landmarks.of(self.task, self._with_latent_features())

    def rebuild(self, values: Move) -> Problem:
        """The problem with these `values`, unchecked."""
        leaves = list(self._leaves)
        for name, value in values.items():
            old = leaves[self._places[name]]
            new = dataclasses.replace(old, values=value) if is_piecewise(old) else value
            leaves[self._places[name]] = new
        return jax.tree.unflatten(self._structure, leaves)

    def shape(self, name: str) -> tuple[int, ...]:
        """That of the derivative of one price. Each price has only its own strike."""
        return () if self._is_many(name) else self.values[name].shape

    def entries(self, name: str) -> list[list[tuple[int, ...]]]:
        """The entries, in groups that move together, as a correlation and its mirror image do."""
        shape = self.shape(name)
        if self._paths[name] == _CORRELATION:
            return [[(i, k), (k, i)] for i, k in itertools.combinations(range(shape[0]), 2)]
        return [[index] for index in np.ndindex(shape)]

    def axis(self, name: str, entries: list[tuple[int, ...]]) -> Move:
        move = np.zeros_like(self.values[name])
        for entry in entries:
            move[entry] = 1
        return {name: move}

    def moved(self, move: Move) -> tuple[Task, np.ndarray] | None:
        """The task and the edges of its grids, unless the `move` leaves the problem's domain."""
        values = {name: self.values[name] + change for name, change in move.items()}
        problem, edges = self.rebuild(values), self.edges
        if "maturity" in move:
            problem, edges = self._matured(problem)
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
        """Whether it takes a break in time onto or past the start, a date or another break."""
        if not any(map(self.moves_time, move)):
            return False
        task = self._task_at({name: self.values[name] + change for name, change in move.items()})
        return task is not None and self._edges_after(move, task) is None

    @functools.cached_property
    def edges(self) -> Any:
        return self.marks.edges()

    def moves_time(self, name: str) -> bool:
        """Whether the time of a jump or a kink depends on this number."""
        if name not in self._moves_time:
            self._moves_time[name] = self._is_timing(name)
        return self._moves_time[name]

    def _is_timing(self, name: str) -> bool:
        """A comparison with t shows in the code. A kink or a steep sigmoid shows by moving."""
        if name not in self._of_the_dynamics:
            return False
        task = self._jolted([name], -_JOLT)
        if task is not None and not np.array_equal(task.knots, self.task.knots):
            return True
        if self._timeline is EVEN:
            return False
        if any(roughness.moves_a_jump_in_time(*pair) for pair in self.readers(name)):
            return True
        breaks = self.marks.timeline.breaks
        if task is None or not len(breaks) or not self._bends(name):
            return False
        return bool(are_new(survey(task).breaks, breaks, 0).any())

    def _bends(self, name: str) -> set[Roughness | None]:
        return {kind for pair in self.readers(name) for kind in roughness.bends_in_time(*pair)}

    def readers(self, name: str) -> list[tuple[Function, list[bool]]]:
        """The functions that act at every step, and which of their constants hold this number."""
        # The move leaves every domain, so it is made in the task, which nothing checks.
        marked = stepwise_functions_at(self.task, self.rebuild({name: self.values[name] * np.nan}))
        return [
            (function, [is_float(x) and bool(np.isnan(x).any()) for x in function.constants])
            for function in marked
        ]

    @property
    def _of_the_dynamics(self) -> list[str]:
        own = ".x0", ".maturity", ".discount", _CORRELATION
        return [name for name, path in self._paths.items() if path not in own]

    def _is_many(self, name: str) -> bool:
        return self.problem.payoff.many and self._paths[name] == _STRIKE

    def _matured(self, problem: Any) -> tuple[Problem, Any]:
        """Dates at maturity move with it. It may pass no other date, and no step in a curve."""
        old, new, edges = self.edges[-1], float(problem.maturity), self.edges.astype(float)
        if self.problem.maturity * (1 - DATE_TOLERANCE) > old:
            return problem, edges  # Early exercise ends on its last date.
        last = (edges == old) & (old > 0)
        last[-1] = True
        curves = filter(is_piecewise, self._leaves)
        ahead = np.concatenate([[math.inf], *(curve.times[:-1] for curve in curves)])
        free = edges[~last].max() < new <= ahead[ahead >= old * (1 - DATE_TOLERANCE)].min()
        if (dates := problem.payoff.dates) is not None:
            dates = np.where(dates >= old * (1 - DATE_TOLERANCE), new, dates)
            assign(problem, payoff=dataclasses.replace(problem.payoff, dates=dates))
        return problem, np.where(last, new, edges) if free else None

    def _edges_after(self, move: Move, task: Task) -> Any:
        """The edges of a moved task's grids, or None if a jump has passed another time.

        A kink that comes, goes or passes another time costs only a bias, so the grid stays put.
        """
        if (edges := self._edges_of(task)) is not None:
            return edges
        jumps = any(self._bends(name) & roughness.JUMPS for name in move)
        return None if jumps or not np.array_equal(task.knots, self.task.knots) else self.edges

    def _edges_of(self, task: Task) -> Any:
        """Those of a task whose breaks have moved, unless one has met another or a date."""
        own, old = self.marks.timeline.breaks, self._timeline.breaks
        breaks = survey(task).breaks
        latent = own[are_new(own, old, 0)]
        breaks = np.append(breaks, latent[self._unmatched(latent, breaks)])
        new = Landmarks.of(task, dataclasses.replace(EVEN, breaks=breaks)).edges()
        if not np.array_equal(np.diff(new) > 0, np.diff(self.edges) > 0):
            return None
        dated = np.isin(self.edges, () if task.dates is None else task.dates)
        return new if np.array_equal(new[dated], self.edges[dated]) else None

    def _with_latent_features(self) -> Timeline:
        """A jump or a cycle of size zero shows in no price, but it does in derivatives."""
        timeline = self._timeline
        tasks = [self._jolted(self._of_the_dynamics, size) for size in (_JOLT, 2 * _JOLT)]
        if timeline is EVEN or tasks[0] is None or tasks[1] is None:
            return timeline
        first, second = (survey(task, None, _MAX_KINKS) for task in (tasks[0], tasks[1]))
        fixed = first.breaks[~self._unmatched(first.breaks, second.breaks)]
        breaks = np.append(timeline.breaks, fixed[self._unmatched(fixed, timeline.breaks)])
        finer = first if first.resolution > 2 * timeline.resolution else timeline
        return dataclasses.replace(finer, breaks=breaks)

    def _jolted(self, names: list[str], size: float) -> Task | None:
        """The task with each entry of these numbers moved by a different small share."""
        values, count = {}, 0
        for name in names:
            x = self.values[name]
            # With squares no three neighbours move in a line, which would hide a knot.
            shares = (
                1 + np.arange(count, count := count + x.size).reshape(x.shape) ** 2 * math.e % 1
            )
            values[name] = x + size * shares * np.where((x == 0) | np.isinf(x), 1, x)
        return self._task_at(values)

    def _task_at(self, values: Move) -> Task | None:
        """None where the `values` are outside the problem's domain."""
        try:
            return renumbered(self.task, self.rebuild(values))
        except ValueError:
            return None

    def _unmatched(self, times: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Which `times` are not among the `others`, as far as a survey can tell."""
        return are_new(times, others, kink_precision(self.task.maturity))


def _places(paths: list[tuple[Any, Any]]) -> dict[str, int]:
    """Where each number is among a problem's leaves."""
    places: dict[str, int] = {}
    # In reverse, so that the problem's own fields keep their names where those clash.
    for i, (path, leaf) in reversed(list(enumerate(paths))):
        parts = jax.tree_util.keystr(path, simple=True, separator=".").split(".")
        if (is_float(leaf) or is_piecewise(leaf)) and jax.tree_util.keystr(path) != _DATES:
            name = ".".join(parts[2:] or parts[-1:])
            while name in places:
                name = f"{parts[0]}.{name}"
            places[name] = i
    return dict(sorted(places.items(), key=lambda item: (item[0] != "x0", item[1])))
