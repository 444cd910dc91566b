"""Finds the reasons why the grids give no error bound at all, and puts them into words.

There are three: the steps are too long to follow the SDE, the value lies beyond even the tail
paths, or some paths are not finite.
"""

import math

import numpy as np

from srcv_jax._engine.plan import STEPS_PER_DETAIL
from srcv_jax._reporting.checks import USE_FLOAT64
from srcv_jax._solving import growth
from srcv_jax._solving.error_bound import is_smooth
from srcv_jax._solving.hierarchy import Hierarchy
from srcv_jax._solving.level import Level
from srcv_jax.schemes._taylor import damped_step, separable_step

# This share of a tolerance is nothing at all.
_NEGLIGIBLE = 1e-6
TOO_EXTREME = "much of the value comes from paths too extreme to simulate"


def too_coarse(grids: Hierarchy) -> tuple[float, str]:
    """Returns the steps to try next and why, if the finest grid has too few; else (0, "")."""
    by_period = grids.tail_paths.steps_needed
    needed, what = _steps_needed(grids, by_period.max())
    if grids.size == 1 or grids.finest.steps >= needed:
        return 0.0, ""
    # A coarse grid overstates how long a fast transient lasts, so the last period sizes the next.
    lasting = _steps_needed(grids, by_period[-1])[0]
    why = f"{what} so fast that it takes {needed:,.0f} steps to follow"
    if needed == math.inf:
        why = f"{what} so fast that no grid can follow"
    return max(lasting, grids.finest.steps + 1), why


def _steps_needed(grids: Hierarchy, for_slopes: float) -> tuple[float, str]:
    """Returns the steps that the finest grid needs, and why.

    Steps that are stable but far too long can all agree on a wrong value.

    Args:
        for_slopes: the steps that the slopes of the drift and the diffusion ask for.
    """
    estimator, found = grids.plain, grids.tail_paths
    task, scheme = estimator.task, estimator.plan.scheme
    biased = [each for each in task.features if each.weak_order(task, scheme) < math.inf]
    # The damped steps are exact for a linear drift and additive noise in one coordinate.
    exact = scheme.step in (damped_step, separable_step) and found.has_steady_slopes and task.d == 1
    exact = exact and not (task.integrates_over_time or biased) and is_smooth(task)
    events = max(estimator.events, found.events)
    detail = "the problem changes in time"
    detail += ", or paths cross an exit region," * task.monitors_between_nodes
    return max(
        (0.0 if exact else for_slopes, "the SDE changes with x"),
        (STEPS_PER_DETAIL * float(estimator.marks.timeline.resolution), detail),
        *((events, f"the SDE {each.verb}") for each in task.events if each in biased),
        *estimator.steps_to_resolve,
    )


def too_extreme(grids: Hierarchy, tolerance: float, output: int) -> str:
    """Says so if much of the value may lie where not even the tail paths go; else returns ""."""
    tails, runaway = grids.tail_paths.tails[output], grids.tail_paths.runaway
    mostly = tails.out_of_reach > max(tails.total, _NEGLIGIBLE * tolerance)
    grows = mostly or (runaway.any() and growth.grows(grids.plain.task, output, runaway))
    return TOO_EXTREME if grows else ""


def why_not_finite(level: Level, output: int) -> str:
    """Says how many of a level's paths are not finite, and what is likely to have caused it."""
    task, sample = level.estimator.task, level.sample(output)
    if not np.isfinite(np.ravel(task.outputs)[level.estimator.row(output)]):
        return f"its {task.output_name} is infinite, and so is the payoff."
    if sample.faults:
        cause = next(iter(sample.faults)).explanation
    else:
        where = "the drift and the diffusion" if sample.broken_states else "the payoff"
        # A control can fail too, and reads the functions of both.
        where = "the SDE and the payoff" if level.estimator.has_control else where
        cause = f"Look in {where} for a root or a logarithm of a negative number, or an overflow."
        if where != "the payoff":
            cause += "".join(f" {each.explains_nan}" for each in task.features if each.explains_nan)
    if task.form.integers:
        bits = np.finfo(task.x0.dtype).nmant + 1
        cause += f" Or an integer in the payoff's state has reached 2**{bits}, and lost digits."
    if task.x0.dtype == np.float32:
        cause += f" If values outgrow float32, change their units, or {USE_FLOAT64}."
    count = f"{sample.nonfinite:,} of {sample.paths:,} paths"
    return f"{count} were NaN or infinite at {level.steps:,} steps. {cause}"
