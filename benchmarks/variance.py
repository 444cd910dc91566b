"""Variance reductions, over three seeds of a million paths. Name sections to run only those."""

import sys
from typing import Any

import common
import jax
import numpy as np

import srcv_jax as sj

EULER = {"scheme": sj.schemes.weak_euler(), "steps": 100}
WIDE = {"gbm_10d": sj.examples.gbm_10d, "heston_9d": sj.examples.heston_9d}
# Under heavy tails a smaller sample usually misses the paths that make most of the variance.
SEEDS, PATHS = 3, 10**6


def measure(label: str, problem: sj.Problem, **settings: Any) -> None:
    rows = []
    for key in map(jax.random.key, range(SEEDS)):
        control, training = common.timed(sj.fit, key, problem, **settings)
        result, testing = common.timed(sj.evaluate, key, problem, control, paths=PATHS)
        rows.append([result.variance, result.plain_variance / result.variance, training, testing])
    variances, gains, training, testing = np.transpose(rows)
    print(
        f"{label}: variance {np.median(variances):.3g} ({min(variances):.3g} to "
        f"{max(variances):.3g}), {np.median(gains):,.0f} x less than plain; "
        f"training {min(training):.1f} s, testing {min(testing):.1f} s",
        flush=True,
    )


def narrow() -> None:
    for name, problem in {"call": common.black_scholes(), "heston": common.heston()}.items():
        measure(name, problem, scheme=EULER["scheme"], steps=50, paths=20_000)
    two = sj.Problem(sj.models.gbm(0.02, 0.2), sj.payoffs.max_call(1.0), [1.0, 1.0], 3.0, 0.02)
    measure("max of two", two, steps=100)


def jumps() -> None:
    for intensity in (1.0, 5.0):
        measure(f"Merton at {intensity:g}", common.general(common.merton(intensity=intensity)))


def fifty() -> None:
    measure("50 assets", common.basket(50))
    print(f"peak memory {common.peak_gigabytes():.1f} GB")


def paper() -> None:
    for name, problem in WIDE.items():
        measure(f"{name}, the paper's", problem(), paths=1e5, **common.PAPER)


def wide() -> None:
    for name, problem in WIDE.items():
        measure(f"{name}, default method", problem(), **EULER)


def neural() -> None:
    for name, problem in WIDE.items():
        measure(f"{name}, neural", problem(), method=sj.methods.neural(), **EULER)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sections = {
        section.__name__: section for section in (narrow, jumps, fifty, paper, wide, neural)
    }
    if not set(sys.argv[1:]) <= set(sections):
        sys.exit(f"The sections are {', '.join(sections)}.")
    for name in sys.argv[1:] or sections:
        sections[name]()
