"""Prices that owe nothing to srcv_jax, for the benchmarks and the tests."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.signal
import scipy.stats
from jax.scipy.stats import norm


def _d2(spot: Any, strike: Any, rate: Any, vol: Any, maturity: Any) -> Any:
    return (jnp.log(spot / strike) + (rate - vol**2 / 2) * maturity) / (vol * maturity**0.5)


def digital(
    spot: Any = 100.0, strike: Any = 100.0, rate: Any = 0.05, vol: Any = 0.2, maturity: Any = 1.0
) -> Any:
    """Black and Scholes's cash-or-nothing call."""
    return jnp.exp(-rate * maturity) * norm.cdf(_d2(spot, strike, rate, vol, maturity))


def call(
    spot: Any = 100.0, strike: Any = 100.0, rate: Any = 0.05, vol: Any = 0.2, maturity: Any = 1.0
) -> Any:
    """Black and Scholes's call."""
    d1 = _d2(spot, strike, rate, vol, maturity) + vol * maturity**0.5
    return spot * norm.cdf(d1) - strike * digital(spot, strike, rate, vol, maturity)


def merton_call(intensity: float = 1.0, jump_mean: float = -0.1, jump_vol: float = 0.2) -> float:
    """Merton's series, with the other defaults of `call`."""
    n, growth = np.arange(100.0), jump_mean + jump_vol**2 / 2
    spots = 100 * np.exp(n * growth - intensity * np.expm1(growth))
    calls = call(spots, vol=np.sqrt(0.2**2 + n * jump_vol**2))
    return float(scipy.stats.poisson.pmf(n, intensity) @ np.asarray(calls))


def heston_call(
    spot: float = 100.0,
    strike: float = 100.0,
    rate: float = 0.05,
    maturity: float = 1.0,
    v0: float = 0.04,
    kappa: float = 2.0,
    theta: float = 0.04,
    xi: float = 0.3,
    rho: float = -0.7,
) -> float:
    """Lewis's integral of the characteristic function."""
    u = np.arange(0.025, 400, 0.05)
    b = kappa - rho * xi * (1j * u + 0.5)
    d = np.sqrt(b**2 + xi**2 * (u**2 + 0.25))
    g, decay = (b - d) / (b + d), np.exp(-d * maturity)
    level = kappa * theta * ((b - d) * maturity - 2 * np.log((1 - g * decay) / (1 - g)))
    transform = np.exp((level + v0 * (b - d) * (1 - decay) / (1 - g * decay)) / xi**2)
    moneyness = np.log(spot / strike) + rate * maturity
    integral = 0.05 * np.sum((np.exp(1j * u * moneyness) * transform).real / (u**2 + 0.25))
    return float(spot - np.sqrt(spot * strike) * np.exp(-rate * maturity / 2) * integral / np.pi)


def autocallable(spot: float, vol: float, dates: int = 4, coupon: float = 2.0) -> float:
    """At zero rates over a year: 100 and the coupons so far on the first date at or above 100, or
    else at maturity 100, unless the spot is below 70, when it pays the spot."""
    # Both levels fall halfway between nodes.
    h = np.log(100 / 70) / 400
    logs = np.log(100) + h * (np.arange(-2400, 1600) + 0.5)
    spread, x = vol / dates**0.5, np.exp(logs)

    def expected(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
        z = (logs[None] - starts[:, None]) / spread + spread / 2
        return np.exp(-(z**2) / 2) @ values * h / (spread * (2 * np.pi) ** 0.5)

    values = np.where(x < 70, x, 100.0)
    for date in range(dates, 0, -1):
        values = np.where(x >= 100, 100 + coupon * date, values)
        values = expected(values, logs if date > 1 else np.log([spot]))
    return float(values[0])


def bermudan(
    payoff: Any, dates: Any, spot: float = 100.0, rate: float = 0.05, vol: float = 0.2
) -> float:
    """Under Black and Scholes, by quadrature from date to date. `payoff` takes arrays."""
    h, reach = 4e-4, 6000
    x, values = spot * np.exp(h * np.arange(-reach, reach + 1)), np.zeros(2 * reach + 1)
    for before, date in reversed(list(zip([0, *dates], dates, strict=False))):
        values = np.maximum(values, np.exp(-rate * date) * payoff(x))
        if spread := vol * (date - before) ** 0.5:
            z = (np.log(x / spot) - rate * (date - before)) / spread + spread / 2
            weights = np.exp(-(z**2) / 2)
            values = scipy.signal.correlate(values, weights / weights.sum(), "same")
    return float(values[reach])
