"""Families of random quantiles, shortfalls and exit times, whose values are known.

As in `families.py`, a family takes a NumPy generator, and returns a problem and its value. One that
is not about a mean also returns the function to call in place of `solve`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from families import Case, Random, decades, scalar_sde
from mixed_families import integral
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import brentq
from scipy.special import expit, logit, ndtr, ndtri
from scipy.stats import ncx2, norm

import srcv_jax as sj

Statistic = tuple[sj.Problem, float, Callable[..., sj.Solution]]


def random_level(rng: Random) -> float:
    return float(expit(rng.uniform(logit(0.001), logit(0.9999))))


def stepped_claim(rng: Random) -> tuple[sj.Problem, Callable[[float], float], list[float]]:
    """A rising payoff with two atoms and a gap, on a lognormal spot whose steps have a bias.

    It also returns the discounted payoff as a function of the normal variable behind the spot, and
    where that function bends or jumps.
    """
    vol, maturity, rate = rng.uniform(0.1, 0.6), decades(rng, 0.25, 3), rng.uniform(0, 0.08)
    switches, bonus = np.sort(rng.uniform(-3.5, 4, 3)), rng.uniform(0, 20)

    def spot(z: Any) -> Any:
        return 100 * np.exp((rate - vol**2 / 2) * maturity + vol * maturity**0.5 * z)

    floor, trigger, cap = spot(switches).tolist()

    def paid(s: Any, xp: Any = jnp) -> Any:
        return xp.clip(s, floor, cap) + xp.where(s > trigger, bonus, 0.0)

    sde = scalar_sde(lambda t, x: rate * x, lambda t, x: vol * x)
    problem = sj.Problem(sde, lambda x: paid(x[0]), 100, maturity, rate)
    return problem, lambda z: math.exp(-rate * maturity) * float(paid(spot(z), np)), [*switches]


def quantile_with_atoms(rng: Random) -> Statistic:
    (problem, paid, _), level = stepped_claim(rng), random_level(rng)
    return problem, paid(ndtri(level)), functools.partial(sj.quantile, level=level)


def shortfall_with_atoms(rng: Random) -> Statistic:
    (problem, paid, switches), level = stepped_claim(rng), random_level(rng)
    edges = [ndtri(level), *(z for z in switches if z > ndtri(level)), 12.0]
    pieces = map(functools.partial(integral, lambda z: paid(z) * norm.pdf(z)), edges, edges[1:])
    return problem, sum(pieces) / (1 - level), functools.partial(sj.shortfall, level=level)


def square_root_quantile(rng: Random) -> Statistic:
    """Cox, Ingersoll and Ross's rate has a noncentral chi-squared law."""
    kappa, theta, start = decades(rng, 0.3, 3), rng.uniform(0.02, 0.08), rng.uniform(0.02, 0.08)
    vol, maturity = math.sqrt(2 * kappa * theta / rng.uniform(1.5, 5)), decades(rng, 0.25, 3)
    scale, level = vol**2 * -math.expm1(-kappa * maturity) / (4 * kappa), random_level(rng)
    law = ncx2(4 * kappa * theta / vol**2, start * math.exp(-kappa * maturity) / scale)
    problem = sj.Problem(sj.models.cir(kappa, theta, vol), lambda x: x[0], start, maturity)
    return problem, scale * law.ppf(level), functools.partial(sj.quantile, level=level)


def chance_of_passage(t: float, depth: float, drift: float) -> float:
    """The chance that W + drift · t has risen by `depth` at some time up to t."""
    direct, reflected = (ndtr((sign * drift * t - depth) / t**0.5) for sign in (1, -1))
    return float(direct + math.exp(2 * drift * depth) * reflected)


def passage_quantile(rng: Random) -> Statistic:
    """The time at which a lognormal spot first reaches a level, or else 5 years."""
    vol, rate, upper = rng.uniform(0.15, 0.5), rng.uniform(0, 0.2), rng.uniform(115, 160)
    terms, level = (math.log(upper / 100) / vol, rate / vol - vol / 2), rng.uniform(0.05, 0.8)
    value = 5.0
    if chance_of_passage(5.0, *terms) > level:
        value = brentq(lambda t: chance_of_passage(t, *terms) - level, 1e-6, 5.0)
    payoff = sj.payoffs.first_exit(lambda x: upper - x[0])
    problem = sj.Problem(sj.models.gbm(rate, vol), payoff, 100, 5)
    return problem, value, functools.partial(sj.quantile, level=level)


def mean_exit_time(drift: Callable[[Any], Any], vol: Callable[[Any], Any], ends: Any) -> Any:
    """Solves vol² u″ / 2 + drift u′ = −1 with u = 0 at both `ends`. Returns u as a function."""
    x = np.linspace(*ends, 20_001)
    accumulate = functools.partial(cumulative_trapezoid, x=x, initial=0)
    slope = np.exp(-accumulate(2 * drift(x) / vol(x) ** 2))
    scale, particular = accumulate(slope), accumulate(slope * accumulate(2 / vol(x) ** 2 / slope))
    return functools.partial(np.interp, xp=x, fp=particular[-1] * scale / scale[-1] - particular)


def exit_from_a_well(rng: Random) -> Case:
    """The mean time to leave an interval, under reversion and a diffusion that varies."""
    speed, skew = decades(rng, 0.1, 3), rng.uniform(-0.4, 0.4)
    lower, upper = -rng.uniform(0.3, 1), rng.uniform(0.3, 1)
    start = lower + (upper - lower) * rng.uniform(0.05, 0.95)
    times = mean_exit_time(lambda x: -speed * x, lambda x: 1 + skew * x, (lower, upper))
    sde = scalar_sde(lambda t, x: -speed * x, lambda t, x: 1 + skew * x)
    payoff = sj.payoffs.first_exit(lambda x: [x[0] - lower, upper - x[0]])
    return sj.Problem(sde, payoff, start, float(times(0.0)) * decades(rng, 30, 1e4)), times(start)


def exit_from_a_ball(rng: Random) -> Case:
    """A discounted payment that depends on where a Brownian motion leaves a ball in space."""
    radius, rate, tilt = decades(rng, 0.01, 100), rng.uniform(0.2, 4), rng.uniform(-0.9, 0.9)
    share, k = rng.uniform(0.05, 0.95), math.sqrt(2 * rate)

    def modes(r: float) -> np.ndarray:
        """Solutions of Δu = k² u that are constant on a sphere, and proportional to its x[0]."""
        return np.array(
            [math.sinh(k * r) / r, (k * r * math.cosh(k * r) - math.sinh(k * r)) / r**2]
        )

    sde = sj.SDE(lambda t, x, _: jnp.zeros(3), lambda t, x, _: jnp.full(3, radius))
    payoff = sj.payoffs.first_exit(
        lambda x: radius**2 - x @ x, lambda t, x: 1 + tilt * x[0] / radius
    )
    value = float(modes(share) / modes(1.0) @ [1, tilt])
    return sj.Problem(sde, payoff, [share * radius, 0, 0], 8, rate), value


RISK_FAMILIES = {
    family.__name__: family
    for family in (
        *(quantile_with_atoms, shortfall_with_atoms, square_root_quantile, passage_quantile),
        *(exit_from_a_well, exit_from_a_ball),
    )
}
