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
# To see whether a payoff grows, a coordinate is let out to this size and in to its inverse.
_REACH = 1e300
# Meanwhile the other coordinates range up to this size.
_OTHERS = _REACH ** (1 / 15)
# A fifth root of the one then reaches this, as a cube of the others does. A logarithm, or any sum
# that a contract names, stays far below it.
_GROWN = _REACH ** (1 / 5)


def grows(task: Task, output: int, runaway: np.ndarray) -> bool:
    """Whether the payoff may grow like a power of a coordinate that runs away.

    Args:
        runaway: of shape (2, d), whether each coordinate does so upward and downward.
    """
    if task.is_path_dependent:
        return task.largest_payment == np.inf
    up, down = runaway
    low = np.where(down, -_REACH, np.where(up, 1 / _REACH, -_OTHERS))
    high = np.where(up, _REACH, np.where(down, -1 / _REACH, _OTHERS))
    return not _largest_payment(task, output, low, high) < _GROWN


def largest_payment_near(task: Task, output: int, extent: np.ndarray) -> float:
    """Bounds the payoff on the states in `extent`, and as far again beyond them in x.

    The margin takes in a pole on the edge of the states, as that of 1 / x is for a positive x, and
    a payment that is further out than any tail path went.
    """
    low, high = extent
    margin = (high - low) * (np.arange(task.size) < task.d)
    return _largest_payment(task, output, low - margin, high + margin)


def _largest_payment(task: Task, output: int, low: np.ndarray, high: np.ndarray) -> float:
    """Bounds the payoff's absolute value on all the states from `low` to `high`."""
    if task.largest_payment < np.inf or not task.is_paid_as_written:
        return task.largest_payment
    payoff = task.with_output(np.ravel(task.outputs)[output]).payoff
    return float(enclose(payoff, Enclosure(low, high)).magnitude)


def by_parity(task: Task) -> Task | None:
    """Returns a task of the same value whose payoff is bounded in the spot, if there is one.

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
    payoffs = (task.with_output(output).payoff for output in np.ravel(task.outputs))
    lines = [enclose(payoff, states, span=(level, np.inf)) for payoff in payoffs]
    slope = float(lines[0].slope)
    if not (slope and all(x.slope == slope and -np.inf < x.low == x.high < np.inf for x in lines)):
        return None

    def bounded(t: Array, output: Array, z: Array) -> Array:
        spot = jnp.minimum(z[0], level)
        capped = jnp.concatenate([spot[None], z[1:]])
        return task.final(t, output, capped) - slope * (spot - forward)

    final = capture(bounded, task.maturity, np.ravel(task.outputs)[0], task.x0)
    return dataclasses.replace(task, final=final, forward=None)
