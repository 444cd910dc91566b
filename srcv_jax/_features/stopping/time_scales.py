"""Finds how short the steps must be for a region, and for how long the paths stay inside it.

Steps that are far longer than a path needs to reach the boundary, or to cross the region, can all
agree on a wrong value. So the grids meet two demands:

- Steps are a share of the time so far, from when a path could first arrive. An exit at any time is
  then resolved to a share of that time, however long the maturity.
- They are a share of the region's *time scale*. That is the time in which the drift and the noise
  at x0 take a path from the boundary to where the distance has another gradient: around a corner,
  along a curve, or to the far side. A plane has none. This demand fades once hardly a path is left.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax import schemes
from srcv_jax._features.stopping.passage import BoundaryNormal, Side, nearest_side
from srcv_jax._noise.source import Phase
from srcv_jax._noise.threefry import Threefry
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.walk import STEPS_RUN, Driver, walk
from srcv_jax._problem.feature import StepDensity
from srcv_jax._problem.functions import floats
from srcv_jax._problem.grid import Landmarks
from srcv_jax._problem.task import Task
from srcv_jax._tracing import dependence
from srcv_jax._tracing.compiling import compiled
from srcv_jax._tracing.jaxprs import is_known, known, outside_traces
from srcv_jax._tracing.program import Function
from srcv_jax.schemes._dynamics import Dynamics

# The time scale is one of these shares of the maturity.
_SHARES = 2.0 ** -np.arange(0, 30, 0.5)
# It is measured at this many points, which are scattered about x0 and moved to the boundary,
_POINTS = 32
# by this many of Newton's steps.
_NEWTON_STEPS = 16
# A point has reached the boundary if it is within this share of its first distance.
_ON_THE_BOUNDARY = 1e-3
# The gradient has changed once the noise of the distance has, by this share on average.
_CHANGE = 0.5
# The coarsest grid has this many steps in a time scale. The finest must have `STEPS_PER_DETAIL`
# times as many.
_STEPS_PER_SCALE = 2
# Traced numbers cannot be measured, so a path is then taken to arrive at this share of maturity.
_TRACED_ARRIVAL = 1e-3
# A density of steps is given in this many cells.
_CELLS = 64
# A pilot of this many paths finds when they stop,
_PILOT_PATHS = 512
# on this many of the coarsest steps. It is not run if the maturity is within a third of those.
_PILOT_STEPS = 512


def step_densities(task: Task, distance: Function) -> list[StepDensity]:
    """Returns the steps that the region needs."""
    if (end := known(task.maturity)) is None or not (maturity := float(end)) > 0:
        return []
    if not is_known(task):
        return [_in_proportion(_TRACED_ARRIVAL * maturity, maturity)]
    task, distance = jax.tree.map(known, (task, distance))
    with outside_traces():
        arrival, changes = jax.device_get(_measured(distance, task.sde, task.maturity))
        found = [_in_proportion(max(arrival, maturity * _SHARES[-1]), maturity)]
        if np.any(changes > _CHANGE):
            found.append(_until_they_stop(task, maturity * _SHARES[changes > _CHANGE].min()))
    return found


def _in_proportion(arrival: float, maturity: float) -> StepDensity:
    """Returns steps whose length at the time t is a share of t + `arrival`."""
    edges = np.geomspace(arrival, arrival + maturity, _CELLS + 1)
    times = np.append(edges[:-1] - arrival, maturity)
    return times, _STEPS_PER_SCALE / np.sqrt(edges[1:] * edges[:-1])


def _until_they_stop(task: Task, scale: float) -> StepDensity:
    """Returns steps that are a share of the time `scale`, while there are paths to take them."""
    maturity, density = float(task.maturity), _STEPS_PER_SCALE / scale
    is_long = density * maturity > _PILOT_STEPS / 3
    last = _last_exit(task, min(_PILOT_STEPS / density, maturity)) if is_long else maturity
    if last >= maturity:
        return np.array([0.0, maturity]), np.array([density])
    # Beyond the pilot's last exit the density falls as 1 / t², which adds as many steps again.
    later = np.geomspace(last, maturity, _CELLS)
    return np.append(0.0, later), density * np.append(1.0, last**2 / (later[1:] * later[:-1]))


@compiled()
def _measured(sides: Function, sde: Dynamics, maturity: Array) -> tuple[Array, Array]:
    """Returns when a path could first arrive, at most maturity, and the result of `_changes`."""
    t, x0 = maturity / np.pi, sde.x0  # No break in time is likely to lie on that t.
    distances, gradients = sides(x0), jax.jacfwd(sides)(x0)
    by_noise = distances**2 / jnp.sum((gradients @ sde.matrix(t, x0)) ** 2, axis=1)
    by_drift = distances / jnp.abs(gradients @ sde.drift(t, x0))
    arrivals = jnp.where(distances > 0, jnp.fmin(by_noise, by_drift), jnp.inf)
    arrival = jnp.fmin(jnp.nanmin(arrivals), maturity)
    if len(distances) == 1 and dependence.is_affine(sides):
        return arrival, jnp.zeros(len(_SHARES))
    return arrival, _changes(sides, sde, t, maturity)


def _changes(sides: Function, sde: Dynamics, t: Array, maturity: Array) -> Array:
    """Returns the mean change in the distance's noise near the boundary, over each of `_SHARES`."""
    sigma, drift = sde.matrix(t, sde.x0), sde.drift(t, sde.x0)
    rng, roots = np.random.default_rng(0), jnp.sqrt(maturity * _SHARES.astype(maturity.dtype))
    first, second = rng.normal(size=(2, _POINTS, sde.m + 1)).astype(sigma.dtype)

    def moves(root: Array) -> Array:
        """Returns those of x in a time root²: one for each Brownian motion, and the drift's."""
        return jnp.column_stack([sigma * root, drift * root**2])

    def side_at(x: Array) -> Side:
        return nearest_side(sides, sde, t, roots[0], x, x)

    def on_the_boundary(start: Array) -> tuple[Array, Array]:
        distance = side_at(start)

        def newton(_: Array, x: Array) -> Array:
            normal = BoundaryNormal.at(distance, sde, t, x)
            return x - normal.distance * normal.direction

        x = lax.fori_loop(0, _NEWTON_STEPS, newton, start)
        return x, jnp.abs(distance(x)) <= _ON_THE_BOUNDARY * jnp.abs(distance(start))

    def change(x: Array, xi: Array, root: Array) -> Array:
        move = moves(root) @ xi
        here, there = (jax.grad(side_at(each))(each) @ moves(root) for each in (x, x + move))
        return jnp.minimum(jnp.linalg.norm(there - here) / jnp.linalg.norm(here), 2.0)

    # The scatter of the points has every size, from that at maturity down.
    sizes = roots[np.linspace(0, len(_SHARES) - 1, _POINTS).astype(int)]
    starts = jax.vmap(lambda root, xi: sde.x0 + moves(root) @ xi)(sizes, first)
    points, have_arrived = jax.vmap(on_the_boundary)(starts)
    found = jax.vmap(lambda root: jax.vmap(change, (0, 0, None))(points, second, root))(roots)
    return jnp.nanmean(jnp.where(have_arrived[None], found, jnp.nan), axis=1)


def _last_exit(task: Task, horizon: float) -> float:
    """Returns when the last path of a pilot stops, or infinity if any runs until the `horizon`."""
    short = dataclasses.replace(task, maturity=floats(horizon))
    marks = Landmarks.of(short)
    grid = marks.grid(max(_PILOT_STEPS, marks.most_spans))
    steps = int(_most_steps(Chain(short, grid, schemes.gaussian(schemes.weak_euler()))))
    return float(grid.times[steps]) if steps < grid.steps else np.inf


@compiled()
def _most_steps(chain: Chain) -> Array:
    source = Threefry.of(jax.random.key(0), Phase.CHECKING, _PILOT_PATHS)
    return walk(Driver(chain, source, chain.sampler(source))).notes[STEPS_RUN].max()
