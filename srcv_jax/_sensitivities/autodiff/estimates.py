"""Estimates a derivative from a few samples, and bounds the error of each of its entries.

- The *bulk* has most of the paths, on the coarsest grid.
- The *coupled* sample follows the same paths on all the grids. It gives the differences between
  their means, from which `extrapolation` bounds the time-step bias as it does for a price.
- The *wide* sample repeats some of the bulk's paths, with the kernels and any bumps twice as wide.
  If doubling the width multiplies the smoothing's bias b by ρ, the two differ by (ρ − 1) b.
- The *widest* sample doubles the width again, and so measures ρ. That is near 16 where all is
  smooth within the kernels' reach, and less where it is not. It is taken to be at least 2.

Their noise is independent enough to add in squares. The smoothing's bias, the rounding,
the unseen tails and the cost of a fitted exercise rule are then added in full.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from srcv_jax._noise.sobol import SCRAMBLES
from srcv_jax._sensitivities.autodiff.derivatives import WIDER, Derivative, unseen_of_all
from srcv_jax._sensitivities.autodiff.entries import Point
from srcv_jax._sensitivities.autodiff.levels import Levels
from srcv_jax._sensitivities.autodiff.simulator import SlopeSimulator, Stream, extend
from srcv_jax._sensitivities.autodiff.verification import Unseen
from srcv_jax._sensitivities.widths import CLEAR
from srcv_jax._solving.error_bound import extrapolator
from srcv_jax._solving.means import coupled_errors
from srcv_jax._solving.sample import RULE_OF_THREE, Z95, inflation, stderr_of
from srcv_jax._solving.simulator import new_key

# The widest sample has this share of the wide one's paths. Its difference is far easier to see.
_WIDEST_SHARE = 0.25
# Extrapolation is slow, so it is done for this many of the worst entries before any others.
_SCREENED = 32

# From each entry's value and error to the error that it is allowed. All are (outputs, entries).
Tolerances = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Allowed(NamedTuple):
    """The errors that no sample measures."""

    unseen: dict[str, Unseen]
    # For each output: the share of a derivative that may be rounding, and that a fitted exercise
    # rule may cost.
    rounding: np.ndarray
    decisions: np.ndarray


@dataclasses.dataclass
class Bound:
    """The value of each entry and the parts of its error. The arrays are (outputs, entries)."""

    scrambles: np.ndarray  # With a first axis more: independent estimates of each value.
    error: np.ndarray
    # For each `Sample`: the part of the error that more paths in it would shrink.
    parts: dict["Sample", np.ndarray]
    # The biases that stand out from the noise.
    smoothing: np.ndarray
    stepping: np.ndarray
    rounding: np.ndarray
    decisions: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return self.scrambles.mean(axis=0)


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
        wide: it is None if nothing is smoothed, as `coupled` is if the step is exact.
    """

    def __init__(
        self, derivative: Derivative, levels: Levels, scale: float, allowed: Allowed
    ) -> None:
        """Runs a first round of each sample. It raises `NoRoomError` if a bump does not fit."""
        self.derivative, self.levels, self.scale, self.allowed = derivative, levels, scale, allowed
        own, shared = (new_key(levels.setup.rng) for _ in range(2))
        self.bulk = self._sample([levels.bulk], own, 1.0)
        is_smoothed = levels.bulk.bandwidths is not None or len(self.bulk.points) > 1
        self.wide = self._sample([levels.bulk], own, WIDER) if is_smoothed else None
        self._widest = self.wide and self._sample([levels.bulk], own, WIDER**2)
        # Wide smoothing shows the same time-step bias with less noise, if all grids smooth alike.
        width = (
            WIDER if all(x.bandwidths is levels.bulk.bandwidths for x in levels.coupled) else 1.0
        )
        self.coupled = self._sample(levels.coupled, shared, width) if levels.coupled else None
        every = filter(None, [*self.samples, self._widest])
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
            streams = sample.streams + self.bulk.streams * (sample is self.wide)
            extend(streams, target, self.levels.setup.budget)
        if self._widest and sample is self.wide:
            self.extend(self._widest, _WIDEST_SHARE * sample.rounds)

    def bound(self, tolerances: Tolerances | None = None, grid: int | None = None) -> Bound:
        """Returns the values and their errors.

        Args:
            tolerances: if they are given and some entry fails them, others may get rough errors.
            grid: the refinement whose mean is wanted, in place of the extrapolated one.
        """
        bulk, zeros = self._values(self.bulk)[0], np.zeros(self._values(self.bulk).shape[2:])
        size, one_path = np.abs(bulk.mean(axis=0)), self._largest_of_a_path(bulk)
        noise = _cautious_stderr(bulk)
        parts = {self.bulk: Z95 * noise + (tail := self._tail(one_path))}
        smoothing = smoothing_noise = clear = zeros
        if self.wide:
            change = self._smoothing_bias(self.wide)
            smoothing, smoothing_noise = np.abs(change.mean(axis=0)), _cautious_stderr(change)
            clear = np.maximum(smoothing - _clear(size.size) * stderr_of(change), 0)
            parts[self.wide] = Z95 * smoothing_noise + smoothing - clear
        rounding, decisions = self._rounding(), self.allowed.decisions[:, None] * size
        noise, biases = np.hypot(noise, smoothing_noise), smoothing + tail + rounding + decisions
        found = Bound(bulk, Z95 * noise + biases, parts, clear, zeros.copy(), rounding, decisions)
        if self.coupled:
            self._extrapolate(found, self.coupled, noise, one_path, tolerances, grid)
        return found

    def _smoothing_bias(self, wide: Sample) -> np.ndarray:
        """Returns an estimate of the bulk's smoothing bias from each scramble."""
        assert self._widest is not None
        change = self._values(wide)[0] - self._values(self.bulk, wide.rounds)[0]
        further = self._values(self._widest)[0] - self._values(wide, self._widest.rounds)[0]
        # The growth is that of each name's largest change, of which noise must not pass for a part.
        clear = np.abs(change.mean(axis=0)) - _clear(change[0].size) / 2 * stderr_of(change)
        sizes = map(self.derivative.largest, (np.abs(further.mean(axis=0)), np.maximum(clear, 0)))
        growth = np.nan_to_num(np.divide(*sizes), nan=np.inf)
        return change / (growth.clip(WIDER, self.derivative.most_growth) - 1)

    def _extrapolate(
        self,
        bound: Bound,
        sample: Sample,
        noise: np.ndarray,
        one_path: np.ndarray,
        tolerances: Tolerances | None,
        grid: int | None,
    ) -> None:
        """Amends the bound of the coarsest grid, whose standard error is `noise`, for its bias."""
        coupled, refinements = self._values(sample), self.levels.refinements
        grids, others = bound.scrambles + coupled - coupled[0], bound.error - Z95 * noise
        gap = coupled[-1] - coupled[0]
        part = bound.parts[sample] = np.abs(gap.mean(axis=0)) + Z95 * stderr_of(gap)
        gaps = np.diff(coupled, axis=0).swapaxes(0, 1)
        is_clear = np.any(np.abs(gaps.mean(axis=0)) > _clear(part.size) * stderr_of(gaps), axis=0)
        bound.scrambles, bound.error = grids[-1].copy(), bound.error + part
        allowed = tolerances(bound.mean, bound.error) if tolerances else np.full(part.shape, np.inf)
        extrapolate, has_failed = extrapolator(self.levels.setup.price), False
        steps = list(map(self.levels.setup.estimator.steps, refinements))
        for count, flat in enumerate(np.argsort(-bound.error / allowed, axis=None)):
            at = np.unravel_index(flat, part.shape)
            if has_failed and count >= _SCREENED:
                return
            if not np.isfinite(own := grids[:, :, *at]).all():
                bound.scrambles[:, *at] = bound.error[at] = math.nan
                continue
            # Each finer grid may lack one path on which it differs from the others.
            floors = np.hypot([0, *[one_path[at] / sample.paths] * 2], bound.rounding[at] / 4)
            errors = [np.full(len(steps), noise[at]), coupled_errors(own), np.diag(floors)]
            found = extrapolate(steps, own.mean(axis=1).tolist(), np.vstack(errors))
            scrambles = np.dot(found.weights, own)
            scrambles += found.mean - scrambles.mean()
            if grid is not None:
                scrambles = own[refinements.index(grid)]
            bound.scrambles[:, *at] = scrambles
            bound.error[at] = found.error + abs(scrambles.mean() - found.mean) + others[at]
            part[at] = math.sqrt(max(found.error**2 - (Z95 * noise[at]) ** 2, 0))
            own_noise = Z95 * math.hypot(*np.vstack(errors[1:]) @ found.slowest)
            bias = max(found.floor, found.bias * (found.bias > own_noise))
            bound.stepping[at] = bias * is_clear[at]
            has_failed |= bound.error[at] > allowed[at]

    def _sample(self, simulators: list[SlopeSimulator], key: np.ndarray, width: float) -> Sample:
        points, rows = self.derivative.points(width * self.scale), []
        for simulator in simulators:
            kernels = simulator.bandwidths
            kernels = kernels and kernels.scaled(self.scale, WIDER).scaled(width, 1.0)
            rows.append([simulator.stream(point, key, kernels) for point in points])
        return Sample(points, rows)

    def _values(self, sample: Sample, rounds: int | None = None) -> np.ndarray:
        """Returns the derivative on each grid and scramble, by the sample's first `rounds`."""
        means = ([x.means[rounds or sample.rounds] for x in row] for row in sample.rows)
        return np.array([self.derivative.combined(sample.points, each) for each in means])

    def _largest_of_a_path(self, bulk: np.ndarray) -> np.ndarray:
        """Returns a guess at how much one path can add to each entry's sum."""
        sizes = np.abs(bulk.mean(axis=0)) + stderr_of(bulk) * math.sqrt(self.bulk.paths)
        return RULE_OF_THREE * sizes

    def _tail(self, one_path: np.ndarray) -> np.ndarray:
        """Returns what paths that the bulk lacks may add.

        An entry that some blocks never felt, such as a far corner of a table, gets the rule of
        three. A path that does feel it is taken to add as much as any does to an entry of its name.
        """
        bulk, entries = self.bulk, self.levels.setup.entries
        unseen = unseen_of_all(entries, self.allowed.unseen, bulk.paths)
        rare = [x.means[bulk.rounds].hits < SCRAMBLES * bulk.rounds for x in bulk.streams]
        is_rare = self.derivative.magnified(bulk.points, [x.astype(float) for x in rare]) > 0
        tail = self.derivative.magnified(bulk.points, [unseen] * len(rare))
        return tail + is_rare * RULE_OF_THREE * self.derivative.largest(one_path) / bulk.paths

    def _rounding(self) -> np.ndarray:
        slopes = [x.means[self.bulk.rounds].slopes for x in self.bulk.streams]
        errors = [self.allowed.rounding[:, None] * np.abs(x).mean(axis=0) for x in slopes]
        return self.derivative.magnified(self.bulk.points, errors)


def _clear(entries: int) -> float:
    """Returns the standard errors by which none of so many biases would stand out by chance."""
    return CLEAR + math.log(entries) / 2


def _cautious_stderr(scrambles: np.ndarray) -> np.ndarray:
    return inflation(scrambles) * stderr_of(scrambles)
