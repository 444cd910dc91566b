"""Watches whether the steps of a grid are short enough for the paths that take them.

Grids whose steps are all far too long can agree on a wrong value, so `solve` does not judge them by
their means alone. It notes on each path whether a step diverged or overflowed with jumps. It also
measures how fast the SDE changes. Each path is sampled once, path i after step
⌊(i + ½) · steps / paths⌋, so that a block covers all times, and the states on the way.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._paths.chain import Chain, Transition
from srcv_jax._paths.jumping import MAX_JUMPS
from srcv_jax._tracing import modes
from srcv_jax._tracing.lanes import SPLIT_LIMIT, Lanes, over_paths
from srcv_jax.schemes._taylor import slopes

# A step has diverged if it moves a coordinate by more than this many times its size, and by this
# many times the spread that the coefficients at the start would give it by maturity.
_DIVERGED_GROWTH, _DIVERGED_SPREADS = 2.0, 8.0


class StepChecks(NamedTuple):
    """What has been noted so far on each path of a block."""

    diverged: Array
    overflowed: Array  # whether a step had more jumps than it can hold
    measured: Lanes  # the state after the step at which the path is sampled

    @staticmethod
    def start(chain: Chain, paths: int) -> "StepChecks | None":
        """None for a built-in model's own step, which is sound on any grid."""
        never = jnp.zeros(paths, bool)
        return None if chain.scheme.model_only else StepChecks(never, never, chain.start(paths))


class Rates(NamedTuple):
    """How fast the SDE changes on each path, per unit of time, at the step where it is sampled."""

    drift: Any  # the largest slope of the drift
    diffusion: Any  # the largest squared slope of the diffusion
    intensity: Any  # of jumps
    # The step's length times the number of steps: maturity, on an even grid. A rate times this is
    # how many steps a grid of this shape needs for that step to be shorter than 1 / rate.
    horizon: Any
    progress: Any  # the share of the steps that come before it


def after_step(chain: Chain, checks: StepChecks | None, step: Transition) -> StepChecks | None:
    if checks is None:
        return None
    task, t = chain.task, chain.grid.lengths[0] / 2
    spread = jnp.abs(task.x0) + task.sde.scale(t, task.x0) * jnp.sqrt(task.maturity)
    limit = jnp.where(spread > 0, _DIVERGED_SPREADS * spread, jnp.inf)

    def diverges(before: Array, after: Array) -> Array:
        x, moved = before[: task.d], after[: task.d]
        return jnp.any(jnp.abs(moved - x) > jnp.maximum(_DIVERGED_GROWTH * jnp.abs(x), limit))

    is_sampled = _sampled_steps(chain, step.end.paths) == jnp.asarray(step.j, jnp.int32)
    return StepChecks(
        checks.diverged | over_paths(diverges, step.jumped, step.end).array,
        checks.overflowed | (step.jumps >= MAX_JUMPS),
        jax.tree.map(lambda new, old: jnp.where(is_sampled, new, old), step.end, checks.measured),
    )


def rates(chain: Chain, checks: StepChecks | None, last: Lanes) -> Array:
    """The fields of `Rates`, as rows. Without `checks` they are taken at the `last` states."""
    grid, paths = chain.grid, last.paths
    steps = _sampled_steps(chain, paths)
    times = Lanes.of(grid.start(steps) + grid.lengths[steps] / 2)
    states = last if checks is None else checks.measured
    found = over_paths(lambda t, z: _rates(chain, t, z[: chain.task.d]), times, states).array
    horizons = grid.lengths[steps] * jnp.asarray(grid.steps, float)
    return jnp.vstack([found, horizons, _progress(paths).astype(found.dtype)])


def _progress(paths: int) -> np.ndarray:
    return (np.arange(paths, dtype=np.float32) + 0.5) / paths


def _sampled_steps(chain: Chain, paths: int) -> Array:
    return (_progress(paths) * jnp.asarray(chain.grid.steps, jnp.float32)).astype(jnp.int32)


def _rates(chain: Chain, t: Array, x: Array) -> Array:
    """One path's first three `Rates`."""
    jumps = chain.task.jumps
    intensity = jnp.zeros(()) if jumps is None else jumps.intensity(t, x)
    return jnp.append(slope_rates(chain, t, x), intensity)


def slope_rates(chain: Chain, t: Array, x: Array) -> Array:
    """The rates of the drift and of the diffusion.

    Both are 0 for an exact step. They are also 0 where the default step is Euler's or undamped,
    since those blow up on a grid that is too coarse, which is noticed in any case.
    """
    sde = chain.task.sde
    if chain.scheme.order == np.inf or len(x) > SPLIT_LIMIT:
        return jnp.zeros(2)
    if not all(modes.has_second_derivatives(f, t, x) for f in (sde.drift, sde.diffusion)):
        return jnp.zeros(2)
    drift = slopes(lambda y: sde.drift(t, y), x)
    # These products do not depend on the units of the coordinates.
    squares = [jnp.abs(drift[i][k] * drift[k][i]) for i in range(len(x)) for k in range(i + 1)]
    diffusion = [column[i] ** 2 for i, column in enumerate(slopes(lambda y: sde.scale(t, y), x))]
    fastest = [functools.reduce(jnp.maximum, each) for each in (squares, diffusion)]
    # A model's own step follows its diffusion on any grid.
    return jnp.stack([jnp.sqrt(fastest[0]), fastest[1] * float(not chain.scheme.model_only)])
