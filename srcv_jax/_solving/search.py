"""What `solve` does next: it mends whatever voids its bound, and then shrinks the largest part.

Each pass through `Search._improve` takes one action on the `Hierarchy`. It refines the grids if the
bias is the trouble, narrows the gap between two bounds, tries another estimator, or adds paths.
"""

import dataclasses
import math
from collections.abc import Callable, Generator

import numpy as np

from srcv_jax._engine.plan import Plan
from srcv_jax._reporting.checks import USE_FLOAT64
from srcv_jax._solving import growth
from srcv_jax._solving.budget import Budget, CapError, StoppedError
from srcv_jax._solving.diagnosis import TOO_EXTREME, too_coarse, too_extreme, why_not_finite
from srcv_jax._solving.duality_gap import GapNarrower
from srcv_jax._solving.error_bound import ErrorBound, bound_error, hidden_payment
from srcv_jax._solving.hierarchy import MAX_STEPS, MOST_GROWTH, Hierarchy
from srcv_jax._solving.level import Level
from srcv_jax._solving.planner import Planner
from srcv_jax._solving.report import Actions, Report, conclude, from_tail_paths, without_method
from srcv_jax._solving.sample import ENOUGH_HITS

# Paths that go NaN on a grid of this many steps are the problem's fault, and not the grid's.
_SOUND_STEPS = 200
# Paths with a `Fault`, which finer grids are known to cure, are followed up to this many steps.
_STABLE_STEPS = 10_000
# A sample of this many paths takes a fraction of a second on a typical problem.
_FEW_PATHS = 2**19
# A sample of this many is as large as is reasonable for a payoff that has never varied.
_MANY_PATHS = 2**23
# A bias may take this share of the tolerance before anything is done about it.
BIAS_SHARE = 0.5
# An error that nothing can shrink stops the search at this share, which leaves the noise no room.
HOPELESS_SHARE = 0.8
# Parity makes every path's payoff move with the spot, so its rounding is about this share of the
# forward. A far option may be worth less than that.
_PARITY_ROUNDING = 1e-6
# A bias counts as seen once it is this many standard errors of the finest grid.
_RESOLVED = 6


