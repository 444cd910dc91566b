"""Makes the prices of some problems one traceable function of parameters, for `calibrate`."""

import dataclasses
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
from srcv_jax._problem.definition import Problem, is_float
from srcv_jax._problem.grid import Landmarks
from srcv_jax._problem.lowering import lower
from srcv_jax._problem.timeline import survey
from srcv_jax._reporting import checks

Build = Callable[[dict[str, Any]], Problem | Sequence[Problem]]


def problems_of(build: Build, params: dict[str, Any]) -> list[Problem]:
    built: Any = build(params)
    problems = list(built) if isinstance(built, list | tuple) and built else [built]
    for problem in problems:
        checks.instance("What build returns", problem, Problem, "a Problem or a list of them")
    return problems


def _default_steps(problem: Problem) -> int:
    """Returns twice the steps of `estimate`, whose bias would exceed the noise, unless exact."""
    task = lower(problem)
    plan = make_plan(problem, Landmarks.of(task, survey(task)), task, methods.sobol())
    return plan.steps * (1 if weak_order(plan.scheme, task) == math.inf else 2)


@dataclasses.dataclass(frozen=True)
class Quoter:
    """Prices what `build` returns, on fixed Sobol points."""

    build: Build
    # The rotation and the grid of each problem, as found at the starting point. A method that
    # decides the payoff must follow the parameters, so it has None here and is fitted anew each
    # time.
    controls: list[Control | None]
    steps: int | None
    paths: int

    @staticmethod
    def of(key: Array, build: Build, problems: list[Problem], steps: Any, paths: int) -> "Quoter":
        def rotated(problem: Problem) -> Control | None:
            if method_for(lower(problem)).decides_payoff:
                return None
            count = _default_steps(problem) if steps is None else steps
            return fit(key, problem, method=methods.sobol(), steps=count)

        return Quoter(build, list(map(rotated, problems)), steps, paths)

    def __call__(self, params: dict[str, Any], key: Array) -> Array:
        """Returns each price, and in a second row its standard error."""

        def price(case: tuple[Problem, Control | None, Array]) -> Array:
            problem, control, key = case
            control = control or fit(key, problem, steps=self.steps)
            found = evaluate(key, problem, control, paths=self.paths)
            return jnp.stack([found.mean, found.stderr]).reshape(2, -1)

        keys = jax.random.split(key, len(self.controls))
        pairs = list(zip(problems_of(self.build, params), self.controls, strict=True))
        leaves = [jax.tree.leaves(pair) for pair in pairs]
        kinds = {
            (jax.tree.structure(p), *map(np.shape, x)) for p, x in zip(pairs, leaves, strict=True)
        }
        # Traced dates would cost a method that decides the payoff a step.
        if (
            len(kinds) > 1
            or None in self.controls
            or not all(is_float(leaf) for row in leaves for leaf in row)
        ):
            return jnp.hstack([price((*pair, key)) for pair, key in zip(pairs, keys, strict=True)])
        # Problems that differ only in their numbers share one piece of code.
        stacked = jax.tree.map(lambda *xs: jnp.array(xs, float), *pairs)
        return jnp.hstack(list(lax.map(price, (*stacked, keys))))
