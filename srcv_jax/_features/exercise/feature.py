"""The features of a payoff that may be taken on any one of its dates, or ended on one.

Both replace the user's method by one that also fits a rule for when to exercise; see `rule`.
"""

import dataclasses
import math
from typing import Any, Self

import jax
from jax import Array

from srcv_jax import bases
from srcv_jax._features.exercise.rule import NEEDS_ITS_RULE, Exercising
from srcv_jax._features.exercise.terms import ExerciseTerms
from srcv_jax._paths.chain import Chain
from srcv_jax._problem.definition import DATE_TOLERANCE, Problem, dates_are_valid
from srcv_jax._problem.discounting import has_short_rate
from srcv_jax._problem.functions import floats, integral
from srcv_jax._problem.task import Task
from srcv_jax._tracing import kernels, roughness
from srcv_jax._tracing.jaxprs import namespace
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.tree import node
from srcv_jax.bases._basis import Custom
from srcv_jax.bases._leading import Leading
from srcv_jax.methods import Method
from srcv_jax.methods._auto import Default
from srcv_jax.methods._rrcv import Rrcv
from srcv_jax.methods._srcv import Srcv
from srcv_jax.schemes import Scheme


@node
class EarlyExercise(ExerciseTerms):
    """The right to stop on any of some dates, and to take the payoff then."""

    keeps_payoff = True

    def is_valid(self, maturity: Any) -> Any:
        return self.dates is None or dates_are_valid(self.dates, maturity)

    def drawn(self) -> Self:
        raise ValueError(
            "payoff has a right of early exercise. What a path is paid then depends on the fitted "
            "rule, and only its mean has an error bound. Write your rule into cash_flows instead."
        )

    def lowered(self, problem: Problem) -> Self:
        written = next(x for x in problem.payoff.features if isinstance(x, ExerciseTerms))
        dates = floats(problem.payoff.dates if written.dates is None else written.dates)
        maturity = floats(problem.maturity)
        is_last = dates >= maturity * (1 - DATE_TOLERANCE)
        # What the short rate has done so far scales both choices alike.
        skipped = (len(problem.x0),) * has_short_rate(problem) + (-1,) * self.skips_last
        dates = namespace(dates, maturity).where(is_last, maturity, dates)
        return dataclasses.replace(self, dates=dates, skipped=skipped)

    def adjusted(self, problem: Problem, task: Task) -> Task:
        """Ends the task on the last date, unless the payoff has dates or an average of its own."""
        if not all(each.keeps_payoff for each in task.features if each is not self):
            raise ValueError(
                "payoff of bermudan must be paid as it is written, and something changes it along "
                "the path. Make what it carries a coordinate of the SDE."
            )
        if task.update is not None:
            return task
        maturity = floats(self.dates[-1])
        discounting = integral(task.rate, maturity)
        return dataclasses.replace(task, maturity=maturity, discounting=discounting, dates=None)

    @property
    def stops(self) -> Any:
        return self.dates

    def method(self, requested: Method) -> Method:
        if isinstance(requested, Exercising):
            return requested
        if not isinstance(requested, Default | Srcv | Rrcv):
            raise ValueError(
                f"method {requested.name}() fits no value function, so it cannot exercise a "
                "bermudan payoff or cancel cash flows. Use methods.auto(), srcv() or rrcv()."
            )
        if getattr(requested, "truncate", None) is not None:
            raise ValueError(
                "truncate does not apply to a bermudan payoff or to cancellable flows; leave it "
                "out of method."
            )
        basis = getattr(requested, "basis", bases.auto())
        # A user's own basis gets the whole of z, as it does under every method.
        skipped = () if isinstance(basis, Custom) else self.skipped
        return Exercising(Leading() if basis == bases.auto() else basis, skipped=skipped)

    def check_method(self, method: Method) -> None:
        if not isinstance(method, Exercising):
            raise ValueError(NEEDS_ITS_RULE.format("no"))

    def weak_order(self, task: Task, scheme: Scheme) -> float:
        """An average so far takes in half of the next step."""
        return 1 if task.updates_every_step else math.inf

    def guarded(self, task: Task, values: Any, weighted: bool) -> Any:
        if roughness.has_jumps(task.payoff):
            what = (
                "amount of cancellable" if isinstance(self, Cancellation) else "payoff of bermudan"
            )
            why = f"{what} may jump, which autodiff would miss. Use srcv_jax.greeks."
            return jax.tree.map(lambda x: kernels.never(why, x), values)
        why = "each path's exercise date is held fixed"
        return jax.tree.map(lambda x: kernels.once_only(why, x), values)


@node
class Cancellation(EarlyExercise):
    """The right to end some cash flows, whose discounted sum so far is the last entry of z."""

    keeps_payoff = False
    floor = -math.inf

    def accrued(self, z: Lanes) -> Array:
        return self.sign * z.array[-1]

    def amount(self, chain: Chain, node: Any, z: Lanes) -> Array:
        return self.sign * over_paths(chain.task.payoff_at(chain.grid.times[node]), z).array
