"""Families of random problems that each mix several features, and whose values are known.

A fault can hide where two features meet although each works alone. As in `families.py`, a family
takes a NumPy generator, and returns a problem and its value. The values are computed in float64
by NumPy and SciPy, whatever precision JAX is in. Only numbers vary within a family, never code or
shapes, so that its problems share their compiled programs.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import truth
from families import Case, Random, black, decades
from scipy.integrate import quad
from scipy.special import log_ndtr, ndtr
from scipy.stats import nbinom, poisson

import srcv_jax as sj

SPOT = 100.0


def random_times(rng: Random, count: int, maturity: float) -> np.ndarray:
    """Draws `count` increasing and unevenly spaced times, of which the last is the maturity."""
    gaps = rng.uniform(0.1, 1, count)
    return np.append(maturity * np.cumsum(gaps)[:-1] / gaps.sum(), maturity)


def accrued(ends: np.ndarray, values: np.ndarray, times: Any) -> Any:
    """Integrates from 0 to each of `times` the step function that is `values[i]` to `ends[i]`."""
    totals = np.cumsum(np.diff(ends, prepend=0) * values)
    return np.interp(times, np.append(0, ends), np.append(0, totals))


def per_period(ends: np.ndarray, values: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """Integrates the same step function up to the first date, and from each date to the next."""
    return np.diff(accrued(ends, values, dates), prepend=0)


def integral(function: Callable[[float], float], low: float, high: float) -> float:
    """Integrates a smooth function to a relative tolerance, however small the result is."""
    return quad(function, low, high, epsabs=0, epsrel=1e-9, limit=200)[0]


def both_below(a: float, b: float, rho: float) -> float:
    """Returns the chance that two standard normals of correlation `rho` are below `a` and `b`."""

    def density(z: float) -> float:
        return math.exp(-(z**2) / 2) * ndtr((b - rho * z) / math.sqrt(1 - rho**2))

    return integral(density, min(a, 0) - 12, min(a, 12)) / math.sqrt(2 * math.pi)


def triggered_call(forward: float, strike: float, variance: float, z: float, rho: float) -> float:
    """Values an undiscounted call on a lognormal variable, paid only if a trigger is met.

    The trigger is that a standard normal, of correlation `rho` with the logarithm, exceeds `z`.
    """
    spread = math.sqrt(variance)
    d2 = math.log(forward / strike) / spread - spread / 2
    asset = forward * both_below(d2 + spread, rho * spread - z, rho)
    return asset - strike * both_below(d2, -z, rho)


def call_if_above(strike: float, trigger: float) -> Callable[[Any], Any]:
    """Makes a call on the first asset that pays only if the second ends above `trigger`."""
    return lambda x: jnp.maximum(x[0] - strike, 0) * (x[1] > trigger)


def wide_trigger(rng: Random) -> Case:
    """A call on a very volatile asset pays only if a second asset ends above a trigger.

    The two assets are independent in half of the problems.
    """
    vols = np.array([rng.uniform(0.4, 1.5), rng.uniform(0.1, 0.4)])
    maturity, strike, z = rng.uniform(1, 15), decades(rng, 50, 400), rng.uniform(-2, 2)
    rho = rng.uniform(-0.8, 0.8) if rng.uniform() < 0.5 else 0.0
    variances = vols**2 * maturity
    trigger = SPOT * math.exp(z * math.sqrt(variances[1]) - variances[1] / 2)
    sde = sj.models.gbm(0.0, vols, corr=np.array([[1, rho], [rho, 1]]))
    problem = sj.Problem(sde, call_if_above(strike, trigger), [SPOT, SPOT], maturity)
    return problem, triggered_call(SPOT, strike, variances[0], z, rho)


def jump_trigger(rng: Random) -> Case:
    """A call on an asset with large jumps pays only if a correlated asset ends above a trigger.

    The jumps are Merton's, written as the user's own. Given their number, both assets are
    lognormal, so the value is a Poisson mixture.
    """
    vols, rho = rng.uniform(0.1, 0.4, 2), rng.uniform(-0.8, 0.8)
    intensity, mean, spread = decades(rng, 0.02, 2), rng.uniform(-0.5, 0.3), decades(rng, 0.1, 1)
    maturity, strike, z = rng.uniform(0.5, 2), rng.uniform(80, 150), rng.uniform(-1.5, 1.5)
    variances, growth = vols**2 * maturity, mean + spread**2 / 2
    trigger = SPOT * math.exp(z * math.sqrt(variances[1]) - variances[1] / 2)
    drifts = np.array([-intensity * math.expm1(growth), 0])
    jumps = sj.Jumps(
        intensity, lambda t, x, z, _: jnp.stack([x[0] * jnp.expm1(mean + spread * z), 0 * x[1]])
    )
    corr = np.array([[1, rho], [rho, 1]])
    sde = sj.SDE(lambda t, x, _: x * drifts, lambda t, x, _: x * vols, corr=corr, jumps=jumps)

    def given(count: int) -> float:
        variance = variances[0] + count * spread**2
        forward = SPOT * math.exp(drifts[0] * maturity + count * growth)
        return triggered_call(
            forward, strike, variance, z, rho * math.sqrt(variances[0] / variance)
        )

    value = poisson.pmf(np.arange(50), intensity * maturity) @ [given(n) for n in range(50)]
    return sj.Problem(sde, call_if_above(strike, trigger), [SPOT, SPOT], maturity), float(value)


def contagion(rng: Random) -> Case:
    """A call is written on an asset whose every jump makes the next more likely.

    The second coordinate counts the jumps, N. Their intensity is base + feedback · N, multiplied
    by `stress` after a date through a plain `jnp.where` in t. On a clock that runs `stress` times
    as fast after that date, N is a linear birth process with immigration, so its law is negative
    binomial.
    """
    maturity, strike, vol = rng.uniform(0.5, 2), rng.uniform(80, 120), rng.uniform(0.1, 0.3)
    date, stress = maturity * rng.uniform(0.1, 0.9), decades(rng, 0.2, 5)
    clock = date + stress * (maturity - date)
    base, feedback = decades(rng, 0.1, 2) / clock, rng.uniform(0.1, 1) / clock
    mean, spread = rng.uniform(-0.3, 0.1), rng.uniform(0.05, 0.3)
    jumps = sj.Jumps(
        lambda t, x, _: (base + feedback * x[1]) * jnp.where(t < date, 1.0, stress),
        lambda t, x, z, _: jnp.array([x[0] * jnp.expm1(mean + spread * z), 1.0]),
    )
    sde = sj.SDE(
        lambda t, x, _: 0 * x, lambda t, x, _: jnp.array([[vol * x[0]], [0.0]]), jumps=jumps
    )
    counts = np.arange(200)
    calls = [
        black(
            SPOT * math.exp(n * (mean + spread**2 / 2)), strike, vol**2 * maturity + n * spread**2
        )
        for n in counts
    ]
    value = nbinom.pmf(counts, base / feedback, math.exp(-feedback * clock)) @ calls
    return sj.Problem(sde, sj.payoffs.call(strike), [SPOT, 0.0], maturity), float(value)


def up_and_out_call(strike: float, barrier: float, growth: float, variance: float) -> float:
    """Values an undiscounted call with a continuous upper barrier, by the method of images.

    The forward is SPOT · exp(`growth`), and the growth must accrue in proportion to the variance.
    """
    top, mean = math.log(barrier / SPOT), growth - variance / 2

    def paid(y: float) -> float:
        untouched = -math.expm1(-2 * top * (top - y) / variance)
        density = math.exp(-((y - mean) ** 2) / (2 * variance))
        return (SPOT * math.exp(y) - strike) * untouched * density

    return integral(paid, math.log(strike / SPOT), top) / math.sqrt(2 * math.pi * variance)


def barrier_curves(rng: Random) -> Case:
    """An up-and-out call is watched at all times, under step curves of rate and volatility.

    The rate is a fixed multiple of the squared volatility, so a change of time makes both constant.
    """
    maturity, ratio = decades(rng, 0.25, 5), rng.uniform(-0.2, 1)
    ends, vols = random_times(rng, 4, maturity), rng.uniform(0.05, 0.5, 4)
    variance = float(accrued(ends, vols**2, maturity))
    barrier = SPOT * math.exp(decades(rng, 0.05, 2.5) * math.sqrt(variance))
    strike, rate = rng.uniform(0.7, 0.95) * SPOT, sj.piecewise(ends, ratio * vols**2)
    sde, growth = sj.models.gbm(rate, sj.piecewise(ends, vols)), ratio * variance
    payoff = sj.payoffs.barrier(strike, barrier, direction="up")
    problem = sj.Problem(sde, payoff, SPOT, maturity, rate)
    return problem, math.exp(-growth) * up_and_out_call(strike, barrier, growth, variance)


def double_knock_out_call(strike: float, lower: float, upper: float, variance: float) -> float:
    """Values a call between two continuous barriers at no interest, by eigenfunctions.

    The density of a Brownian motion that is killed at the barriers is a sine series, and
    Girsanov's theorem adds the factor exp(−y/2 − variance/8) for the drift of the log price y.
    """
    bottom, width = math.log(lower / SPOT), math.log(upper / lower)
    waves = np.arange(1, 101) * math.pi / width
    weights = 2 / width * np.sin(-waves * bottom) * np.exp(-(waves**2 + 0.25) * variance / 2)

    def paid(y: float) -> float:
        density = math.exp(-y / 2) * (weights @ np.sin(waves * (y - bottom)))
        return (SPOT * math.exp(y) - strike) * density

    return integral(paid, math.log(max(strike, lower) / SPOT), bottom + width)


def corridor(rng: Random) -> Case:
    """A double knock-out call is watched at all times, under a step curve of volatility.

    The corridor is from 0.6 to 5 standard deviations wide, and about one path in a million
    survives the narrowest.
    """
    maturity = decades(rng, 0.1, 2)
    ends, vols = random_times(rng, 3, maturity), rng.uniform(0.05, 0.4, 3)
    variance = float(accrued(ends, vols**2, maturity))
    width = decades(rng, 0.6, 5) * math.sqrt(variance)
    lower = SPOT * math.exp(-rng.uniform(0.1, 0.9) * width)
    upper, strike = lower * math.exp(width), lower * math.exp(rng.uniform(-0.5, 0.7) * width)
    sde = sj.models.gbm(0.0, sj.piecewise(ends, vols))
    problem = sj.Problem(sde, sj.payoffs.double_barrier(strike, lower, upper), SPOT, maturity)
    return problem, double_knock_out_call(strike, lower, upper, variance)


def random_merton(
    rng: Random, rate: float, dates: np.ndarray
) -> tuple[sj.SDE, list[truth.Cumulant]]:
    """Draws Merton's model, and returns it with the law of its log return between the dates."""
    vol, intensity = rng.uniform(0.1, 0.3), decades(rng, 0.05, 3)
    mean, spread = rng.uniform(-0.4, 0.1), rng.uniform(0.05, 0.4)
    periods = [
        truth.log_return(rate * gap, vol**2 * gap, intensity * gap, mean, spread)
        for gap in np.diff(dates, prepend=0)
    ]
    return sj.models.merton(rate, vol, intensity, mean, spread), periods


