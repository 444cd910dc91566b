"""Reproduces the experiments of the paper: Belomestny, Häfner and Urusov, arXiv:1612.05255.

`reproduce` runs one example with each method and tabulates the results beside the published ones,
and `figure` draws the paper's Figure 1. `theta` and `log_scaled` are the measures that the paper
reports. `python -m srcv_jax` runs all of this from the command line.
"""

from srcv_jax.diagnostics._experiment import Experiment, log_scaled, reproduce, theta
from srcv_jax.diagnostics._figure import figure

__all__ = ["Experiment", "figure", "log_scaled", "reproduce", "theta"]
