"""Sets autodiff up for one call of `greeks`, and turns what it finds into reports."""

import dataclasses
import functools
import math
from collections.abc import Generator
from typing import Any

import numpy as np
from jax import Array

from srcv_jax._engine.plan import make_chain
from srcv_jax._features.switching.bandwidths import Bandwidths
from srcv_jax._features.switching.feature import checked_bandwidths
from srcv_jax._features.switching.looks import update_compares
from srcv_jax._paths.chain import Chain
from srcv_jax._sensitivities.autodiff import scope
from srcv_jax._sensitivities.autodiff.bound import Bound
from srcv_jax._sensitivities.autodiff.derivatives import Derivative, FallbackError, Gradient
from srcv_jax._sensitivities.autodiff.estimates import Estimates, Unsampled
from srcv_jax._sensitivities.autodiff.gamma import quietest_gamma
from srcv_jax._sensitivities.autodiff.levels import Levels, Setup
from srcv_jax._sensitivities.autodiff.search import Search
from srcv_jax._sensitivities.autodiff.unseen import Unseen, survey
from srcv_jax._sensitivities.autodiff.verification import Slack, Verifier
from srcv_jax._sensitivities.bumping import LARGE_ARRAY, Bumper
from srcv_jax._sensitivities.goals import FixedBudget
from srcv_jax._solving.budget import CapError
from srcv_jax._solving.diagnosis import too_coarse, too_extreme
from srcv_jax._solving.estimator import Estimator
from srcv_jax._solving.hierarchy import Hierarchy
from srcv_jax._solving.report import Report
from srcv_jax._solving.sample import Z95, stderr_of
from srcv_jax._solving.search import BIAS_SHARE
from srcv_jax._solving.simulator import new_key
from srcv_jax._solving.solution import Solution
from srcv_jax._tracing.kernels import REFUSALS, NotDifferentiableError

# The check of autodiff allows this share of a derivative for the kernels' bias, which is bounded
# later.
_KERNEL_BIAS = 0.02
# A derivative whose tail would still matter after this many paths needs the importance sampling of
# finite differences.
_MANY_PATHS = 2**21
# They also take over if narrow ramps may make this share of it, and more than a pilot's noise.
_RAMP_SHARE = 3e-3
# A derivative is taken to suffer this many times the relative rounding of its price.
_ROUNDINGS = 2

# For each name: for each of its entries, a report for each output.
Found = dict[str, list[list[Report]]]


@dataclasses.dataclass(frozen=True)
class Differentiator:
    """Autodiff, once it has been checked for some names."""

    bumper: Bumper
    levels: Levels
    unsampled: Unsampled

    @property
    def names(self) -> list[str]:
        return list(self.unsampled.unseen)

    @staticmethod
    def checked(key: Array, bumper: Bumper, names: list[str]) -> "Differentiator | None":
        """Compiles autodiff and checks it. It returns None if that can serve none of the names."""
        try:
            if levels := _levels(key, bumper, names):
                return _verified(bumper, levels)
            # Whatever the cap, the derivatives get one program. Here it is that of the differences.
            bumper.goal.budget.allow_a_program()
        except CapError:
            pass
        return None

    def gradient(self, names: list[str]) -> Generator[None, None, Found]:
        """Yields after each action, and returns the names for which it has succeeded."""
        return self._pursue(Gradient(self.levels.setup.entries, names))

    def gamma(self) -> Generator[None, None, Found]:
        """Does the same for gamma, whose entries come row by row."""
        try:
            gamma = quietest_gamma(self.levels, self.unsampled.unseen["x0"].bump, self.bumper.goal)
        except (FallbackError, CapError):
            return {}
        return (yield from self._pursue(gamma))

    def _pursue(self, derivative: Derivative) -> Generator[None, None, Found]:
        goal = self.bumper.goal
        try:
            search = Search(Estimates(derivative, self.levels, 1.0, self.unsampled), goal)
            policy = (
                search.at_a_fixed_budget
                if isinstance(goal, FixedBudget)
                else search.within_tolerance
            )
            bound, reasons = yield from policy()
        except (FallbackError, NotDifferentiableError, CapError):
            return {}
        return {
            name: [_reports(bound, reasons, entry) for entry in range(place.start, place.stop)]
            for name, place in derivative.places.items()
            if np.isfinite(bound.error[:, place]).all()
        }


def _is_ordinary(bumper: Bumper, price: Hierarchy) -> bool:
    """Whether every output's price has varied, is finite, and has a bound of the usual kind."""
    outputs = range(len(price.plain.centres))
    if not bumper.is_seen or len(bumper.sound) < len(outputs) or too_coarse(price)[0]:
        return False
    return not any(too_extreme(price, 0.0, output) for output in outputs)


