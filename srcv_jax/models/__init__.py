"""Ready-made SDEs of finance, to pass to a `Problem`.

Each function checks its parameters and returns an `SDE`, which holds them in `sde.args` under the
names of the arguments. Most models bring a time-stepping scheme of their own, which is the default
for them.

Any parameter but the shift of `sabr` may be a step function of time, from `srcv_jax.piecewise`.
"""

from srcv_jax.models._diffusions import cev, cir, gbm, heston, local_vol, sabr, vasicek
from srcv_jax.models._dividends import with_dividends
from srcv_jax.models._jumps import bates, kou, merton

__all__ = [
    "bates",
    "cev",
    "cir",
    "gbm",
    "heston",
    "kou",
    "local_vol",
    "merton",
    "sabr",
    "vasicek",
    "with_dividends",
]
