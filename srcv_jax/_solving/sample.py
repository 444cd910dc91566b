"""The statistics of a grid's paths, pooled on the host in float64."""

import math
from typing import Any, NamedTuple

import numpy as np

from srcv_jax._engine.moments import Moments
from srcv_jax._engine.outcomes import Outcomes
from srcv_jax._noise.sobol import SCRAMBLES

# A rare event needs this many hits before its sample variance is believed.
ENOUGH_HITS = 100
# An event that n paths did not meet has a chance below this over n, at 95%.
RULE_OF_THREE = 3
# The index α of the tail, where P(|summand| > y) falls as y^−α, comes from this many extremes.
_EXTREMES = 48
# A nudge that flips a payment gives its path a huge leverage. This many are left out, since what
# rounding does to fewer paths is lost in the noise.
_FLIPS = 3
# Below 2 there is no variance. Below this there is no bound that a sample can be trusted with.
_LEAST_TAIL_INDEX = 1.5
# Student's t for the scrambles over the normal quantile is 1.09. The rest allows for stopping just
# when they happen to agree.
_FEW_SCRAMBLES = 1.2
# Few paths make the gap of early exercise, so it is widened by this many standard errors.
_GAP_STDERRS = 2.5
# Weighted paths go far out, where a step may lose hold of them or values may overflow. Those of a
# smaller logarithmic weight than this are then set aside, and `Tails` allows for them.
_FAR_OUT = -8.0


def set_aside(new: Outcomes) -> np.ndarray:
    lost = ~np.isfinite(new.payoff) | (new.diverged is not None and new.diverged)
    return lost & ~(new.log_weight >= _FAR_OUT)


def weights_of(new: Outcomes) -> np.ndarray:
    """Of shape (strikes, paths), and 0 for the paths that are set aside."""
    return np.where(set_aside(new), 0.0, np.exp(new.log_weight, dtype=np.float64))


