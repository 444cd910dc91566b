"""A finite difference of the price, which is solved for as if it were a payoff."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from srcv_jax._paths.bridge import Bridges
from srcv_jax._problem.task import Task

# Every line has this many points, so that one program serves them all.
POINTS = 7


class Line(NamedTuple):
    """Problems along one direction. The first is the problem itself."""

    tasks: list[Task]
    edges: list[np.ndarray]  # for each, the times that its grid lands on
    # Those of `Bumps`. Row 0 is the estimate, and each other is a *check* on its bias.
    weights: np.ndarray
    # (points, m): a move of the Brownian motions by the stencil's `horizon`, to offset the bump.
    offsets: np.ndarray | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Stencil:
    """The sum of the differences along its lines."""

    lines: list[Line]
    prices: np.ndarray  # a guess at each strike's
    horizon: float = 0.0
    spread: float = 0.0  # the largest standard deviation of a strike's payoff
    # For each strike: how far the payoff may jump, if the bumps are so small that a sample could
    # straddle no jump at all.
    jumps: np.ndarray | None = None
    # Under early exercise: whether each bumped path stops when its unbumped one does.
    follows: bool = False
    # And the relative error that a rule short of the best may cause.
    rule_error: float = 0.0

    @staticmethod
    def of_the_price(task: Task, edges: np.ndarray) -> "Stencil":
        weights = np.zeros((3, POINTS))
        weights[0, 0] = 1
        line = Line([task] * POINTS, [edges] * POINTS, weights)
        return Stencil([line], np.zeros(task.strike.size))

    @property
    def is_a_difference(self) -> bool:
        return not self.lines[0].weights[0, 0]

    @property
    def is_offset(self) -> bool:
        return self.lines[0].offsets is not None

    def unmet(self, strike: int) -> float:
        """What one path that did straddle a jump would add to the sum."""
        return 0.0 if self.jumps is None else self.gain * float(self.jumps[strike])

    @property
    def gain(self) -> float:
        """How much it magnifies an error in each price."""
        return float(np.linalg.norm([line.weights[0] for line in self.lines]))

    def transformed(self, change: Callable[[Task], Any]) -> "Stencil | None":
        """With each task changed, unless that gives None for one."""
        lines = [line._replace(tasks=list(map(change, line.tasks))) for line in self.lines]
        whole = all(task is not None for line in lines for task in line.tasks)
        return dataclasses.replace(self, lines=lines) if whole else None

    def shifts(self, line: Line, bridges: Bridges) -> np.ndarray:
        """The least shifts of the coarse noise, of shape (points, size), that make the offsets."""
        # A lone draw is averaged over a lattice, which no shift would move.
        if line.offsets is None or bridges.has_lone_draw:
            return np.zeros((POINTS, bridges.size))
        lift = bridges.lift(np.array([0, self.horizon]), line.offsets.shape[1])[:, 0]
        return line.offsets @ (lift / np.sum(lift**2, axis=0)).T / np.sqrt(self.horizon)
