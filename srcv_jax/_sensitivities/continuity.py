"""Finds where an SDE's coefficients, or their slopes, jump in x.

Derivatives follow each path through the SDE, so they miss whatever a jump in a coefficient adds.
A comparison in the code proves nothing, since most only guard a square root. So chords between
simulated states are bisected: across a jump, the change in value does not shrink with the chord.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._noise.source import Phase
from srcv_jax._noise.threefry import Threefry
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.training import Training
from srcv_jax._problem.task import Task
from srcv_jax._tracing import roughness
from srcv_jax._tracing.compiling import compiled


class Discontinuities(NamedTuple):
    in_state: bool
    # The coordinates that feed one along which a coefficient has a kink.
    kinked: np.ndarray


def find_jumps(key: Array, chain: Chain) -> Discontinuities:
    sde = chain.task.sde
    if all(roughness.is_smooth(f.partial(chain.task.maturity)) for f in (sde.drift, sde.diffusion)):
        return Discontinuities(False, np.zeros(chain.task.d, bool))
    in_state, kinked, feeds = jax.device_get(_probe(key, chain))
    for _ in range(len(kinked)):
        kinked = kinked | (kinked @ feeds)
    return Discontinuities(bool(in_state), kinked)


def _coefficients(task: Task, point: Array) -> Array:
    """Drift and diffusion, a row for each coordinate, at `point` = (t, x)."""
    t, x = point[0], point[1:]
    return jnp.column_stack([task.sde.drift(t, x), task.sde.diffusion(t, x)])


@compiled()
def _probe(key: Array, chain: Chain) -> tuple[Array, ...]:
    task, paths = chain.task, 32
    states = Training(chain, Threefry.of(key, Phase.PROBING, paths)).simulate().states[:, : task.d]
    times = jnp.broadcast_to(chain.grid.times[:-1, None, None], (len(states), 1, paths))
    points = jnp.concatenate([times, states], axis=1).swapaxes(1, 2).reshape(-1, 1 + task.d)
    others = jax.random.permutation(key, points)
    moved = others.at[:, 0].set(points[:, 0])

    def value(point: Array) -> Array:
        return _coefficients(task, point)

    def slope(point: Array) -> Array:
        return jax.jacfwd(value)(point)[..., 1:]

    feeds = (jax.vmap(slope)(points) != 0).any(axis=(0, 2))
    return _jumps(value, points, moved).any(), _jumps(slope, points, moved).any(axis=(0, 1)), feeds


def _jumps(function: Callable[[Array], Array], starts: Array, ends: Array) -> Array:
    """Which entries of `function` jump on some chord."""
    values = jax.vmap(function)(starts)
    gain = 1 / (jnp.nanmean(jnp.abs(values), axis=0) + 1e-30)

    def change(a: Array, b: Array) -> Array:
        return jnp.nan_to_num(jnp.abs(function(a) - function(b)) * gain)

    def chord(a: Array, b: Array) -> Array:
        def halve(ends: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            (a, b), middle = ends, (ends[0] + ends[1]) / 2
            left = change(a, middle).max() > change(middle, b).max()
            return (jnp.where(left, a, middle), jnp.where(left, middle, b)), None

        # A square root's change over the last chord is below the threshold; a jump's is not.
        return change(*lax.scan(halve, (a, b), length=40)[0]) > 5e-3

    return jax.vmap(chord)(starts, ends).any(axis=0)
