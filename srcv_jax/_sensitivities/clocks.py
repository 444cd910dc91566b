"""Finds the derivatives that no grid can show, since they move a jump along a noiseless coordinate.

A coordinate without noise, such as an age that a user keeps in the state, acts as a clock. If a
coefficient jumps when it passes some level, every path jumps in the same step. The price on a grid
is then a staircase in that level, and a narrow finite difference is 0 on all grids alike.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from srcv_jax._problem.task import Task
from srcv_jax._sensitivities.numbers import Move, Numbers
from srcv_jax._solving.tails import Scouts
from srcv_jax._tracing import roughness
from srcv_jax._tracing.enclosures import Enclosure, enclose_all
from srcv_jax._tracing.program import Function, Instruction

ON_A_CLOCK = (
    "it moves a jump that all paths meet in the same step, on a coordinate without noise, and no "
    "grid can show that. Write the jump as a comparison with t."
)
# The range of a jump's standard normal variable, which also holds every weight of an update.
_ANY_MARK = Enclosure(-7.0, 7.0)


@dataclasses.dataclass(frozen=True)
class Clocks:
    """The noiseless coordinates of a problem, and the switches that they alone decide."""

    numbers: Numbers
    coordinates: np.ndarray  # (size,), true for each
    switches: frozenset[Instruction]

    @staticmethod
    def of(numbers: Numbers, scouts: Scouts, steps: int) -> "Clocks":
        """A coordinate is noiseless if it travels further in one step than it ever spreads."""
        task, (low, high) = numbers.task, scouts.extent
        functions = [f for f in task.stepwise_functions if roughness.has_jumps(f)]
        # A built-in model's coefficients are continuous.
        if not functions or (numbers.problem.sde._model.scheme and not task.updates_every_step):
            return Clocks(numbers, np.zeros(task.size, bool), frozenset())
        start = np.asarray(task.init(task.x0), float)
        noiseless = (high - low) * steps < np.abs(low - start)
        states = Enclosure(
            np.where(noiseless, np.minimum(low, start), -np.inf),
            np.where(noiseless, np.maximum(high, start), np.inf),
        )
        found = (each for f in functions for each in _noiseless_switches(f, task, states))
        return Clocks(numbers, noiseless, frozenset(found) if noiseless.any() else frozenset())

    def are_moved_by(self, move: Move) -> bool:
        """Whether it moves the level of such a switch, or the start or the speed of a clock."""
        if not self.switches:
            return False
        numbers, task = self.numbers, self.numbers.task
        clocks = self.coordinates[: task.d]
        if "maturity" in move or ("x0" in move and np.any(move["x0"][clocks])):
            return True
        for readers in map(numbers.readers, move):
            if any(self.switches & roughness.reached_by(*pair) for pair in readers):
                return True
            # The first reader is the drift, in which the number has been made NaN.
            if np.isnan(readers[0][0](task.maturity, task.x0))[clocks].any():
                return True
        return False


def _noiseless_switches(function: Function, task: Task, states: Enclosure) -> Iterator[Instruction]:
    """The switches that change over these `states`, though no unbounded coordinate reaches them."""
    program, size = function.program, task.size if function is task.update else task.d
    args = [Enclosure(0.0, task.maturity), _ANY_MARK][: len(program.inputs) - 1]
    args.append(Enclosure(states.low[:size], states.high[:size]))
    of_the_state = set(program.downstream(program.inputs[-1:]))
    for switch, kind in roughness.switches(function).items():
        if kind in roughness.JUMPS and switch in of_the_state:
            part = function.returning([switch.outputs[0], *switch.inputs])
            outcome, *operands = enclose_all(part, *args)
            if not outcome.is_point.all() and all(np.isfinite(x.magnitude).all() for x in operands):
                yield switch