def jump_barrier(rng: Random) -> Case:
    """A down-and-out put is watched on six uneven dates, under Merton's jumps."""
    maturity, rate = rng.uniform(0.25, 2), rng.uniform(0, 0.08)
    dates, barrier = random_times(rng, 6, maturity), rng.uniform(60, 98)
    strike = barrier * rng.uniform(1.1, 1.5)
    sde, periods = random_merton(rng, rate, dates)

    def watch(i: int, prices: np.ndarray, later: np.ndarray) -> np.ndarray:
        alive = np.maximum(strike - prices, 0) if i == len(dates) - 1 else later
        return np.where(prices > barrier, alive, 0)

    value = math.exp(-rate * maturity) * truth.backward_induction(periods, watch, SPOT, barrier)
    payoff = sj.payoffs.barrier(strike, barrier, dates, kind="put")
    return sj.Problem(sde, payoff, SPOT, maturity, rate), value


def lookback_call(strike: float, variance: float) -> float:
    """Values a call on the continuous maximum of the price, at no interest.

    The value is the integral, over the levels above the strike, of the chance of reaching each.
    """
    spread, start = math.sqrt(variance), math.log(max(strike / SPOT, 1))

    def reached(y: float) -> float:
        # This is the chance by the reflection principle, times exp(y) for the change of variable.
        return math.exp(y + log_ndtr(-y / spread - spread / 2)) + ndtr(spread / 2 - y / spread)

    return max(SPOT - strike, 0) + SPOT * integral(reached, start, start + variance + 12 * spread)


