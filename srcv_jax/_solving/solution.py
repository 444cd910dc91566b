"""What `solve` returns."""

import dataclasses
from typing import Any

import numpy as np

from srcv_jax._reporting import tables
from srcv_jax._reporting.digits import plus_minus


@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """What `solve` found. With many outputs, each field has their structure, in NumPy arrays.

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
        if not tables.is_one_number(self.mean):
            return self._table().text()
        gap = f", gap {self.upper - self.lower:.2g}" if self.upper > self.lower else ""
        return (
            f"Solution({plus_minus(self.mean, self.error)} (95%), "
            f"{'' if self.converged else 'NOT '}converged; stderr {self.stderr:.2g}, "
            f"bias {self.bias:.2g}{gap}; {self.method}, {self.steps} steps, {self.paths:,} paths, "
            f"{self.seconds:.1f} s)"
        )

    def _repr_html_(self) -> str | None:
        return None if tables.is_one_number(self.mean) else self._table().html()

    def _table(self) -> tables.Table:
        converged, seconds = tables.entries(self.converged), tables.entries(self.seconds).max()
        state = "converged" if converged.all() else f"{np.sum(~converged)} NOT converged"

        def cells(mean: float, error: float, converged: bool, steps: int, paths: int) -> list[str]:
            return [plus_minus(mean, error), "yes" if converged else "NO", f"{steps}", f"{paths:,}"]

        return tables.Table.of(
            f"Solution, {state}, {seconds:.1f} s",
            ("mean ± 95% bound", "converged", "steps", "paths"),
            (self.mean, self.error, self.converged, self.steps, self.paths),
            cells,
        )
