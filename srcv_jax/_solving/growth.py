"""How a payoff grows far from the start, and the parity that takes linear growth out of it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._problem.task import Task
from srcv_jax._tracing.capture import capture
from srcv_jax._tracing.compiling import compiled

# The multiples of the start at which the payoff is looked at.
_FAR = np.geomspace(1e4, 1e12, 256)


def grows(task: Task, runaway: np.ndarray) -> bool:
    """Whether the payoff grows like a power of a coordinate that runs away, or may.

    `runaway` is that of `Tails`.
    """
    if task.is_path_dependent:
        return True
    sizes = np.where(task.x0 == 0, 1, np.abs(task.x0))
    rays = np.stack([np.diag(sizes), -np.diag(sizes)])[runaway]
    values = (np.abs(_at(task, task.x0 + np.outer(_FAR, ray))) for ray in rays)
    # Eight decades multiply a fourth root by 100, and a logarithm by about 3.
    return any(np.any(np.isinf(y[:, -1]) | (y[:, -1] > 100 * y[:, 0])) for y in values)


def by_parity(task: Task) -> Task | None:
    """A task of the same value whose payoff is bounded in the spot, if there is one.

    Where the model knows the forward F and the payoff ends up as a line of slope b in the spot S,
    it pays f − b (S − F) instead. That turns a call into a put.
    """
    forward = task.forward
    if forward is None or task.is_path_dependent or not forward > 0:
        return None
    spots = _FAR * max(forward, task.x0[0])
    others = task.x0[1:], 1 + 1e12 * np.abs(task.x0[1:])
    values = np.concatenate([_at(task, np.c_[spots, np.tile(x, (len(spots), 1))]) for x in others])
    slope, strikes = values[0, -1] / spots[-1], len(values) // 2
    lines = np.tile(values[:strikes, :1], (2, 1)) + slope * (spots - spots[0])
    if not (slope and np.allclose(values, lines, 32 * np.finfo(task.x0.dtype).eps + 1e-11, 0)):
        return None

    def bounded(strike: Array, z: Array) -> Array:
        spot = jnp.minimum(z[0], float(spots[0]))
        return task.final(strike, z.at[0].set(spot)) - float(slope) * (spot - forward)

    return dataclasses.replace(task, final=capture(bounded, task.maturity, task.x0), forward=None)


def _at(task: Task, states: Any) -> np.ndarray:
    """The payoff, of shape (strikes, states)."""
    inputs = np.reshape(task.strike, -1), states.astype(task.x0.dtype)
    return np.asarray(_mapped(task.final, *inputs), np.float64)


@compiled()
def _mapped(final: Callable[[Array, Array], Array], strikes: Any, states: Any) -> Array:
    return jax.vmap(jax.vmap(final, (None, 0)), (0, None))(strikes, states)
