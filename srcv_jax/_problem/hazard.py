"""How many jumps a path is likely to make, which decides the steps and the work that it takes."""

from typing import Any

import jax
import numpy as np
from jax import Array

from srcv_jax._problem.task import Task
from srcv_jax._reporting import checks
from srcv_jax._tracing.compiling import compiled
from srcv_jax._tracing.jaxprs import is_known, known, outside_traces
from srcv_jax._tracing.program import Function

_TIMES = 256


def expected_jumps(task: Task) -> float:
    """By maturity, for a path that stays at x0; or 0 if that is traced. It checks the intensity."""
    if task.jumps is None or not is_known(inputs := (task.jumps.intensity, task.x0, task.maturity)):
        return 0.0
    intensity, x0, maturity = jax.tree.map(known, inputs)
    with outside_traces():
        times = (np.arange(_TIMES) / _TIMES * maturity).astype(x0.dtype)
        rates = np.asarray(_rates(intensity, times, x0), np.float64)
    checks.require(
        (rates[0] >= 0) & (rates[0] < np.inf),
        f"intensity must be finite and not negative; at x0 it is {rates[0]:g}.",
    )
    return float(np.mean(rates, where=(rates >= 0) & (rates < np.inf)) * maturity)


@compiled()
def _rates(intensity: Function, times: Any, x0: Any) -> Array:
    return jax.vmap(intensity, (0, None))(times, x0)
