"""The peak memory of large jobs, each in a process of its own. Name jobs to run only those."""

import dataclasses
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import common
import jax
import numpy as np

import srcv_jax as sj

SOBOL = sj.methods.sobol()


def daily() -> sj.Problem:
    """A Heston barrier that is watched on each trading day of ten years."""
    payoff = sj.payoffs.barrier(100.0, 70.0, np.arange(1, 2521) / 252)
    return dataclasses.replace(common.heston(), payoff=payoff, maturity=10.0)


JOBS = {
    "sobol_1e5_paths": lambda key: sj.estimate(key, common.basket(4), method=SOBOL, paths=1e5),
    "sobol_1e8_paths": lambda key: sj.estimate(key, common.basket(4), method=SOBOL, paths=1e8),
    "solve_2520_dates": lambda key: sj.solve(key, daily(), rtol=0.02),
    "estimate_2520_dates": lambda key: sj.estimate(key, daily(), paths=1e4),
    "solve_100_assets": lambda key: sj.solve(key, common.basket(100)),
    "estimate_100_assets": lambda key: sj.estimate(key, common.basket(100), paths=1e4),
}


def measure(job: str) -> str:
    jax.config.update("jax_enable_x64", True)
    result, seconds = common.timed(JOBS[job], jax.random.key(0))
    return f"{job}: {common.peak_gigabytes():.2f} GB, {seconds:.0f} s, {result}"


if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(JOBS):
        sys.exit(f"The jobs are {', '.join(JOBS)}.")
    for job in sys.argv[1:] or JOBS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(pool.submit(measure, job).result(), flush=True)