def wide_lookback(rng: Random) -> Case:
    """A call is written on the continuous maximum, under a step curve of volatility up to 120%."""
    maturity, strike = decades(rng, 0.5, 10), decades(rng, 80, 250)
    ends, vols = random_times(rng, 4, maturity), rng.uniform(0.1, 1.2, 4)
    sde = sj.models.gbm(0.0, sj.piecewise(ends, vols))
    problem = sj.Problem(sde, sj.payoffs.fixed_lookback(strike), SPOT, maturity)
    return problem, lookback_call(strike, float(accrued(ends, vols**2, maturity)))


def jump_asian(rng: Random) -> Case:
    """A geometric Asian call has six fixings, under Kou's jumps with a step curve of intensity.

    The upward jumps have a power tail, which may leave the price without a finite variance. The
    logarithm of the average is a weighted sum of the independent log returns between the fixings.
    """
    maturity, strike = rng.uniform(0.5, 3), rng.uniform(80, 130)
    rate, vol, p_up = rng.uniform(0, 0.08), rng.uniform(0.1, 0.3), rng.uniform(0.2, 0.6)
    eta_up, eta_down = decades(rng, 1.5, 20), decades(rng, 2, 20)
    dates, ends = random_times(rng, 6, maturity), random_times(rng, 3, maturity)
    intensities = np.array([decades(rng, 0.05, 3) for _ in ends])
    gaps, counts = np.diff(dates, prepend=0), per_period(ends, intensities, dates)

    def jump(s: Any) -> Any:
        return p_up * eta_up / (eta_up - s) + (1 - p_up) * eta_down / (eta_down + s) - 1

    def cumulant(s: np.ndarray) -> np.ndarray:
        # A period's return counts in the share of the fixings that come after it.
        w = np.outer(s, np.arange(len(dates), 0, -1) / len(dates))
        return (rate * w + vol**2 * w * (w - 1) / 2) @ gaps + (jump(w) - w * jump(1)) @ counts

    sde = sj.models.kou(rate, vol, sj.piecewise(ends, intensities), p_up, eta_up, eta_down)
    payoff = sj.payoffs.asian(strike, dates, average="geometric")
    value = math.exp(-rate * maturity) * truth.fourier_call(cumulant, SPOT, strike)
    return sj.Problem(sde, payoff, SPOT, maturity, rate), value


