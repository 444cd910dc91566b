"""What `solve` returns."""

import dataclasses
from typing import Any

import numpy as np

from srcv_jax._reporting.digits import plus_minus


@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """What `solve` found. With a vector of strikes, each field is a NumPy vector.

    Attributes:
        mean: the estimate of the continuous-time value.
        error: a 95% bound on its distance from that value: noise, bias and rounding together.
        stderr: the standard error of `mean`.
        bias: the estimated size of the time-step bias that is left in `mean`.
        converged: whether `error` is within the tolerance.
        steps: the steps of the finest grid.
        paths: the testing paths on all grids.
        seconds: the wall time, with compilation.
        method: the name, in `srcv_jax.methods`, of the method that it ended on.
        lower, upper: for early exercise, the estimates of the two bounds, both within `error` of
            `mean`. Otherwise both equal `mean`.
    """

    mean: Any
    error: Any
    stderr: Any
    bias: Any
    converged: Any
    steps: Any
    paths: Any
    seconds: Any
    method: Any = "auto"
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        vars(self).update(
            {name: self.mean for name in ("lower", "upper") if vars(self)[name] is None}
        )

    def __repr__(self) -> str:
        rows = zip(*map(np.ravel, dataclasses.astuple(self)), strict=True)
        return "\n".join(
            f"Solution({plus_minus(mean, error)} (95%), {'' if converged else 'NOT '}converged; "
            f"stderr {stderr:.2g}, bias {bias:.2g}{f', gap {high - low:.2g}' * int(high > low)}; "
            f"{method}, {steps} steps, {paths:,} paths, {took:.1f} s)"
            for mean, error, stderr, bias, converged, steps, paths, took, method, low, high in rows
        )
