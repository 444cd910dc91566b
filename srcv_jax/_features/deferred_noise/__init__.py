"""Deferred noise, for a spot that is lognormal given the path of its variance, as Heston's is.

Only the variance then needs noise in every step. The spot's own noise is drawn once for each span
between the payoff's dates, which halves the dimension that Sobol points have to cover.
"""
