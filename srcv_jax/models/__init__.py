"""Ready-made SDEs of finance, to pass to a `Problem`.

Each function checks its parameters and returns an `SDE`, which holds them in `sde.args` under the
names of the arguments. Most models bring a time-stepping scheme of their own, which is the default
for them.

A parameter may be a step function of time, from `srcv_jax.piecewise`, unless its model says that it
is one number. `hull_white` starts from a yield curve, and `dupire` from a volatility surface.
"""

from srcv_jax._problem.bonds import bond_price
from srcv_jax.models._diffusions import cev, cir, gbm, heston, local_vol, sabr, vasicek
from srcv_jax.models._dividends import with_dividends
from srcv_jax.models._dupire.model import dupire
from srcv_jax.models._hull_white import hull_white, short_rate
from srcv_jax.models._jumps import bates, kou, merton

__all__ = [
    "bates",
    "bond_price",
    "cev",
    "cir",
    "dupire",
    "gbm",
    "heston",
    "hull_white",
    "kou",
    "local_vol",
    "merton",
    "sabr",
    "short_rate",
    "vasicek",
    "with_dividends",
]
