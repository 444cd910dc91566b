"""Produces what users are told: errors for bad input, progress bars, and printed estimates.

`checks` validates the arguments of public functions, `progress` draws the bars of long runs, and
`digits` formats a number with its error bar.
"""
