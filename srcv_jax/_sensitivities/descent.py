"""The two optimisers of `calibrate`. Both work on free parameters whose size is about 1."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax import Array

from srcv_jax._running import workers
from srcv_jax._tracing.compiling import compiled
from srcv_jax._tracing.program import Function

# Half the width of a difference. It is wide enough to span the steps of a sampled digital.
_BUMP = 0.02
# The damping starts at this share of the largest curvature.
_FIRST_DAMPING = 1e-3
# It never falls below this.
_LEAST_DAMPING = 1e-12
# It grows by this factor after a trial that fails, and falls by it after one that works.
_DAMPING_FACTOR = 6.0
# An iteration gives up after this many trials.
_MAX_TRIALS = 12
# No free parameter moves by more than this in one iteration.
_LONGEST_MOVE = 1.5
# A descent is over once its loss has fallen by less than this share in an iteration,
_LEAST_GAIN = 1e-3
# or, under an optax optimiser, in this many iterations.
_PATIENCE = 32

# A function of the free parameters.
Vector = Callable[[np.ndarray], np.ndarray]


class Iterate(NamedTuple):
    free: Any
    loss: float


def least_squares(residuals: Vector, jacobian: Vector, free: np.ndarray) -> Iterator[Iterate]:
    """Yields the iterates of Levenberg and Marquardt's method. The Jacobian may be rough."""
    now, damping = residuals(free), _FIRST_DAMPING
    while True:
        yield Iterate(free, loss := float(now @ now))
        slopes = jacobian(free)
        left, values, right = np.linalg.svd(slopes, full_matrices=False)
        if not values[0] > 0:
            return
        stretch, boldest = 1.0, damping
        for _ in range(_MAX_TRIALS):
            move = (
                -stretch * (values / (values**2 + damping * values[0] ** 2) * (now @ left)) @ right
            )
            new = residuals(free + move) if np.abs(move).max() <= _LONGEST_MOVE else now + np.inf
            if new @ new < loss:
                break
            if np.array_equal(new, now):  # A sampled digital is flat between its steps.
                stretch *= 2
            else:
                damping *= _DAMPING_FACTOR
        else:
            return
        # A damped step gains little even where much is left, unless a bolder one has failed.
        is_best = damping > boldest or damping < _DAMPING_FACTOR * _FIRST_DAMPING**2
        free, now, damping = free + move, new, max(damping / _DAMPING_FACTOR, _LEAST_DAMPING)
        if loss - now @ now < _LEAST_GAIN * loss and is_best:
            yield Iterate(free, float(now @ now))
            return


def differences(function: Vector, free: np.ndarray) -> np.ndarray:
    """Returns the Jacobian by central differences, with 0 for any that is not finite."""
    moves = _BUMP * np.eye(len(free))
    up, down = np.split(
        np.array(workers.run_all(function, [*free + moves, *free - moves], None)), 2
    )
    return np.nan_to_num((up - down).T / (2 * _BUMP), posinf=0, neginf=0)


def with_optax(optimizer: Any, loss: Function, free: Any) -> Iterator[Iterate]:
    """Yields the iterates of an optax optimiser, on the gradient by reverse mode."""
    # Weak types would compile a second time.
    state = jax.tree.map(lambda x: jax.numpy.asarray(x, x.dtype), optimizer.init(free))
    history = list[float]()
    while len(history) <= _PATIENCE or min(history) < (1 - _LEAST_GAIN) * min(history[:-_PATIENCE]):
        value, moved, state = _update(optimizer, loss, free, state)
        history.append(float(value))
        yield Iterate(free, history[-1])
        if not np.isfinite(history[-1]):
            return
        free = moved


@compiled("optimizer")
def _update(optimizer: Any, loss: Function, free: Any, state: Any) -> tuple[Array, Any, Any]:
    """Returns the loss at `free`, and the next point and state."""

    def at(free: Any) -> Array:
        return loss(free)

    value, gradient = jax.value_and_grad(at)(free)
    extras = {"value": value, "grad": gradient, "value_fn": at}
    with jax.numpy_dtype_promotion("standard"):  # optax's line search mixes dtypes.
        extended = optax.with_extra_args_support(optimizer)
        change, state = extended.update(gradient, state, free, **extras)
    return value, optax.apply_updates(free, change), state
