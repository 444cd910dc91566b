"""How often the `error` of `greeks` covers the true Greeks of random discontinuous payoffs.

They are piecewise linear payoffs at maturity, with closed forms. With `--dated` they are contracts
that carry flags over several dates, priced by quadrature, and `jax.grad` is checked on them too.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import common
import dated_payoffs
import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import srcv_jax as sj

KNOTS = 3
# Ways to write 1 above a level and 0 below it.
STEPS: list[Callable[[Any, Any], Any]] = [
    lambda x, k: x > k,
    lambda x, k: jnp.signbit(k - x),
    lambda x, k: jnp.maximum(x - k, 0) != 0,
    lambda x, k: jnp.argmax(jnp.stack([k, jnp.broadcast_to(x, k.shape)]), axis=0),
    lambda x, k: jnp.clip(jnp.floor(x / k), 0, 1),
]


def exact(p: dict[str, Any], spot: float, rate: float, vol: float, t: float) -> dict[str, float]:
    """The Greeks of Σ (jump + slope · (x − knot)) above each knot, undiscounted."""
    norm, s = scipy.stats.norm, vol * t**0.5
    forward = spot * np.exp(rate * t)
    d2 = np.log(forward / p["knots"]) / s - s / 2
    d1, jumps, calls = d2 + s, p["jumps"] * norm.pdf(d2), p["slopes"] * forward
    delta = np.sum(jumps / s + calls * norm.cdf(d1)) / spot
    gamma = np.sum(-jumps * d1 / s**2 + calls * norm.pdf(d1) / s) / spot**2
    greeks = {"x0": delta, "gamma": gamma, "vol": gamma * spot**2 * vol * t}
    theta = rate * spot * delta + vol**2 * spot**2 * gamma / 2
    return greeks | {"rate": delta * spot * t, "maturity": theta}


def draw(rng: np.random.Generator, number: int) -> tuple[sj.Problem, dict[str, float]]:
    """Knots as close as a hundredth of the spread. Every fourth SDE is a user's own."""
    spot, vol, t = np.exp(rng.uniform(np.log([0.1, 0.05, 0.05]), np.log([1000, 0.6, 3])))
    rate, spread = rng.uniform(-0.02, 0.08), vol * t**0.5
    places = rng.uniform(-2, 1) + np.cumsum(10 ** rng.uniform(-2, 0, KNOTS))
    jumps, slopes = rng.normal(size=(2, KNOTS)) * (rng.random((2, KNOTS)) < 0.7)
    jumps[0] += not (jumps.any() or slopes.any())
    p = {"knots": spot * np.exp(spread * places), "jumps": jumps * spot * spread, "slopes": slopes}

    def payoff(x: Any) -> Any:
        above = STEPS[number % len(STEPS)](x[0], jnp.asarray(p["knots"])).astype(float)
        return above @ (p["jumps"] + p["slopes"] * (x[0] - p["knots"]))

    problem = sj.Problem(sj.models.gbm(rate, vol), payoff, spot, t)
    return common.general(problem) if number % 4 == 3 else problem, exact(p, spot, rate, vol, t)


def draw_terms(rng: np.random.Generator, number: int) -> tuple[dated_payoffs.Contract, np.ndarray]:
    """Every other contract has random tables. The levels are 0.03 to 2 spreads apart."""
    spot, vol = np.exp(rng.uniform(np.log([0.1, 0.05]), np.log([1000, 0.6])))
    places = rng.uniform(-1.5, 0.5) + np.array([0, 10 ** rng.uniform(-1.5, 0.3)])
    point, written = np.r_[spot, vol, spot * np.exp(vol * places)], dated_payoffs.ON_LEVELS
    if number % 2:
        return list(written.values())[number // 2 % len(written)], point
    return dated_payoffs.machine(rng.normal(size=(2, 2, 3)), rng.random((2, 2, 3, 2)) < 0.5), point


def draw_dated(rng: np.random.Generator, number: int) -> tuple[sj.Problem, dict[str, float]]:
    contract, point = draw_terms(rng, number)
    gradient, gamma = dated_payoffs.derivatives(contract, point)
    exact = dict(zip(("x0", "vol", "a", "b", "gamma"), [*gradient, gamma], strict=True))
    return dated_payoffs.problem(contract, point), exact


def autodiff_bias(seed: int, number: int) -> float:
    """The largest error of `jax.grad` beyond three standard errors, as a share of the gradient.

    Each entry is first multiplied by a typical move of its parameter, which is a spread for the
    spot and the levels. The share is of the largest such entry.
    """
    contract, point = draw_terms(np.random.default_rng([seed, number]), number)

    def price(p: Any, key: jax.Array) -> Any:
        problem = dated_payoffs.problem(contract, p)
        return sj.estimate(key, problem, method=sj.methods.sobol()).mean

    gradient, moves = jax.jit(jax.grad(price)), point * [point[1], 1, point[1], point[1]]
    found = moves * np.array(
        [gradient(point, x) for x in jax.random.split(jax.random.key(seed), 32)]
    )
    exact = moves * dated_payoffs.gradient(contract, point)
    excess = np.abs(found.mean(axis=0) - exact) - 3 * scipy.stats.sem(found)
    return float(np.maximum(excess, 0).max() / np.abs(exact).max())


def misses(
    seed: int, number: int, seconds: float, draw: Any = draw
) -> tuple[dict[str, float], bool]:
    """The distances from the truth in units of `error`, and whether the call converged."""
    rng = np.random.default_rng([seed, number])
    problem, truth = draw(rng, number)
    # Every third runs at the default budget.
    settings = {"rtol": 10 ** rng.uniform(-2.5, -1.5), "max_seconds": seconds} if number % 3 else {}
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        g = sj.greeks(jax.random.key(rng.integers(2**31)), problem, gamma=True, **settings)
    found = {**g, "gamma": g.gamma}
    ratios = {name: abs(found[name].value - x) / found[name].error for name, x in truth.items()}
    return {name: ratio.item() for name, ratio in ratios.items()}, g.converged


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bits", type=int, choices=(32, 64), default=64)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--dated", action="store_true")
    parser.add_argument("--autodiff", type=int, default=14, help="how many to try jax.grad on")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.bits == 64)
    rows = []
    for number in range(options.count):
        start = time.perf_counter()
        found, converged = misses(options.seed, number, 5, draw_dated if options.dated else draw)
        rows.append([*found.values(), converged, time.perf_counter() - start])
        if not max(found.values()) <= 1.5 or np.isnan(rows[-1]).any():
            print(f"problem {number}: {found}", flush=True)
    *ratios, converged, seconds = np.transpose(rows)
    missing = np.isnan(ratios)  # `greeks` says that it has no value for these.
    ratios = np.asarray(ratios)[~missing]
    print(
        f"{options.count} payoffs, {converged.sum():.0f} converged in "
        f"a median {np.median(seconds):.1f} s; "
        f"{np.mean(np.less_equal(ratios, 1)):.1%} of {np.size(ratios)} Greeks covered, and the "
        f"worst miss is {np.max(ratios):.2f} bars; {missing.sum()} more are not available"
    )
    if options.dated and options.autodiff:
        biases = [autodiff_bias(options.seed, number) for number in range(options.autodiff)]
        print(
            f"jax.grad on {len(biases)} of them: it refuses {np.isnan(biases).sum()}, and the "
            f"largest bias of the others is {np.nanmax(biases):.2%}"
        )


if __name__ == "__main__":
    main()
