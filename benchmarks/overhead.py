"""The share of a long `solve` that passes outside compiled code, while a GPU would wait."""

import dataclasses
import os
import time
import warnings
from collections.abc import Callable
from typing import Any

import common
import jax
import numpy as np

import srcv_jax as sj
from srcv_jax._engine import phases
from srcv_jax._running.runner import Runner

GBM = sj.models.gbm(0.05, 0.2)
DATES = np.arange(1, 13) / 12
SMILE = dataclasses.replace(common.heston(), payoff=sj.payoffs.call(np.linspace(70, 130, 21)))
# Each has a relative tolerance that it cannot reach, and a cap on paths that ends it within
# seconds.
PROBLEMS = {
    "digital": (sj.Problem(GBM, lambda x: x.min() > 100, [100, 100], 1, 0.05), 2e-6, 2e8),
    "barrier": (sj.Problem(GBM, sj.payoffs.barrier(100, 90, DATES), 100, 1, 0.05), 1e-5, 4e7),
    "heston": (common.heston(), 1e-6, 1e7),
    "smile": (SMILE, 1e-6, 4e6),
    "max_call": (sj.Problem(GBM, sj.payoffs.max_call(100), [100] * 5, 1, 0.05), 1e-6, 1e8),
}


def clocked(function: Callable[..., Any], seconds: list[float]) -> Callable[..., Any]:
    """Makes each call wait for its result, so the host's other work overlaps none of it."""

    def call(*args: Any) -> Any:
        started = time.perf_counter()
        result = jax.block_until_ready(function(*args))
        seconds.append(time.perf_counter() - started)
        return result

    return call


def main() -> None:
    # In float32, rounding would end some of them early.
    jax.config.update("jax_enable_x64", True)
    # One thread feeds the program, as it would feed an accelerator.
    os.environ["SRCV_JAX_THREADS"] = "1"
    warnings.simplefilter("ignore", RuntimeWarning)
    inside = list[float]()
    Runner._call, phases.regress = clocked(Runner._call, inside), clocked(phases.regress, inside)
    for name, (problem, rtol, paths) in PROBLEMS.items():
        # The first call compiles everything that the second needs.
        for _ in range(2):
            inside.clear()
            found, seconds = common.timed(
                sj.solve,
                jax.random.key(0),
                problem,
                rtol=rtol,
                max_paths=paths,
                max_seconds=None,
                progress=False,
            )
        print(
            f"{name:9} {seconds:5.1f} s, {np.max(found.paths):>11,} paths in {len(inside):>5,} "
            f"calls; {1 - sum(inside) / seconds:.1%} outside compiled code",
            flush=True,
        )


if __name__ == "__main__":
    main()
