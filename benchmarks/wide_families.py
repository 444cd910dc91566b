"""Families of random problems with many coordinates or many jumps, as in `families`."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import truth
from families import Case, Random, bachelier, black, decades

import srcv_jax as sj


def linear_system(rng: Random) -> Case:
    """A call on a sum of coupled Ornstein–Uhlenbeck processes, with rates up to 1e4."""
    d, m, maturity = int(rng.choice([3, 16])), 2, decades(rng, 0.2, 5)
    rates = np.geomspace(0.2, decades(rng, 2, 1e4), d)
    slopes = np.triu(rng.normal(size=(d, d)) / d, 1) * rates[:, None] - np.diag(rates)
    sigma, x0 = np.sqrt(rates)[:, None] * rng.normal(size=(d, m)), rng.normal(size=d)
    growth = scipy.linalg.expm(slopes * maturity)
    stationary = scipy.linalg.solve_continuous_lyapunov(slopes, -sigma @ sigma.T)
    mean, variance = (growth @ x0).sum(), (stationary - growth @ stationary @ growth.T).sum()
    strike = float(mean + rng.uniform(-1, 3) * variance**0.5)
    sde = sj.SDE(lambda t, x, _: slopes @ x, lambda t, x, _: sigma)
    problem = sj.Problem(sde, lambda x: jnp.maximum(x.sum() - strike, 0), x0, maturity)
    return problem, bachelier(mean - strike, variance)


def displaced_assets(rng: Random) -> Case:
    """A call on the geometric mean of six correlated assets, each lognormal once it is shifted."""
    vols, shifts, maturity = rng.uniform(0.1, 0.7, 6), rng.uniform(0, 1, 6), decades(rng, 0.5, 8)
    share, rate, strike = rng.uniform(0, 0.9), rng.uniform(-0.1, 0.2), rng.uniform(0.7, 1.5)
    corr = share + (1 - share) * np.eye(6)
    sde = sj.SDE(
        lambda t, x, _: rate * (x + shifts), lambda t, x, _: vols * (x + shifts), corr=corr
    )

    def payoff(x: Any) -> Any:
        return jnp.maximum(jnp.prod(jnp.maximum(x + shifts, 0)) ** (1 / 6) - strike, 0)

    variance = vols @ corr @ vols / 36 * maturity
    forward = math.exp((rate - np.mean(vols**2) / 2) * maturity + variance / 2)
    return sj.Problem(sde, payoff, 1 - shifts, maturity), black(forward, strike, variance)


def many_jumps(rng: Random) -> Case:
    """Merton's model with up to 1,000 jumps, built in or as a user's own SDE."""
    intensity, strike = decades(rng, 13, 1000), rng.uniform(70, 160)
    mean, vol = (x / intensity**0.5 for x in (rng.uniform(-0.3, 0.2), rng.uniform(0, 0.3)))
    sde = sj.models.merton(0.0, 0.1, intensity, mean, vol)
    sde = dataclasses.replace(sde) if rng.uniform() < 0.3 else sde
    value = truth.fourier_call(truth.log_return(0, 0.01, intensity, mean, vol), 100, strike)
    return sj.Problem(sde, sj.payoffs.call(strike), 100, 1), value


def square_roots(rng: Random) -> Case:
    """A Laplace transform of one or four CIR processes that a user wrote. Most can reach zero."""
    kappa, xi, maturity = decades(rng, 0.3, 3), rng.uniform(0.2, 1), decades(rng, 0.3, 3)
    theta, start, weight = rng.uniform(0.02, 0.1), rng.uniform(0.02, 0.1), decades(rng, 3, 30)
    sde = sj.SDE(
        lambda t, x, _: kappa * (theta - jnp.maximum(x, 0)),
        lambda t, x, _: xi * jnp.sqrt(jnp.maximum(x, 1e-12)),
    )
    x0, decay = np.full(rng.choice([1, 4]), start), math.exp(-kappa * maturity)
    problem = sj.Problem(sde, lambda x: jnp.exp(-weight * jnp.maximum(x, 0)).mean(), x0, maturity)
    spread = 1 + weight * xi**2 * (1 - decay) / (2 * kappa)
    return problem, spread ** (-2 * kappa * theta / xi**2) * math.exp(
        -weight * start * decay / spread
    )


WIDE_FAMILIES = {
    each.__name__: each for each in (linear_system, displaced_assets, many_jumps, square_roots)
}
