"""Decides when the paths for one derivative may stop: at a tolerance, or at a fixed budget."""

import abc
import dataclasses
import itertools
import math
from typing import Self

import numpy as np

from srcv_jax._engine.estimate import DEFAULT_PATHS
from srcv_jax._engine.plan import Plan
from srcv_jax._solving.budget import Budget, CapError, StoppedError, Tolerance
from srcv_jax._solving.diagnosis import too_coarse, too_extreme
from srcv_jax._solving.error_bound import bound_error
from srcv_jax._solving.hierarchy import MOST_GROWTH, Hierarchy
from srcv_jax._solving.level import Level
from srcv_jax._solving.report import Actions, Report, conclude, from_tail_paths, without_method
from srcv_jax._solving.sample import Sample
from srcv_jax._solving.search import Search

# The share of a tolerance that a difference's checks may take.
_SMOOTHING_SHARE = 0.2
# At a fixed budget they may take this many standard errors, since they far overstate the bias.
_SMOOTHING_STDERRS = 4.0
# Checks within this share of the derivative are always allowed.
NEGLIGIBLE = 1e-5
# Under the default budget, a result whose relative noise exceeds this gets `MOST_GROWTH` times
# more.
NOISY = 0.01
NEEDS_AN_ATOL = "it is zero to within its error, so it needs an atol."


@dataclasses.dataclass(frozen=True)
class Goal(abc.ABC):
    """When to stop, and the `control` and the `paths` that the user has asked for, if any."""

    budget: Budget
    control: Plan | None
    paths: int | None

    @abc.abstractmethod
    def allowance(self, sample: Sample, output: int) -> float:
        """Returns the bias that a finite difference may have, judging by a sample of it."""

    @abc.abstractmethod
    def tolerance(self, mean: float, output: int) -> float:
        """Returns the largest error that counts as converged."""

    def tolerances(self, sizes: np.ndarray) -> np.ndarray:
        """Returns the largest errors that count as converged, for derivatives of these sizes."""
        return np.full(sizes.shape, np.inf)

    def for_one_name(self) -> Self:
        """Returns a goal for the entries of one derivative to share."""
        return self

    def note(self, mean: float, error: float, output: int) -> None:
        """Learns of an estimate of one of those entries."""
        return

    def review(self, grids: Hierarchy) -> StoppedError | None:
        """Notes a hierarchy's present estimate, and returns any reason to give it up."""
        return None

    @abc.abstractmethod
    def pursue(self, grids: Hierarchy, least: int) -> Actions:
        """Runs a hierarchy whose finest level has the refinement `least`, or a higher one."""


@dataclasses.dataclass(frozen=True)
class WithinTolerance(Goal):
    """The relative tolerance is on the largest entry of the same derivative and the same output."""

    target: Tolerance
    # For each output: a size that the largest of those entries has been shown to have, at least.
    largest: dict[int, float] = dataclasses.field(default_factory=dict)

    def allowance(self, sample: Sample, output: int) -> float:
        return _SMOOTHING_SHARE * self.tolerance(abs(sample.mean) + 2 * sample.stderr, output)

    def tolerance(self, mean: float, output: int) -> float:
        return self.target(max(abs(mean), self.largest.get(output, 0.0)))

    def tolerances(self, sizes: np.ndarray) -> np.ndarray:
        return np.maximum(self.target.atol, self.target.rtol * sizes)

    def for_one_name(self) -> Self:
        return dataclasses.replace(self, largest={})

    def note(self, mean: float, error: float, output: int) -> None:
        self.largest[output] = float(np.fmax(self.largest.get(output, 0.0), abs(mean) - error))

    def review(self, grids: Hierarchy) -> StoppedError | None:
        """Gives up on a derivative that may be zero, once the cap rules out its tolerance.

        That assumes the best: that its true size is as large as its error allows, and that the
        error falls as 1 / paths.
        """
        bound = bound_error(grids)
        mean, error = bound.extrapolation.mean, bound.error
        self.note(mean, error, grids.output)
        best = self.tolerance(abs(mean) + error, grids.output)
        may_be_zero = abs(mean) < error < math.inf and best > self.tolerance(0, grids.output)
        if may_be_zero and not bound.doubt and self.budget.obstacle(0, grids.work * error / best):
            return StoppedError(NEEDS_AN_ATOL)
        return None

    def pursue(self, grids: Hierarchy, least: int) -> Actions:
        def tolerance(mean: float) -> float:
            return self.tolerance(mean, grids.output)

        search = Search(grids, tolerance, self.budget, self.paths or 0)
        return search.run(self.control, self.control is not None, least)


