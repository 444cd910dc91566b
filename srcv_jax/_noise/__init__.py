"""Generates the random input of a simulation.

The work has two independent halves. A `Source` (in `source`) supplies *words*, which are uniform
32-bit integers, either pseudorandom (`threefry`) or quasi-random (`sobol`). A `Law` (in `laws`)
turns words from any source into the noise of a time step.

`normal` converts words to normal variables, and `strata` has the strata and polynomials in which
control variates are expanded.
"""
