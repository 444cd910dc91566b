"""What a ladder has shown at one strike, for `solve` or `greeks` to report."""

import math
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np

from srcv_jax._noise.sobol import SCRAMBLES
from srcv_jax._solving.assessment import assess, breakage
from srcv_jax._solving.budget import Budget, CapError, StoppedError
from srcv_jax._solving.ladder import Ladder
from srcv_jax._solving.solution import Solution


class Finding(NamedTuple):
    solution: Solution
    why: str  # it has not converged, if it has not
    scrambles: np.ndarray  # independent estimates, whose mean is the solution's
    rounding: float = 0.0


# Work that yields after each action, and ends with a finding for each strike.
Actions = Generator[None, None, list[Finding]]


def without_bound(mean: float, why: str, work: tuple[Any, ...] = (0, 0, 0.0)) -> Finding:
    """An estimate, or NaN, whose error is unknown.

    Args:
        work: the solution's steps, paths and seconds, and perhaps its method.
    """
    error = math.nan if math.isnan(mean) else math.inf
    solution = Solution(mean, error, error, error, False, *work)
    return Finding(solution, why, np.full(SCRAMBLES, mean))


def from_scouts(ladder: Ladder, budget: Budget, stop: CapError) -> list[Finding]:
    """The first estimates, where the time ran out before the grids had their first paths."""
    work = ladder.scouts_steps, budget.paths, budget.seconds, ladder.plain.name
    # Scouts that are not finite have been left out, and the others may be a poor guide.
    lost = f" Besides, {ladder.scouts.lost:.1%} of the paths were not finite."
    why = str(stop) + lost * (ladder.scouts.lost > 1e-3)
    return [without_bound(tails.mean, why, work) for tails in ladder.scouts.tails]


def _best_finite_mean(ladder: Ladder) -> float:
    """Returns the mean on the finest grid whose paths are all finite.

    Without one it is the mean of the finest grid's finite paths, if all the others had too many
    jumps in a step, and otherwise NaN.
    """
    top = ladder.samples[-1]
    if sound := [sample for sample in ladder.samples if not sample.nonfinite]:
        return sound[-1].mean
    if top.nonfinite == top.overflowed < top.paths:
        return float(top.centre + top.sums.sum() / (top.paths - top.nonfinite))
    return math.nan


def conclude(
    ladder: Ladder,
    budget: Budget,
    tolerance: Callable[[float], float],
    stop: StoppedError | None,
    vetoed: bool,
) -> Finding:
    """What the ladder shows, once it has converged or met a `stop`.

    A `vetoed` ladder gives no bound, whatever its paths say.
    """
    work = ladder.top.steps, budget.paths, budget.seconds, ladder.top.recipe.name
    why = str(stop or "")
    if broken := [level for level in ladder.levels if level.sample(ladder.strike).nonfinite]:
        # Unless a cap came first, finer grids have been tried, and the fault is the problem's.
        mean = _best_finite_mean(ladder) if isinstance(stop, CapError) else math.nan
        return without_bound(mean, why or breakage(broken[-1], ladder.strike), work)
    found = assess(ladder)
    verdict, error = found.verdict, math.inf if vetoed else float(found.error)
    mean, converged = float(verdict.mean), error <= tolerance(verdict.mean) and error < math.inf
    parts = float(verdict.stderr / found.caution), float(verdict.bias)
    scrambles = np.dot(verdict.weights, [sample.scrambles for sample in ladder.samples])
    half = ladder.samples[-1].gap / 2
    solution = Solution(mean, error, *parts, bool(converged), *work, mean - half, mean + half)
    why = "" if converged else why or found.doubt
    return Finding(solution, why, scrambles - scrambles.mean() + mean, found.rounding)
