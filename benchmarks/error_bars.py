"""How often the error bar of `solve`, `quantile` or `shortfall` covers the truth.

The problems are random, and seeded. The exit status is 1 unless at least 95% of them are covered,
and none that converged misses by 3 bars or more.
"""

import argparse
import dataclasses
import math
import sys
import time
import warnings

import families
import jax
import numpy as np
from mixed_families import ABSOLUTE_TOLERANCES, MIXED_FAMILIES
from risk_families import RISK_FAMILIES
from wide_families import WIDE_FAMILIES

import srcv_jax as sj

# A family's position seeds its problems, so new families go at the end.
FAMILIES = families.FAMILIES | MIXED_FAMILIES | WIDE_FAMILIES | RISK_FAMILIES
# The share of the problems that must be covered, which is what `solve` promises.
COVERAGE = 0.95
# Three 95% bars are about six standard errors, so a miss of this many bars is not chance.
GROSS_MISS = 3.0


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What `solve` found for one problem, beside the problem's true value."""

    found: sj.Solution
    value: float

    @property
    def miss(self) -> float:
        """The distance from the truth in error bars, which is NaN if the mean or the bar is."""
        distance, bar = abs(float(self.found.mean) - self.value), float(self.found.error)
        if bar == 0:
            return distance * math.inf if distance else 0.0
        return distance / bar

    @property
    def covered(self) -> bool:
        """Whether the truth is within the bar. An infinite bar covers it, and a NaN does not."""
        return self.miss <= 1


def solve_one(name: str, bits: int, index: int, seed: int) -> Outcome:
    """Draws one problem of a family and its tolerance, and solves it in the given precision."""
    jax.config.update("jax_enable_x64", bits == 64)
    rng = np.random.default_rng([seed, list(FAMILIES).index(name), bits, index])
    problem, value, *statistic = FAMILIES[name](rng)
    # A bond's price is all but 1, so it takes a tighter tolerance to see a fault.
    rtol = families.decades(rng, 2e-3, 2e-2) / (10 if name == "forward_curve" else 1)
    key, atol = jax.random.key(rng.integers(2**31)), ABSOLUTE_TOLERANCES.get(name)
    solve = statistic[0] if statistic else sj.solve
    found = solve(key, problem, atol=atol, rtol=rtol, max_seconds=30, progress=False)
    return Outcome(found, value)


def worst_converged_miss(outcomes: list[Outcome]) -> float:
    """Returns the largest miss among the converged problems, or NaN if any of theirs is NaN."""
    return float(np.max([each.miss for each in outcomes if each.found.converged], initial=0))


def passes(outcomes: list[Outcome]) -> bool:
    """Says whether enough problems are covered, with no gross miss among the converged ones."""
    share = sum(each.covered for each in outcomes) / len(outcomes)
    return share >= COVERAGE and worst_converged_miss(outcomes) < GROSS_MISS


def summary(name: str, outcomes: list[Outcome], seconds: float) -> str:
    """Describes a family, or the whole run, in one line."""
    converged = sum(bool(each.found.converged) for each in outcomes)
    covered = sum(each.covered for each in outcomes)
    infinite = sum(each.covered and math.isinf(each.found.error) for each in outcomes)
    nans = sum(math.isnan(each.found.error) or math.isnan(each.miss) for each in outcomes)
    return (
        f"{name:18} {len(outcomes):4} problems, {converged:4} converged, {covered:4} covered "
        f"({infinite} by an infinite bar), {nans} NaN; the worst converged miss is "
        f"{worst_converged_miss(outcomes):.2f} bars; {seconds:.0f} s"
    )


def main() -> int:
    """Runs the benchmark, and returns its exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=FAMILIES, help="may be repeated")
    parser.add_argument("--bits", action="append", type=int, choices=(32, 64))
    parser.add_argument("--each", type=int, default=20, help="problems a family and precision")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--verbose", action="store_true", help="print every solution")
    options = parser.parse_args()
    if options.each < 1:
        parser.error("--each must be at least 1")
    warnings.filterwarnings("default" if options.verbose else "ignore", r"\w+ stopped")
    everything, run_start = [], time.perf_counter()
    for name in FAMILIES:
        if name not in (options.only or FAMILIES):
            continue
        outcomes, start = [], time.perf_counter()
        for bits in options.bits or (32, 64):
            for index in range(options.each):
                outcome = solve_one(name, bits, index, options.seed)
                outcomes.append(outcome)
                if options.verbose or not outcome.covered:
                    print(
                        f"  {'' if outcome.covered else 'NOT '}covered: {name}, {bits} bits, "
                        f"index {index}, {outcome.miss:.2f} bars from {outcome.value:.6g}: "
                        f"{outcome.found}",
                        flush=True,
                    )
        print(summary(name, outcomes, time.perf_counter() - start), flush=True)
        everything += outcomes
    print(summary("all", everything, time.perf_counter() - run_start))
    return 0 if passes(everything) else 1


if __name__ == "__main__":
    sys.exit(main())
