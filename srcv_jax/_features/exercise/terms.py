"""What the rule for early exercise reads of a contract: its dates, and what each choice pays.

Values here are those of the side that decides, so an issuer's are minus the holder's. In money of
time 0, stopping at t is worth

    accrued + D(t) × amount,

where `accrued` is what has been paid so far, and D is the discount factor. Never stopping is worth
what has accrued by maturity. The amount is the task's `final`, called with t.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from srcv_jax._paths.chain import Chain
from srcv_jax._problem.feature import Feature
from srcv_jax._problem.functions import integral
from srcv_jax._problem.task import Task
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.tree import node, static


@node
class ExerciseTerms(Feature):
    """The terms of an option, on which nothing accrues. A subclass may change that."""

    # A lower bound on the continuation value, less what has accrued. An option can be let lapse.
    floor = 0.0

    dates: Any = None  # As the user writes it, None stands for the payoff's own dates.
    sign: int = static(default=1)  # 1 if the holder decides, and −1 if the issuer does.
    # Whether the last entry of z has no bearing on the decision.
    skips_last: bool = static(default=False)
    # The entries of z that the regression leaves out, once the problem is lowered.
    skipped: tuple[int, ...] = static(default=())

    def is_open(self, chain: Chain, node: Any) -> Array:
        """Whether one of the dates is on this node."""
        return chain.grid.falls_on(node, self.dates).any()

    def accrued(self, z: Lanes) -> Any:
        return 0.0

    def amount(self, chain: Chain, node: Any, z: Lanes) -> Array:
        """Returns what stopping at this node pays on each path, in money of that time."""
        paid = over_paths(chain.task.payoff_at(chain.grid.times[node]), z).array
        return paid / path_factor(chain.task, z)

    def stopping(self, chain: Chain, node: Any, z: Lanes, amount: Array) -> Array:
        """Returns the value of stopping at this node for this `amount`."""
        factor = deterministic_factor(chain, node) * path_factor(chain.task, z)
        return self.accrued(z) + factor * amount


def terms_of(task: Task) -> ExerciseTerms | None:
    return next((each for each in task.features if isinstance(each, ExerciseTerms)), None)


def deterministic_factor(chain: Chain, node: Any) -> Array:
    return jnp.exp(-integral(chain.task.rate, chain.grid.times[node]))


def path_factor(task: Task, z: Lanes) -> Any:
    """Returns the discount factor of any short rate on each path."""
    return task.form.path_factor(z.array)
