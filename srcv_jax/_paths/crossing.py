"""What coordinate 0 does between two nodes, from its Brownian bridge.

Distances are measured in local standard deviations, ∫ dy / σ(y), with σ taken as linear between the
state and the barrier. The other coordinates are taken halfway through the step, and moved with the
spot as they correlate. That is exact for a lognormal spot, and of weak order 1 otherwise.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._noise.normal import exponential
from srcv_jax._problem.task import Task

# The reflections in each of two barriers. They suffice for a corridor of this many standard
# deviations, and a narrower one is left with a chance below 1e-8.
_REFLECTIONS, _NARROWEST = 6, 0.5
# The other coordinates follow the spot for this many of the step's standard deviations.
_REACH = 2.0
# A spread is at least this share of a distance, or of another spread.
_LEAST, _TINY = 1e-6, 1e-18


def survival(task: Task, t: Array, dt: Array, before: Array, after: Array) -> Array:
    """The chance that one path touches no barrier, from x = `before` at time `t` to `after`."""
    assert task.barriers is not None
    spread = functools.partial(_spread, task, t, dt, before, after)
    ends = [(x[0], spread(x[0])) for x in (before, after)]
    distances = [
        [_distance(side * (spot - level), own, spread(level)) for spot, own in ends]
        for side, level in zip((1, -1), task.barriers, strict=True)
        if level is not None
    ]
    if len(distances) == 1:
        return -jnp.expm1(-2 * distances[0][0] * distances[0][1])
    return _between(*distances[0], *distances[1])


def extreme(
    task: Task, t: Array, dt: Array, before: Array, after: Array, xi: Array, lognormal: bool
) -> Array:
    """A draw of the step's highest or lowest spot, from a standard normal variable `xi`."""
    side, spread = task.extreme, functools.partial(_spread, task, t, dt, before, after)
    outward = side * (after[0] - before[0]) > 0
    outer, inner = jnp.where(outward, after[0], before[0]), jnp.where(outward, before[0], after[0])
    own = spread(outer)
    apart, twice = _distance(side * (outer - inner), own, spread(inner)), 2 * exponential(xi)
    # It goes further than δ beyond the outer end with the chance exp(−2δ (δ + apart)).
    beyond = side * own * twice / (2 * (jnp.sqrt(apart**2 + twice) + apart))
    if lognormal:
        return outer * jnp.exp(beyond / jnp.where(outer == 0, 1.0, outer))
    return outer + beyond * spread(outer + beyond / 2) / own


def _spread(task: Task, t: Array, dt: Array, before: Array, after: Array, spot: Array) -> Array:
    """The step's standard deviation at `spot`, with the other coordinates where that takes them."""
    x = middle = (before + after) / 2
    if task.d > 1:
        sigma = task.sde.matrix(t + dt / 2, middle)
        variance = jnp.maximum(sigma[0] @ sigma[0], _TINY**2)
        reach = _REACH * jnp.sqrt(variance * dt)
        x += sigma @ sigma[0] / variance * jnp.clip(spot - middle[0], -reach, reach)
    row = task.sde.matrix(t + dt / 2, jnp.concatenate([spot[None], x[1:]]))[0]
    return jnp.sqrt(jnp.maximum(row @ row * dt, _TINY**2))


def _distance(gap: Array, a: Array, b: Array) -> Array:
    """`gap` over the logarithmic mean of two spreads, or 0 beyond the barrier."""
    gap = jnp.where(gap > 0, gap, 0.0)
    floor = _LEAST * (gap + a + b)
    a, b = jnp.maximum(a, floor), jnp.maximum(b, floor)
    r = (a - b) / (a + b)
    # log(a / b) / 2r, which is 1 where they are equal.
    close = jnp.abs(r) < 0.02
    ratio = jnp.where(close, 1 + r**2 / 3 + r**4 / 5, jnp.log(a / b) / jnp.where(close, 1, 2 * r))
    return 2 * gap / (a + b) * ratio


def _between(*distances: Array) -> Array:
    """From those of both ends to the lower barrier, and then to the upper."""
    width = sum(distances) / 2 + _TINY
    stretch = jnp.maximum(_NARROWEST / width, 1)
    low0, low1, high0, high1 = (stretch * each for each in distances)
    shifts = np.arange(_REFLECTIONS, dtype=low0.dtype) * (stretch * width)
    further, move = shifts + stretch * width, (low1 - low0 + high0 - high1) / 2
    touches = [jnp.exp(-2 * (shifts + a) * (shifts + b)) for a, b in ((low0, low1), (high0, high1))]
    both = [jnp.exp(-2 * further * (further + each)) for each in (move, -move)]
    chance = 1 + jnp.sum(both[0] + both[1] - touches[0] - touches[1])
    inside = (low0 > 0) & (low1 > 0) & (high0 > 0) & (high1 > 0)
    return jnp.where(inside, jnp.clip(chance, 0, 1), 0.0)
