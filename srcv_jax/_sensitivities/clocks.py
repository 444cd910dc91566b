"""Finds the derivatives that no grid can show, since they move a jump along a noiseless coordinate.

A coordinate without noise, such as an age that a user keeps in the state, acts as a clock. If a
coefficient jumps when it passes some level, every path jumps in the same step. The price on a grid
is then a staircase in that level, and a narrow finite difference is 0 on all grids alike.
"""

import dataclasses
from typing import Any

import numpy as np

from srcv_jax._problem.task import Task
from srcv_jax._sensitivities.numbers import Move, Numbers
from srcv_jax._solving.tails import Scouts
from srcv_jax._tracing import roughness
from srcv_jax._tracing.enclosures import Enclosure, enclose_all
from srcv_jax._tracing.program import Function

ON_A_CLOCK = (
    "it moves a jump that all paths meet in the same step, on a coordinate without noise, and no "
    "grid can show that. Write the jump as a comparison with t."
)


@dataclasses.dataclass(frozen=True)
class Clocks:
    """The noiseless coordinates of a problem, if one of its functions jumps along them."""

    numbers: Numbers
    coordinates: np.ndarray  # (size,), true for each

    @staticmethod
    def of(numbers: Numbers, scouts: Scouts, steps: int) -> "Clocks":
        """A coordinate is noiseless if it travels further in one step than it ever spreads."""
        task, (low, high) = numbers.task, scouts.extent
        noiseless = scouts.spreads * steps < high - low
        states = Enclosure(np.where(noiseless, low, -np.inf), np.where(noiseless, high, np.inf))
        # A built-in model's coefficients are continuous.
        matters = noiseless.any() and numbers.problem.sde._model.scheme is None
        jumps = matters and any(_is_thrown(f, task, states) for f in task.stepwise_functions)
        return Clocks(numbers, noiseless & jumps)

    def are_moved_by(self, move: Move) -> bool:
        """Whether it moves the level of a jump, or the start or the speed of a clock."""
        if not self.coordinates.any():
            return False
        numbers, clocks = self.numbers, self.coordinates[: self.numbers.task.d]
        if "maturity" in move or ("x0" in move and np.any(move["x0"][clocks])):
            return True
        readers = [pair for name in move for pair in numbers.readers(name)]
        if any(roughness.feeds_a_jump(*pair) for pair in readers):
            return True
        # The number's own entries are NaN in each reader, and the first reader is the drift.
        task, drifts = numbers.task, (numbers.readers(name)[0][0] for name in move)
        return any(np.isnan(drift(task.maturity, task.x0))[clocks].any() for drift in drifts)


def _is_thrown(function: Function, task: Task, states: Enclosure) -> bool:
    """Whether a switch changes over these `states`, though no unbounded coordinate reaches it."""
    program, size = function.program, task.size if function is task.update else task.d
    args: list[Any] = [task.maturity] * (len(program.inputs) - 1)
    args.append(Enclosure(states.low[:size], states.high[:size]))
    for switch, kind in roughness.switches(function).items():
        if kind in roughness.JUMPS:
            part = function.returning([switch.outputs[0], *switch.inputs])
            outcome, *operands = enclose_all(part, *args)
            if not outcome.is_point.all() and all(np.isfinite(x.magnitude).all() for x in operands):
                return True
    return False
