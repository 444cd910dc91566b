"""Variance reductions, as medians over seeds. Name sections to run only those."""

import sys
from functools import partial
from typing import Any

import common
import jax
import numpy as np

import srcv_jax as sj

EULER = sj.schemes.weak_euler()


def measure(label: str, problem: sj.Problem, seeds: int, tested: int, **settings: Any) -> float:
    """Prints a line, and returns variance × testing time."""
    rows = []
    for key in map(jax.random.key, range(seeds)):
        control, training = common.timed(sj.fit, key, problem, **settings)
        result, testing = common.timed(partial(sj.evaluate, key, problem, control, paths=tested))
        rows.append(
            [
                result.mean,
                result.variance,
                result.plain_variance / result.variance,
                training,
                testing,
            ]
        )
    mean, variance, gain = np.median(rows, axis=0)[:3]
    training, testing = np.min(rows, axis=0)[3:]
    print(
        f"{label}: mean {mean:.6g}, variance {variance:.3g} (worst {np.max(rows, axis=0)[1]:.3g}), "
        f"{gain:,.0f} x less than plain; training {training:.1f} s, testing {testing:.2f} s",
        flush=True,
    )
    return variance * testing / tested


def narrow() -> None:
    for name, problem in {"call": common.black_scholes(), "heston": common.heston()}.items():
        measure(name, problem, 3, 50_000, scheme=EULER, steps=50, paths=20_000)
    two = sj.Problem(sj.models.gbm(0.02, 0.2), sj.payoffs.max_call(1.0), [1.0, 1.0], 3.0, 0.02)
    measure("max of two", two, 3, 50_000, steps=100)


def fifty() -> None:
    measure("50 assets", common.basket(50), 1, 20_000)
    print(f"peak memory {common.peak_gigabytes():.1f} GB")


def wide() -> None:
    for name in ("gbm_10d", "heston_9d"):
        problem = getattr(sj.examples, name)()
        paper = measure(f"{name}, the paper's", problem, 3, 100_000, paths=1e5, **common.PAPER)
        default = measure(f"{name}, default method", problem, 3, 100_000, scheme=EULER, steps=100)
        print(f"  variance x time: {default / paper:.2f} of the paper's")


def neural() -> None:
    for name in ("gbm_10d", "heston_9d"):
        problem, settings = getattr(sj.examples, name)(), {"scheme": EULER, "steps": 100}
        measure(f"{name}, neural", problem, 1, 40_000, method=sj.methods.neural(), **settings)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sections = {section.__name__: section for section in (narrow, fifty, wide, neural)}
    if not set(sys.argv[1:]) <= set(sections):
        sys.exit(f"The sections are {', '.join(sections)}.")
    for name in sys.argv[1:] or sections:
        sections[name]()
