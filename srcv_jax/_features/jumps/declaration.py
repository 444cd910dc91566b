"""`Jumps`, which is what a user writes to make an SDE jump."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from srcv_jax._features.jumps.feature import JumpProcess
from srcv_jax._problem.definition import parameter_or_function, values_of
from srcv_jax._problem.feature import Declaration, Feature
from srcv_jax._reporting import checks
from srcv_jax._tracing.tree import assign, node, static


@node
class Jumps(Declaration):
    """The jumps of an SDE. Its drift is taken as written, with no compensation.

    Attributes:
        intensity: jumps for each unit of time: a number, `srcv_jax.piecewise` numbers, or a
            function `(t, x, args)`.
        size: at a jump, x gains `size(t, x, z, args)`, of shape (d,). `z` is one standard normal
            number, which is new for each jump.
    """

    _field = "jumps"

    intensity: Any
    size: Callable[..., Any] = static()

    def __post_init__(self) -> None:
        if not callable(self.size):
            raise TypeError(
                f"size must be a function size(t, x, z, args); got {checks.shown(self.size)}."
            )
        assign(self, intensity=parameter_or_function("intensity", self.intensity))
        self._is_valid()

    def _feature(self) -> Feature:
        return JumpProcess()

    def _is_valid(self) -> Any:
        if isinstance(self.intensity, jax.tree_util.Partial):
            return True
        rates = values_of(self.intensity)
        valid = (rates >= 0) & (rates < np.inf)
        return checks.require(valid, "intensity must be finite and not negative.")