def distances(new: Outcomes, centres: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each summand less its strike's centre. Only that difference is reweighted."""
    values = new.payoff - centres[:, None]
    if new.control is not None:
        values -= new.control
    return np.where(weights == 0, 0.0, values * weights)


class Sample(NamedTuple):
    """Each field but `paths` has a first axis of strikes, and the properties are for one."""

    paths: int
    centre: Any
    extremes: Any  # the largest distances from the centre, in increasing order
    flips: Any  # the largest leverages, each of a different batch
    sums: Any  # of each scramble's distances
    check_sums: Any  # (checks, SCRAMBLES); there are none but for a finite difference
    gap_sums: Any  # (SCRAMBLES,), between the bounds of early exercise
    total_leverage: Any
    hits: Any  # the paths that leave the payoff's usual value
    # The paths that are not finite, which the fields above leave out. The other three count those
    # of them whose state is not finite, that diverged, and that had too many jumps in a step.
    nonfinite: Any
    broken_states: Any
    blown_up: Any
    overflowed: Any

    @staticmethod
    def of(new: Outcomes, centres: np.ndarray, block: int) -> "Sample":
        """From whole blocks, one after another."""
        weights = weights_of(new)
        values = distances(new, centres, weights)
        strikes, paths = values.shape
        sums, checks = _by_scramble(values, block), np.zeros((0, strikes, SCRAMBLES))
        if new.checks is not None:
            checks = _by_scramble(np.where(weights == 0, 0.0, new.checks * weights), block)
        broken = np.zeros((4, strikes), int)
        if not np.isfinite(sums).all():
            faults = ~np.isfinite(values)
            lost = None if new.state is None else ~np.isfinite(new.state).all(axis=0)
            causes = True, lost, new.diverged, new.overflowed
            broken = np.sum([faults & (x is not None and x) for x in causes], axis=-1)
            values = np.where(faults, 0.0, values)
            sums = _by_scramble(values, block)
        usual = np.sort(new.payoff[:, :block:SCRAMBLES])[:, block // SCRAMBLES // 2, None]
        # An average of equal values may differ from them by rounding.
        rounding = 16 * np.finfo(new.payoff.dtype).eps * np.abs(usual)
        hits = np.count_nonzero(np.abs(new.payoff - usual) > rounding, axis=1)
        leverages = new.leverage * weights
        flips = np.pad(leverages.max(axis=1, keepdims=True), [(0, 0), (_FLIPS - 1, 0)])
        gaps = np.zeros_like(sums)
        if new.gap is not None:
            gaps = _by_scramble(np.where(weights == 0, 0.0, new.gap * weights), block)
        totals = sums, checks.swapaxes(0, 1), gaps, leverages.sum(axis=1), hits, *broken
        return Sample(paths, centres, _largest(np.abs(values)), flips, *totals)

    def merge(self, other: "Sample") -> "Sample":
        extremes = _largest(np.concatenate([self.extremes, other.extremes], axis=1))
        flips = np.sort(np.hstack([self.flips, other.flips]))[:, -_FLIPS:]
        totals = (mine + theirs for mine, theirs in zip(self[4:], other[4:], strict=True))
        return Sample(self.paths + other.paths, self.centre, extremes, flips, *totals)

    def at(self, strike: int) -> "Sample":
        return Sample(self.paths, *(field[strike] for field in self[1:]))

    @property
    def mean(self) -> float:
        return float(self.centre + self.sums.sum() / self.paths)

    @property
    def stderr(self) -> float:
        return float(Moments.of(self.sums).deviation) * math.sqrt(SCRAMBLES) / self.paths

    @property
    def scrambles(self) -> np.ndarray:
        """The mean of each."""
        return self.centre + self.sums * SCRAMBLES / self.paths

    @property
    def gap(self) -> float:
        return float(self.gap_sums.sum() / self.paths)

    @property
    def cautious_gap(self) -> float:
        noise = self.gap_sums.std(ddof=1) * math.sqrt(SCRAMBLES) / self.paths
        return self.gap + _GAP_STDERRS * float(noise)

    def smoothing(self, stderrs: float) -> float:
        """The bias of a finite difference, as far as its checks stand out by so many `stderrs`."""
        noise = self.check_sums.std(axis=1, ddof=1) * math.sqrt(SCRAMBLES)
        excess = np.abs(self.check_sums.sum(axis=1)) - stderrs * noise
        return float(np.maximum(excess, 0).sum() / self.paths)

    @property
    def leverage(self) -> float:
        return max(float(self.total_leverage - self.flips.sum()), 0.0) / self.paths

    @property
    def tail_index(self) -> float:
        """Hill's estimate."""
        logs = np.log(self.extremes[1:] / self.extremes[0])
        return float(1 / logs.mean()) if self.extremes[-1] else math.inf

    @property
    def is_heavy(self) -> bool:
        """Whether a few paths make the sample, in a tail that promises still larger ones."""
        return self.tail_index < _LEAST_TAIL_INDEX and self._wildest > self.stderr / 4

    @property
    def cautious_stderr(self) -> float:
        """The standard error, widened for what the sample may not have shown yet.

        Where one scramble makes up most of the variance, or where hits are few, the sample is far
        from normal and the margin grows.
        """
        stderr, odd = self.stderr, np.abs(self.sums - self.sums.mean()).max() / self.paths
        dominance = min(odd / stderr, 1.0) ** 2 if stderr else 0.0
        # Beyond the wildest path, a tail of index α holds 1 / (α − 1) times that path's share.
        unseen = min(self._wildest, stderr) / (np.fmax(self.tail_index, _LEAST_TAIL_INDEX) - 1)
        return stderr * (_FEW_SCRAMBLES + 3 * dominance**4 + 10 / max(self.hits, 1)) + float(unseen)

    @property
    def _wildest(self) -> float:
        """How far the wildest path moves the mean, beyond what each scramble's wildest does."""
        return float(self.extremes[-1] - self.extremes[-1 - SCRAMBLES]) / self.paths


def _by_scramble(values: np.ndarray, block: int) -> np.ndarray:
    return values.reshape(*values.shape[:-1], -1, SCRAMBLES, block // SCRAMBLES).sum(-1).sum(-2)


def _largest(values: np.ndarray) -> np.ndarray:
    return np.sort(np.partition(values, -_EXTREMES - 1)[:, -_EXTREMES - 1 :])
