"""Checks whether the steps of a grid are short enough for the paths that take them.

Grids whose steps are all far too long can agree on a wrong value, so `solve` does not judge them by
their means alone. `StepChecks` notes on each path whether a step diverged, and measures how fast
the SDE changes. Each path is measured once, path i after step ⌊(i + ½) · steps / paths⌋, so that a
block covers all times, and the states on the way. On a grid of 8 steps or fewer, some paths are
measured at x0 instead.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._paths.chain import Chain
from srcv_jax._paths.walk import STEPS_RUN, Ending, Fault, Observer, Step
from srcv_jax._tracing import dependence, modes
from srcv_jax._tracing.lanes import SPLIT_LIMIT, Lanes, over_paths
from srcv_jax.schemes._taylor import own_slopes, slopes

# A step has diverged if it moves a coordinate by more than this many times its size,
_DIVERGED_GROWTH = 2.0
# and also by this many times the spread that the coefficients at x0 would give it by maturity.
_DIVERGED_SPREADS = 8.0
# The paths that are measured at one step are consecutive, so a step rewrites only a slice of the
# block. The block is this many such slices.
_WINDOWS = 8
# The Jacobian of a large state's drift is taken at this many evenly spread times.
_JACOBIAN_TIMES = 8

_DIVERGED = Fault("They grew without bound: the SDE explodes, or is too stiff for this scheme.")


class Rates(NamedTuple):
    """How fast the SDE changes on each path, per unit of time, at the step where it is measured."""

    drift: Any  # The largest slope of the drift.
    diffusion: Any  # The largest squared slope of the diffusion.
    events: Any  # The rate of any `Events`.
    # The step's length times the number of steps: maturity, on an even grid. A rate times this is
    # how many steps a grid of this shape needs for that step to be shorter than 1 / rate.
    horizon: Any
    progress: Any  # The share of the steps that come before it.


class StepChecks(Observer):
    """Notes the fields of `Rates` as the rows of "rates", and any divergence as a fault.

    Its state is how many moves have diverged on each path, and where it is measured. A
    model's own step is sound on any grid, so under that it keeps nothing, and measures at the end.
    """

    allows_early_end = True

    def __init__(self, chain: Chain) -> None:
        self._chain = chain

    def init(self, z: Lanes) -> tuple[Array, Lanes] | None:
        return None if self._chain.scheme.model_only else (jnp.zeros(z.paths), z)

    def step(self, own: tuple[Array, Lanes] | None, step: Step) -> tuple[Any, Step]:
        if own is None:
            return own, step
        task, t = self._chain.task, self._chain.grid.lengths[0] / 2
        spread = jnp.abs(task.x0) + task.sde.scale(t, task.x0) * jnp.sqrt(task.maturity)
        limit = jnp.where(spread > 0, _DIVERGED_SPREADS * spread, jnp.inf)

        def divergences(before: Array, after: Array) -> Array:
            x, moved = before[: task.d], after[: task.d]
            beyond = jnp.abs(moved - x) - jnp.maximum(_DIVERGED_GROWTH * jnp.abs(x), limit)
            # A count in floats vectorises, as `any` of flags does not.
            return jnp.where(beyond > 0, 1.0, 0.0).sum()

        total = own[0] + over_paths(divergences, step.before, step.diffused).array
        return (total, self._measured(own[1], step)), step

    def _measured(self, states: Lanes, step: Step) -> Lanes:
        """Returns the `states` to be measured, with those of the paths whose step this is."""
        j, paths = jnp.asarray(step.j, jnp.int32), states.paths
        share = j.astype(jnp.float32) / jnp.asarray(self._chain.grid.steps, jnp.float32)
        # The slice starts one path early, in case of rounding.
        first = jnp.maximum((share * paths).astype(jnp.int32) - 1, 0)

        def window(x: Array) -> Array:
            return lax.dynamic_slice_in_dim(x, first, max(paths // _WINDOWS, 1), -1)

        def updated(new: Array, old: Array) -> Array:
            is_due = jnp.broadcast_to(window(self._measured_steps(paths)) == j, window(old).shape)
            rows = jnp.where(is_due, window(new), window(old))
            return lax.dynamic_update_slice_in_dim(old, rows, first, -1)

        return jax.tree.map(updated, step.end, states)

    def finish(self, own: tuple[Array, Lanes] | None, ending: Ending) -> Ending:
        grid, states = self._chain.grid, ending.state if own is None else own[1]
        steps = self._measured_steps(states.paths)
        times = Lanes.of(grid.start(steps) + grid.lengths[steps] / 2)
        found = over_paths(self._rates, times, states).array
        if STEPS_RUN in ending.notes:  # A path that has stopped no longer feels the SDE.
            found = jnp.where((steps.astype(float) < ending.notes[STEPS_RUN])[None], found, 0.0)
        horizons = grid.lengths[steps] * jnp.asarray(grid.steps, float)
        rates = jnp.vstack([found, horizons, _progress(states.paths).astype(found.dtype)])
        faults = {} if own is None else {_DIVERGED: own[0] > 0}
        return ending._replace(faults=ending.faults | faults).noting(rates=rates)

    def _measured_steps(self, paths: int) -> Array:
        steps = jnp.asarray(self._chain.grid.steps, jnp.float32)
        return (_progress(paths) * steps).astype(jnp.int32)

    def _rates(self, t: Array, z: Array) -> Array:
        """Returns one path's first three `Rates`."""
        x = z[: self._chain.task.d]
        rate = sum((events.rate(t, x) for events in self._chain.task.events), jnp.zeros(()))
        return jnp.append(slope_rates(self._chain, t, x), rate)


def _progress(paths: int) -> np.ndarray:
    return (np.arange(paths, dtype=np.float32) + 0.5) / paths


def slope_rates(chain: Chain, t: Array, x: Array) -> Array:
    """Returns the rates of the drift and of the diffusion.

    Both are 0 for an exact step, unless a Brownian bridge stands for the path between its nodes. Of
    a large state it gives only the drift's `own_slopes`. The default step damps no others, so those
    make the paths blow up, which is noticed too.
    """
    sde = chain.task.sde
    if chain.scheme.order == np.inf and not chain.task.monitors_between_nodes:
        return jnp.zeros(2)
    if not all(modes.has_second_derivatives(f, t, x) for f in (sde.drift, sde.diffusion)):
        return jnp.zeros(2)
    if len(x) > SPLIT_LIMIT:
        # A whole Jacobian is taken at a few times that all paths share, or each would need its own.
        shared = _progress(_JACOBIAN_TIMES).astype(x.dtype) * chain.task.maturity
        times = t[None] if dependence.is_elementwise(sde.drift, len(x)) else shared
        rates = jnp.abs(jax.vmap(own_slopes, (None, 0, None))(sde, times, x))
        return jnp.stack([rates.max(), jnp.zeros(())])
    drift = slopes(lambda y: sde.drift(t, y), x)
    # These products do not depend on the units of the coordinates.
    squares = [jnp.abs(drift[i][k] * drift[k][i]) for i in range(len(x)) for k in range(i + 1)]
    of_drift = jnp.sqrt(functools.reduce(jnp.maximum, squares))
    if chain.scheme.model_only:  # A model's own step follows its diffusion on any grid.
        return jnp.stack([of_drift, jnp.zeros(())])
    diffusion = [column[i] ** 2 for i, column in enumerate(slopes(lambda y: sde.scale(t, y), x))]
    return jnp.stack([of_drift, functools.reduce(jnp.maximum, diffusion)])
