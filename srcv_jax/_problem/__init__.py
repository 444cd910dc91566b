"""The description of a problem, and its translation into what the simulation needs.

A user describes an SDE, a payoff and a maturity. This package checks them, traces their functions,
turns their numbers into arrays, and lays out time grids that land on the payoff's dates and on the
coefficients' discontinuities.
"""