def bermudan_basket(rng: Random) -> Case:
    """A Bermudan put is written on the geometric mean of three correlated assets.

    That mean is itself lognormal. The strike is up to four standard deviations out of the money.
    """
    maturity, rate = rng.uniform(0.5, 3), rng.uniform(0.02, 0.1)
    dates, vols = random_times(rng, 4, maturity), rng.uniform(0.1, 0.5, 3)
    loadings = rng.uniform(-0.5, 0.95, 3)
    corr = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    variance = vols @ corr @ vols / 9
    growth = rate - np.mean(vols**2) / 2 + variance / 2
    z = rng.uniform(-4, 1)
    strike = SPOT * math.exp(growth * maturity + z * math.sqrt(variance * maturity))
    payoff = sj.payoffs.bermudan(
        lambda x: jnp.maximum(strike - jnp.exp(jnp.log(x).mean()), 0), dates
    )
    periods = [truth.log_return(growth * gap, variance * gap) for gap in np.diff(dates, prepend=0)]
    sde = sj.models.gbm(rate, vols, corr=corr)
    problem = sj.Problem(sde, payoff, np.full(3, SPOT), maturity, rate)
    return problem, truth.bermudan_put(periods, np.exp(-rate * dates), SPOT, strike)


def bermudan_curves(rng: Random) -> Case:
    """A Bermudan call is priced under step curves of rate, dividend and volatility up to 100%.

    The strike is up to four standard deviations out of the money. With the asset as numeraire the
    call is a put, in which spot and strike change places and so do rate and dividend.
    """
    maturity = decades(rng, 0.5, 5)
    dates, ends = random_times(rng, 4, maturity), random_times(rng, 3, maturity)
    rates, dividends = rng.uniform(-0.01, 0.08, 3), rng.uniform(0, 0.15, 3)
    vols = decades(rng, 0.15, 1) * rng.uniform(0.4, 1, 3)
    carries, variances = (
        per_period(ends, rates - dividends, dates),
        per_period(ends, vols**2, dates),
    )
    strike = SPOT * math.exp(carries.sum() + rng.uniform(-1, 4) * math.sqrt(variances.sum()))
    rate = sj.piecewise(ends, rates)
    sde = sj.models.gbm(rate, sj.piecewise(ends, vols), sj.piecewise(ends, dividends))
    payoff = sj.payoffs.bermudan(sj.payoffs.call(strike), dates)
    periods = [truth.log_return(-c, v) for c, v in zip(carries, variances, strict=True)]
    discounts = np.exp(-accrued(ends, dividends, dates))
    value = truth.bermudan_put(periods, discounts, spot=strike, strike=SPOT)
    return sj.Problem(sde, payoff, SPOT, maturity, rate), value


