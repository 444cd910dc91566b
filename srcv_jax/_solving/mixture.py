"""Mixtures of drifts for the Brownian motions, which serve every grid of a problem."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from srcv_jax._paths.bridge import JUMP_VARIABLES, Bridges
from srcv_jax._paths.steering import SHARE_BITS, Steering
from srcv_jax._problem.task import Task

# In standard deviations.
_DISTANCES = (2.0, 4.0, 6.0, 8.0, 10.0, 12.0)
_PART_TIME_DISTANCES = (3.0, 6.0, 9.0, 12.0)
_SOONER, _LARGER = (0.0, 2.5, 5.0, 8.0), (0.0, -3.0, 3.0, -6.0, 6.0, -10.0, 10.0)
# Up to this many Brownian motions, each pair's sum and difference is a direction too.
_MAX_PAIRED = 3
# The share of the paths that stay unsteered.
_UNSTEERED = 0.25


@dataclasses.dataclass(frozen=True)
class Mixture:
    """Drifts that are constant in each of a few periods. The first is zero, and the last spare.

    A path's *walk* is its Brownian increment over each period, scaled to be standard normal,
    and then the normal variables behind its first jumps.
    """

    edges: np.ndarray  # (periods + 1,)
    m: int
    shifts: np.ndarray  # (drifts, size of a walk), how far each drift moves the walk
    shares: np.ndarray  # (drifts,)

    @staticmethod
    def scouting(task: Task, edges: np.ndarray) -> "Mixture":
        """Drifts both ways along each correlated Brownian motion, and along some sums.

        Most last for the whole horizon. Others end early, for what is fixed or what happens early,
        or start late, for a process that forgets.
        """
        factor, periods = task.sde.factor, np.diff(edges)
        rows = np.eye(task.m)
        if factor is not None:
            rows[: len(factor), : len(factor)] = factor
        few, total = len(rows) <= _MAX_PAIRED, [rows.sum(axis=0)] * (len(rows) > 2)
        pairs = [a + s * b for a, b in itertools.combinations(rows, 2) if few for s in (1, -1)]
        windows = np.concatenate([np.tri(len(periods))[:-1], np.eye(len(periods))[1:][-1:]])

        def drifts(distances: Sequence[float], windows: Any, directions: Any) -> np.ndarray:
            shapes = np.einsum("wp,dm->wdpm", windows * np.sqrt(periods), directions)
            shapes /= np.maximum(np.linalg.norm(shapes, axis=(2, 3), keepdims=True), 1e-30)
            scaled = np.multiply.outer(np.outer([1, -1], distances), shapes)
            return scaled.reshape(-1, len(periods) * len(rows))

        whole = drifts(_DISTANCES, np.ones((1, len(periods))), [*rows, *pairs, *total])
        shifts = np.concatenate(
            [whole, drifts(_PART_TIME_DISTANCES, windows, rows if few else total)]
        )
        if task.jumps is not None:
            jumping, width = _toward_jumps(), shifts.shape[1]
            shifts = np.vstack(
                [
                    np.pad(shifts, ((0, 0), (0, JUMP_VARIABLES))),
                    np.pad(jumping, ((0, 0), (width, 0))),
                ]
            )
        shares = _shares(np.pad(np.ones(len(shifts)), 1))
        return Mixture(edges, task.m, np.pad(shifts, ((1, 1), (0, 0))), shares)

    @property
    def is_idle(self) -> bool:
        return self.shares[0] == 1

    def idle(self) -> "Mixture":
        """No steering, through the same compiled program."""
        return dataclasses.replace(self, shares=np.eye(1, len(self.shares))[0])

    def lift(self, bridges: Bridges) -> np.ndarray:
        """From walks to the coarse noise, of shape (size, size of a walk)."""
        brownian = bridges.lift(self.edges, self.m).reshape(bridges.size, -1)
        return np.hstack([brownian, bridges.parts(np.eye(bridges.size))[1].T])

    def steering(self, bridges: Bridges) -> Steering:
        return Steering.of(self.shifts @ self.lift(bridges).T, self.shares)

    def toward(self, walks: np.ndarray, mass: np.ndarray) -> "Mixture":
        """A mixture that draws paths about in proportion to their `mass`, which sums to 1.

        Each drift is credited with the paths that it best explains, and the spare one is moved to
        the centre of them all: a step of the cross-entropy method.
        """
        shifts = np.vstack([self.shifts[:-1], np.einsum("p,pw->w", mass, walks)])
        nearest = np.argmax(walks @ shifts.T - np.sum(shifts**2, axis=1) / 2, axis=1)
        # A power below 1, and a floor, keep an eye on what these paths have understated.
        merits = np.bincount(nearest, mass, len(shifts)) ** 0.75 + 0.05 / len(shifts)
        return dataclasses.replace(self, shifts=shifts, shares=_shares(merits))


def _toward_jumps() -> np.ndarray:
    """Drifts that bring the first one, two or more jumps sooner, and enlarge them either way."""
    most = JUMP_VARIABLES // 2
    return np.array(
        [
            np.outer(np.arange(most) < count, [-sooner, larger]).ravel() / np.sqrt(count)
            for count, sooner, larger in itertools.product((1, 2, most), _SOONER, _LARGER)
            if 0 < np.hypot(sooner, larger) <= _DISTANCES[-1]
        ]
    )


def _shares(merits: np.ndarray) -> np.ndarray:
    shares = np.floor((1 - _UNSTEERED) * merits / merits.sum() * 2**SHARE_BITS) / 2**SHARE_BITS
    shares[0] += 1 - shares.sum()
    return shares
