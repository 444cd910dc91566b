"""Times the Greeks of two jobs of desk_jobs.py, by hand and by the library, each in a cold process.

By hand they are the gradient of a blurred payoff. That time is scaled to the same tolerance, and is
not charged for the bias of the blur or of the time step. The script fails if ours are more than
twice their margins from the truth, or else from those by hand. Name jobs to run only those.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import common
import desk
import desk_jobs
import jax
import market_truth
import numpy as np

import srcv_jax as sj
from srcv_jax._running import runner
from srcv_jax._sensitivities.autodiff import differentiator


def of_the_autocallable(g: sj.Greeks) -> dict[str, sj.Sensitivity]:
    same = {name: g[name] for name in ("vol", "dividend")}
    pairs = g["corr"][np.triu_indices(3, 1)]
    return same | {"spot": g["x0"], "rate": g["rate"] + g["discount"], "corr": pairs}


def true_vegas() -> dict[str, Any]:
    vols = desk_jobs.LOCAL_VOL["vols"]
    return {"vols": np.asarray(jax.grad(market_truth.weekly_barrier)(vols, desk_jobs.LEVELS))}


class Job(NamedTuple):
    problem: Callable[[], sj.Problem]
    settings: dict[str, Any]
    renamed: Callable[[sj.Greeks], dict[str, sj.Sensitivity]]  # To the names that it has by hand.
    by_hand: Callable[..., Any]
    parameters: dict[str, Any]
    truth: Callable[[], dict[str, Any]] | None = None


JOBS = {
    "autocallable": Job(
        desk.autocallable,
        {"rtol": 0.01, "atol": 0.02},
        of_the_autocallable,
        functools.partial(desk_jobs.autocallable, width=0.1),
        desk_jobs.AUTOCALLABLE,
    ),
    "local_vol": Job(
        desk.local_vol,
        {"rtol": 0.0, "atol": 0.05, "wrt": ["vols"]},
        lambda g: {"vols": g["vols"]},
        functools.partial(desk_jobs.local_vol, width=1.0),
        desk_jobs.LOCAL_VOL,
        true_vegas,
    ),
}


def tolerance(job: Job, values: Any) -> float:
    return max(job.settings["atol"], job.settings["rtol"] * np.abs(values).max())


def by_hand(name: str) -> tuple[Any, Any, float]:
    """Its gradient and bounds, and the seconds that it would take to meet the tolerance."""
    jax.config.update("jax_enable_x64", True)
    job = JOBS[name]
    mean, bound, compiling, running = desk_jobs.measure(job.by_hand, job.parameters, gradient=True)
    names = job.settings.get("wrt", mean)
    excess = max(np.max(bound[each]) / tolerance(job, mean[each]) for each in names)
    return mean, bound, compiling + running * excess**2


def by_library(name: str) -> tuple[dict[str, sj.Sensitivity], bool, float]:
    jax.config.update("jax_enable_x64", True)
    job, key = JOBS[name], jax.random.key(0)
    settings = job.settings | {"max_seconds": 120, "progress": False}
    found, seconds = common.timed(lambda: sj.greeks(key, job.problem(), **settings))
    return job.renamed(found), found.converged, seconds


class _CompiledError(Exception):
    """Stops `greeks` once it has compiled its two programs."""


def cost_of_a_path(problem: sj.Problem, wrt: Any = None, rounds: int = 8) -> float:
    """The time of the gradient's paths over that of as many of the price's, on the same grid."""

    def stop(bumper: Any, levels: Any) -> None:
        raise _CompiledError(levels)

    try:
        with mock.patch.object(differentiator, "_verified", stop):
            sj.greeks(jax.random.key(0), problem, wrt=wrt, atol=1, progress=False)
    except _CompiledError as stopped:
        (levels,) = stopped.args
    slopes, price = levels.bulk, levels.setup.price.levels[0].simulator
    stream = slopes.stream(levels.setup.entries.origin, np.zeros(2, np.uint32), slopes.bandwidths)
    jobs = price.jobs(range(rounds * stream.paths_in_a_round // price.block)), stream.jobs(rounds)
    seconds = common.fastest(*(lambda each=each: list(runner.run(each)) for each in jobs), rounds=5)
    return seconds[1] / seconds[0]


def path_cost(name: str) -> float:
    jax.config.update("jax_enable_x64", True)
    return cost_of_a_path(JOBS[name].problem(), JOBS[name].settings.get("wrt"))


def main(names: list[str]) -> int:
    disagreements = 0
    for name in names:
        job, (found, converged, seconds) = JOBS[name], desk.cold(by_library, name)
        mean, bound, theirs = desk.cold(by_hand, name)
        widest = max(np.max(x.error) for x in found.values())
        print(
            f"{name}: {seconds:.1f} s, errors up to {widest:.2g}"
            f"{', NOT converged' * (not converged)}; by hand {theirs:.1f} s, "
            f"{theirs / seconds:.1f} times ours",
            flush=True,
        )
        if job.truth:
            true = job.truth()
            misses = np.array([np.abs(x.value - true[k]) / x.error for k, x in found.items()])
            bias = max(np.max(np.abs(mean[k] - true[k]) - bound[k]) for k in true)
            print(f"  {np.mean(misses <= 1):.1%} are within their errors of the truth")
            print(f"  the worst is {np.nanmax(misses):.2f} bars off; by hand, {bias:.2g} too far")
            mean, bound = true, dict.fromkeys(true, 0.0)
        apart = max(
            np.max(np.abs(x.value - mean[k]) / (x.error + bound[k] + tolerance(job, x.value)))
            for k, x in found.items()
        )
        print(f"  a path's gradient costs {desk.cold(path_cost, name):.1f} times its price")
        disagreements += not apart <= 2
    return int(disagreements > 0)


if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(JOBS):
        sys.exit(f"The jobs are {', '.join(JOBS)}.")
    jax.config.update("jax_enable_x64", True)
    sys.exit(main(sys.argv[1:] or list(JOBS)))
