"""Deterministic prices under Hull–White and local volatility, which owe nothing to srcv_jax."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.stats


def discount_factor(times: Any, zero_rates: Any, t: Any) -> Any:
    """Its logarithm is linear between the nodes, and keeps its last slope beyond them."""
    times, logs = np.append(0, times), np.append(0, np.multiply(times, zero_rates))
    beyond = np.maximum(np.subtract(t, times[-1]), 0) * np.diff(logs)[-1] / np.diff(times)[-1]
    return np.exp(-np.interp(t, times, logs) - beyond)


def swaption(
    curve: tuple[Any, Any],
    mean_reversion: float,
    vol: tuple[Any, Any],
    strike: float,
    payment_dates: Sequence[float],
    exercise_dates: Sequence[float],
    sign: int = 1,
    points: int = 1201,
) -> float:
    """A Bermudan payer swaption under Hull–White, or a receiver for `sign` −1, on a notional of 1.

    It uses the model's linear Gauss–Markov form. There a bond over the numeraire is
    P(0, u) exp(−H(u) z − H(u)² ζ(t) / 2), and z is a Brownian motion in the clock ζ. The values on
    each date are convolved with its normal law. `curve` and `vol` are each (times, values).
    """
    a, dates = mean_reversion, np.asarray(payment_dates, float)

    def clock(t: float) -> float:
        def rate(s: float) -> float:
            return (vol[1][np.searchsorted(vol[0][:-1], s)] * np.exp(a * s)) ** 2

        return scipy.integrate.quad(rate, 0, t, points=[x for x in vol[0] if x < t] or None)[0]

    def exercised(t: float, z: np.ndarray) -> np.ndarray:
        ends = np.append(t, dates[dates > t])[:, None]
        h = -np.expm1(-a * ends) / a if a else ends
        bonds = discount_factor(*curve, ends) * np.exp(-h * z - h**2 * clock(t) / 2)
        return sign * (bonds[0] - bonds[-1] - strike * np.diff(ends[:, 0]) @ bonds[1:])

    later, values = None, np.zeros(points)
    for t in [*exercise_dates[::-1], 0.0]:
        z = np.linspace(-9, 9, points if t else 1) * clock(t) ** 0.5
        if later is not None:
            weights = scipy.stats.norm.pdf(
                later[1], z[:, None], (clock(later[0]) - clock(t)) ** 0.5
            )
            values = weights @ values * (later[1][1] - later[1][0])
        later, values = (t, z), np.maximum(values, exercised(t, z)) if t else values
    return float(values[0])


def ssvi(expiries: Any, strikes: Any, forwards: Any, skew: float = -0.6) -> np.ndarray:
    """Implied vols of Gatheral and Jacquier's (2014) surface, which is free of arbitrage."""
    t = np.asarray(expiries, float)[:, None]
    at_the_money = t * (0.05 - 0.015 * np.exp(-t))
    k = np.log(np.asarray(strikes)[None] / np.reshape(forwards, (-1, 1)))
    k /= np.sqrt(at_the_money * (1 + at_the_money))
    return np.sqrt(at_the_money / 2 * (1 + skew * k + np.hypot(k + skew, (1 - skew**2) ** 0.5)) / t)


def time_values(
    local_vol: Callable[[float, np.ndarray], np.ndarray], breaks: Any, reach: float, steps: int = 24
) -> dict[float, tuple[np.ndarray, np.ndarray]]:
    """Solves Dupire's forward equation for options on a forward of 1, by Crank and Nicolson.

    It returns, for each of the `breaks`, a grid of k = log(strike) and the prices out of the money.
    `local_vol(t, k)` may jump at the breaks, and there are so many `steps` between two of them.
    """
    k = reach * np.sinh(np.linspace(-4, 4, 2401)) / np.sinh(4)
    strikes, prices, found = np.exp(k), np.zeros(len(k)), {}
    left, right = np.diff(strikes)[:-1], np.diff(strikes)[1:]
    second = 2 / (left + right) * np.stack([1 / left, -1 / left - 1 / right, 1 / right])
    # The unknown is the call less its intrinsic value, whose own kink is then a source.
    source = 2 / (left + right) * (k[1:-1] == k[len(k) // 2])
    for start, end in zip(np.append(0, breaks[:-1]), breaks, strict=True):
        shares = np.linspace(0, 1, (steps if start else 8 * steps) + 1)
        times = start + (end - start) * shares ** (1 if start else 3)
        for t, dt in zip(times[:-1], np.diff(times), strict=True):
            scale = dt / 2 * (local_vol(t + dt / 2, k[1:-1]) * strikes[1:-1]) ** 2
            low, middle, high = scale / 2 * second
            known = prices[1:-1] + low * prices[:-2] + middle * prices[1:-1] + high * prices[2:]
            bands = np.stack([-np.roll(high, 1), 1 - middle, -np.roll(low, -1)])
            prices[1:-1] = scipy.linalg.solve_banded((1, 1), bands, known + scale * source)
        found[float(end)] = k, prices.copy()
    return found


def weekly_barrier(vols: Any, levels: np.ndarray, steps: int = 8, cells: int = 4) -> jax.Array:
    """The barrier of desk_jobs.py in continuous time, by differentiable finite differences.

    There are so many `steps` in a third of a week, on which the months end too, and so many `cells`
    in a unit of the spot. The barrier is on a node, which keeps half of its value.
    """
    spots = np.arange(20 * cells, 220 * cells + 1) / cells
    alive, dt = np.sign(150 - spots) / 2 + 0.5, 1 / (156 * steps)

    def implicit(values: Any, scale: Any) -> Any:
        bands = -scale.at[0].set(0), 1 + 2 * scale, -scale
        return jax.lax.linalg.tridiagonal_solve(*bands, values[:, None])[:, 0]

    def third_of_a_week(values: Any, number: Any) -> tuple[Any, None]:
        values = jnp.where(number % 3 == 2, alive * values, values)
        vol = jnp.interp(spots, levels, vols[number // 13]) * spots
        scale = (dt / 2 * (vol * cells) ** 2).at[jnp.array([0, -1])].set(0)

        def step(values: Any, _: None) -> tuple[Any, None]:
            # Extrapolated implicit steps have order 2, and damp the barrier's discontinuity.
            halves = implicit(implicit(values, scale / 2), scale / 2)
            return 2 * halves - implicit(values, scale), None

        return jax.lax.scan(step, values, length=steps)[0], None

    paid = jnp.maximum(spots - 120, 0)
    return jax.lax.scan(third_of_a_week, paid, np.arange(468), reverse=True)[0][80 * cells]
