"""First calls in a new process, and later calls of `solve`, beside an earlier commit."""

import argparse
import dataclasses
import json
from typing import Any

import calibration
import common
import jax
import jax.numpy as jnp
import numpy as np

import srcv_jax as sj


def smile() -> sj.Problem:
    return dataclasses.replace(common.heston(), payoff=sj.payoffs.call(np.linspace(70, 130, 21)))


def own_volatility() -> sj.Problem:
    """The logarithm of the volatility reverts to that of 0.2."""
    sde = sj.SDE(
        drift=lambda t, x, _: jnp.array([0.05 * x[0], 2 * (np.log(0.2) - x[1])]),
        diffusion=lambda t, x, _: jnp.array([jnp.exp(x[1]) * x[0], 0.6]),
        corr=[[1.0, -0.6], [-0.6, 1.0]],
    )
    return sj.Problem(sde, lambda x: jnp.maximum(x[0] - 100, 0), [100, np.log(0.2)], 1, 0.05)


JOBS = {
    "readme": (common.heston, 0.01),
    "tight": (common.heston, 2e-3),
    "smile": (smile, 0.01),
    "own": (own_volatility, 0.01),
}


def time_greeks() -> dict[str, Any]:
    """With every standard error."""
    g, seconds = common.timed(
        sj.greeks, jax.random.key(0), common.heston(), gamma=True, progress=False
    )
    found = {"price": g.price, **g, "gamma": g.gamma}
    return {"seconds": seconds, **{name: np.ravel(x.stderr).tolist() for name, x in found.items()}}


def time_calibration() -> dict[str, Any]:
    """With the largest error of the semi-analytic prices at the fit."""
    found, seconds = common.timed(calibration.fit)
    return {"seconds": seconds, "error": [calibration.repricing_error(found)]}


ONCE = {"greeks": time_greeks, "calibration": time_calibration}


def compare_once(job: str, now: dict[str, Any], then: dict[str, Any]) -> None:
    a, b = now.pop("seconds"), then.pop("seconds")
    print(f"{job}: first call {a:.3g} s ({b / a:.1f} x; it was {b:.3g} s)")
    for name, errors in now.items():
        pairs = (f"{x:.2g} (it was {y:.2g})" for x, y in zip(errors, then[name], strict=True))
        print(f"  {name}: {', '.join(pairs)}", flush=True)


def time_here(job: str) -> list[float]:
    """The first call, and the median of five later ones, or of as many as start within 15 s."""
    make, atol = JOBS[job]
    problem, times = make(), []
    while len(times) < 6 and sum(times[1:]) < 15:
        key = jax.random.key(len(times))
        found, seconds = common.timed(sj.solve, key, problem, atol=atol, progress=False)
        assert np.all(found.converged)
        times.append(seconds)
    return [times[0], float(np.median(times[1:]))]


def quantlib_seconds(atol: float) -> float:
    """Extrapolated to the same 95% bound, at 12 steps and credited with no bias."""
    import rivals

    (_, stderr), seconds = common.timed(
        rivals.quantlib("heston", common.heston(), 12, True), 0, 400
    )
    return seconds * (1.96 * stderr / atol) ** 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="773da5d", metavar="COMMIT")
    parser.add_argument("--only", action="append", choices=[*JOBS, *ONCE], help="may be repeated")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        job = options.child
        return print(json.dumps(ONCE[job]() if job in ONCE else time_here(job)))
    with common.source_at(options.against) as folder:
        for job in options.only or [*JOBS, *ONCE]:
            command = __file__, "--child", job
            now, then = (common.in_a_new_process(x, *command) for x in (common.ROOT, folder))
            if job in ONCE:
                compare_once(job, now, then)
                continue
            cells = [
                f"{a:.3g} s ({b / a:.1f} x; it was {b:.3g} s)"
                for a, b in zip(now, then, strict=True)
            ]
            print(f"{job}: first call {cells[0]}, later calls {cells[1]}", flush=True)
            if job == "tight":
                rival = quantlib_seconds(JOBS[job][1])
                print(f"  QuantLib's antithetic engine: {rival:.0f} s, {rival / now[1]:,.0f} x")


if __name__ == "__main__":
    main()
