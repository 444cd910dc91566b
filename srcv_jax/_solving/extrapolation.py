"""Estimates the true value, and a 95% bound on noise and bias, from the means on three grids.

On a grid with steps of length h the mean is taken to be

    value + c hᵖ + c′ hᵖ⁺¹,

which is the expansion of Talay and Tubaro (1990), but for an unknown order p, usually of ½ or more.
Given p, the three means fix the three unknowns, each as a linear combination of the means. Solving
for c′ magnifies the noise, so c′ gets a normal prior, of about the size that the means' range
suggests. Conditioning on that prior gives, for each p, an estimate with its variance, and a
*misfit*: the squared z-score of c′. A value is then accepted if, for some p,

    (value − estimate)² / variance + (misfit − least misfit) / lenience ≤ 1.96²,

which with a lenience of 1 is a 95% profile-likelihood interval. While noise hides the order, the
slowest one decides its width. As the differences between the grids come clear, it closes in on an
extrapolation. The model is not exact, so the interval is widened in four empirical ways:

1. The lenience is 2, so an order is ruled out only by twice the usual misfit.
2. It takes in the value that the last difference would give if it were all of order 1.
3. If no order fits at all, it takes in the whole range of the means on each side.
4. A quarter of the distance from the finest grid's mean is added to the error.

Sometimes a scheme's own order is higher than the problem allows, as under a continuous barrier.
Then c and c′ have *separate causes*, and their terms may well cancel, so that the means' range says
little of their size. The interval then also takes in that of the promised order under a much wider
prior.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from srcv_jax._solving.sample import Z95

# Discontinuous coefficients, and extremes over all steps, converge this slowly.
SLOWEST_ORDER = 0.5
# A step that reflects a square-root process at zero converges at about the order of Feller's ratio,
# 2κθ/ξ². This order is allowed for then. A lower one would make the bound all but infinite.
REFLECTED_ORDER = 0.05
# The orders that are tried, from the slowest to 2, are this many and so about 0.05 apart.
_ORDERS = 31
# The spread of c′ on the coarsest grid, as a share of the range of the means.
_NEXT_TERM = 0.5
# The same, where c and c′ have separate causes.
_SEPARATE_TERM = 3.0
# An order is ruled out only by this many times the usual misfit, since that narrows the bound.
_LENIENCE = 2.0
# Coefficients can be smooth and yet too steep to act so. Order 1 is believed only if it fits
# within this of the best.
_TOLERATED_MISFIT = 0.15
# The share of an extrapolation that is not trusted, for the terms that the model leaves out.
_DISTRUST = 0.25
# A gap between two grids is clear beyond this many standard errors.
_CLEAR = 3.0
# However many the paths, the error keeps about this share of the bias that a clear gap would mean
# at order 1.
_LASTING = 0.6


@dataclasses.dataclass(frozen=True)
class Extrapolation:
    """An estimate of the value, whose `error` bounds its noise and its time-step bias at 95%."""

    mean: float
    stderr: float
    # The part of the error that equal means would have left.
    noise: float
    error: float
    # How much error would be left by any number of paths, if the last two grids clearly differ. It
    # only tells `Search` when to refine.
    floor: float = 0.0
    # The combination of the grids' means that comes closest to `mean`.
    weights: Sequence[float] = (1.0,)
    # The combination for the slowest order, whose noise is `noise`.
    slowest: Sequence[float] = (1.0,)

    @property
    def bias(self) -> float:
        return max(self.error - self.noise, 0.0)


def extrapolate(
    steps: Sequence[int],
    means: Sequence[float],
    errors: Any,
    order: float,
    smooth: bool = False,
    separate_causes: bool = False,
    slowest: float = SLOWEST_ORDER,
) -> Extrapolation:
    """Extrapolates from grids in order of refinement, for a scheme that promises weak `order`.

    Args:
        errors: the standard error of each mean, if they are independent. Otherwise it has a row for
            each independent source of error, with what one standard deviation adds to each mean.
        smooth: whether the order is taken to be at least 1, unless the means say otherwise.
        slowest: the lowest order that is allowed for.
    """
    errors = np.diag(errors) if np.ndim(errors) == 1 else np.asarray(errors)
    if len(means) == 1:
        stderr = math.hypot(*errors[:, 0])
        return Extrapolation(means[0], stderr, Z95 * stderr, Z95 * stderr)
    # In units that keep the squares in range.
    unit = max(np.ptp(means), np.abs(errors).max(), 1e-300)
    m, errors = np.subtract(means, means[-1]) / unit, errors / unit

    def covariance(a: np.ndarray, b: np.ndarray) -> Any:
        """That of two combinations of the means, given their weights along the last axes."""
        return np.sum((a @ errors.T) * (b @ errors.T), axis=-1)

    h = steps[0] / np.asarray(steps)
    orders = np.linspace(min(slowest, order), max(order, 2), _ORDERS)[:, None]

    def fits(orders: np.ndarray, prior: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns, for each order, the weights of the estimate, its variance and its misfit."""
        # Each row gives value, c or c′ from the means.
        terms = np.stack([h ** (0 * orders), h**orders, h ** (orders + 1)], axis=-1)
        value, _, next_term = np.linalg.inv(terms).swapaxes(0, 1)
        # The variance of the measured c′, with its prior's.
        spread = covariance(next_term, next_term) + (prior * np.ptp(m)) ** 2 + 1e-300
        # Conditioning takes from the value its regression on c′.
        regression = covariance(value, next_term) / spread
        variance = np.maximum(covariance(value, value) - regression**2 * spread, 0)
        return value - regression[:, None] * next_term, variance, (next_term @ m) ** 2 / spread

    weights, variance, misfit = fits(orders, _NEXT_TERM)
    fast = orders[:, 0] >= min(order, 1) - 1e-9
    if smooth and misfit[fast].min() < misfit.min() + _TOLERATED_MISFIT:
        misfit = np.where(fast, misfit, np.inf)
    room = Z95**2 - (misfit - misfit.min()) / _LENIENCE
    centres, reach = (weights @ m)[room >= 0], np.sqrt(variance[room >= 0] * room[room >= 0])
    low, high = (centres - reach).min(), (centres + reach).max()
    # A fast term on the coarse grids can mask one of order 1 and of either sign, as large as if the
    # last gap were made of it. If the best fit corrects by less than that, the term may point the
    # other way, so its mirror image about the best fit is taken in too.
    gap_stderr = math.hypot(*(errors[:, 2] - errors[:, 1]))
    gap = math.copysign(max(abs(m[1]) - Z95 * gap_stderr, 0), -m[1])
    first_order = gap * h[2] / (h[1] - h[2])
    if gap:
        best = (weights @ m)[misfit.argmin()]
        mirrored = 2 * best - first_order if abs(best) < abs(first_order) else first_order
        low, high = min(low, first_order, mirrored), max(high, first_order, mirrored)
    if separate_causes:
        (own,), (own_variance,), _ = fits(np.array([[order]]), _SEPARATE_TERM)
        own_reach = Z95 * math.sqrt(own_variance)
        low, high = min(low, own @ m - own_reach), max(high, own @ m + own_reach)
    if misfit.min() > Z95**2:
        # No order fits, so the grids are too coarse to say more than how much they differ.
        low, high = min(low, -np.ptp(m)), max(high, np.ptp(m))
    middle = (low + high) / 2
    closest = weights[room >= 0][np.abs(centres - middle).argmin()]
    error = (high - low) / 2 + _DISTRUST * abs(middle)
    noise = Z95 * math.sqrt(covariance(weights[0], weights[0]))
    clear = max(abs(m[1]) - _CLEAR * gap_stderr, 0) * h[2] / (h[1] - h[2])
    stderr, floor = math.sqrt(covariance(closest, closest)), _LASTING * clear
    stderr, noise, error, floor = (unit * x for x in (stderr, min(noise, error), error, floor))
    mean = means[-1] + unit * middle
    return Extrapolation(mean, stderr, noise, error, floor, closest, weights[0])


def projected_weights(
    steps: Sequence[int], means: Any, errors: np.ndarray, order: float, shrinkage: float
) -> Sequence[float]:
    """Predicts the weights for the slowest order, once the `errors` are `shrinkage` times as large.

    As the noise falls below the gaps between the grids, the prior on c′ counts for less, and the
    weights grow about threefold. Noise must not pass for a gap, so each gap g with the standard
    error s is first shrunk to the size √max(g² − (1.96 s)², 0).

    Args:
        errors: of shape (sources, grids), as in `extrapolate`.
    """
    gaps, stderrs = np.diff(means), np.hypot.reduce(np.diff(errors), axis=0, initial=0)
    gaps *= np.sqrt(np.maximum(1 - (Z95 * stderrs / np.where(gaps, gaps, 1)) ** 2, 0))
    predicted = np.append(0, np.cumsum(gaps))
    return extrapolate(steps, predicted.tolist(), shrinkage * errors, order).slowest
