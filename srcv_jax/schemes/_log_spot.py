"""A table of local volatilities, and a step of order 2 that needs none of its derivatives.

The table has a kink at each column, so its second derivative holds Dirac deltas, which a Taylor
step would miss. This step takes differences over the width of its own noise instead, as the
explicit order-2 weak scheme does (Kloeden and Platen, 15.1). It moves the logarithm of the spot by

    (rate − dividend) Δ + α ξ + β (ξ² − 1) − log E exp(α ξ + β (ξ² − 1)).

Here ξ is standard normal, α is about σ √Δ, and β is Milstein's σ σ′ Δ / 2, with σ′ by the log-spot.
The last term is known in closed form. It replaces that scheme's drift, and keeps the forward exact.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._noise.laws import Gaussian, Noise
from srcv_jax._tracing import marks
from srcv_jax._tracing.jaxprs import namespace
from srcv_jax._tracing.tree import node
from srcv_jax._tracing.workarounds import stored
from srcv_jax.schemes._dynamics import Dynamics, safe_sqrt
from srcv_jax.schemes._piecewise import Piecewise, values_at
from srcv_jax.schemes._scheme import Scheme

# The columns are evenly spaced in k / (scale + |k|), where k is the logarithm of the spot over the
# forward. That crowds them near the money, where short expiries need them.
_COLUMNS = 513
# The outermost columns are where k is this many scales. The table is flat beyond them.
_LAST_COLUMN = 9.0
# The mean of exp(β ξ²) is infinite from β = ½ on. Only a step that is far too long meets this cap.
_MOST_SKEW = 0.2


@node
class VolTable:
    """A local volatility that, for a given k, is constant in time within each of some cells."""

    # 1 / vol², with a row for each cell and an entry for each column. Dupire's formula makes that
    # nearly linear between strikes. Interpolating the vol itself would raise a jagged one's mean.
    precisions: Piecewise
    integrals: Piecewise  # ∫ dk / vol from the middle column, in the same layout.
    lines: Piecewise  # Within each cell, the intercept and the slope of the log-forward in t.
    scale: Any

    @staticmethod
    def of(ends: Any, precisions: Any, lines: Any, scale: Any) -> "VolTable":
        """Makes the table whose cells end at these times."""
        xp = namespace(precisions, scale)
        inverses = xp.sqrt(precisions)
        parts = xp.diff(VolTable.columns(scale))[None] * (inverses[:, 1:] + inverses[:, :-1]) / 2
        integrals = xp.pad(xp.cumsum(parts, axis=1), ((0, 0), (1, 0)))
        integrals -= integrals[:, _COLUMNS // 2, None]
        return VolTable(
            Piecewise(ends, precisions),
            Piecewise(ends, integrals),
            Piecewise(ends, lines),
            scale,
        )

    @staticmethod
    def columns(scale: Any) -> Any:
        """Returns the k of each column."""
        even = np.linspace(-1, 1, _COLUMNS) * _LAST_COLUMN / (1 + _LAST_COLUMN)
        return scale * (even / (1 - np.abs(even))).astype(scale.dtype)

    def __call__(self, t: Array, log_spot: Array) -> Array:
        k = self._moneyness(t, log_spot)
        return 1 / jnp.sqrt(_read(self.precisions(t), k))

    def integral(self, t: Array, log_spot: Array) -> Array:
        k, row = self._moneyness(t, log_spot), self.precisions(t)
        beyond = k - jnp.clip(k, -_LAST_COLUMN, _LAST_COLUMN)
        slope = jnp.where(k > 0, self.scale * jnp.sqrt(row[-1]), self.scale * jnp.sqrt(row[0]))
        return _read(self.integrals(t), k) + slope * beyond

    def _moneyness(self, t: Array, log_spot: Array) -> Array:
        """Returns k in units of the scale. The mark spares a search for breaks in this use of t."""
        intercept, slope = self.lines(t)
        return (log_spot - intercept - slope * marks.mark(t, "clock")) / self.scale


def _read(row: Array, k: Array) -> Array:
    """Interpolates a row of the table, at a k that is in units of its scale."""
    k = jnp.clip(k, -_LAST_COLUMN, _LAST_COLUMN)
    place = stored((k / (1 + jnp.abs(k)) * (1 + 1 / _LAST_COLUMN) + 1) * ((_COLUMNS - 1) / 2))
    # The conversion rounds down. The last column's slope is padded with 0, so its index is valid.
    column = jnp.where(place > 0, place, 0.0).astype(np.int32)
    low, slope = (
        stored(each.at[column].get(mode="promise_in_bounds", wrap_negative_indices=False))
        for each in (row, jnp.diff(row, append=row[-1:]))
    )
    return low + slope * (place - column.astype(place.dtype))


def log_of_spot(x: Array) -> Array:
    """Returns log x[0], which is finite even for a spot that a dividend has taken to 0."""
    return stored(jnp.log(jnp.maximum(x[0], jnp.finfo(x.dtype).tiny)))


def tabulated_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    table, root, y, xi = sde.args["table"], safe_sqrt(dt), log_of_spot(x), noise.xi[0]
    t += dt / 2  # Freezing the coefficients in the middle of the step keeps the order at 2.
    growth = (values_at(sde.args["rate"], t) - values_at(sde.args["dividend"], t)) * dt
    spread = table(t, y) * root
    up, down = (table(t, y + growth - spread**2 / 2 + each) * root for each in (spread, -spread))
    beta = jnp.clip((up - down) / 4, -_MOST_SKEW, _MOST_SKEW)
    # The last term is the part of the drift, −σ² Δ / 2, that moves with the noise.
    alpha = (up + down + 2 * spread) / 4 - beta * spread
    # E exp(α ξ + β ξ²) = exp(α² / (2 − 4β)) / √(1 − 2β).
    exponent = growth + xi * (alpha + beta * xi) - alpha**2 / (2 - 4 * beta)
    return x * jnp.exp(exponent) * jnp.sqrt(1 - 2 * beta)


def _lamperti(sde: Dynamics, t: Array, spot: Array) -> Array:
    return sde.args["table"].integral(t, log_of_spot(spot[None]))


TABULATED = Scheme(tabulated_step, Gaussian.name, 2, model_only=True, lamperti=_lamperti)
