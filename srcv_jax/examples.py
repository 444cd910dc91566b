"""The three problems of the paper's Section 4, undiscounted as there."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax import models, payoffs
from srcv_jax._problem.definition import SDE, Problem
from srcv_jax.schemes._dynamics import safe_sqrt

__all__ = ["gbm_1d", "gbm_10d", "heston_9d"]

_PAIRS = {(0, 1): 0.9, (2, 3): -0.95, (4, 5): 0.5, (6, 7): -0.9}


def _correlation(size: int, entries: dict[tuple[int, int], float]) -> np.ndarray:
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
    return jnp.maximum(x[:-1].max() - 1, 0.0)


def gbm_1d() -> Problem:
    """E[X²] for a geometric Brownian motion with rate −1 and volatility 4."""
    return Problem(models.gbm(rate=-1.0, vol=4.0), _square, x0=1.0, maturity=1.0)


def gbm_10d() -> Problem:
    """A call on the maximum of ten assets of volatility 2, correlated in pairs."""
    sde = models.gbm(rate=0.05, vol=2.0, corr=_correlation(10, {**_PAIRS, (8, 9): 0.8}))
    return Problem(sde, payoffs.max_call(1.0), x0=np.ones(10), maturity=1.0)


def heston_9d() -> Problem:
    """A call on the maximum of eight assets that share a variance which fails Feller's condition.

    The coefficients read v⁺, so `schemes.weak_euler()` is the paper's step.
    """
    leverage = {(i, 8): 0.2 if i in (3, 7) else -0.2 for i in range(8)}
    args = {"rate": 0.05, "vol": 1.0, "kappa": 0.1, "theta": 4.0, "xi": 1.0}
    sde = SDE(_heston_drift, _heston_diffusion, args, _correlation(9, {**_PAIRS, **leverage}))
    return Problem(sde, _best_stock_call, x0=[1.0] * 8 + [4.0], maturity=1.0)
