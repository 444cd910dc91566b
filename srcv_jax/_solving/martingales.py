"""A control that needs no compilation: martingales of what drives a stochastic variance.

Given that driver Z and its quadratic variation U, the spot is lognormal, so a price is close to a
function of the two. Z, Z² − U and every exp(λZ − λ²U/2) − 1 have mean zero in continuous time. On a
grid they have a bias, which takes most of the payoff's with it, and the ladder sees what is left.
"""

import dataclasses

import numpy as np

from srcv_jax._engine.outcomes import Outcomes

# The λ, over the root of the mean of U. They are negative since Z has a heavy upper tail.
_RATES = -(2.0 ** np.arange(-2, 4.5, 0.5))
# The steeper exponentials are left out from the first that a sample takes beyond this, or whose
# mean it leaves this far from zero. The paths, or the steps, cannot follow those.
_LARGEST, _LEVEL = 100.0, 0.1
# Relative to each martingale's own square. Huge weights that cancel would magnify the bias.
_RIDGE = 1e-6


@dataclasses.dataclass(frozen=True)
class Martingales:
    unit: float  # of Z
    rates: np.ndarray
    weights: np.ndarray  # (strikes, martingales)

    @staticmethod
    def fit(paths: Outcomes) -> "Martingales":
        """By least squares. The `paths` must not be those that it is used on."""
        unit = float(np.sqrt(np.nanmean(paths.driver[1], dtype=np.float64))) or 1.0
        weights = np.exp(paths.log_weight, dtype=np.float64)
        values = _values(paths.driver, unit, _RATES)
        tried = values[2:]
        sound = (tried.max(axis=1) < _LARGEST) & (np.abs(np.mean(tried * weights, axis=1)) < _LEVEL)
        rates = _RATES[np.logical_and.accumulate(sound)]
        design = np.vstack([values[: 2 + len(rates)], np.ones_like(weights)]) * weights
        design, targets = (
            np.nan_to_num(x, posinf=0, neginf=0) for x in (design, paths.payoff * weights)
        )
        gram, moments = (np.einsum("kp,np->kn", design, x) for x in (design, targets))
        ridge = _RIDGE * np.diag(np.diag(gram)) + 1e-30 * np.eye(len(gram))
        return Martingales(unit, rates, np.linalg.solve(gram + ridge, moments).T[:, :-1])

    def __call__(self, driver: np.ndarray) -> np.ndarray:
        """The control, of shape (strikes, paths)."""
        return np.einsum("sk,kp->sp", self.weights, _values(driver, self.unit, self.rates))


def _values(driver: np.ndarray, unit: float, rates: np.ndarray) -> np.ndarray:
    z, u = driver[0] / unit, driver[1] / unit**2
    values = np.empty((2 + len(rates), len(z)), driver.dtype)
    values[:2] = z, z**2 - u
    for row, rate in zip(values[2:], rates.tolist(), strict=True):
        np.exp(rate * (z - rate / 2 * u), out=row)
        row -= 1
    return values
