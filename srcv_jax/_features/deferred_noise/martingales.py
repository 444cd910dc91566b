"""A control variate that needs no compilation: martingales of what drives a stochastic variance.

Given that driver Z and its quadratic variation U, the spot is lognormal, so a price is close to a
function of the two. Z, Z² − U and every exp(λZ − λ²U/2) − 1 have mean zero in continuous time. On a
grid they have a bias, which cancels most of the payoff's, and `solve` measures what is left of it.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._tracing.jaxprs import namespace
from srcv_jax._tracing.operations import repeated
from srcv_jax._tracing.tree import node

# The λ, times the root of the mean of U. They are negative since Z has a heavy upper tail.
_RATES = -(2.0 ** np.arange(-2, 4.5, 0.5))
# The paths cannot follow an exponential that exceeds this on the pilot, so it is left out.
_LARGEST = 100.0
# The steps cannot follow one whose mean on the pilot is this far from zero, so that is left out
# too.
_FURTHEST_MEAN = 0.1
# The ridge penalty, relative to each martingale's square. Huge weights would magnify the bias.
_RIDGE = 1e-6


@node
class Martingales:
    """A fitted combination of the martingales, for each output."""

    unit: Any  # The root of the mean of U, in which Z is measured.
    rates: Any  # The λ in that unit, with 0 for those that are left out.
    weights: Any  # (outputs, martingales)

    @staticmethod
    def none(outputs: int) -> "Martingales":
        """Returns a combination of the usual shapes that is zero, and costs nothing to evaluate."""
        return _in_working_precision(1.0, 0 * _RATES, np.zeros((outputs, 2 + len(_RATES))))

    @staticmethod
    def fit(ends: np.ndarray, payoffs: np.ndarray, weights: np.ndarray) -> "Martingales":
        """Fits them by least squares, on paths other than those that they will be used on.

        Args:
            ends: Z and U at maturity, of shape (2, paths).
            payoffs: of shape (outputs, paths).
            weights: the importance weight of each path.
        """
        unit = float(np.sqrt(np.nanmean(ends[1], dtype=np.float64))) or 1.0
        values = np.concatenate(_values(ends.astype(np.float64), unit, _RATES))
        means = np.mean(values[2:] * weights, axis=1)
        sound = (values[2:].max(axis=1) < _LARGEST) & (np.abs(means) < _FURTHEST_MEAN)
        # Once one is left out, so are all the steeper ones.
        sound = np.logical_and.accumulate(sound)
        design = np.vstack([values[: 2 + sound.sum()], np.ones_like(weights)]) * weights
        design, targets = (
            np.nan_to_num(x, posinf=0, neginf=0) for x in (design, payoffs * weights)
        )
        gram, moments = (np.einsum("kp,np->kn", design, x) for x in (design, targets))
        ridge = _RIDGE * np.diag(np.diag(gram)) + 1e-30 * np.eye(len(gram))
        fitted = np.linalg.solve(gram + ridge, moments).T[:, :-1]
        padded = np.pad(fitted, [(0, 0), (0, np.sum(~sound))])
        return _in_working_precision(unit, _RATES * sound, padded)

    def __call__(self, ends: Array) -> Array:
        """Returns the control on a block, of shape (outputs, paths)."""
        weights = self.weights

        def combined() -> Array:
            # Joining the three into one array would add a kernel that is slow to compile.
            z, square, exponentials = _values(ends, self.unit, self.rates)
            return weights[:, :1] * z + weights[:, 1:2] * square + weights[:, 2:] @ exponentials

        with repeated("sampling_control"):
            return lax.cond(
                jnp.any(weights != 0), combined, lambda: jnp.zeros((len(weights), ends.shape[1]))
            )


def _in_working_precision(*fields: Any) -> Martingales:
    return Martingales(*(np.asarray(x, jnp.result_type(float)) for x in fields))


def _values(ends: Any, unit: Any, rates: Any) -> tuple[Any, Any, Any]:
    """Returns Z, Z² − U and the exponentials at maturity. Each has a row for each martingale."""
    xp, z, u, rates = namespace(ends), ends[:1] / unit, ends[1:] / unit**2, rates[:, None]
    return z, z**2 - u, xp.exp(rates * (z - rates / 2 * u)) - 1
