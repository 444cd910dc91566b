"""Runs blocks of paths on threads or devices, and reduces each block to a few statistics.

Nothing here knows what a path is. The layers above pass in an `Integrand`, which turns a block of
random numbers into values, and get back a `Tally` of those values.
"""
