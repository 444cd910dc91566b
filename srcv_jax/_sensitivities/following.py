"""A control as an affine function of a problem's numbers, so that it is trained only once.

A control that follows the numbers also takes the noise out of the derivatives by them. Any
control has mean zero, so the approximation costs no bias.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from srcv_jax._engine.control import Control
from srcv_jax._tracing.kernels import NotDifferentiableError
from srcv_jax._tracing.tree import node

# Up to this many numbers, the control follows them: each costs one more pass of training.
_MAX_FOLLOWED = 24

# A problem's floats, by name.
Numbers = dict[str, Array]


@node
class Following:
    control: Control
    origin: Array  # (n,), the numbers that it was fitted at
    # Shaped like the control's parameters, with a last axis of n, or None where they stay.
    slopes: Any

    def at(self, numbers: Numbers) -> Control:
        change = ravel_pytree(numbers)[0] - self.origin
        moved = jax.tree.map(
            lambda x, slope: x if slope is None else x + slope @ change,
            self.control.parameters,
            self.slopes,
        )
        return dataclasses.replace(self.control, parameters=moved)


def follow(train: Callable[[Numbers], Control], numbers: Numbers) -> Following:
    origin, unravel = ravel_pytree(numbers)

    def parameters(point: Array) -> tuple[Any, Control]:
        control = train(unravel(point))
        return control.parameters, control

    def useful(path: Any, slope: Array) -> Array | None:
        moves = path[-1].key == "coefficients" and np.any(slope) and np.isfinite(slope).all()
        return slope if moves else None

    try:
        if origin.size > _MAX_FOLLOWED:
            raise NotDifferentiableError
        slopes, control = jax.jacfwd(parameters, has_aux=True)(origin)
    except NotDifferentiableError:
        control = train(numbers)
        return Following(control, origin, jax.tree.map(lambda _: None, control.parameters))
    return Following(control, origin, jax.tree.map_with_path(useful, slopes))
