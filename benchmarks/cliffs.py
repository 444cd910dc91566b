"""First calls on problems that are a step away from the textbook, each in a process of its own.

The script fails if a result has no finite bound, or is further than twice that from the known
value. The SABR calls, the barrier under local volatility and `heston_9d` have no known value.
"""

import argparse
import dataclasses
import functools
import json
import sys
import warnings
from collections.abc import Callable
from typing import Any

import common
import contracts
import jax
import jax.numpy as jnp
import numpy as np
import truth
from courses import courses

import srcv_jax as sj

# A row of the report: "seconds", and whatever else the job measured.
Row = dict[str, Any]


def listed(name: str) -> tuple[sj.Problem, float]:
    (case,) = (each for each in contracts.read(contracts.REFERENCE_FILE) if each["id"] == name)
    return contracts.problem(case), case["value"]


def stiff() -> tuple[sj.Problem, float]:
    """Twenty Ornstein–Uhlenbeck processes on one Brownian motion, with rates from 0.1 to 1e4."""
    rates = np.geomspace(0.1, 1e4, 20)
    loadings, sums = 0.1 * rates[:, None] ** 0.4, np.add.outer(rates, rates)
    sde = sj.SDE(lambda t, x, _: -rates * x, lambda t, x, _: loadings)
    value = np.sum(loadings * loadings.T * -np.expm1(-sums) / sums)
    return sj.Problem(sde, lambda x: x.sum() ** 2, np.zeros(20), 1.0), value


def many_jumps() -> tuple[sj.Problem, float]:
    sde = sj.models.merton(0.0, 0.1, 1500.0, 0.0, 0.005)
    value = truth.merton_call(1500.0, 0.0, 0.005, 0.0, 0.1)
    return sj.Problem(sde, sj.payoffs.call(100.0), 100.0, 1.0), value


def long_sabr(beta: float, rho: float, maturity: float) -> tuple[sj.Problem, float]:
    """The parameters are those of Antonov and Spector (2012). Many of the paths are absorbed."""
    sde = sj.models.sabr(beta, rho, 0.3)
    return sj.Problem(sde, sj.payoffs.call(1.0), [1.0, 0.25], maturity), np.nan


def local_vol_barrier() -> tuple[sj.Problem, float]:
    sde = sj.models.local_vol(0.03, lambda t, s: 0.15 + 0.15 / (1 + (s / 90) ** 4))
    return sj.Problem(
        sde, sj.payoffs.barrier(100.0, 130.0, None, direction="up"), 100, 1, 0.03
    ), np.nan


def disc(maturity: float) -> tuple[sj.Problem, float]:
    """The mean time for a planar Brownian motion to leave the unit disc from its centre."""
    sde = sj.SDE(lambda t, x, _: jnp.zeros(2), lambda t, x, _: jnp.ones(2))
    return sj.Problem(sde, sj.payoffs.first_exit(lambda x: 1 - x @ x), [0, 0], maturity), 0.5


def solved(make: Callable[[], tuple[sj.Problem, float]], calls: int = 1, **settings: Any) -> Row:
    """Times `solve` in float64. Of any further `calls` it gives the median."""
    jax.config.update("jax_enable_x64", True)
    problem, value = make()
    with warnings.catch_warnings(action="ignore"):
        (found, seconds), *later = (
            common.timed(sj.solve, jax.random.key(seed), problem, progress=False, **settings)
            for seed in range(calls)
        )
    row = {"seconds": seconds, "mean": found.mean, "error": found.error, "value": value}
    return row | ({"later": np.median([each[1] for each in later])} if later else {})


def raced(name: str, calls: int = 1) -> Row:
    course = courses()[name]
    return solved(lambda: (course.problem, course.value), calls, atol=1.96 * course.target)


def jitted(differentiate: bool, strikes: Any = 100.0, **settings: Any) -> Row:
    """Times `estimate` on the README's Heston call under `jit`, or its gradient by the model."""
    problem = dataclasses.replace(common.heston(), payoff=sj.payoffs.call(strikes))

    def price(sde: sj.SDE, key: jax.Array) -> jax.Array:
        return jnp.sum(sj.estimate(key, dataclasses.replace(problem, sde=sde), **settings).mean)

    function = jax.jit(jax.grad(price) if differentiate else price)
    first, later = (common.timed(function, problem.sde, jax.random.key(i))[1] for i in range(2))
    return {"seconds": first, "later": later}


_SMILE = {"strikes": np.linspace(80, 120, 9), "method": sj.methods.sobol()}
JOBS: dict[str, Callable[[], Row]] = {
    "heston_9d": functools.partial(raced, "heston_9d"),
    "heston_barrier": lambda: solved(lambda: listed("barrier_do_put_heston")),
    "local_vol_barrier": lambda: solved(local_vol_barrier),
    "stiff": lambda: solved(stiff),
    "many_jumps": lambda: solved(many_jumps),
    "sabr_10y": lambda: solved(lambda: long_sabr(0.3, -0.8, 10.0)),
    "sabr_20y": lambda: solved(lambda: long_sabr(0.6, -0.5, 20.0)),
    "heston_bermudan": lambda: solved(lambda: listed("bermudan_put_heston_fo4")),
    "disc": lambda: solved(lambda: disc(10.0)),
    "disc_1000y": lambda: solved(lambda: disc(1000.0)),
    "bermudan_put": functools.partial(raced, "bermudan_put"),
    "jit": lambda: jitted(False),
    "jit_grad": lambda: jitted(True),
    "jit_smile": lambda: jitted(False, **_SMILE),
    "jit_smile_grad": lambda: jitted(True, **_SMILE),
    **{x: functools.partial(raced, x, 10) for x in ("call", "digital", "asian", "basket")},
}


def is_wrong(row: Row) -> bool:
    has_bound = np.isfinite([row["mean"], row["error"]]).all()
    return not has_bound or abs(row["mean"] - row["value"]) > 2 * row["error"]


def shown(row: Row) -> str:
    line = f"{row['seconds']:.3g} s"
    line += f", later {row['later']:.2g} s" if "later" in row else ""
    if "mean" in row:
        line += f", {row['mean']:.6g} ± {row['error'] / abs(row['mean']):.3%}"
    return line


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(JOBS))
    parser.add_argument("--against", metavar="COMMIT", help="times an earlier commit too")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options, misses = parser.parse_args(), 0
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"no job {', '.join(sorted(unknown))}")
    if options.child:
        print(json.dumps(JOBS[options.jobs[0]]()))
        return 0
    with common.source_at(options.against) as earlier:
        for job in options.jobs or JOBS:
            now = common.in_a_new_process(common.ROOT, __file__, "--child", job)
            misses += "mean" in now and is_wrong(now)
            print(f"{job}: {shown(now)}", flush=True)
            if earlier:
                then = common.in_a_new_process(earlier, __file__, "--child", job)
                print(f"  {options.against}: {shown(then)}", flush=True)
    return int(misses > 0)


if __name__ == "__main__":
    sys.exit(main())
