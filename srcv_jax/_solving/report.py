"""Turns the state of a hierarchy into what `solve` or `greeks` reports of one output."""

import math
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np

from srcv_jax._engine.plan import Plan
from srcv_jax._noise.sobol import SCRAMBLES
from srcv_jax._solving.budget import Budget, CapError, StoppedError
from srcv_jax._solving.diagnosis import why_not_finite
from srcv_jax._solving.error_bound import bound_error
from srcv_jax._solving.hierarchy import Hierarchy
from srcv_jax._solving.sample import stderr_of
from srcv_jax._solving.solution import Solution


class Report(NamedTuple):
    """A `Solution`, with what the warnings and `greeks` need besides."""

    solution: Solution
    why: str  # What the user is to be warned of, such as why it has not converged; or else "".
    scrambles: np.ndarray  # Independent estimates, whose mean is the solution's.
    rounding: float = 0.0
    is_capped: bool = False  # Whether a cap is what stopped it.


# Work that yields after each action, and ends with a report for each output.
Actions = Generator[None, None, list[Report]]


def conclude(
    grids: Hierarchy,
    budget: Budget,
    tolerance: Callable[[float], float],
    stop: StoppedError | None,
    has_bound: bool,
) -> Report:
    """Reports on the hierarchy's present output, once it has converged or met a `stop`.

    Args:
        has_bound: false if `diagnosis` has found that the grids give no bound.
    """
    work = grids.finest.steps, grids.paths, budget.seconds, grids.finest.estimator.name
    why = str(stop or "")
    if broken := [level for level in grids.all_levels if level.sample(grids.output).nonfinite]:
        # Unless a cap came first, finer grids have been tried, and the fault is the problem's.
        mean = _best_finite_mean(grids) if isinstance(stop, CapError) else math.nan
        return without_bound(mean, why or why_not_finite(broken[-1], grids.output), work)
    bound = bound_error(grids)
    found, error = bound.extrapolation, float(bound.error) if has_bound else math.inf
    mean, converged = float(found.mean), error <= tolerance(found.mean) and error < math.inf
    scrambles = np.dot(found.weights, bound.means.scrambles)
    parts = float(stderr_of(scrambles)), float(found.bias)
    half = grids.samples[-1].gap / 2
    solution = Solution(mean, error, *parts, bool(converged), *work, mean - half, mean + half)
    why = "" if converged else why or bound.doubt
    return Report(solution, why, scrambles - scrambles.mean() + mean, bound.rounding)


def without_bound(mean: float, why: str, work: tuple[Any, ...] = (0, 0, 0.0)) -> Report:
    """Reports an estimate, or NaN, whose error is unknown.

    Args:
        work: the solution's steps, paths and seconds, and perhaps its method.
    """
    error = math.nan if math.isnan(mean) else math.inf
    return Report(Solution(mean, error, error, error, False, *work), why, np.full(SCRAMBLES, mean))


def from_tail_paths(grids: Hierarchy, budget: Budget, stop: CapError) -> list[Report]:
    """Reports first estimates, where the time ran out before the levels had their first paths."""
    found = grids.tail_paths
    work = grids.tail_steps, grids.paths, budget.seconds, grids.plain.name
    # Paths that are not finite have been left out, and the others may be a poor guide.
    lost = f" Besides, {found.lost:.1%} of the paths were not finite." * (found.lost > 1e-3)
    reports = (without_bound(tails.mean, f"{stop}{lost}", work) for tails in found.tails)
    return [report._replace(is_capped=True) for report in reports]


def without_method(report: Report, wanted: Plan, stop: StoppedError | None) -> Report:
    """Adds to a report's warning that the method which the user passed was not used."""
    cause = report.why or str(stop or "its control would overrun a cap, or the memory.")
    note = f"It ended on plain Sobol points, without method={wanted.method.name}()."
    return report._replace(why=f"{cause} {note}")


def _best_finite_mean(grids: Hierarchy) -> float:
    """Returns the mean on the finest grid whose paths are all finite.

    Without one it is the mean of the finest grid's finite paths, if all the others had a fault that
    spares the rest, and otherwise NaN.
    """
    if sound := [sample for sample in grids.samples if not sample.nonfinite]:
        return sound[-1].mean
    sample = grids.samples[-1]
    spared = sum(count for fault, count in sample.faults.items() if fault.spares_the_rest)
    if sample.nonfinite == spared < sample.paths:
        return sample.centre + (sample.mean - sample.centre) / (1 - spared / sample.paths)
    return math.nan
