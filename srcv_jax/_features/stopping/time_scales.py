"""Finds how short the steps must be for a region, and for how long the paths stay inside it.

Steps that are far longer than a path needs to cross the region can all agree on a wrong value. So
the region's *time scale* is the time in which the noise at x0 takes a path from the boundary to
where the distance has another gradient: around a corner, along a curve, or to the far side.

A maturity is often chosen to be far beyond any exit. Once hardly a path is left, the steps
therefore grow longer, so that their number hardly depends on it.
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
# The gradient has changed once it has turned by about this many radians on average, or its
# logarithm has grown by twice as much. A step allows for some growth; see `Passage.of`.
_CHANGE = 0.5
# The coarsest grid has this many steps in a time scale. The finest must have `STEPS_PER_DETAIL`
# times as many.
_STEPS_PER_SCALE = 2
# A pilot of this many paths finds when they stop,
_PILOT_PATHS = 512
# on this many of the coarsest steps. It is not run if the maturity is within a third of those.
_PILOT_STEPS = 512


def step_densities(task: Task, distance: Function) -> list[StepDensity]:
    """Returns the steps that the region needs, in a list, if it needs any."""
    is_a_plane = dependence.is_affine(distance) and jax.eval_shape(distance, task.x0).size == 1
    if is_a_plane or not is_known(task):
        return []
    task, distance = jax.tree.map(known, (task, distance))
    if not (maturity := float(task.maturity)) > 0:
        return []
    with outside_traces():
        changes = np.asarray(_changes(distance, task.sde, task.maturity))
        if not np.any(changes > _CHANGE):
            return []
        density = _STEPS_PER_SCALE / (maturity * _SHARES[changes > _CHANGE].min())
        is_long = density * maturity > _PILOT_STEPS / 3
        last = _last_exit(task, min(_PILOT_STEPS / density, maturity)) if is_long else maturity
    if last >= maturity:
        return [(np.array([0.0, maturity]), np.array([density]))]
    # Beyond the pilot's last exit the density falls as 1 / t², which adds as many steps again.
    later = np.geomspace(last, maturity, 64)
    return [(np.append(0.0, later), density * np.append(1.0, last**2 / (later[1:] * later[:-1])))]


@compiled()
def _changes(sides: Function, sde: Dynamics, maturity: Array) -> Array:
    """Returns the mean change in the distance's noise near the boundary, over each of `_SHARES`."""
    t = maturity / np.pi  # No break in time is likely to lie on it.
    sigma = sde.matrix(t, sde.x0)
    rng, roots = np.random.default_rng(0), jnp.sqrt(maturity * _SHARES.astype(maturity.dtype))
    first, second = rng.normal(size=(2, _POINTS, sde.m)).astype(sigma.dtype) @ sigma.T

    def side_at(x: Array) -> Side:
        return nearest_side(sides, sde, t, roots[0], x, x)

    def on_the_boundary(start: Array) -> tuple[Array, Array]:
        distance = side_at(start)

        def newton(_: Array, x: Array) -> Array:
            normal = BoundaryNormal.at(distance, sde, t, x)
            return x - normal.distance * normal.direction

        x = lax.fori_loop(0, _NEWTON_STEPS, newton, start)
        return x, jnp.abs(distance(x)) <= _ON_THE_BOUNDARY * jnp.abs(distance(start))

    def change(x: Array, move: Array) -> Array:
        here, there = (jax.grad(side_at(each))(each) @ sigma for each in (x, x + move))
        before, after = jnp.linalg.norm(here), jnp.linalg.norm(there)
        turn = jnp.linalg.norm(there / after - here / before)
        return jnp.fmax(turn, jnp.minimum(jnp.abs(jnp.log(after / before)) / 2, 1.0))

    # The scatter of the points has every size, from that at maturity down.
    scatter = roots[np.linspace(0, len(_SHARES) - 1, _POINTS).astype(int), None] * first
    points, have_arrived = jax.vmap(on_the_boundary)(sde.x0[None] + scatter)
    found = jax.vmap(lambda root: jax.vmap(change)(points, root * second))(roots)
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
