"""Narrows the bracket of one quantile, in rounds that each have thresholds and paths of their own.

The tail paths give a first, weighted sample of the payoff, which places the first thresholds. Each
later round spreads them over the last bracket, which is a third as wide or less. So nearly all the
work is in the last round.
"""

import dataclasses
import math
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np

from srcv_jax._problem.definition import Problem
from srcv_jax._problem.functions import floats
from srcv_jax._problem.grid import Landmarks
from srcv_jax._problem.task import Task
from srcv_jax._problem.timeline import survey
from srcv_jax._reporting.checks import USE_FLOAT64
from srcv_jax._risk import views
from srcv_jax._risk.bracket import Bracket, BracketSearch
from srcv_jax._solving.budget import CapError
from srcv_jax._solving.first_estimator import first_estimator
from srcv_jax._solving.hierarchy import Hierarchy
from srcv_jax._solving.report import Report, without_bound
from srcv_jax._solving.turns import Progress, Settings
from srcv_jax.methods import sobol

# A round has this many evenly spaced thresholds, and one on each side of an atom.
_EVEN = 13
# The first ones span the sample's quantiles at logit(level) ± this. Its chances are good to 10%.
_FIRST_REACH = 0.5
# Thresholds that all miss the quantile are followed by ones that reach this many times as far.
_WIDENING = 4
# The search ends once they have missed it more often than this.
_MOST_MISSES = 8
# A relative goal changes a little with the bracket, so this share of it is aimed at.
_JUST_WITHIN = 0.99
# An atom is known to this many roundings.
ATOM_ROUNDINGS = 4


class TailSample(NamedTuple):
    """The finite payoffs of the tail paths, in increasing order, and the chance of each."""

    values: np.ndarray
    chances: np.ndarray

    def quantile(self, level: float, log_odds: float = 0.0) -> float:
        """Returns it at the level whose odds are e^`log_odds` times those of `level`."""
        odds = level / (1 - level) * math.exp(log_odds)
        # Small chances are precise, and the large ones in the middle are not.
        if odds < 1:
            place = np.searchsorted(np.cumsum(self.chances), odds / (1 + odds))
        else:
            above = np.searchsorted(np.cumsum(self.chances[::-1]), 1 / (1 + odds), "right")
            place = len(self.values) - 1 - above
        return float(self.values[np.clip(place, 0, len(self.values) - 1)])

    def around(self, level: float, reach: float) -> tuple[float, float]:
        """Returns its quantiles at logit(level) ± `reach`."""
        return self.quantile(level, -reach), self.quantile(level, reach)

    def shortfall(self, level: float) -> float:
        quantile = self.quantile(level)
        return quantile + np.sum(self.chances * np.maximum(self.values - quantile, 0)) / (1 - level)

    def thresholds(self, level: float, low: float, high: float) -> np.ndarray:
        """Returns those of a round: the one that guides its search, and then all in order."""
        guess, limits = np.clip(self.quantile(level), low, high), np.finfo(floats(0.0).dtype)
        atoms = self.values[1:][self.values[1:] == self.values[:-1]]
        atoms = atoms[(low <= atoms) & (atoms <= high)]
        even, beside = np.linspace(low, high, _EVEN), [low, high]
        if len(atoms):
            atom = atoms[np.abs(atoms - guess).argmin()]
            margin = ATOM_ROUNDINGS * float(limits.eps) * abs(atom)
            beside = [atom - margin - float(limits.tiny), atom + margin]
        every = np.sort(np.append(even, beside))
        # A threshold that the payoff always or never exceeds would be no guide.
        is_within = (self.values[0] <= every) & (every < self.values[-1])
        guide = every[np.argmin(np.where(is_within, np.abs(every - (low + high) / 2), np.inf))]
        return floats(np.append(guide, every))


_NO_SAMPLE = TailSample(np.full(1, np.nan), np.ones(1))


class Found(NamedTuple):
    bracket: Bracket
    sample: TailSample
    # That on the guiding threshold of the last round, with the paths of all rounds. It says why the
    # search stopped, if that was short of the goal.
    report: Report


