"""The drifts that `solve` gives the Brownian motions, for its tail paths and importance sampling.

They are stated in time, so they serve every grid of a problem. `Drifts.on` turns them into a
mixture for one grid's coarse noise.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from srcv_jax._paths.bridge import Layout
from srcv_jax._paths.importance import UNTILTED_SHARE, DriftSampler, Mixture, gaussian_log_ratios
from srcv_jax._problem.task import Task

# The longest drift moves the noise by this many standard deviations.
_REACH = 12.0
# Drifts over the whole horizon are this many standard deviations apart, so that their paths
# overlap.
_SPACING = 2.0
# Those over a part of it are more numerous, and are this far apart.
_PART_TIME_SPACING = 3.0
# Up to this many Brownian motions, each pair's sum and difference is a direction too.
_MAX_PAIRED = 3


@dataclasses.dataclass(frozen=True)
class Drifts:
    """Drifts that are constant in each of a few periods. The first is zero, and the last is spare.

    A drift is a shift of a path's *summary*: its Brownian increment over each period, scaled to be
    standard normal, followed by the features' own variables.
    """

    edges: np.ndarray  # (periods + 1,)
    m: int
    shifts: np.ndarray  # (drifts, length of a summary)
    shares: np.ndarray  # (drifts,)

    @staticmethod
    def toward_the_tails(task: Task, edges: np.ndarray) -> "Drifts":
        """Returns drifts both ways along each correlated Brownian motion, and along some sums.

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

        def drifts(spacing: float, windows: Any, directions: Sequence[Any]) -> np.ndarray:
            shapes = np.einsum("wp,dm->wdpm", windows * np.sqrt(periods), np.array(directions))
            lengths = np.linalg.norm(shapes, axis=(2, 3), keepdims=True)
            distances = np.outer([1, -1], np.arange(spacing, _REACH + 1, spacing))
            scaled = np.multiply.outer(distances, shapes / np.where(lengths > 0, lengths, 1))
            return scaled.reshape(-1, len(periods) * len(rows))

        whole = drifts(_SPACING, np.ones((1, len(periods))), [*rows, *pairs, *total])
        shifts = np.vstack([whole, drifts(_PART_TIME_SPACING, windows, [*rows] if few else total)])
        for feature in task.features:
            own, width = feature.tail_drifts(_REACH), shifts.shape[1]
            wider = np.pad(shifts, ((0, 0), (0, feature.path_variables)))
            shifts = np.vstack([wider, np.pad(own, ((0, 0), (width, 0)))])
        shares = np.r_[UNTILTED_SHARE, np.full(len(shifts), (1 - UNTILTED_SHARE) / len(shifts)), 0]
        return Drifts(edges, task.m, np.pad(shifts, ((1, 1), (0, 0))), shares)

    @property
    def is_idle(self) -> bool:
        return self.shares[0] == 1

    def idle(self) -> "Drifts":
        """Returns drifts that do nothing, and that run through the same compiled program."""
        return dataclasses.replace(self, shares=np.eye(1, len(self.shares))[0])

    def on(self, layout: Layout) -> DriftSampler:
        # The noise is in float32, and the weights must allow for just the shift that it gets.
        shifts = (self.shifts @ self._loadings(layout).T).astype(np.float32)
        return Mixture(*(x.astype(jnp.result_type(float)) for x in (shifts, self.shares))).sampler()

    def refitted(
        self, layout: Layout, noise: np.ndarray, chances: np.ndarray, sizes: np.ndarray
    ) -> "Drifts":
        """Returns drifts for a payoff that is so far from its usual value on some weighted paths.

        The spare drift moves to the mean of the paths, weighted by what they pay, which is a step
        of the cross-entropy method (Rubinstein, 1997). Then all the shares are fitted anew.

        Args:
            noise: the paths' coarse noise, of shape (size, paths).
            chances: the probability that each path stands for.
            sizes: how far each path's payoff is from the usual one. They are all positive.
        """
        masses, loadings = chances * sizes, self._loadings(layout)
        centre = np.einsum("kp,p->k", noise, masses / masses.sum()) @ loadings
        shifts = np.vstack([self.shifts[:-1], centre])
        mixture = Mixture(shifts @ loadings.T, np.ones(len(shifts)))
        fitted = mixture.refitted(
            gaussian_log_ratios(mixture.drifts, noise), np.log(chances) + 2 * np.log(sizes)
        )
        return dataclasses.replace(self, shifts=shifts, shares=fitted.shares)

    def _loadings(self, layout: Layout) -> np.ndarray:
        """Returns the covariance (size, length of a summary) of the coarse noise with a summary."""
        brownian = layout.loadings(self.edges, self.m).reshape(layout.size, -1)
        return np.hstack([brownian, layout.split(np.eye(layout.size))[1].T])
