"""Ready-made SDEs. Their parameters are in `sde.args`, under the names of the arguments.

Any parameter but the shift of `sabr` may be a step function of time, from `srcv_jax.piecewise`.
"""

from srcv_jax.models._diffusions import cev, cir, gbm, heston, local_vol, sabr, vasicek
from srcv_jax.models._jumps import bates, kou, merton

__all__ = ["bates", "cev", "cir", "gbm", "heston", "kou", "local_vol", "merton", "sabr", "vasicek"]
