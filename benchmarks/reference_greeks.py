"""Checks `greeks` against every listed entry: within 4 standard errors + 0.5%, and to 2%.

Paths grow until the standard errors are under 2%. Name cases to run only those.
"""

import sys
import time
import warnings

import contracts
import jax
import numpy as np

import srcv_jax as sj

# Paths × dates at which a case stops growing.
MOST_WORK = 2**25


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
    dates = contracts.problem(case).payoff.dates
    most = max(MOST_WORK // (4 if dates is None else len(dates)), paths)
    while True:
        found = entries(case, paths)
        rows = [
            (name, *row)
            for name, each in found.items()
            for row in np.column_stack([case["greeks"][name], each.value, each.stderr])
        ]
        noise, noisiest = max((se / abs(listed), n) for n, listed, _, se in rows if listed)
        if not noise >= 0.02 or paths == most:
            break
        paths = min(paths * 2 ** int(np.ceil(np.log2((noise / 0.017) ** 2))), most)
    miss, name = max(
        (abs(x - listed) / (4 * se + 0.005 * abs(listed)), n) for n, listed, x, se in rows
    )
    print(
        f"{case['id']:24} worst miss {miss:.2f} of the allowance ({name}), worst standard error "
        f"{noise:.2%} ({noisiest}), {paths:,} paths, {time.perf_counter() - start:.0f} s",
        flush=True,
    )
    return miss <= 1 and noise < 0.02


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    # Gamma by Heston's variance is refused where Feller's condition fails, but is not listed.
    warnings.filterwarnings("ignore", "greeks gives NaN for gamma")
    cases = [case for case in contracts.read(contracts.REFERENCE_FILE) if case["greeks"]]
    passed = [check(case) for case in cases if case["id"] in sys.argv or not sys.argv[1:]]
    print(f"{sum(passed)} of {len(passed)} cases pass")
    sys.exit(not passed or not all(passed))
