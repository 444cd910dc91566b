"""A finite difference of the price, which is solved for as if it were a payoff.

A *line* is seven problems that differ by multiples of one bump. One combination of their payoffs is
the derivative. Two more are its *checks*, whose means estimate its truncation error. A line may
also have *offsets*, which shift the Brownian path so as to cancel a bump of x0; a likelihood ratio
then reweights the paths.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from srcv_jax._paths.bridged import BridgedSampling
from srcv_jax._problem.task import Task

# Every line has this many points, so that one program serves them all.
POINTS = 7


class Line(NamedTuple):
    """Problems along one direction. The first is the problem itself."""

    tasks: list[Task]
    edges: list[np.ndarray]  # For each, the times that its grid lands on.
    # The `Bumps.weights`. Row 0 is the estimate, and each other is a *check* on its bias.
    weights: np.ndarray
    # (points, m): a move of the Brownian motions by the stencil's `horizon`, to offset the bump.
    offsets: np.ndarray | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Stencil:
    """A finite difference: the sum of the differences along some lines of problems."""

    lines: list[Line]
    prices: np.ndarray  # A guess at each output's price.
    horizon: float = 0.0  # The time by which any offsets have acted.
    spread: float = 0.0  # The largest standard deviation of any output's payoff.
    # For each output: how large a discontinuity the payoff may have, if the bumps are so small that
    # a sample could straddle none at all.
    discontinuities: np.ndarray | None = None
    # For each output: the relative error that a fitted rule short of the best may cause.
    rule_errors: np.ndarray | None = None

    @property
    def is_offset(self) -> bool:
        return self.lines[0].offsets is not None

    def rule_error(self, output: int) -> float:
        return 0.0 if self.rule_errors is None else float(self.rule_errors[output])

    def unmet(self, output: int) -> float:
        """Returns what one path that did straddle a discontinuity would add to the sum."""
        return (
            0.0 if self.discontinuities is None else self.gain * float(self.discontinuities[output])
        )

    @property
    def gain(self) -> float:
        """How much it magnifies an error in each price."""
        return float(np.linalg.norm([line.weights[0] for line in self.lines]))

    def transformed(self, change: Callable[[Task], Any]) -> "Stencil | None":
        """Returns the stencil with each task changed, unless that gives None for one."""
        lines = [line._replace(tasks=list(map(change, line.tasks))) for line in self.lines]
        whole = all(task is not None for line in lines for task in line.tasks)
        return dataclasses.replace(self, lines=lines) if whole else None

    def shifts(self, sampling: BridgedSampling) -> np.ndarray:
        """Returns the least shifts (lines, points, size) of the noise that make the offsets."""
        if not self.is_offset:
            return np.zeros((len(self.lines), POINTS, sampling.layout.size))
        return shifts_for(np.array([line.offsets for line in self.lines]), self.horizon, sampling)


def shifts_for(offsets: np.ndarray, horizon: float, sampling: BridgedSampling) -> np.ndarray:
    """Returns the least shifts of the coarse noise that move the Brownian motions by `offsets`.

    The offsets have a last axis for those motions, and are to be reached at the time `horizon`.
    """
    if not sampling.feels_offsets:
        return np.zeros((*offsets.shape[:-1], sampling.layout.size))
    loadings = sampling.layout.loadings(np.array([0, horizon]), offsets.shape[-1])[:, 0]
    return offsets @ (loadings / np.sum(loadings**2, axis=0)).T / np.sqrt(horizon)
