"""`simulate`, which returns the paths themselves. `step_doubling` chooses its default grid."""

import dataclasses
import math
import os
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from srcv_jax import methods
from srcv_jax._engine.debugging import print_some_paths
from srcv_jax._engine.plan import check_steps, make_chain, make_plan, weak_order
from srcv_jax._engine.step_doubling import default_grid
from srcv_jax._noise.source import Phase, Source
from srcv_jax._noise.threefry import Threefry
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.walk import record
from srcv_jax._problem.definition import SDE, Payoff, Problem
from srcv_jax._problem.grid import Landmarks
from srcv_jax._problem.lowering import lower
from srcv_jax._problem.timeline import survey
from srcv_jax._reporting import checks
from srcv_jax._reporting.checks import Numbers
from srcv_jax._running import devices
from srcv_jax._running.blocks import Integrand, run_traced
from srcv_jax._running.tally import Measurements
from srcv_jax._tracing.compiling import compiled
from srcv_jax._tracing.jaxprs import is_traced
from srcv_jax._tracing.meshes import under_any_mesh
from srcv_jax._tracing.tree import node
from srcv_jax.schemes import Scheme
from srcv_jax.schemes._scheme import Step

# The blocks and their concatenation are in memory together.
_COPIES = 2


@under_any_mesh
def simulate(
    key: Array,
    sde: SDE,
    x0: Numbers,
    times: Numbers,
    *,
    paths: float = 1000,
    scheme: Scheme | Step | None = None,
    steps: int | None = None,
) -> Array:
    """Independent paths, of shape (paths, times, d). Works under `jit`, `vmap` and `grad`.

    Args:
        key: a random key.
        sde: a model, or your own `SDE`.
        x0: the state at time 0.
        times: increasing times, evenly spaced or not. They may include 0.
        paths: how many independent paths.
        scheme: by default that of `solve`: the model's own step or one of order 2, on normal noise.
        steps: up to the last time. By default there is one a time if they are exact. Otherwise
            each interval gets enough that pilot paths show no change in a mean or a standard
            deviation when they are halved, and a warning says if that cannot be done.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> model = sj.models.gbm(0.05, 0.2)
        >>> sj.simulate(jax.random.key(0), model, 100.0, [0, 0.5, 1], paths=4).shape
        (4, 3, 1)
    """
    key, paths = checks.random_key(key), checks.count("paths", paths)
    times = checks.numbers("times", times, 1).reshape(-1)
    checks.require((times >= 0) & (times < math.inf), "times must be finite and not negative.")
    checks.require(times[1:] >= times[:-1], "times must be in increasing order.")
    problem = Problem(sde, Payoff(_nothing, dates=times), x0, times[-1])
    task = lower(problem)
    _check_memory(paths * len(times) * task.d * task.x0.dtype.itemsize)
    if steps is not None:
        check_steps(task, checks.count("steps", steps), "the times")
    print_some_paths(key, problem, task)
    marks = Landmarks.of(task, survey(task))
    plan = make_plan(problem, marks, task, methods.sobol(), scheme, steps)
    marks = marks.within(plan.steps)
    chain = make_chain(task, marks.grid(plan.steps), plan)
    if steps is None and weak_order(plan.scheme, task) < math.inf:
        chain = dataclasses.replace(chain, grid=default_grid(chain, marks, paths))
    block = min(devices.block_size(chain.grid.capacity * task.d, None), paths)
    states = _states(key, chain, paths, block)
    for feature in task.features if is_traced(chain) else ():
        states = feature.guarded(task, states, weighted=False)
    return states


def _nothing(*_: Any) -> float:
    return 0.0


def _check_memory(needed: int) -> None:
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit is None and hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if limit is not None and _COPIES * needed > limit:
        raise ValueError(
            f"paths × times × d would take {needed / 1e9:,.1f} GB, twice over while it is made, "
            f"and there are {limit / 1e9:,.1f} GB. Ask for fewer paths, in calls with new keys."
        )


@node
class _Recording(Integrand):
    """Tallies nothing, and keeps the states on the dates, of shape (paths, dates, d)."""

    chain: Chain

    def measure(self, source: Source) -> Measurements:
        states = record(self.chain, source)[self.chain.nodes_of_dates()]
        return Measurements(kept=jnp.moveaxis(states, -1, 0))


@compiled("paths", "block")
def _states(key: Array, chain: Chain, paths: int, block: int) -> Array:
    blocks = run_traced(_Recording(chain), Threefry.of(key, Phase.TESTING, block), paths, None)[1]
    states = blocks.reshape(-1, *blocks.shape[2:])[:paths]
    return states * jnp.where(chain.task.valid & chain.grid.valid, 1.0, jnp.nan)
