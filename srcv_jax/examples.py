"""The three test problems of Belomestny, Häfner and Urusov (arXiv:1612.05255), Section 4.

Each function returns a `Problem` that is undiscounted, as in the paper. They can be passed to any
entry point, and `diagnostics.reproduce` runs the paper's experiments on them.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax import models, payoffs
from srcv_jax._problem.definition import SDE, Problem
from srcv_jax.schemes._dynamics import safe_sqrt

__all__ = ["gbm_1d", "gbm_10d", "heston_9d"]

# The paper's correlations between pairs of the first eight assets, in both multi-asset examples.
_PAIRS = {(0, 1): 0.9, (2, 3): -0.95, (4, 5): 0.5, (6, 7): -0.9}


def _correlation(size: int, entries: dict[tuple[int, int], float]) -> np.ndarray:
    """Returns a correlation matrix, (size, size), with these off-diagonal entries and else 0."""
    corr = np.eye(size)
    for (i, k), value in entries.items():
        corr[i, k] = corr[k, i] = value
    return corr


def _square(x: Array) -> Array:
    return x[0] ** 2


def _heston_drift(t: Array, x: Array, p: dict[str, Any]) -> Array:
    return jnp.append(p["rate"] * x[:-1], p["kappa"] * (p["theta"] - jnp.maximum(x[-1], 0.0)))


def _heston_diffusion(t: Array, x: Array, p: dict[str, Any]) -> Array:
    return safe_sqrt(x[-1]) * jnp.append(p["vol"] * x[:-1], p["xi"])


def _best_stock_call(x: Array) -> Array:
    """Returns the payoff of a call of strike 1 on the best asset. `x[-1]` is the variance."""
    return jnp.maximum(x[:-1].max() - 1, 0.0)


def gbm_1d() -> Problem:
    """Returns the problem of E[X²] for a geometric Brownian motion of rate −1 and volatility 4.

    Examples:
        >>> import srcv_jax as sj
        >>> len(sj.examples.gbm_1d().x0)
        1
    """
    return Problem(models.gbm(rate=-1.0, vol=4.0), _square, x0=1.0, maturity=1.0)


def gbm_10d() -> Problem:
    """Returns a call on the maximum of ten assets of volatility 2, correlated in pairs.

    Examples:
        >>> import srcv_jax as sj
        >>> len(sj.examples.gbm_10d().x0)
        10
    """
    sde = models.gbm(rate=0.05, vol=2.0, corr=_correlation(10, {**_PAIRS, (8, 9): 0.8}))
    return Problem(sde, payoffs.max_call(1.0), x0=np.ones(10), maturity=1.0)


def heston_9d() -> Problem:
    """Returns a call on the maximum of eight assets that share one Heston variance, v.

    The variance fails Feller's condition. The coefficients read max(v, 0), so
    `schemes.weak_euler()` is the paper's truncated step.

    Examples:
        >>> import srcv_jax as sj
        >>> len(sj.examples.heston_9d().x0)
        9
    """
    with_variance = {(i, 8): 0.2 if i in (3, 7) else -0.2 for i in range(8)}
    args = {"rate": 0.05, "vol": 1.0, "kappa": 0.1, "theta": 4.0, "xi": 1.0}
    sde = SDE(_heston_drift, _heston_diffusion, args, _correlation(9, {**_PAIRS, **with_variance}))
    return Problem(sde, _best_stock_call, x0=[1.0] * 8 + [4.0], maturity=1.0)
