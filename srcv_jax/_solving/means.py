"""Estimates the mean on each grid of a hierarchy, and how the errors of those means are related.

At first each level has paths of its own, and the errors are independent. Extrapolation then
magnifies the noise some threefold, and most of the work goes to the finest grid.

Levels may be *coupled* instead, as in multilevel Monte Carlo (Giles, 2008): each path then has one
Brownian motion on all the grids, so that its payoffs c₀, c₁, c₂ on them differ little. A few such
paths measure the gaps between the grids. Most of the work goes to the *bulk*, a large independent
sample b on the coarsest grid, and the mean on grid k is estimated by

    mean of b + mean of (cₖ − c₀).

The bulk's error is common to all three, so extrapolation leaves it as it is.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from srcv_jax._noise.sobol import SCRAMBLES
from srcv_jax._solving.level import Level
from srcv_jax._solving.sample import ENOUGH_HITS, Z95, Sample, caution

# Where the value lies between its two bounds may differ from grid to grid, by this share of the
# gap.
_PLACE_IN_GAP = 0.1


class Means(NamedTuple):
    """One output's mean on each grid, from the coarsest to the finest.

    Errors have the shape (sources, grids). A row says what one standard deviation of some
    independent error adds to each mean.
    """

    scrambles: np.ndarray  # (grids, SCRAMBLES): independent estimates of each mean.
    caution: float  # The factor by which the main error was widened.
    of_levels: np.ndarray  # The errors that the levels have measured.
    # If they are coupled: the bulk's standard error, and the errors from `one_flip`.
    of_bulk: float = 0.0
    of_flips: np.ndarray | None = None

    @property
    def errors(self) -> np.ndarray:
        if self.of_flips is None:
            return self.of_levels
        return np.vstack(
            [np.full(len(self.scrambles), self.of_bulk), self.of_levels, self.of_flips]
        )

    @property
    def finest_stderr(self) -> float:
        """The standard error of the finest mean, apart from the bulk's."""
        flips = 0.0 if self.of_flips is None else self.of_flips[-1, -1]
        return math.hypot(*self.of_levels[:, -1], flips)

    def level_noise(self, weights: Sequence[float], growth: Any = 1.0) -> Any:
        """Returns the 95% noise of a combination of the means, apart from the bulk's.

        Args:
            growth: the factor by which to suppose that the levels' paths had grown.
        """
        measured = math.hypot(*self.of_levels @ weights) / np.sqrt(growth)
        flips = 0.0 if self.of_flips is None else math.hypot(*self.of_flips @ weights)
        return Z95 * np.hypot(measured, flips / growth)


def means_of(levels: Sequence[Level], output: int) -> Means:
    samples = [level.sample(output) for level in levels]
    scrambles = np.array([sample.scrambles for sample in samples])
    # A coarse grid with few hits is no surer than the finest. Rounding and the place in the gap
    # also move each grid's mean on its own, so they must not pass for a time-step bias.
    floors = [
        max(
            samples[-1].cautious_stderr * (each.hits < ENOUGH_HITS),
            level.rounding(each) / 4,
            each.gap * _PLACE_IN_GAP * (len(levels) > 1),
        )
        for each, level in zip(samples, levels, strict=True)
    ]
    if levels[0].twin is None:
        stderrs = np.maximum([each.cautious_stderr for each in samples], floors)
        return Means(scrambles, _ratio(stderrs[-1], samples[-1]), np.diag(stderrs))
    bulk, gaps = levels[0].twin.sample(output), np.diff(scrambles, axis=0)
    deviations = [caution(gap) * (gap - gap.mean()) for gap in gaps]
    measured = np.cumsum([np.zeros(SCRAMBLES), *deviations], axis=0).T
    return Means(
        bulk.scrambles + (scrambles - scrambles[0]),
        _ratio(bulk.cautious_stderr, bulk),
        np.vstack([measured / math.sqrt(SCRAMBLES * (SCRAMBLES - 1)), np.diag(floors)]),
        bulk.cautious_stderr,
        np.diag([0, *map(one_flip, samples[1:])]),
    )


def one_flip(sample: Sample) -> float:
    """Returns the error that a coupled level is taken to have, however well it follows the others.

    If the payoff is discontinuous, most of the gap between two grids comes from the rare paths that
    pay on one and not on the other. A sample may have none. So it is taken to lack one, of the size
    of its largest payment, unless that is more than the error of a level that is not coupled.
    """
    return min(float(sample.extremes[-1]) / sample.paths, sample.cautious_stderr)


def _ratio(cautious: float, sample: Sample) -> float:
    return float(cautious / sample.stderr) if sample.stderr else math.inf
