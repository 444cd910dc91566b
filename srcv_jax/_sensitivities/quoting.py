"""Makes the prices of some problems one traceable function of parameters, for `calibrate`."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax import methods
from srcv_jax._engine.control import Control
from srcv_jax._engine.estimate import evaluate, fit
from srcv_jax._engine.plan import make_plan, method_for, weak_order
from srcv_jax._problem.curves import PLAIN_STEPS
from srcv_jax._problem.definition import Problem, is_float
from srcv_jax._problem.grid import Landmarks
from srcv_jax._problem.lowering import lower
from srcv_jax._problem.packing import packed
from srcv_jax._problem.timeline import survey
from srcv_jax._reporting import checks
from srcv_jax._sensitivities.grouping import as_one, groups_of

Build = Callable[[dict[str, Any]], Problem | Sequence[Problem]]


def problems_of(build: Build, params: dict[str, Any]) -> list[Problem]:
    built: Any = build(params)
    problems = list(built) if isinstance(built, list | tuple) and built else [built]
    for problem in problems:
        checks.instance("What build returns", problem, Problem, "a Problem or a list of them")
    return problems


def _steps_alone(problem: Problem, steps: int | None) -> tuple[int, bool]:
    """Returns the steps of a problem on its own, and whether they are exact.

    By default they are twice those of `estimate`, whose bias would exceed the noise.
    """
    task = lower(problem)
    plan = make_plan(problem, Landmarks.of(task, survey(task)), task, methods.sobol(), None, steps)
    is_exact = weak_order(plan.scheme, task) == math.inf
    return plan.steps * (1 if is_exact or steps else 2), is_exact


def _steps_together(problems: list[Problem], steps: int | None) -> int:
    """Returns the steps of a group, on which no problem has longer steps than it would alone."""
    counts, exact = zip(*(_steps_alone(problem, steps) for problem in problems), strict=True)
    if len(problems) == 1:
        return counts[0]
    task = lower(as_one(problems))
    marks = Landmarks.of(task, survey(task))
    if all(exact):
        return max(_steps_alone(as_one(problems), None)[0], steps or 0)
    # Find the largest factor by which a problem refines its default grid, and refine the book's
    # default grid by that.
    own = (survey(lower(problem)).resolution for problem in problems)
    share = max(count / max(each, PLAIN_STEPS) for count, each in zip(counts, own, strict=True))
    return max(math.ceil(share * max(marks.timeline.resolution, PLAIN_STEPS)), marks.spans())


@dataclasses.dataclass(frozen=True)
class Quoter:
    """Prices what `build` returns, on fixed Sobol points."""

    build: Build
    groups: list[list[int]]  # The numbers of the problems that share their paths.
    # The rotation and the grid of each group, as found at the starting point. A method that decides
    # the payoff must follow the parameters, so it has None here and is fitted anew each time.
    controls: list[Control | None]
    places: np.ndarray  # Where each quote is among the outputs of the groups.
    steps: int | None
    paths: int

    @staticmethod
    def of(key: Array, build: Build, start: dict[str, Any], steps: Any, paths: int) -> "Quoter":
        def rotated(group: list[Problem]) -> Control | None:
            if method_for(lower(group[0])).decides_payoff:
                return None
            count = _steps_together(group, steps)
            return fit(key, as_one(group), method=methods.sobol(), steps=count)

        problems = problems_of(build, start)
        groups = groups_of(functools.partial(problems_of, build), start)
        controls = [rotated([problems[i] for i in group]) for group in groups]
        problem_of_output = [
            i for group in groups for i in group for _ in range(lower(problems[i]).outputs.size)
        ]
        return Quoter(
            build, groups, controls, np.argsort(problem_of_output, kind="stable"), steps, paths
        )

    def __call__(self, params: dict[str, Any], key: Array) -> Array:
        """Returns each price, and in a second row its standard error."""

        def price(case: tuple[Problem, Control | None, Array]) -> Array:
            problem, control, key = case
            control = control or fit(key, problem, steps=self.steps)
            found = evaluate(key, problem, control, paths=self.paths)
            return jnp.stack([packed(found.mean), packed(found.stderr)])

        keys = jax.random.split(key, len(self.controls))
        problems = problems_of(self.build, params)
        merged = [as_one([problems[i] for i in group]) for group in self.groups]
        pairs = list(zip(merged, self.controls, strict=True))
        leaves = [jax.tree.leaves(pair) for pair in pairs]
        kinds = {
            (jax.tree.structure(p), *map(np.shape, x)) for p, x in zip(pairs, leaves, strict=True)
        }
        # Traced dates would cost a method that decides the payoff a step.
        if (
            len(kinds) > 1
            or len(merged) < len(problems)
            or None in self.controls
            or not all(is_float(leaf) for row in leaves for leaf in row)
        ):
            prices = [price((*pair, key)) for pair, key in zip(pairs, keys, strict=True)]
        else:
            # Problems that differ only in their numbers share one piece of code.
            stacked = jax.tree.map(lambda *xs: jnp.array(xs, float), *pairs)
            prices = list(lax.map(price, (*stacked, keys)))
        return jnp.hstack(prices)[:, self.places]
