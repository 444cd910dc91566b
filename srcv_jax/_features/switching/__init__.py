"""Derivatives of a payoff whose carried state is discontinuous, as an autocallable's is.

Let g be the gap of a comparison on some date (see `_tracing/comparisons.py`), and θ a parameter.
Pathwise autodiff misses the term

    E[δ(g) · ∂g/∂θ · (payoff if g is positive − payoff if it is not)],

where both payoffs follow the same path to maturity (Fries, arXiv:1811.05741). That holds whatever
the contract then does with the outcome: it may multiply flags, count them or compare them again.

- `kernel` is what stands in for δ, and `bandwidths` fits its reach to a `pilot` run.
- `shadow` follows the payoff of a flipped comparison beside each path's own.
- `feature` adds the term to the derivatives of an estimate. Prices never run any of this.
"""
