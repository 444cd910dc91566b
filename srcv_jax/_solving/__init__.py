"""`solve`: decides which paths to run next, on which grids, until the error is within a tolerance.

Read `solve`, `search` and `error_bound` first. docs/architecture.md follows one call through them.

The named constants here that no derivation accompanies are empirical. Those in the error bound are
checked by its coverage in `benchmarks/error_bars.py`. Those in `planner` and `search` affect only
the time that a call takes, which `benchmarks/reference_prices.py` measures.
"""