@dataclasses.dataclass
class Search:
    """Drives a hierarchy until each output is within the tolerance, or a cap is met."""

    grids: Hierarchy
    tolerance: Callable[[float], float]  # From a value, to the error that is allowed.
    budget: Budget
    fewest_paths: int = 0  # On each level.
    count: int | None = None  # How many of the first outputs it is for, if not for all.
    # The value and its error, when they were last found wanting.
    latest: tuple[float, float] = (0.0, math.inf)
    # What stopped its work on the latest output, if anything did.
    stop: StoppedError | None = None
    # Why no grid so far gives a bound, whatever its paths say; or else "".
    _no_bound: str = ""
    _least: int = 0  # The refinement that the finest grid starts at, and never goes below.
    # The outputs that are neither rare nor broken, from the easiest to the hardest.
    _ordinary: list[int] = dataclasses.field(default_factory=list)

    def run(self, control: Plan | None, required: bool, least: int = 0) -> Actions:
        """Yields after each action, and returns a report for each output.

        Args:
            control: the plan of a control, used from the start if it is `required`, and otherwise
                only where it pays.
            least: the lowest refinement that the finest grid may have.
        """
        grids, wanted = self.grids, control if required else None
        finest = self._least = max(grids.first_refinement, least)
        grids.survey_tails(finest)
        try:
            self._try_parity(finest)
            grids.start(finest)
        except CapError as stop:
            first = from_tail_paths(grids, self.budget, stop)[: self.count]
            return [without_method(each, wanted, stop) if wanted else each for each in first]
        # The easiest go first, so that a cap does not find them waiting behind a hopeless one.
        outputs, found = range(len(grids.plain.centres))[: self.count], {}
        difficulties = list(map(self._difficulty, outputs))
        order = sorted(outputs, key=difficulties.__getitem__)
        self._ordinary = [output for output in order if not difficulties[output][0]]
        for output in order:
            found[output] = yield from self._settle(output, control, wanted)
        for output in () if wanted or grids.settled else order[:-1]:
            # Values from the same paths have accurate differences, so the last are used again.
            grids.turn_to(output)
            self._no_bound = ""
            if found[output].solution.converged and (again := self._report()).solution.converged:
                found[output] = again
        return [found[output] for output in outputs]

    def _settle(
        self, output: int, control: Plan | None, wanted: Plan | None
    ) -> Generator[None, None, Report]:
        """Works on one output until it has converged or is stopped."""
        self.grids.turn_to(output)
        later = self._ordinary[self._ordinary.index(output) :] if output in self._ordinary else []
        planner = Planner(self.grids, control, max(len(later), 1))
        narrower = GapNarrower(self.grids)
        self.stop, self._no_bound = None, ""
        try:
            self._mend()
            if wanted:
                planner.require_control()
            elif later[1:] and output == self._ordinary[0]:
                self._couple_for(later[-1])
            self.grids.extend(self.fewest_paths)
            yield
            while not self._improve(planner, narrower):
                yield
        except StoppedError as error:
            self.stop = error
        report = self._report(self.stop)
        if wanted and not self.grids.finest.estimator.has_control:
            return without_method(report, wanted, self.stop)
        return report

    def _couple_for(self, hardest: int) -> None:
        """Couples the levels now if that will pay for the `hardest` output, as all share them."""
        grids, present = self.grids, self.grids.output
        grids.turn_to(hardest)
        try:
            bound = bound_error(grids)
            Planner(grids, None).try_coupling(bound, self.tolerance(bound.extrapolation.mean))
        finally:
            grids.turn_to(present)

    def _difficulty(self, output: int) -> tuple[bool, float]:
        """Returns whether an output is rare or broken, and a measure of the paths that it needs."""
        self.grids.turn_to(output)
        sample = self.grids.samples[-1]
        if sample.hits < ENOUGH_HITS or sample.nonfinite:
            return True, -self.grids.tails.hit_chance
        return False, np.divide(sample.stderr, self.tolerance(sample.mean))

    def _report(self, stop: StoppedError | None = None) -> Report:
        report = conclude(self.grids, self.budget, self.tolerance, stop, not self._no_bound)
        return report._replace(is_capped=isinstance(stop, CapError))

    def _improve(self, planner: Planner, narrower: GapNarrower) -> bool:
        """Takes the most useful next action, or returns True if none is needed."""
        self._mend()
        grids, bound = self.grids, bound_error(self.grids)
        found, tolerance = bound.extrapolation, self.tolerance(bound.extrapolation.mean)
        if self._extend_reach(tolerance):
            return False
        if bound.error <= tolerance:
            return True
        self.latest = found.mean, bound.error
        if bound.doubt:
            # The sample may show nothing of a value that the tail paths have seen.
            tolerance = max(tolerance, self.tolerance(grids.tails.mean))
        else:
            self._check_rounding(bound, tolerance)
        # The tolerance is spent in turn on rounding and smoothing, on the gap between two bounds,
        # and on the bias. What is then left is the `room` for the noise and the tail.
        room = _left(tolerance, max(bound.rounding, min(bound.smoothing, BIAS_SHARE * tolerance)))
        # A new finest grid starts with few paths, and its noise must not pass for bias.
        noise = max(bound.means.level_noise(found.slowest), _RESOLVED * bound.means.finest_stderr)
        bias = max(found.floor, found.bias * (found.bias > noise))
        if bound.decisions > max(bias, BIAS_SHARE * room) and self._narrow(narrower, bound, room):
            return False
        room = _left(room, bound.decisions)
        # Finer grids cost 2.6 times as much a path, and leave the noise most of that room.
        if bias > BIAS_SHARE * room:
            if not planner.try_a_higher_order(bound, bias / BIAS_SHARE / room, room, self._least):
                grids.refine(grids.finest.refinement + 1, f"the bias is still about {bias:.2g}")
            return False
        room -= min(found.bias, BIAS_SHARE * room)
        if not planner.try_an_upgrade(bound, room):
            self._add_paths(planner.projection.needs(bound, room), bound, room)
        return False

    def _narrow(self, narrower: GapNarrower, bound: ErrorBound, room: float) -> bool:
        """Works on the gap between two bounds if it can, and stops once only that is left."""
        why = f"early exercise leaves a doubt of {bound.decisions:.2g}, and {narrower.why}"
        if stencil := self.grids.plain.stencil:
            cost = stencil.rule_error(self.grids.output)
            why = f"the exercise rule may cost {cost:.2%}. Raise train_paths."
        elif not narrower.why:
            narrower.narrow()
            return True
        if bound.decisions > HOPELESS_SHARE * room and bound.error < 2 * bound.decisions:
            raise StoppedError(why)
        return False

    def _add_paths(self, needs: dict[Level, float], bound: ErrorBound, room: float) -> None:
        """Extends the levels, or else the bulk if that is further short of what it `needs`."""
        grids, (short, needed) = self.grids, max(needs.items(), key=lambda x: x[1] / x[0].paths)
        only = short if short is grids.bulk else None
        fewest = short.paths if only else min(level.paths for level in grids.levels)
        # The bound for a payoff that never varies falls as 1 / paths.
        in_reach = hidden_payment(grids) < 64 * room * _MANY_PATHS
        # Sobol points are most even at a power of two, and next at halfway between two.
        # They often do better than projected, so half of what is needed comes first.
        counts = 2 ** (fewest.bit_length() - 1) * np.array([1.5, 2, 3, MOST_GROWTH])
        counts = counts[counts >= fewest + grids.finest.block]
        try:
            if not grids.samples[-1].hits and fewest >= _MANY_PATHS and not in_reach:
                raise StoppedError(
                    "more paths are unlikely to help. Give an atol, or a larger one."
                )
            paths = counts[min(np.searchsorted(counts, needed / 2), len(counts) - 1)]
            grids.extend(int(paths), only)
        except StoppedError as stop:
            raise type(stop)(f"{bound.doubt}, and {stop}" if bound.doubt else stop) from None

    def _mend(self) -> None:
        """Refines until the paths are finite, and the grids fine enough for agreement to count."""
        grids = self.grids
        while broken := [x for x in grids.all_levels if x.sample(grids.output).nonfinite]:
            worst, why = broken[-1], why_not_finite(broken[-1], grids.output)
            enough = _STABLE_STEPS if worst.sample(grids.output).faults else _SOUND_STEPS
            if grids.size == 1 or worst.steps >= enough:
                raise StoppedError(why)
            try:
                finest = worst.refinement + (1 if worst is grids.finest else grids.size)
                grids.refine(finest, "it needs finer grids")
            except CapError as stop:
                raise CapError(f"{stop} So far {why}") from None
            except StoppedError:
                raise StoppedError(why) from None
        steps, why = too_coarse(grids)
        if steps:
            self._no_bound = why
            grids.refine(grids.plain.refinement(min(steps, 2 * MAX_STEPS)), why)
            self._no_bound = ""
            self._mend()

    def _try_parity(self, finest: int) -> None:
        """Takes linear growth out of a payoff whose tail a quick sample would not reach."""
        grids, plain, before = self.grids, self.grids.plain, self.grids.tail_paths
        far = [
            output
            for output, tails in enumerate(before.tails)
            if tails.unseen(_FEW_PATHS) > (1 - HOPELESS_SHARE) * self.tolerance(tails.mean)
            and self.tolerance(tails.mean) > _PARITY_ROUNDING * (plain.task.forward or 0)
        ]
        # After the cap there is no time to compile another payoff.
        wanted = (far or before.runaway.any()) and not self.budget.is_spent
        if wanted and (bounded := plain.transformed(growth.by_parity)):
            grids.replace_plain(bounded, finest)
            gains = (grids.tail_paths.tails[k].spread < before.tails[k].spread for k in far)
            if not before.runaway.any() and not any(gains):
                grids.plain, grids.tail_paths = plain, before

    def _extend_reach(self, tolerance: float) -> bool:
        """Refines, or stops, if much of the value may lie where not even the tail paths go."""
        grids = self.grids
        self._no_bound = too_extreme(grids, tolerance, grids.output)
        if not self._no_bound and grids.tails.out_of_reach <= BIAS_SHARE * tolerance:
            return False
        if grids.size > 1 and grids.tail_paths.lost:
            # On finer steps fewer of them diverge.
            grids.refine(grids.finest.refinement + 1, TOO_EXTREME)
            return True
        if self._no_bound:
            raise StoppedError(
                f"{TOO_EXTREME}. Price a bounded payoff instead, by parity{self._or_float64}."
            )
        return False

    def _check_rounding(self, bound: ErrorBound, tolerance: float) -> None:
        if bound.rounding <= HOPELESS_SHARE * tolerance:
            return
        # It is still worth bringing the noise down to the rounding, if that is quick.
        if bound.extrapolation.error < 4 * bound.rounding or self.grids.paths > _FEW_PATHS:
            raise StoppedError(
                f"rounding may reach {bound.rounding:.2g}, and the tolerance is {tolerance:.2g}. "
                f"Raise atol{self._or_float64}."
            )

    @property
    def _or_float64(self) -> str:
        return f", or {USE_FLOAT64}" * (self.grids.plain.task.x0.dtype == np.float32)


def _left(room: float, taken: float) -> float:
    """Returns what an error leaves of some room, and no less than a quarter of that error.

    If one error fills the room, the search cannot converge, and shrinking the others to well below
    that one would gain nothing.
    """
    return max(room - taken, taken / 4)
