"""The paper's experiments and the measures that it reports."""

from srcv_jax.diagnostics._experiment import Experiment, log_scaled, reproduce, theta
from srcv_jax.diagnostics._figure import figure

__all__ = ["Experiment", "figure", "log_scaled", "reproduce", "theta"]
