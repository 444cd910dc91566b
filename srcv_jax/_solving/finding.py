"""What a ladder has shown at one strike, for `solve` or `greeks` to report."""

import math
from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np

from srcv_jax._noise.sobol import SCRAMBLES
from srcv_jax._solving.assessment import assess, breakage
from srcv_jax._solving.budget import Budget
from srcv_jax._solving.ladder import Ladder
from srcv_jax._solving.solution import Solution


class Finding(NamedTuple):
    solution: Solution
    why: str  # it has not converged, if it has not
    scrambles: np.ndarray  # independent estimates, whose mean is the solution's
    rounding: float = 0.0


# Work that yields after each action, and ends with a finding for each strike.
Actions = Generator[None, None, list[Finding]]


def conclude(
    ladder: Ladder, budget: Budget, tolerance: Callable[[float], float], why: str, vetoed: bool
) -> Finding:
    """A `vetoed` ladder gives no bound, whatever its paths say."""
    work = ladder.top.steps, budget.paths, budget.seconds, ladder.top.recipe.name
    if broken := [level for level in ladder.levels if level.sample(ladder.strike).nonfinite]:
        why = why or breakage(broken[-1], broken[-1].sample(ladder.strike))
        solution = Solution(math.nan, math.nan, math.nan, math.nan, False, *work)
        return Finding(solution, why, np.full(SCRAMBLES, np.nan))
    found = assess(ladder)
    verdict, error = found.verdict, math.inf if vetoed else float(found.error)
    mean, converged = float(verdict.mean), error <= tolerance(verdict.mean) and error < math.inf
    parts = float(verdict.stderr / found.caution), float(verdict.bias)
    scrambles = np.dot(verdict.weights, [sample.scrambles for sample in ladder.samples])
    half = ladder.samples[-1].gap / 2
    solution = Solution(mean, error, *parts, bool(converged), *work, mean - half, mean + half)
    why = "" if converged else why or found.doubt
    return Finding(solution, why, scrambles - scrambles.mean() + mean, found.rounding)
