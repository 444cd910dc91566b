"""Finds the steps at whose ends a payoff updates its state.

A *look* is one call of the payoff's update. A step ends in one look at most, or in two if the
payoff looks at every step and the time has breaks; see `Chain.looks`.
"""

from typing import Any

import numpy as np

from srcv_jax._paths.chain import Chain
from srcv_jax._tracing import comparisons
from srcv_jax._tracing.jaxprs import namespace


def update_compares(chain: Chain) -> bool:
    """Whether the payoff has an update with a comparison in it."""
    return chain.task.update is not None and bool(comparisons.comparisons(chain.looks(0)[0][0]))


def looking_steps(chain: Chain) -> tuple[Any, Any]:
    """Returns the numbers of the steps that end in a look, and whether each entry is in use.

    There is an entry for each of the payoff's dates, so that it has one meaning on all grids. If
    the payoff has no dates, there is one for each step that the grid has room for.
    """
    grid, dates, xp = chain.grid, chain.task.dates, namespace(chain.grid)
    numbers = np.arange(grid.capacity if dates is None else len(dates), dtype=np.int32)
    so_far = xp.cumsum(grid.weights[1:] > 0, dtype=np.int32)
    steps = xp.searchsorted(so_far, numbers + 1).astype(np.int32)
    return xp.minimum(steps, grid.capacity - 1), numbers < so_far[-1]
