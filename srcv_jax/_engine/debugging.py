"""Lets `jax.debug.print` in a user's functions print for a few paths.

A print for every path would never finish, so the programs that price are compiled without them.
The entry points instead call the functions as they were written, once, along a few plain paths.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from srcv_jax._engine.plan import make_chain, make_plan
from srcv_jax._noise.source import Branch, Phase
from srcv_jax._noise.threefry import Threefry
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.walk import record
from srcv_jax._problem.definition import Problem
from srcv_jax._problem.grid import Landmarks
from srcv_jax._problem.lowering import lower_as_written
from srcv_jax._problem.task import Task
from srcv_jax._problem.timeline import survey
from srcv_jax._tracing.compiling import compiled
from srcv_jax._tracing.printing import was_silenced

_PATHS = 3


def print_some_paths(key: Array, problem: Problem, task: Task) -> None:
    """Does nothing unless `task`, which is the lowered `problem`, has had prints taken out."""
    if not was_silenced(task):
        return
    marks = Landmarks.of(task, survey(task))
    plan = make_plan(problem, marks, task)
    chain = make_chain(task, marks.within(plan.steps).grid(plan.steps), plan)
    _replay(key, *lax.stop_gradient((chain, lower_as_written(problem))), plan.method.decides_payoff)
    jax.effects_barrier()


@compiled("on_dates")
def _replay(key: Array, chain: Chain, task: Task, on_dates: bool) -> None:
    """Calls each of the task's functions where a path of the silent `chain` would.

    Args:
        on_dates: whether the payoff is read on every date, and not only at maturity.
    """
    grid, d, source = chain.grid, task.d, Threefry.of(key, Phase.CHECKING, _PATHS)
    # A function that takes a random mark between t and x gets one of these.
    marks = source.branch(Branch.WEIGHTS).normals(jnp.arange(grid.capacity + 1)[:, None])

    def call_if(condition: Any, function: Any, *args: Any) -> None:
        lax.cond(condition, lambda: (function(*args), None)[1], lambda: None)

    def at_node(before: Array, node: tuple[Array, ...]) -> tuple[Array, None]:
        j, z, mark = node
        t, weight, is_last = grid.times[j], grid.weights[j], j == grid.capacity
        if task.update is not None:
            call_if(weight > 0, task.update, t, weight, jnp.concatenate([z[:d], before[d:]]))
        is_read = grid.is_date[j] if on_dates and grid.is_date is not None else is_last
        call_if(is_read, task.payoff_at(t), z)
        for function in task.coefficients:
            args = (t, mark)[: len(function.program.inputs) - 1]
            call_if(~is_last, function, *args, z[:d])
        return z, None

    def one_path(path: tuple[Array, Array]) -> None:
        lax.scan(at_node, task.init(task.x0), (jnp.arange(grid.capacity + 1), *path))

    lax.map(one_path, (jnp.moveaxis(record(chain, source), -1, 0), marks.T.astype(float)))