def _levels(key: Array, bumper: Bumper, names: list[str]) -> Levels | None:
    """Compiles the program of the Jacobian, unless autodiff cannot serve the problem."""
    if bumper.obstacle or not _is_ordinary(bumper, bumper.price_grids):
        return None
    numbers, estimator = bumper.numbers, _estimator(bumper)

    def chain(refinement: int) -> Chain:
        steps = estimator.steps(refinement)
        grid = estimator.marks.refined(*estimator.layout(refinement), steps)
        return make_chain(numbers.task, grid, estimator.plan)

    first = chain(bumper.refinements[0])
    if scope.sde_may_jump(key, numbers, first):
        return None
    may_jump = scope.payoff_may_jump(first)
    if may_jump and (estimator.plan.method.decides_payoff or not numbers.task.is_paid_as_written):
        return None
    fitted = functools.cache(lambda refinement: checked_bandwidths(key, chain(refinement)))
    # The kernels of a payoff with dates are the same on all grids.
    is_stepwise = numbers.task.updates_every_step and update_compares(first)

    def bandwidths(refinement: int) -> Bandwidths | None:
        return fitted(refinement if is_stepwise else bumper.refinements[0]) if may_jump else None

    try:
        if (kernels := bandwidths(bumper.refinements[0])) and not kernels.are_isolated:
            names = [x for x in names if not scope.separates_levels(key, numbers, x, first)]
        if not (found := scope.accepted(numbers, names)):
            return None
        rng, price = bumper.rng.spawn(1)[0], bumper.price_grids
        setup = Setup(rng, bumper.goal.budget, price, estimator, *found, bandwidths)
        return Levels(setup, bumper.refinements)
    except REFUSALS:
        return None


def _estimator(bumper: Bumper) -> Estimator:
    """Returns the price's estimator for the payoff as it is written, with any control asked for."""
    price, control = bumper.price_grids, bumper.goal.control
    plain = dataclasses.replace(price.plain, task=bumper.numbers.task)
    if control is None:
        return plain
    least = plain.steps(bumper.refinements[-1])
    if plain.task.outputs.ndim:
        return dataclasses.replace(plain, plan=control, least_capacity=least)
    return plain.controlled(control, 0, bumper.refinements[-1])


def _verified(bumper: Bumper, levels: Levels) -> Differentiator | None:
    setup, price = levels.setup, levels.setup.price
    samples = [price.finest.sample(k) for k in range(len(price.plain.centres))]
    rounding = np.array([price.finest.rounding(each) for each in samples])
    share = 2 * bumper.rule_errors + _KERNEL_BIAS * (levels.bulk.bandwidths is not None)
    slack = Slack(rounding, share, scope.may_be_steep(bumper.numbers.task))
    verifier = Verifier(levels.bulk, new_key(setup.rng), setup.budget, slack)
    if not (points := verifier.passed()):
        return None
    pilot = verifier.centre.means[1].slopes
    slopes, noise = np.abs(pilot.mean(axis=0)), Z95 * stderr_of(pilot)

    def is_within_reach(name: str, unseen: Unseen) -> bool:
        own = slopes[:, setup.entries.places[name]]
        sizes = own.max(axis=1, keepdims=True)
        allowed = BIAS_SHARE * bumper.goal.tolerances(sizes)
        harmless = np.maximum(_RAMP_SHARE * sizes, noise[:, setup.entries.places[name]])
        has_ramps = np.any(unseen.of_ramps > np.minimum(allowed, harmless))
        return own.shape[1] > LARGE_ARRAY or not (
            has_ramps or np.any(unseen(_MANY_PATHS) > allowed)
        )

    unseen = survey(levels.bulk, points, bumper.estimator.drifts)
    unseen = {name: each for name, each in unseen.items() if is_within_reach(name, each)}
    sizes = np.abs([each.mean for each in samples]) + bumper.spreads
    relative = _ROUNDINGS * np.nan_to_num(rounding / sizes, posinf=0.0).clip(max=1)
    return Differentiator(bumper, levels, Unsampled(unseen, relative, bumper.rule_errors))


def _reports(bound: Bound, reasons: Any, entry: int) -> list[Report]:
    reports = []
    for output, why in enumerate(reasons[:, entry]):
        scrambles, error = bound.scrambles[:, output, entry], float(bound.error[output, entry])
        solution = Solution(scrambles.mean(), error, math.nan, math.nan, not why, 0, 0, 0.0)
        reports.append(Report(solution, why, scrambles, bound.rounding[output, entry]))
    return reports
