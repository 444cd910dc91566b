"""How a payoff grows far from the start, and the parity that takes linear growth out of it.

`solve` cannot sample those states, so what it believes of them is proved from the payoff's code, by
interval arithmetic. Where there is no proof it assumes the worst.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._problem.task import Task
from srcv_jax._tracing.capture import capture
from srcv_jax._tracing.enclosures import Enclosure, enclose

# Parity needs the payoff to be linear beyond this multiple of the forward. At a larger one the
# difference of the payoff and its line would be lost to rounding in float32.
_LINEAR_FROM = 1e4
# To see whether a payoff grows, a coordinate is let out to each of these sizes in turn, and in to
# their inverses. Both dwarf the range of the other coordinates, and any number in a contract.
_REACHES, _OTHERS = (1e100, 1e150), 1e30
# Between the two reaches a logarithm grows by 1.5, and a power of 1/50 by this.
_POWER_GROWTH = 10


def grows(task: Task, strike: int, runaway: np.ndarray) -> bool:
    """Whether the payoff may grow like a power of a coordinate that runs away.

    Args:
        runaway: of shape (2, d), whether each coordinate does so upward and downward.
    """
    if task.is_path_dependent:
        return True
    (up, down), sizes = runaway, []
    for reach in _REACHES:
        low = np.where(down, -reach, np.where(up, 1 / reach, -_OTHERS))
        high = np.where(up, reach, np.where(down, -1 / reach, _OTHERS))
        sizes.append(largest_payment(task, strike, low, high))
    return not sizes[1] <= _POWER_GROWTH * sizes[0] < np.inf


def largest_payment(task: Task, strike: int, low: np.ndarray, high: np.ndarray) -> float:
    """A bound on the payoff's absolute value, on all the states from `low` to `high`."""
    return float(enclose(task.final, np.ravel(task.strike)[strike], Enclosure(low, high)).magnitude)


def by_parity(task: Task) -> Task | None:
    """A task of the same value whose payoff is bounded in the spot, if there is one.

    Suppose that the model knows the forward F, and that for every spot S beyond some level the
    payoff f is b S + c, whatever the other coordinates are. Then f − b (S − F) has the same mean,
    and is constant beyond that level. That turns a call into a put.
    """
    forward = task.forward
    if forward is None or task.is_path_dependent or not 0 < forward < np.inf:
        return None
    level = _LINEAR_FROM * float(max(forward, task.x0[0]))
    is_spot = np.arange(task.d) == 0
    states = Enclosure(np.where(is_spot, 0, -np.inf), np.where(is_spot, 0, np.inf), is_spot)
    lines = [enclose(task.final, k, states, span=(level, np.inf)) for k in np.ravel(task.strike)]
    slope = float(lines[0].slope)
    if not (slope and all(x.slope == slope and -np.inf < x.low == x.high < np.inf for x in lines)):
        return None

    def bounded(strike: Array, z: Array) -> Array:
        spot = jnp.minimum(z[0], level)
        return task.final(strike, jnp.concatenate([spot[None], z[1:]])) - slope * (spot - forward)

    return dataclasses.replace(task, final=capture(bounded, task.maturity, task.x0), forward=None)
