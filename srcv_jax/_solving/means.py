"""Estimates the mean on each grid of a hierarchy, and how the errors of those means are related.

At first each level has paths of its own, and the errors are independent. Extrapolation then
magnifies the noise by half again or more, and most of the work goes to the finest grid.

Levels may be *coupled* instead, as in multilevel Monte Carlo (Giles, 2008): each path then has one
Brownian motion on all the grids, so that its payoffs c₀, c₁, c₂ on them differ little. A few such
paths measure the differences between the grids. Most of the work goes to the *bulk*, a large
independent sample b on the coarsest grid, and the mean on grid k is estimated by

    mean of b + mean of (cₖ − c₀).

The bulk's error is common to all three, so extrapolation leaves it as it is. The covariance of the
differences is that of their scrambles, over the number of those. Each difference is inflated as a
standard error is; see `Sample.cautious_stderr`. In place of that one's allowance for paths more
extreme than any so far, it gets `one_mismatch`.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from srcv_jax._noise.sobol import SCRAMBLES
from srcv_jax._solving.level import Level
from srcv_jax._solving.sample import ENOUGH_HITS, Z95, Sample, inflation

# Where the value lies between its two bounds may differ from grid to grid, by this share of the
# duality gap.
_PLACE_IN_GAP = 0.1


class Means(NamedTuple):
    """One output's mean on each grid, from the coarsest to the finest.

    Errors have the shape (sources, grids). A row says what one standard deviation of some
    independent error adds to each mean.
    """

    scrambles: np.ndarray  # (grids, SCRAMBLES): independent estimates of each mean.
    of_levels: np.ndarray  # The errors that the levels have measured.
    # If they are coupled: the bulk's standard error, and the errors from `one_mismatch`.
    of_bulk: float = 0.0
    of_mismatches: np.ndarray | None = None

    @property
    def errors(self) -> np.ndarray:
        if self.of_mismatches is None:
            return self.of_levels
        return np.vstack(
            [np.full(len(self.scrambles), self.of_bulk), self.of_levels, self.of_mismatches]
        )

    @property
    def finest_stderr(self) -> float:
        """The standard error of the finest mean, apart from the bulk's."""
        mismatches = 0.0 if self.of_mismatches is None else self.of_mismatches[-1, -1]
        return math.hypot(*self.of_levels[:, -1], mismatches)

    def level_noise(self, weights: Sequence[float], growth: Any = 1.0) -> Any:
        """Returns the 95% noise of a combination of the means, apart from the bulk's.

        Args:
            growth: the factor by which to suppose that the levels' paths had grown.
        """
        measured = math.hypot(*self.of_levels @ weights) / np.sqrt(growth)
        mismatches = (
            0.0 if self.of_mismatches is None else math.hypot(*self.of_mismatches @ weights)
        )
        return Z95 * np.hypot(measured, mismatches / growth)


def means_of(levels: Sequence[Level], output: int) -> Means:
    samples = [level.sample(output) for level in levels]
    scrambles = np.array([sample.scrambles for sample in samples])
    # A coarse grid with few hits is no surer than the finest. Rounding and the place in the
    # duality gap also move each grid's mean on its own, so they must not pass for a time-step bias.
    # The bound on rounding is taken as four standard deviations of it.
    floors = [
        max(
            samples[-1].cautious_stderr * (each.hits < ENOUGH_HITS),
            level.rounding(each) / 4,
            each.gap * _PLACE_IN_GAP * (len(levels) > 1),
        )
        for each, level in zip(samples, levels, strict=True)
    ]
    if levels[0].uncoupled is None:
        stderrs = np.maximum([each.cautious_stderr for each in samples], floors)
        return Means(scrambles, np.diag(stderrs))
    bulk = levels[0].uncoupled.sample(output)
    return Means(
        bulk.scrambles + (scrambles - scrambles[0]),
        np.vstack([coupled_errors(scrambles), np.diag(floors)]),
        bulk.cautious_stderr,
        np.diag([0, *map(one_mismatch, samples[1:])]),
    )


def coupled_errors(scrambles: np.ndarray) -> np.ndarray:
    """Returns the errors (sources, grids) of the means of cₖ − c₀, given c on each scramble.

    Each scramble is a source of error, whose size is its own deviation, scaled to that of a mean.
    """
    gaps = np.diff(scrambles, axis=0).T
    deviations = np.cumsum(inflation(gaps) * (gaps - gaps.mean(axis=0)), axis=1)
    return np.hstack([np.zeros((SCRAMBLES, 1)), deviations]) / math.sqrt(
        SCRAMBLES * (SCRAMBLES - 1)
    )


def one_mismatch(sample: Sample) -> float:
    """Returns the error that a coupled level is taken to have, however well it follows the others.

    If the payoff is discontinuous, most of the difference between two grids comes from the rare
    paths that pay on one and not on the other. A sample may have none. So whatever the payoff, it
    is taken to lack one such path, with its largest payment. That error falls as 1 / paths, and is
    capped at the error of a level that is not coupled.
    """
    return min(float(sample.extremes[-1]) / sample.paths, sample.cautious_stderr)
