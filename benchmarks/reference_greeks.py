"""How often the `error` of `greeks` covers the listed Greeks. Name cases to run only those."""

import argparse
import sys
import warnings
from pathlib import Path

import common
import contracts
import jax
import numpy as np

import srcv_jax as sj

# The relative precision of the listed figures.
LISTED = 1e-4


def entries(case: contracts.Record, g: sj.Greeks) -> dict[str, sj.Sensitivity]:
    assets = np.arange(np.size(case["greeks"]["delta"]))
    found = {
        "delta": lambda: g["x0"][assets],
        "gamma": lambda: g.gamma[assets, assets],
        "vega": lambda: g["vol"],
        "rho": lambda: g["rate"] + g["discount"],
    }
    return {name: found[name]() for name, x in case["greeks"].items() if x is not None}


def check(case: contracts.Record, rtol: float, seconds: float) -> np.ndarray:
    """Each listed entry's distance from the estimate, in units of its error."""
    settings = {"gamma": "gamma" in case["greeks"], "rtol": rtol, "max_seconds": seconds}
    g, took = common.timed(sj.greeks, jax.random.key(0), contracts.problem(case), **settings)
    rows = [
        (name, abs(x - listed) / (error + LISTED * abs(listed)), error / (abs(listed) or np.inf))
        for name, each in entries(case, g).items()
        for listed, x, error in np.column_stack([case["greeks"][name], each.value, each.error])
    ]
    worst, widest = (max(rows, key=lambda row: row[i]) for i in (1, 2))
    print(
        f"{case['id']:32} {took:5.1f} s, {'' if g.converged else 'NOT '}converged, worst miss "
        f"{worst[1]:.2f} ({worst[0]}), widest error {widest[2]:.2%} ({widest[0]})",
        flush=True,
    )
    return np.array([row[1] for row in rows])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ids", nargs="*", metavar="ID")
    parser.add_argument("--rtol", type=float, default=0.02)
    parser.add_argument("--max-seconds", type=float, default=60)
    parser.add_argument("--file", default=contracts.REFERENCE_FILE)
    options = parser.parse_args()
    cases = [case for case in contracts.read(Path(options.file)) if case["greeks"]]
    if unknown := set(options.ids) - {case["id"] for case in cases}:
        parser.error(f"no case with Greeks is called {', '.join(sorted(unknown))}")
    cases = [case for case in cases if case["id"] in options.ids or not options.ids]
    misses = np.concatenate([check(case, options.rtol, options.max_seconds) for case in cases])
    print(f"{np.sum(misses <= 1)} of {len(misses)} covered; the worst miss is {misses.max():.2f}")
    return int(not misses.max() < 3)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("always")
    sys.exit(main())
