"""Exact steps for a user's SDE whose drift is affine in x and whose diffusion does not read x.

Such a process is Gaussian, so one step a date samples it with no bias, however stiff it is.
"""
