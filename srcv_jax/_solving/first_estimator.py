"""Chooses how `solve` and `greeks` sample first, and which control to try if that is too slow."""

import dataclasses
import math
from typing import Any

import numpy as np
from jax.sharding import Mesh

from srcv_jax import methods, schemes
from srcv_jax._engine.plan import Plan, expected_events, fewest_steps, make_plan, weak_order
from srcv_jax._engine.sharp_events import steps_for_switches
from srcv_jax._problem.definition import Problem
from srcv_jax._problem.grid import Landmarks
from srcv_jax._problem.task import Task
from srcv_jax._solving import steps
from srcv_jax._solving.drifts import Drifts
from srcv_jax._solving.estimator import Estimator
from srcv_jax._solving.hierarchy import COARSEST_STEPS
from srcv_jax.methods._method import Smc

# The first grids are not planned against the caps, so detail beyond this waits for the later ones.
_MAX_FIRST_STEPS = 1024
_SWITCH = (
    "a jump along a coordinate with little or no noise, which is better written as a comparison "
    "with t, switches all paths"
)


def first_estimator(
    problem: Problem,
    task: Task,
    marks: Landmarks,
    method: Any,
    scheme: Any,
    mesh: Mesh | None,
    train_paths: Any = None,
) -> tuple[Estimator, Plan | None]:
    """Returns the estimator of the tail paths, and the plan of a control that may be added to it.

    The first estimator uses Sobol points and no control, unless the user has asked for plain Monte
    Carlo, or the method decides what each path pays.
    """
    plan = make_plan(problem, marks, task, method, scheme, None, train_paths)
    if not plan.scheme.has_density:
        raise ValueError(
            "scheme puts the paths on a lattice, where the bias oscillates and cannot be "
            "estimated, and jumps have no useful derivatives. Pass schemes.smoothed(scheme)."
        )
    # Sobol points do far more for Gaussian noise.
    gaussian, higher = steps.schemes_for(task, schemes.gaussian(plan.scheme), method, scheme)
    if method is None:
        plainest = plan.method.plainest() if plan.method.decides_payoff else plan.method
        plan = dataclasses.replace(plan, method=plainest, scheme=gaussian)
    is_final = plan.method.decides_payoff or isinstance(plan.method, Smc)
    first = (
        plan
        if plan.method.decides_payoff
        else Plan(method if is_final else methods.sobol(), gaussian, 1, 1)
    )
    first = dataclasses.replace(first, scheme=dataclasses.replace(gaussian, smoothed=False))

    events, exact = expected_events(task), weak_order(gaussian, task) == math.inf
    base, detail = fewest_steps(marks, events), float(marks.timeline.resolution)
    if detail > 2 * COARSEST_STEPS or len(marks.timeline.cells):
        # The coarsest grid sees every bump and cycle, and each span gets its share of the steps.
        base = max(base, min(math.ceil(detail), _MAX_FIRST_STEPS))
    # A drift may differ in as many periods as the coarsest grid has steps, or fewer if it is exact.
    times = np.asarray(marks.grid(base * (1 if exact else COARSEST_STEPS)).times, float)
    edges = times[np.unique(np.linspace(0, len(times) - 1, COARSEST_STEPS + 1).round().astype(int))]
    estimator = Estimator(
        task,
        marks,
        base,
        first,
        mesh,
        Drifts.toward_the_tails(task, edges),
        centres=np.zeros(task.outputs.size),
        events=events,
        draws=first.method.first_draws,
        steps_to_resolve=() if exact else _steps_to_resolve(problem, task),
        higher_scheme=higher,
    )
    return estimator, None if is_final else plan


def _steps_to_resolve(problem: Problem, task: Task) -> tuple[tuple[float, str], ...]:
    may_switch = not problem.sde._model.is_continuous or task.updates_every_step
    switches = steps_for_switches(task) if may_switch else 0.0
    switches = max([switches, *(steps_for_switches(x) for x in task.parts if x.updates_every_step)])
    return (switches, _SWITCH), *(feature.steps_to_resolve(task) for feature in task.features)
