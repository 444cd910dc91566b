"""The samples from which a derivative is estimated. `bound` turns them into values and errors.

- The *bulk* has most of the paths, on the coarsest grid.
- The *coupled* sample follows the same paths on all the grids, and so shows the time-step bias.
- The *wide* sample repeats some paths of the finest grid, with kernels and bumps twice as wide.
  The *widest* repeats some of those, and doubles the width again wherever the kernels have room.
  Together they show the smoothing bias.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from srcv_jax._sensitivities.autodiff.derivatives import WIDER, Derivative
from srcv_jax._sensitivities.autodiff.entries import Point
from srcv_jax._sensitivities.autodiff.levels import Levels
from srcv_jax._sensitivities.autodiff.simulator import SlopeSimulator, Stream, extend
from srcv_jax._sensitivities.autodiff.unseen import Unseen
from srcv_jax._solving.simulator import new_key

# The widest sample has this share of the wide one's paths. Its difference is far easier to see.
_WIDEST_SHARE = 0.25


class Unsampled(NamedTuple):
    """The errors that no sample measures."""

    unseen: dict[str, Unseen]
    # For each output: the share of a derivative that may be rounding, and that a fitted exercise
    # rule may cost.
    rounding: np.ndarray
    decisions: np.ndarray


@dataclasses.dataclass(eq=False)
class Sample:
    """Streams that share their paths. There is a row for each grid, with one for each point."""

    points: list[Point]
    rows: list[list[Stream]]

    @property
    def streams(self) -> list[Stream]:
        return [stream for row in self.rows for stream in row]

    @property
    def rounds(self) -> int:
        return self.rows[0][0].rounds

    @property
    def paths(self) -> int:
        return self.rounds * self.rows[0][0].paths_in_a_round

    @property
    def work(self) -> float:
        return self.rounds * sum(stream.work for stream in self.streams)


class Estimates:
    """The samples of one derivative, on one set of grids and at one `scale` of the smoothing.

    Attributes:
        narrow: the part of the other samples that the wide one repeats.
        wide, widest: they are None if nothing is smoothed, as `coupled` is if the step is exact.
    """

    def __init__(
        self, derivative: Derivative, levels: Levels, scale: float, unsampled: Unsampled
    ) -> None:
        """Runs a first round of each sample. It raises `FallbackError` if a bump does not fit."""
        self.derivative, self.levels, self.scale, self.unsampled = (
            derivative,
            levels,
            scale,
            unsampled,
        )
        own, shared = (new_key(levels.setup.rng) for _ in range(2))
        self.bulk = self._sample([levels.bulk], own, 1.0)
        self.coupled = self._sample(levels.coupled, shared, 1.0) if levels.coupled else None
        # A coarse grid may blur what the smoothing would blur, so that is checked on the finest.
        finest, key = (levels.coupled[-1], shared) if self.coupled else (levels.bulk, own)
        self.narrow = Sample(self.bulk.points, (self.coupled or self.bulk).rows[-1:])
        is_smoothed = finest.bandwidths is not None or len(self.bulk.points) > 1
        self.wide = self._sample([finest], key, WIDER) if is_smoothed else None
        self.widest = self.wide and self._sample([finest], key, WIDER**2)
        every = filter(None, [*self.samples, self.widest])
        extend([x for each in every for x in each.streams], 1, levels.setup.budget)

    @property
    def samples(self) -> list[Sample]:
        return [each for each in (self.bulk, self.wide, self.coupled) if each]

    def extend(self, sample: Sample, rounds: float) -> None:
        """Brings a sample to so many rounds or more, by way of 1, 2, 3, 4, 6, 8, 12 and so on.

        Sobol points are most even at a power of two, and next at halfway between two.
        """
        while (done := sample.rounds) < rounds:
            target = done + max(1 << done.bit_length() >> 2, 1)
            streams = sample.streams + self.narrow.streams * (sample is self.wide)
            extend(streams, target, self.levels.setup.budget)
        if self.widest and sample is self.wide:
            self.extend(self.widest, _WIDEST_SHARE * sample.rounds)

    def _sample(self, simulators: list[SlopeSimulator], key: np.ndarray, width: float) -> Sample:
        points, rows = self.derivative.points(width * self.scale), []
        for simulator in simulators:
            kernels = simulator.bandwidths
            # The bulk's kernels leave room for the wide ones.
            kernels = kernels and kernels.scaled(self.scale, spare=WIDER).scaled(width, spare=1.0)
            rows.append([simulator.stream(point, key, kernels) for point in points])
        return Sample(points, rows)

    def values(self, sample: Sample, rounds: int | None = None) -> np.ndarray:
        """Returns the derivative on each grid and scramble, by the sample's first `rounds`.

        The shape is (grids, SCRAMBLES, outputs, entries).
        """
        means = ([x.means[rounds or sample.rounds] for x in row] for row in sample.rows)
        return np.array([self.derivative.combined(sample.points, each) for each in means])
