"""What runs on one, or on three successively doubled, grids say about the true value."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

Z95 = 1.96


@dataclasses.dataclass(frozen=True)
class Verdict:
    mean: float
    stderr: float
    bias: float
    # How each grid's noise enters the bound: through the mean and through the bias estimate.
    weights: np.ndarray
    noise: float

    @property
    def error(self) -> float:
        return self.bias + Z95 * self.noise


def judge(means: Sequence[float], stderrs: Sequence[float], order: float) -> Verdict:
    """The tightest sound verdict, for a scheme that promises weak order `order`."""
    m, s = np.array(means), np.array(stderrs)
    if len(m) == 1:
        return Verdict(m[0], s[0], 0.0, np.ones(1), s[0])
    verdicts = [_finest(m, s, order), _extrapolated(m, s, order)]
    return min(filter(None, verdicts), key=lambda verdict: verdict.error)


def _gaps(m: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The changes from grid to grid, and their standard errors."""
    return np.diff(m), np.hypot(s[:-1], s[1:])


def _finest(m: np.ndarray, s: np.ndarray, order: float) -> Verdict:
    """The finest grid's mean. Its bias is taken to fall at order 1, or slower if it is seen to."""
    gaps, noise = _gaps(m, s)
    ratio = 2.0 ** min(order, 1)
    last = max(abs(gaps[1]) - Z95 * noise[1], 0.0)
    if abs(gaps[1]) > 3 * noise[1]:
        seen = (abs(gaps[0]) - noise[0]) / (abs(gaps[1]) + noise[1])
        ratio = float(np.clip(seen, 1.2, ratio))
    # The widest span has the least noise; the last gap guards against a bias that turns round.
    share = 1 / (ratio**2 - 1)
    bias = max(abs(m[2] - m[0]) * share, last / (ratio - 1))
    weights = np.array([share, share, 1 + share])
    return Verdict(m[2], s[2], bias, weights, math.hypot(*(weights * s)))


def _extrapolated(m: np.ndarray, s: np.ndarray, order: float) -> Verdict | None:
    """Richardson's extrapolation, if the gaps are well resolved and shrink as the order says."""
    (gaps, noise), promised = _gaps(m, s), 2.0**order
    if abs(gaps[1]) <= 4 * noise[1] or not 0.75 < gaps[0] / gaps[1] / promised < 1.33:
        return None
    share = 1 / (promised - 1)
    # What is left is how far the observed ratio would have moved the answer.
    bias = abs(gaps[1] * (1 / max(gaps[0] / gaps[1] - 1, 0.05) - share))
    weights = np.array([share / 2, 1.5 * share, 1 + share])
    stderr = math.hypot(share * s[1], (1 + share) * s[2])
    return Verdict(m[2] + share * gaps[1], stderr, bias, weights, math.hypot(*(weights * s)))
