"""Checks `greeks` against every listed entry: within 4 standard errors + 0.5%, and to 2%.

Paths grow until the standard errors are under 2%. Name cases to run only those.
"""

import sys
import time

import contracts
import jax
import numpy as np

import srcv_jax as sj

MOST_PATHS = 2**23


def entries(case: contracts.Record, paths: int) -> dict[str, sj.Sensitivity]:
    problem = contracts.problem(case)
    # An exact step needs no fine grid, and a long last step steadies gamma.
    steps = (
        8
        if "vol" in case["model"] and "beta" not in case["model"] and problem.payoff.dates is None
        else None
    )
    g = sj.greeks(jax.random.key(0), problem, gamma=True, steps=steps, paths=paths, progress=False)
    assets = np.arange(np.size(case["model"]["spot"]))
    found = {
        "delta": g["x0"][assets],
        "gamma": g.gamma[assets, assets],
        "rho": g["rate"] + g["discount"],
    }
    return found | ({} if case["greeks"]["vega"] is None else {"vega": g["vol"]})


def check(case: contracts.Record) -> bool:
    start, paths = time.perf_counter(), 2**18
    while True:
        found = entries(case, paths)
        rows = [
            (name, *row)
            for name, each in found.items()
            for row in np.column_stack([case["greeks"][name], each.value, each.stderr])
        ]
        noise = max(stderr / abs(listed) for _, listed, _, stderr in rows if listed)
        if noise < 0.02 or paths == MOST_PATHS:
            break
        paths = min(paths * 2 ** int(np.ceil(np.log2((noise / 0.017) ** 2))), MOST_PATHS)
    miss, name = max(
        (abs(x - listed) / (4 * se + 0.005 * abs(listed)), n) for n, listed, x, se in rows
    )
    print(
        f"{case['id']:24} worst miss {miss:.2f} of the allowance ({name}), worst standard error "
        f"{noise:.2%}, {paths:,} paths, {time.perf_counter() - start:.0f} s",
        flush=True,
    )
    return miss <= 1 and noise < 0.02


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    cases = [case for case in contracts.read(contracts.REFERENCE_FILE) if case["greeks"]]
    passed = [check(case) for case in cases if case["id"] in sys.argv or not sys.argv[1:]]
    print(f"{sum(passed)} of {len(passed)} cases pass")
    sys.exit(not passed or not all(passed))
