"""Prices that owe nothing to srcv_jax, for the benchmarks and the tests."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.signal
import scipy.stats
from jax.scipy.stats import norm

# The cumulant generating function s -> log E[exp(s Y)] of a log return Y, for arrays of complex s.
Cumulant = Callable[[np.ndarray], np.ndarray]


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


def merton_call(
    intensity: float = 1.0,
    jump_mean: float = -0.1,
    jump_vol: float = 0.2,
    rate: float = 0.05,
    vol: float = 0.2,
) -> float:
    """Merton's series, with the other defaults of `call`."""
    n, growth = np.arange(100.0 + 2 * intensity), jump_mean + jump_vol**2 / 2
    spots = 100 * np.exp(n * growth - intensity * np.expm1(growth))
    calls = call(spots, rate=rate, vol=np.sqrt(vol**2 + n * jump_vol**2))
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


def log_return(
    growth: float,
    variance: float,
    jumps: float = 0.0,
    jump_mean: float = 0.0,
    jump_vol: float = 0.0,
) -> Cumulant:
    """Returns the cumulant function of a log return Y over one period of Merton's model.

    E[exp(Y)] is exp(`growth`), `variance` is that of the diffusion alone, and `jumps` is the
    expected number of jumps in the period. Without jumps the model is Black and Scholes's.
    """
    drift = growth - variance / 2 - jumps * np.expm1(jump_mean + jump_vol**2 / 2)
    return lambda s: (
        drift * s + variance * s**2 / 2 + jumps * np.expm1(jump_mean * s + (jump_vol * s) ** 2 / 2)
    )


def _reach(periods: Sequence[Cumulant], chance: float = 1e-16) -> float:
    """Returns a distance that the log price exceeds, up or down, with at most `chance` each way.

    By Doob's inequality, the chance that s Y passes |s| d on any date is at most
    exp(Σ max(cumulant(s), 0) − |s| d). This solves for d, and takes the best s on each side.
    """
    s = np.outer([-1, 1], np.geomspace(0.1, 300, 100))
    with np.errstate(over="ignore"):
        exponent = sum(np.maximum(cumulant(s), 0) for cumulant in periods)
        return float(((exponent - np.log(chance)) / np.abs(s)).min(axis=1).max())


def backward_induction(
    periods: Sequence[Cumulant],
    on_date: Callable[[int, np.ndarray, np.ndarray], np.ndarray],
    spot: float,
    level: float,
    nodes: int = 2**18,
) -> float:
    """Values a bounded contract on one asset whose log returns between dates are independent.

    Each expectation is a convolution on an even grid of log prices, done by FFT. The grid is made
    so wide that no path reaches its ends, so it does no harm that the FFT joins them. Rounding
    leaves an absolute error of about 1e-16 times the contract's largest value.

    Args:
        periods: the log return from time 0 to the first date, and from each date to the next.
        on_date: `on_date(i, prices, later)` returns the values on date i, given the values of what
            comes after it, which are 0 on the last date. All values are discounted to time 0.
        spot: the price at time 0.
        level: a price at which the values may jump. It is put halfway between two nodes, which
            keeps the error of the quadrature at second order.
        nodes: the size of the grid.
    """
    h = 2 * _reach(periods) / nodes
    offset = (np.log(level / spot) + h / 2) % h
    prices = spot * np.exp(offset + h * (np.arange(nodes) - nodes // 2))
    s, values = 2j * np.pi * np.fft.rfftfreq(nodes, h), np.zeros(nodes)
    for i in reversed(range(len(periods))):
        # The period from time 0 also moves the grid, so that its middle node is the spot.
        exponent = periods[i](s) - (s * offset if i == 0 else 0)
        values = np.fft.irfft(np.fft.rfft(on_date(i, prices, values)) * np.exp(exponent))
    return float(values[nodes // 2])


def bermudan_put(
    periods: Sequence[Cumulant], discounts: np.ndarray, spot: float, strike: float
) -> float:
    """Values a put that may be exercised at the end of any period, given each date's discount."""

    def exercise(i: int, prices: np.ndarray, later: np.ndarray) -> np.ndarray:
        return np.maximum(later, discounts[i] * (strike - prices))

    return backward_induction(periods, exercise, spot, strike)


def fourier_call(cumulant: Cumulant, spot: float, strike: float) -> float:
    """Values an undiscounted call on spot · exp(Y) by Lewis's integral.

    The integral is cut off where it is negligible if Y has a normal part of variance 2e-5 or more.
    """
    u = np.arange(0.025, 2000, 0.05)
    transform = np.exp(1j * u * np.log(spot / strike) + cumulant(0.5 + 1j * u))
    integral = 0.05 * np.sum(transform.real / (u**2 + 0.25))
    return float(spot * np.exp(cumulant(np.ones(1))[0]) - np.sqrt(spot * strike) * integral / np.pi)
