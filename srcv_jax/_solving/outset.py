"""The recipe that `solve` and `greeks` start from."""

import dataclasses
import math
from typing import Any

import numpy as np
from jax.sharding import Mesh

from srcv_jax import methods, schemes
from srcv_jax._engine.plan import Plan, fewest_steps, make_plan, weak_order
from srcv_jax._engine.sharp_events import steps_for_barriers, steps_for_switches
from srcv_jax._problem.definition import Problem
from srcv_jax._problem.grid import Landmarks
from srcv_jax._problem.hazard import expected_jumps
from srcv_jax._problem.task import Task
from srcv_jax._solving.mixture import Mixture
from srcv_jax._solving.recipe import Recipe
from srcv_jax._solving.search import COARSEST_STEPS
from srcv_jax.methods._method import Smc

# Steering may give a path another drift in each of this many periods.
_PERIODS = 4
# The first grids are not planned against the caps, so detail beyond this waits for the later ones.
_MAX_FIRST_STEPS = 1024


def first_recipes(
    problem: Problem,
    task: Task,
    marks: Landmarks,
    method: Any,
    scheme: Any,
    mesh: Mesh | None,
    train_paths: Any = None,
) -> tuple[Recipe, Plan | None]:
    """The recipe of the scouts, and the plan of a control to bring in, if there is one."""
    plan = make_plan(problem, marks, task, method, scheme, None, train_paths)
    if not plan.scheme.has_density:
        raise ValueError(
            "scheme puts the paths on a lattice, where the bias oscillates and cannot be "
            "estimated, and jumps have no useful derivatives. Pass schemes.smoothed(scheme)."
        )
    gaussian = schemes.gaussian(plan.scheme)
    if method is None:
        # Sobol points do far more for Gaussian noise.
        plan = dataclasses.replace(plan, scheme=gaussian)
    uncontrolled = isinstance(method, Smc)
    bare = method if uncontrolled else methods.sobol()
    plain = Plan(bare, dataclasses.replace(gaussian, smoothed=False), 1, 1)
    if plan.method.exercises:
        plain, uncontrolled = dataclasses.replace(plan, scheme=plain.scheme), True
    jumps = expected_jumps(task)
    base, detail = fewest_steps(marks, jumps), float(marks.timeline.resolution)
    if detail > 2 * COARSEST_STEPS or len(marks.timeline.cells):
        # The coarsest grid sees every bump and cycle, and each span gets its share of the steps.
        base = max(base, min(math.ceil(detail), _MAX_FIRST_STEPS))
    # An exact step may leave too few steps for all the periods.
    exact = weak_order(gaussian, task) == math.inf
    times = np.asarray(marks.grid(base * (1 if exact else _PERIODS)).times, float)
    edges = times[np.unique(np.linspace(0, len(times) - 1, _PERIODS + 1).round().astype(int))]
    mixture, centres = Mixture.scouting(task, edges), np.zeros(task.strike.size)
    scouting = Recipe(task, marks, base, plain, mesh, mixture, centres, jumps)
    if not exact:
        # A built-in model's coefficients are continuous.
        is_own = problem.sde._model.scheme is None or task.updates_every_step
        switches = steps_for_switches(task) if is_own else 0.0
        scouting = dataclasses.replace(
            scouting, switch_steps=switches, barrier_steps=steps_for_barriers(task)
        )
    return scouting, None if uncontrolled else plan
