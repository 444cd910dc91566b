"""Families of random problems whose values are known, and owe nothing to srcv_jax.

Each takes a NumPy generator, and returns a problem and its value.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import truth
from scipy.stats import ncx2, norm

import srcv_jax as sj

Case = tuple[sj.Problem, float]
Random = np.random.Generator


def decades(rng: Random, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def black(forward: float, strike: float, variance: float) -> float:
    """An undiscounted call on a lognormal variable."""
    d = math.log(forward / strike) / variance**0.5 + np.array([0.5, -0.5]) * variance**0.5
    return float(norm.cdf(d) @ [forward, -strike])


def bachelier(mean: float, variance: float) -> float:
    """The mean of the positive part of a normal variable."""
    return float(
        mean * norm.cdf(mean / variance**0.5) + variance**0.5 * norm.pdf(mean / variance**0.5)
    )


def scalar_sde(drift: Callable[..., Any], diffusion: Callable[..., Any]) -> sj.SDE:
    """From coefficients of (t, x) that may return plain numbers."""
    return sj.SDE(lambda t, x, _: drift(t, x) + 0 * x, lambda t, x, _: diffusion(t, x) + 0 * x)


def volatility_window(rng: Random) -> Case:
    """Another volatility for a while, which may be as short as an hour."""
    maturity, usual, strike = decades(rng, 0.25, 10), rng.uniform(0.1, 0.3), rng.uniform(80, 120)
    width = maturity * decades(rng, 1e-4, 0.5)
    start = rng.uniform(0, maturity - width)
    other = usual * math.sqrt(rng.uniform(0.05, 0.5) * maturity / width)
    sde = sj.models.local_vol(
        0.0, lambda t, s: jnp.where((t >= start) & (t < start + width), other, usual)
    )
    variance = usual**2 * (maturity - width) + other**2 * width
    return sj.Problem(sde, sj.payoffs.call(strike), 100, maturity), black(100, strike, variance)


def smooth_bump(rng: Random) -> Case:
    """A Gaussian bump in a drift."""
    centre, width, area = rng.uniform(0.2, 0.8), decades(rng, 3e-4, 0.03), rng.uniform(-1, 1)
    height = area / width / math.sqrt(2 * math.pi)
    sde = scalar_sde(
        lambda t, x: height * jnp.exp(-(((t - centre) / width) ** 2) / 2), lambda t, x: 1
    )
    return sj.Problem(sde, sj.payoffs.call(0.0), 0, 1), bachelier(area, 1)


def cycles(rng: Random) -> Case:
    maturity, depth, phase = int(rng.integers(1, 41)), rng.uniform(0.2, 0.9), rng.uniform(0, 6)
    sde = scalar_sde(lambda t, x: 0, lambda t, x: 1 + depth * jnp.cos(2 * math.pi * t + phase))
    return sj.Problem(sde, sj.payoffs.call(0.0), 0, maturity), bachelier(
        0, maturity * (1 + depth**2 / 2)
    )


def hull_white_bond(times: Any, forwards: Any, speed: float, vol: float, maturity: float) -> Case:
    """A zero bond under the short rate that fits a piecewise-linear forward curve."""

    def forward(t: Any) -> Any:
        return jnp.interp(t, times, forwards)

    def drift(t: Any, r: Any) -> Any:
        convexity = vol**2 / (2 * speed) * (1 - jnp.exp(-2 * speed * t))
        return jax.grad(forward)(t) + speed * (forward(t) - r) + convexity

    pillars = np.append(times[times < maturity], maturity)
    value = math.exp(-np.trapezoid(np.interp(pillars, times, forwards), pillars))
    sde = scalar_sde(drift, lambda t, r: vol)
    return sj.Problem(sde, sj.payoffs.zero_bond(), forwards[0], maturity), value


def forward_curve(rng: Random) -> Case:
    times = np.concatenate([[0], np.sort(rng.uniform(0, 12, 6)), [30]])
    shape = rng.uniform(0.05, 0.5), rng.uniform(0.005, 0.02), rng.uniform(2, 15)
    return hull_white_bond(times, rng.uniform(0, 0.08, 8), *shape)


def step_functions(rng: Random) -> Case:
    (ends, rates), (pillars, vols) = (
        (np.append(np.sort(rng.uniform(0, 2, 3)), 2), rng.uniform(*bounds, 4))
        for bounds in ((-0.01, 0.08), (0.1, 0.6))
    )
    rate, growth = sj.piecewise(ends, rates), math.exp(np.diff(ends, prepend=0) @ rates)
    problem = sj.Problem(
        sj.models.gbm(rate, sj.piecewise(pillars, vols)), sj.payoffs.call(105), 100, 2, rate
    )
    return problem, black(100 * growth, 105, np.diff(pillars, prepend=0) @ vols**2) / growth


def stiff_linear(rng: Random) -> Case:
    """Fast reversion to a level that rises with time."""
    speed, slope, maturity = decades(rng, 5, 2000), rng.uniform(0, 0.2), rng.uniform(1, 5)
    vol, decay = math.sqrt(2 * speed), math.exp(-speed * maturity)
    sde = scalar_sde(lambda t, x: speed * (slope * t - x), lambda t, x: vol)
    mean = slope * (maturity - (1 - decay) / speed) + decay
    return sj.Problem(sde, sj.payoffs.call(0.0), 1, maturity), bachelier(mean, 1 - decay**2)


def double_well(rng: Random) -> Case:
    """A cubic drift, run until the law of X² is the stationary one."""
    speed, vol, start = decades(rng, 1, 10), rng.uniform(0.8, 1.5), decades(rng, 1, 30)
    sde = scalar_sde(lambda t, x: speed * (x - x**3), lambda t, x: vol)
    x = np.linspace(-5, 5, 4001)
    density = np.exp(speed * (x**2 - x**4 / 2) / vol**2)
    return sj.Problem(sde, lambda x: x[0] ** 2, start, 12), float(density @ x**2 / density.sum())


def skew(rng: Random) -> Case:
    """A diffusion that jumps at zero, which converges at order ½."""
    above, below = rng.uniform(0.5, 2, 2).tolist()
    sde = scalar_sde(lambda t, x: 0, lambda t, x: jnp.where(x[0] > 0, above, below))
    return sj.Problem(sde, lambda x: x[0] > 0, 0, 1), below / (above + below)


def units(rng: Random) -> Case:
    spot, power, vol = decades(rng, 1e-12, 1e12), rng.uniform(-2, 2), rng.uniform(0.1, 0.8)
    problem = sj.Problem(sj.models.gbm(0.0, vol), lambda x: x[0] ** power, spot, 1)
    return problem, spot**power * math.exp(power * (power - 1) * vol**2 / 2)


def correlations(rng: Random) -> Case:
    """An exchange option on two of 24 assets, whose correlation matrix is all but singular."""
    places = np.sort(rng.uniform(size=24))
    corr = np.exp(-((np.subtract.outer(places, places) / decades(rng, 0.1, 1)) ** 2))
    vols, (i, k) = rng.uniform(0.1, 0.5, 24), rng.choice(24, 2, replace=False)
    payoff = sj.payoffs.basket(0.0, np.eye(24)[i] - np.eye(24)[k])
    variance = vols[i] ** 2 + vols[k] ** 2 - 2 * corr[i, k] * vols[i] * vols[k]
    return sj.Problem(sj.models.gbm(0.0, vols, corr=corr), payoff, np.ones(24), 1), black(
        1, 1, variance
    )


def wide_lognormal(rng: Random) -> Case:
    """A call or a moment, whose value lies as much as ten standard deviations out."""
    vol, maturity = rng.uniform(0.5, 2.5), rng.uniform(1, 15)
    if rng.uniform() < 0.5:
        strike = decades(rng, 0.5, 20)
        problem = sj.Problem(sj.models.gbm(0.0, vol), sj.payoffs.call(strike), 1, maturity)
        return problem, black(1, strike, vol**2 * maturity)
    power = rng.uniform(1, 3)
    problem = sj.Problem(sj.models.gbm(0.0, vol), lambda x: x[0] ** power, 1, 1)
    return problem, math.exp(power * (power - 1) * vol**2 / 2)


def rare_payment(rng: Random) -> Case:
    """A call far out of the money, a large bonus further out still, and perhaps a small fee."""
    near, far = np.sort(rng.uniform(2, 7, 2))
    strike, trigger = (math.exp(0.2 * z - 0.02) for z in (near, far))
    call = black(1, strike, 0.04)
    bonus, fee = float(call / norm.sf(far)), call * float(rng.integers(2))

    def payoff(x: Any) -> Any:
        return jnp.maximum(x[0] - strike, 0) + jnp.where(x[0] > trigger, bonus, 0) + fee * x[0]

    return sj.Problem(sj.models.gbm(0.0, 0.2), payoff, 1, 1), 2 * call + fee


def heston(rng: Random) -> Case:
    """Slow and fast reversion, with or without Feller's condition or a finite variance."""
    p = {"kappa": decades(rng, 0.3, 20), "theta": rng.uniform(0.02, 0.1)}
    p |= {"xi": rng.uniform(0.2, 1), "rho": rng.uniform(-0.9, 0.6)}
    v0, maturity, strike = rng.uniform(0.02, 0.1), decades(rng, 0.25, 10), rng.uniform(80, 120)
    problem = sj.Problem(
        sj.models.heston(0.02, **p), sj.payoffs.call(strike), [100, v0], maturity, 0.02
    )
    return problem, truth.heston_call(100, strike, 0.02, maturity, v0, **p)


def cev_call(vol: float, beta: float, strike: float, maturity: float) -> Case:
    """From a spot of 1 at no interest, for `beta` below 1 (Schroder, 1989)."""
    scale, degrees = (vol * (1 - beta)) ** 2 * maturity, 1 / (1 - beta)
    a, c = strike ** (2 - 2 * beta) / scale, 1 / scale
    value = ncx2.sf(a, degrees + 2, c) - strike * ncx2.cdf(c, degrees, a)
    return sj.Problem(sj.models.cev(0.0, vol, beta), sj.payoffs.call(strike), 1, maturity), float(
        value
    )


def cev(rng: Random) -> Case:
    return cev_call(
        rng.uniform(0.15, 0.5), rng.uniform(-3, 0.9), rng.uniform(0.7, 1.2), rng.uniform(0.5, 3)
    )


FAMILIES = {
    family.__name__: family
    for family in (
        *(volatility_window, smooth_bump, cycles, forward_curve, step_functions, stiff_linear),
        *(double_well, skew, units, correlations, wide_lognormal, rare_payment, heston, cev),
    )
}
