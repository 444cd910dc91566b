"""Times the jobs of desk_jobs.py by hand and by the library, each cold in a process of its own.

The time by hand is scaled to the same error, and is not charged for its time-step bias. The script
fails if the two disagree by more than twice their bounds together. Name jobs to run only those.
"""

import functools
import multiprocessing
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import common
import desk_jobs
import jax
import jax.numpy as jnp
import notes
import numpy as np

import srcv_jax as sj


def book(copies: int = 1) -> sj.Problem:
    """The sixty trades. Each further copy of them has all its strikes raised by 0.01."""
    p, make, trades = desk_jobs.BOOK, sj.payoffs, []
    for copy in range(copies):
        terms = zip(desk_jobs.MONTHS, desk_jobs.STRIKES + copy / 100, strict=True)
        for number, (months, strike) in enumerate(terms):
            dates = np.arange(1, months + 1) / 12
            if number < 20:
                payoff = make.call(strike)
            elif number < 40:
                payoff = make.asian(strike, dates)
            else:
                payoff = make.barrier(strike, 75.0, dates, kind="put")
            trades.append((payoff, months / 12))
    sde = sj.models.heston(p["rate"], p["kappa"], p["theta"], p["xi"], p["rho"])
    return sj.Problem(sde, make.book(trades), [p["spot"], p["v0"]], 2.0, p["rate"])


def autocallable() -> sj.Problem:
    p, corr = desk_jobs.AUTOCALLABLE, np.zeros((3, 3))
    corr[np.triu_indices(3, 1)] = p["corr"]
    terms = {
        "observation_times": np.arange(1, 13) / 4,
        "autocall_levels": [1.0] * 11 + [None],
        "initial": [100.0] * 3,
        **{"notional": 100.0, "coupon": 0.02, "coupon_barrier": 0.7, "memory": False},
        **{"knock_in": 0.6, "strike": 1.0},
    }
    sde = sj.models.gbm(p["rate"], p["vol"], p["dividend"], np.eye(3) + corr + corr.T)
    return sj.Problem(sde, notes.autocallable(terms, 3.0), p["spot"], 3.0, p["rate"])


def local_vol() -> sj.Problem:
    def diffusion(t: Any, x: Any, args: Any) -> Any:
        return jnp.interp(x[0], desk_jobs.LEVELS, args["vols"](t)) * x

    vols = sj.piecewise(np.arange(1, 37) / 12, desk_jobs.LOCAL_VOL["vols"])
    sde = sj.SDE(lambda t, x, args: jnp.zeros(1), diffusion, {"vols": vols})
    payoff = sj.payoffs.barrier(120.0, 150.0, np.arange(1, 157) / 52, direction="up")
    return sj.Problem(sde, payoff, desk_jobs.LOCAL_VOL["spot"], 3.0)


def market_model() -> sj.Problem:
    """The state is the logarithms of the rates, as it is by hand."""
    forwards, loadings = (desk_jobs.MARKET_MODEL[name] for name in ("forwards", "loadings"))
    last_bond = 1 / (1 + forwards[0] / 2) / np.prod(1 + forwards / 2)

    def drift(t: Any, x: Any, loadings: Any) -> Any:
        covariance, rates = loadings @ loadings.T, jnp.exp(x)
        return -jnp.triu(covariance, 1) @ (rates / (2 + rates)) - jnp.diag(covariance) / 2

    def caplet(x: Any) -> Any:
        rates = jnp.exp(x)
        return (
            1e4
            * last_bond
            * jnp.maximum(rates[9] - forwards[9], 0)
            / 2
            * jnp.prod(1 + rates[10:] / 2)
        )

    return sj.Problem(
        sj.SDE(drift, lambda t, x, loadings: loadings, loadings), caplet, np.log(forwards), 5.0
    )


class Job(NamedTuple):
    problem: Callable[[], sj.Problem]
    atol: float
    by_hand: tuple[Any, ...] = ()  # The hand-written function and its parameters.
    max_seconds: float | None = 60.0


JOBS = {
    "book": Job(book, 0.02, (desk_jobs.book, desk_jobs.BOOK)),
    "autocallable": Job(autocallable, 0.01, (desk_jobs.autocallable, desk_jobs.AUTOCALLABLE)),
    "local_vol": Job(local_vol, 0.005, (desk_jobs.local_vol, desk_jobs.LOCAL_VOL)),
    "market_model": Job(market_model, 0.02, (desk_jobs.market_model, desk_jobs.MARKET_MODEL)),
    "book_600": Job(functools.partial(book, 10), 0.02, max_seconds=None),
    "book_6000": Job(functools.partial(book, 100), 0.02, max_seconds=None),
}


def by_hand(name: str) -> tuple[Any, Any, float]:
    """Its mean and bound, and the seconds that it would take to bring every bound to the `atol`."""
    jax.config.update("jax_enable_x64", True)
    mean, bound, compiling, running = desk_jobs.measure(*JOBS[name].by_hand)
    return mean, bound, compiling + running * (np.max(bound) / JOBS[name].atol) ** 2


def by_library(name: str) -> tuple[sj.Solution, float, float]:
    """Its solution, its seconds from building the problem on, and its peak memory."""
    jax.config.update("jax_enable_x64", True)
    job, key = JOBS[name], jax.random.key(0)
    settings = {"atol": job.atol, "max_seconds": job.max_seconds, "progress": False}
    return *common.timed(lambda: sj.solve(key, job.problem(), **settings)), common.peak_gigabytes()


def cold(function: Callable[[str], Any], name: str) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, name).result()


def main(names: list[str]) -> int:
    disagreements = 0
    for name in names:
        found, seconds, memory = cold(by_library, name)
        line = f"{name}: {seconds:.1f} s, {memory:.2f} GB, errors up to {np.max(found.error):.2g}"
        line += ", NOT converged" * (not np.all(found.converged))
        if JOBS[name].by_hand:
            mean, bound, theirs = cold(by_hand, name)
            apart = np.max(np.abs(found.mean - mean) / (found.error + bound))
            line += f"; by hand {theirs:.1f} s, {theirs / seconds:.1f} times ours"
            line += f"; they are at most {apart:.2f} of their bounds apart"
            disagreements += not apart <= 2
        print(line, flush=True)
    return int(disagreements > 0)


if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(JOBS):
        sys.exit(f"The jobs are {', '.join(JOBS)}.")
    sys.exit(main(sys.argv[1:] or list(JOBS)))
