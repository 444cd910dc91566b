"""The statistics of a grid's paths, pooled on the host in float64."""

import math

import numpy as np

from srcv_jax._engine.moments import Moments
from srcv_jax._engine.outcomes import Outcomes

# A rare event needs this many hits before its sample variance is believed.
ENOUGH_HITS = 100
# The index α of the tail, where P(|summand| > y) falls as y^−α, comes from this many extremes.
_EXTREMES = 48
# Below 2 there is no variance. Below this there is no bound that a sample can be trusted with.
_LEAST_TAIL_INDEX = 1.5
# Steering takes paths where a step loses hold of them, or where values overflow. Those of a
# smaller logarithmic weight than these are set aside, and `Tails` allows for them.
_WILD_BELOW, _OVERFLOW_BELOW = -8.0, -25.0


def set_aside(new: Outcomes) -> np.ndarray:
    wild = new.wild & (new.log_weight < _WILD_BELOW)
    return wild | (~np.isfinite(new.payoff) & ~(new.log_weight >= _OVERFLOW_BELOW))


class Sample:
    def __init__(self, centre: float) -> None:
        self.centre = centre
        self.paths = self.hits = 0
        # Paths that are not finite; those of them whose state is not; and those that blew up.
        self.nonfinite = self.broken_states = self.blown_up = 0
        self._moments, self._leverage = Moments.empty(xp=np), 0.0
        self._extremes = np.zeros(_EXTREMES + 1)
        self._usual = self._first_mean = math.nan

    def add(self, new: Outcomes) -> None:
        payoff, leverage = new.payoff.astype(np.float64), new.leverage
        summands = payoff if new.control is None else payoff - new.control
        if new.log_weight is not None and new.log_weight.any():
            lost, weights = set_aside(new), np.exp(new.log_weight.astype(np.float64))
            summands = np.where(lost, 0.0, (payoff - self.centre) * weights) + self.centre
            leverage = np.where(lost, 0.0, leverage * weights)
        self.paths += summands.size
        if (broken := ~np.isfinite(summands)).any():
            self.nonfinite += int(broken.sum())
            if new.state is not None:
                self.broken_states += int(np.sum(broken & ~np.isfinite(new.state).all(axis=1)))
                self.blown_up += int(np.sum(broken & new.wild))
            return
        if math.isnan(self._usual):
            self._usual, self._first_mean = np.nanmedian(payoff[0]), summands[0].mean()
        # An average of equal values may differ from them by rounding.
        rounding = 16 * np.finfo(new.payoff.dtype).eps * abs(self._usual)
        self.hits += int(np.count_nonzero(np.abs(payoff - self._usual) > rounding))
        self._moments = self._moments.merge(Moments.of(summands.ravel()))
        self._leverage += float(leverage.sum(dtype=np.float64))
        distances = np.abs(summands - self._first_mean)
        least = self._extremes[0]
        self._extremes = np.sort(np.append(self._extremes, distances[distances > least]))[
            -_EXTREMES - 1 :
        ]

    @property
    def mean(self) -> float:
        return float(self._moments.mean)

    @property
    def deviation(self) -> float:
        return float(self._moments.deviation)

    @property
    def stderr(self) -> float:
        return self.deviation / math.sqrt(self.paths)

    @property
    def leverage(self) -> float:
        return self._leverage / self.paths

    @property
    def tail_index(self) -> float:
        """Hill's estimate."""
        logs = np.log(self._extremes[1:] / self._extremes[0])
        return float(1 / logs.mean()) if self._extremes[-1] else math.inf

    @property
    def is_heavy(self) -> bool:
        """Whether a few paths make the sample, in a tail that promises still larger ones."""
        return self.tail_index < _LEAST_TAIL_INDEX and self._wildest > self.stderr / 4

    @property
    def cautious_stderr(self) -> float:
        """The standard error, widened for what the sample may not have shown yet.

        The next path may be as wild as the wildest so far. Where that one makes up most of the
        variance, or where hits are few, the sample is far from normal and the margin grows.
        """
        dominance = min(self._wildest / self.stderr, 1.0) ** 2 if self.stderr else 0.0
        # Beyond the wildest path, a tail of index α holds 1 / (α − 1) times that path's share.
        unseen = self._wildest / (np.clip(self.tail_index, _LEAST_TAIL_INDEX, 3) - 1)
        return self.stderr * (1 + 3 * dominance**2 + 10 / max(self.hits, 1)) + float(unseen)

    @property
    def _wildest(self) -> float:
        """How far the wildest path moves the mean."""
        return min(float(self._extremes[-1]) / self.paths, self.stderr)
