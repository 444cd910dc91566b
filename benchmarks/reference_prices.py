"""Prices a file of contracts with `solve`, `quantile` or `shortfall`, a JSON line for each."""

import argparse
import json
import math
import sys
import time

import contracts
import jax


def price(case: contracts.Record, rtol: float, seed: int) -> contracts.Record:
    start = time.perf_counter()
    found = contracts.solver(case)(jax.random.key(seed), contracts.problem(case), rtol=rtol)
    numbers = {"mean": found.mean, "error": found.error}
    numbers |= {"lower": found.lower, "upper": found.upper} if found.upper > found.lower else {}
    return {
        "id": case["id"],
        # JSON has no NaN or infinity.
        **{name: x if math.isfinite(x) else None for name, x in numbers.items()},
        "converged": found.converged,
        "seconds": round(time.perf_counter() - start, 2),
    }


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", metavar="FILE")
    parser.add_argument("--rtol", type=float, default=1e-3, metavar="R")
    parser.add_argument("--only", action="append", metavar="ID", help="may be repeated")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(argv)
    if not options.rtol > 0:
        parser.error("--rtol must be positive")
    try:
        cases = contracts.read(options.file)
    except (OSError, ValueError) as error:
        parser.error(f"cannot read {options.file}: {error}")
    ids = [str(case["id"]) for case in cases]
    if unknown := set(options.only or ()) - set(ids):
        parser.error(f"no case {', '.join(sorted(unknown))}; the file has {', '.join(ids)}")

    failures = 0
    for case in (case for case in cases if str(case["id"]) in (options.only or ids)):
        try:
            row = price(case, options.rtol, options.seed)
        except (TypeError, ValueError) as error:
            print(f"{case['id']}: {error}", file=sys.stderr)
            failures += 1
            continue
        print(json.dumps(row), flush=True)
        if case.get("value") is not None and row["error"] is not None:
            miss = abs(row["mean"] - case["value"])
            if miss > 2 * row["error"] + (case.get("abs_tol") or 0):
                print(f"{case['id']}: {miss:.2g} from the listed value", file=sys.stderr)
    return int(failures > 0)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.exit(main())
