"""How often the error bar of `solve` covers the truth, on seeded random problems."""

import argparse
import warnings

import jax
import numpy as np
from families import FAMILIES, decades

import srcv_jax as sj


def summary(name: str, rows: list[tuple[float, bool]]) -> str:
    misses, converged = map(np.array, zip(*rows, strict=True))
    return (
        f"{name:18} {len(rows):3} problems, {converged.sum():3} converged, {np.sum(misses <= 1):3} "
        f"covered; the worst converged miss is {misses.max(where=converged, initial=0):.2f} bars"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=FAMILIES, help="may be repeated")
    parser.add_argument("--bits", action="append", type=int, choices=(32, 64))
    parser.add_argument("--each", type=int, default=8, help="problems a family and precision")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--verbose", action="store_true", help="print every solution")
    options = parser.parse_args()
    warnings.filterwarnings("default" if options.verbose else "ignore", "solve stopped")
    everything = []
    for index, (name, family) in enumerate(FAMILIES.items()):
        if name not in (options.only or FAMILIES):
            continue
        rows = []
        for bits in options.bits or (32, 64):
            jax.config.update("jax_enable_x64", bits == 64)
            for i in range(options.each):
                rng = np.random.default_rng([options.seed, index, bits, i])
                problem, value = family(rng)
                # A bond's price is all but 1, so it takes a tighter tolerance to see a fault.
                rtol = decades(rng, 2e-3, 2e-2) / (10 if name == "forward_curve" else 1)
                key = jax.random.key(rng.integers(2**31))
                found = sj.solve(key, problem, rtol=rtol, max_seconds=30, progress=False)
                rows.append((abs(found.mean - value) / found.error, found.converged))
                if options.verbose:
                    print(f"  {rows[-1][0]:.2f} bars from {value:.6g}: {found}", flush=True)
        print(summary(name, rows), flush=True)
        everything += rows
    print(summary("all", everything))


if __name__ == "__main__":
    main()
