"""Derivatives of a payoff that compares values and may carry the outcomes, as an autocallable does.

`greeks` uses this for every such payoff. `jax.grad` does if the carried state may be discontinuous,
and otherwise uses `_tracing/switches.py`, which also gives second derivatives.

Let g be the gap of a comparison on some date (see `_tracing/comparisons.py`), and θ a parameter.
Pathwise autodiff misses the term

    E[δ(g) · ∂g/∂θ · (payoff if g is positive − payoff if it is not)],

where both payoffs follow the same path to maturity (Fries, arXiv:1811.05741). That holds whatever
the contract then does with the outcome: it may multiply flags, count them or compare them again.

- `looks` finds where the payoff is called.
- `kernel` is what stands in for δ, and `bandwidths` fits its reach to a `pilot` run.
- `shadow` follows the payoffs of flipped comparisons beside each path's own.
- `smoothness` refuses `jax.grad`, for any payoff that compares, if a kernel would be biased.
- `feature` adds the term to the derivatives of an estimate. Prices never run any of this.
"""