def bermudan_jumps(rng: Random) -> Case:
    """A Bermudan put is priced under Merton's jumps, which alone can reach its lowest strikes."""
    maturity, rate, strike = rng.uniform(0.5, 2), rng.uniform(0.02, 0.1), rng.uniform(40, 120)
    dates = random_times(rng, 4, maturity)
    sde, periods = random_merton(rng, rate, dates)
    payoff = sj.payoffs.bermudan(sj.payoffs.put(strike), dates)
    value = truth.bermudan_put(periods, np.exp(-rate * dates), SPOT, strike)
    return sj.Problem(sde, payoff, SPOT, maturity, rate), value


MIXED_FAMILIES = {
    family.__name__: family
    for family in (
        *(wide_trigger, jump_trigger, contagion, barrier_curves, corridor, jump_barrier),
        *(wide_lookback, jump_asian, bermudan_basket, bermudan_curves, bermudan_jumps),
    )
}

# The absolute errors that these families accept as well as the relative one, on a spot of 100.
ABSOLUTE_TOLERANCES = {
    # A narrow corridor or a far strike can leave a value too near 0 for a relative tolerance.
    "corridor": 1e-4,
    "bermudan_basket": 1e-4,
    "bermudan_curves": 1e-4,
    "bermudan_jumps": 1e-3,
    # This is about 1% of a typical value. The smallest would otherwise take millions of paths.
    "jump_trigger": 0.05,
}
