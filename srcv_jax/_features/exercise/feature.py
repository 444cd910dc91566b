"""The `Feature` of a payoff that may be taken on any one of its dates.

It ends the task on the last date, and replaces the user's method by one that also fits a rule for
when to exercise; see `rule`.
"""

import dataclasses
import math
from typing import Any, ClassVar

import jax

from srcv_jax import bases
from srcv_jax._features.exercise.rule import NEEDS_ITS_RULE, ExerciseDates, Exercising
from srcv_jax._problem.definition import DATE_TOLERANCE, Problem
from srcv_jax._problem.functions import floats, integral
from srcv_jax._problem.task import Task
from srcv_jax._tracing import kernels, roughness
from srcv_jax._tracing.jaxprs import namespace
from srcv_jax._tracing.tree import node
from srcv_jax.bases._leading import Leading
from srcv_jax.methods import Method
from srcv_jax.methods._auto import Default
from srcv_jax.methods._rrcv import Rrcv
from srcv_jax.methods._srcv import Srcv
from srcv_jax.schemes import Scheme


@node
class EarlyExercise(ExerciseDates):
    """The right to stop on any of the payoff's dates, and to take the payoff then."""

    keeps_payoff: ClassVar[bool] = True

    def lowered(self, problem: Problem) -> "EarlyExercise":
        return EarlyExercise(integral(jax.tree.map(floats, problem.discount), _dates(problem)))

    def adjusted(self, problem: Problem, task: Task) -> Task:
        if not task.is_paid_as_written:
            raise ValueError(
                "payoff of bermudan must be paid as it is written, and something changes it along "
                "the path. Make what it carries a coordinate of the SDE."
            )
        # Lowering has fixed the payoff's t at maturity, as the last of its constants.
        if task.final.program.uses(task.final.program.constants[-1]):
            raise ValueError(
                "payoff of bermudan must depend on the state alone, and this one reads t."
            )
        maturity, discounting = floats(_dates(problem)[-1]), floats(self.discounting[-1])
        return dataclasses.replace(task, maturity=maturity, discounting=discounting)

    def method(self, requested: Method) -> Method:
        if isinstance(requested, Exercising):
            return requested
        if not isinstance(requested, Default | Srcv | Rrcv):
            raise ValueError(
                f"method {requested.name}() fits no value function, so it cannot exercise a "
                "bermudan payoff. Use methods.auto(), srcv() or rrcv()."
            )
        if getattr(requested, "truncate", None) is not None:
            raise ValueError(
                "truncate does not apply to a bermudan payoff; leave it out of method."
            )
        basis = getattr(requested, "basis", bases.auto())
        return Exercising(Leading() if basis == bases.auto() else basis)

    def check_method(self, method: Method) -> None:
        if not isinstance(method, Exercising):
            raise ValueError(NEEDS_ITS_RULE.format("no"))

    def weak_order(self, task: Task, scheme: Scheme) -> float:
        return math.inf

    def guarded(self, task: Task, values: Any, weighted: bool) -> Any:
        if roughness.has_jumps(task.payoff):
            why = "payoff of bermudan may jump, which autodiff would miss. Use srcv_jax.greeks."
            return jax.tree.map(lambda x: kernels.never(why, x), values)
        why = "each path's exercise date is held fixed"
        return jax.tree.map(lambda x: kernels.once_only(why, x), values)

    def shares_decisions(self, task: Task, order: int) -> bool:
        """At the best date, moving the date changes nothing to first order.

        That fails for a discontinuous payoff. It also fails if there are events, since a path at
        one intensity foretells those of its twin at a lower one.
        """
        return order == 1 and not task.events and not roughness.has_jumps(task.payoff)


def _dates(problem: Problem) -> Any:
    """Returns the dates, with any that is all but at maturity moved onto it."""
    dates, maturity = floats(problem.payoff.dates), floats(problem.maturity)
    xp = namespace(dates, maturity, problem.discount)
    return xp.where(dates >= maturity * (1 - DATE_TOLERANCE), maturity, dates)