def narrowed(
    rng: np.random.Generator,
    problem: Problem,
    task: Task,
    output: int,
    level: float,
    goal: Callable[[TailSample, Bracket], float],
    settings: Settings,
) -> Generator[Progress, None, Found]:
    """Yields after each action, until the bracket is as narrow as its `goal` or a cap is met."""
    _, budget, method, scheme, mesh, tick = settings
    offset, bracket = float(level < 0.5), Bracket()
    task = views.exceedance(task, output, _EVEN + 3, offset)
    marks = Landmarks.of(task, survey(task))
    first, control = first_estimator(problem, task, marks, method or sobol(), scheme, mesh)

    def search_of(thresholds: Any, sample: TailSample) -> BracketSearch:
        estimator = dataclasses.replace(first, task=dataclasses.replace(task, outputs=thresholds))
        # A control that the user asks for is trained for all the thresholds.
        estimator = dataclasses.replace(estimator, plan=control or first.plan)
        return BracketSearch(
            Hierarchy(rng, estimator, budget, tick),
            lambda _: min(level, 1 - level),
            budget,
            count=1,
            target=1 - level - offset,
            goal=lambda bracket: goal(sample, bracket),
            earlier=bracket,
        )

    try:
        sample = _sample(Hierarchy(rng, first, budget, tick))
    except CapError as stop:
        return Found(bracket, _NO_SAMPLE, without_bound(math.nan, str(stop)))
    guess, least, paths, misses = sample.quantile(level), 0, 0, 0
    low, high = sample.around(level, _FIRST_REACH)
    report, why = without_bound(guess, ""), ""
    while not why and (bracket.width == math.inf or bracket.width > goal(sample, bracket)):
        search = search_of(sample.thresholds(level, low, high), sample)
        try:
            actions = search.run(None, False, least)
            while True:
                next(actions)
                latest = bracket.middle if bracket.width < math.inf else guess
                yield Progress(latest, bracket.width / 2, goal(sample, bracket) / 2)
        except StopIteration as end:
            (report,), bracket, paths = end.value, search.bracket(), paths + search.grids.paths
        except CapError as stop:
            why = str(stop)
            break
        if search.stop or not search.grids.levels:
            why = str(search.stop or report.why)
            if search.earlier.width < bracket.width and not math.isnan(report.solution.mean):
                bracket = search.earlier
            break
        misses += bracket.width == math.inf
        why, least = _obstacle(bracket, misses), search.grids.finest.refinement
        low, high = _window(bracket, low, high, sample.around(level, _FIRST_REACH * 2**misses))
        low, high = _aligned_to_goal(low, high, goal(sample, bracket))
    solution = dataclasses.replace(report.solution, paths=paths)
    return Found(bracket, sample, report._replace(solution=solution, why=why))


def _sample(grids: Hierarchy) -> TailSample:
    grids.survey_tails(grids.first_refinement)
    values, chances = grids.tail_paths.payoffs[0], grids.tail_paths.chances
    order = np.argsort(values)[np.isfinite(np.sort(values))]
    # If no path is finite, the first round will say why.
    return TailSample(*((values[order], chances[order]) if len(order) else np.zeros((2, 1))))


def _window(
    bracket: Bracket, low: float, high: float, wider: tuple[float, float]
) -> tuple[float, float]:
    """Returns the range of the next thresholds: the bracket, or else beyond the last range.

    Args:
        wider: the sample's quantiles further out on each side, for a range that had no width.
    """
    ends = []
    for side, sign, last, further in zip(bracket, (-1, 1), (low, high), wider, strict=True):
        step = _WIDENING * (high - low) or max(sign * (further - last), 0) or max(abs(last), 1)
        ends.append(side.threshold if math.isfinite(side.threshold) else last + sign * step)
    return ends[0], ends[1]


def _aligned_to_goal(low: float, high: float, goal: float) -> tuple[float, float]:
    """Widens a range so that a whole number of its spacings is just within the `goal`."""
    spacing = (high - low) / (_EVEN - 1)
    if not spacing < (goal := _JUST_WITHIN * goal) < high - low:
        return low, high
    margin = (goal / (goal // spacing) - spacing) * (_EVEN - 1) / 2
    return low - margin, high + margin


def _obstacle(bracket: Bracket, misses: int) -> str:
    """Returns why more rounds could not narrow the bracket, or "" if they may."""
    limits = np.finfo(floats(0.0).dtype)
    if misses > _MOST_MISSES:
        return "it lies beyond every threshold that was tried, and may be infinite."
    if bracket.width < 4 * ATOM_ROUNDINGS * (limits.eps * abs(bracket.middle) + limits.tiny):
        advice = f", or {USE_FLOAT64}" * (limits.bits == 32)
        return f"the tolerance is below the rounding. Raise atol{advice}."
    return ""
