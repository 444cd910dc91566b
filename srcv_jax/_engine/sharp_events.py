"""Finds switches that all paths cross together, which grids can mistime without showing it.

The bias of a grid is assumed to fall smoothly with its step, at order ½ or faster. That fails for a
coefficient that switches when a coordinate without noise, such as an age, passes a level. All paths
then switch at the next node, so the bias is a sawtooth in the number of steps.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax import schemes
from srcv_jax._noise.source import Phase
from srcv_jax._noise.threefry import Threefry
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.walk import record
from srcv_jax._problem.functions import value_at
from srcv_jax._problem.grid import Landmarks
from srcv_jax._problem.task import Task
from srcv_jax._tracing import roughness
from srcv_jax._tracing.compiling import compiled
from srcv_jax._tracing.jaxprs import outside_traces
from srcv_jax._tracing.program import Function

# The switches are timed on this many Euler paths,
_PATHS = 32
# of this many steps.
_STEPS = 4096
# They are timed only if some coordinate starts with noise below this share of its drift.
_QUIET = 0.05


def steps_for_switches(task: Task) -> float:
    """Returns enough steps that the first passages of any switch spread over two, or infinity."""
    functions = task.stepwise_functions
    sizes = [task.size if function is task.update else task.d for function in functions]
    found = zip(map(roughness.state_switches, functions), sizes, strict=True)
    switches = {(i, size): f for i, (f, size) in enumerate(found) if f.program.outputs}
    if not switches or not (task.updates_every_step or _starts_quietly(task)):
        return 0.0
    # An event may reset a coordinate, but the paths that have none still switch together.
    task = dataclasses.replace(
        task, features=tuple(x for x in task.features if x not in task.events)
    )
    marks, euler = Landmarks.of(task), schemes.gaussian(schemes.weak_euler())
    steps = max(_STEPS, marks.spans())
    with outside_traces():
        firsts = np.asarray(_first_switches(Chain(task, marks.grid(steps), euler), switches))
    # One that changes in the very first step starts on its level, or is no switch at all.
    spreads = np.ptp(firsts[((firsts > 0) & (firsts < steps)).all(axis=1)], axis=1)
    return math.inf if np.any(spreads <= 1) else 2 * steps / spreads.min(initial=2 * steps)


def _starts_quietly(task: Task) -> bool:
    drift, diffusion = (value_at(f, 0.0, task.x0) for f in (task.sde.drift, task.sde.diffusion))
    noise = np.abs(diffusion).reshape(task.d, -1).sum(axis=1)
    return not np.all(noise > _QUIET * np.abs(drift) * np.sqrt(task.maturity))


@compiled()
def _first_switches(chain: Chain, switches: dict[tuple[int, int], Function]) -> Array:
    """Returns, for each switch and path, the first step over which it flips, or else the steps.

    Args:
        switches: each under its number and the size of the state that it reads.
    """
    grid, states = chain.grid, record(chain, Threefry.of(jax.random.key(0), Phase.CHECKING, _PATHS))

    def outcomes(t: Array, z: Array) -> Array:
        found = []
        for (_, size), function in switches.items():
            # The argument between t and the state is an update's weight or an event's normal mark.
            leading = (t, grid.lengths[0])[: len(function.program.inputs) - 1]
            found += function(*leading, z[:size])
        return jnp.concatenate([jnp.real(x).astype(float).ravel() for x in found])

    def step(firsts: Array, j: Array) -> tuple[Array, None]:
        # Both ends are read at one time, since a switch in t is the grid's own business.
        before, after = (
            jax.vmap(outcomes, (None, 1), 1)(grid.times[j], states[j + k]) for k in (0, 1)
        )
        changed = (before != after) & jnp.isfinite(states[j + 1]).all(axis=0, keepdims=True)
        return jnp.where(changed, jnp.minimum(firsts, j), firsts), None

    count = jax.eval_shape(outcomes, grid.times[0], states[0, :, 0]).size
    return lax.scan(step, jnp.full((count, _PATHS), grid.capacity), jnp.arange(grid.capacity))[0]