@dataclasses.dataclass(frozen=True)
class FixedBudget(Goal):
    """Takes the value on the grid of the steps that were asked for, which is refinement 0.

    Two more grids bound its bias. Where they can be they are coarser, of negative refinements.
    """

    def allowance(self, sample: Sample, output: int) -> float:
        expected = sample.stderr * math.sqrt(min(sample.paths / (self.paths or DEFAULT_PATHS), 1))
        return max(_SMOOTHING_STDERRS * expected, NEGLIGIBLE * abs(sample.mean))

    def tolerance(self, mean: float, output: int = 0) -> float:
        return math.inf

    def pursue(self, grids: Hierarchy, least: int) -> Actions:
        try:
            self._start(grids, least)
        except CapError as stop:
            if grids.tail_steps == 0:
                raise
            first = from_tail_paths(grids, self.budget, stop)
            return [without_method(x, self.control, stop) if self.control else x for x in first]
        reports = []
        for output in range(len(grids.plain.centres)):
            grids.turn_to(output)
            paths, stopped = self.paths or DEFAULT_PATHS, None
            try:
                if self.control is not None:
                    controlled = grids.plain.controlled(
                        self.control, output, grids.finest.refinement
                    )
                    grids.require_room(controlled, grids.finest.refinement)
                    grids.rebuild(controlled, grids.finest.refinement)
                # The grids that only bound the bias get fewer paths.
                grids.extend(paths // MOST_GROWTH)
                yield
                main = _main_level(grids)
                grids.extend(paths + main.block - 1, main)
                sample = main.sample(output)
                if self.paths is None and sample.stderr > NOISY * abs(sample.mean):
                    grids.extend(MOST_GROWTH * paths, main)
            except StoppedError as stop:
                stopped = stop
            report = self._report(grids, stopped)
            if self.control and not grids.finest.estimator.has_control:
                report = without_method(report, self.control, stopped)
            reports.append(report)
        return reports

    def _start(self, grids: Hierarchy, least: int) -> None:
        """Runs pilots on the coarsest three grids around refinement 0 that are sound."""
        plain = grids.plain
        for finest in range(max(least, 0), grids.size):
            steps = [plain.marks.spans() - 1, *map(plain.steps, grids.refinements(finest))]
            if all(a < b for a, b in itertools.pairwise(steps)):
                grids.survey_tails(finest)
                grids.start(finest)
                if not (any(x.nonfinite for x in grids.samples) or too_coarse(grids)[0]):
                    return

    def _report(self, grids: Hierarchy, stopped: StoppedError | None) -> Report:
        if any(sample.nonfinite for sample in grids.samples):
            return conclude(grids, self.budget, self.tolerance, stopped, has_bound=False)
        no_bound = too_coarse(grids)[1] or too_extreme(grids, 0.0, grids.output)
        found = conclude(grids, self.budget, self.tolerance, None, has_bound=not no_bound)
        scrambles = _main_level(grids).sample(grids.output).scrambles
        mean, solution = scrambles.mean(), found.solution
        error, converged = (
            solution.error + abs(mean - solution.mean),
            solution.converged and not stopped,
        )
        solution = dataclasses.replace(solution, mean=mean, error=error, converged=converged)
        return Report(solution, str(stopped or no_bound or found.why), scrambles, found.rounding)


def _main_level(grids: Hierarchy) -> Level:
    return next(level for level in grids.levels if level.refinement == 0)
