"""When the paths for one derivative may stop: at a tolerance, or at a fixed budget."""

import abc
import dataclasses
import itertools
import math

from srcv_jax._engine.plan import Plan
from srcv_jax._solving.assessment import shortfall, unbounded
from srcv_jax._solving.budget import Budget, CapError, StoppedError, Tolerance
from srcv_jax._solving.finding import Actions, Finding, conclude, from_scouts
from srcv_jax._solving.ladder import Ladder
from srcv_jax._solving.level import Level
from srcv_jax._solving.search import Search

# The share of a tolerance that a difference's checks may take.
_SMOOTHING_SHARE = 0.2
# At a fixed budget they may take this many standard errors, or this share of the derivative.
_SMOOTHING_STDERRS, _NEGLIGIBLE = 4.0, 1e-5
# The grids that only bound the bias get this many times fewer paths.
_SIDE_GRIDS = 4
# The default budget; and how many times that goes to a result of more than this relative noise.
_DEFAULT_PATHS, _MORE, _NOISY = 2**17, 4, 0.01


@dataclasses.dataclass(frozen=True)
class Goal(abc.ABC):
    budget: Budget
    control: Plan | None
    paths: int | None

    @abc.abstractmethod
    def allowance(self, mean: float, stderr: float, paths: int) -> float:
        """The bias that a finite difference may have, judging by a sample of it."""

    @abc.abstractmethod
    def tolerance(self, mean: float) -> float:
        """The largest error that counts as converged."""

    @abc.abstractmethod
    def pursue(self, ladder: Ladder, least: int) -> Actions:
        """Runs the `ladder`, with its finest grid on the rung `least` or above."""


@dataclasses.dataclass(frozen=True)
class WithinTolerance(Goal):
    target: Tolerance

    def allowance(self, mean: float, stderr: float, paths: int) -> float:
        return _SMOOTHING_SHARE * self.target(abs(mean) + 2 * stderr)

    def tolerance(self, mean: float) -> float:
        return self.target(mean)

    def pursue(self, ladder: Ladder, least: int) -> Actions:
        search = Search(ladder, self.target, self.budget, self.paths or 0)
        return search.run(self.control, self.control is not None, least)


@dataclasses.dataclass(frozen=True)
class FixedBudget(Goal):
    """The value is that of rung 0. Two more grids, coarser where they can be, bound its bias."""

    def allowance(self, mean: float, stderr: float, paths: int) -> float:
        expected = stderr * math.sqrt(min(paths / (self.paths or _DEFAULT_PATHS), 1))
        return max(_SMOOTHING_STDERRS * expected, _NEGLIGIBLE * abs(mean))

    def tolerance(self, mean: float) -> float:
        return math.inf

    def pursue(self, ladder: Ladder, least: int) -> Actions:
        try:
            self._start(ladder, least)
        except CapError as stop:
            if ladder.scouts_steps == 0:
                raise
            return from_scouts(ladder, self.budget, stop)
        findings = []
        for strike in range(len(ladder.plain.centres)):
            ladder.turn_to(strike)
            paths, stopped = self.paths or _DEFAULT_PATHS, None
            try:
                if self.control is not None:
                    controlled = ladder.plain.controlled(self.control, strike)
                    ladder.require_room(controlled, ladder.top.rung)
                    ladder.rebuild(controlled, ladder.top.rung)
                ladder.extend(paths // _SIDE_GRIDS)
                yield
                main = _main_level(ladder)
                ladder.extend(paths + main.block - 1, main)
                sample = main.sample(strike)
                if self.paths is None and sample.stderr > _NOISY * abs(sample.mean):
                    ladder.extend(_MORE * paths, main)
            except StoppedError as stop:
                stopped = stop
            findings.append(self._finding(ladder, stopped))
        return findings

    def _start(self, ladder: Ladder, least: int) -> None:
        """Runs pilots on the coarsest three grids around rung 0 that are sound."""
        plain = ladder.plain
        for finest in range(max(least, 0), ladder.size):
            steps = [plain.marks.spans() - 1, *map(plain.steps, ladder.rungs(finest))]
            if all(a < b for a, b in itertools.pairwise(steps)):
                ladder.scout(finest)
                ladder.start(finest)
                if not (any(x.nonfinite for x in ladder.samples) or shortfall(ladder)[0]):
                    return

    def _finding(self, ladder: Ladder, stopped: StoppedError | None) -> Finding:
        if any(sample.nonfinite for sample in ladder.samples):
            return conclude(ladder, self.budget, self.tolerance, stopped, True)
        veto = shortfall(ladder)[1] or unbounded(ladder, 0.0)
        found = conclude(ladder, self.budget, self.tolerance, None, bool(veto))
        scrambles = _main_level(ladder).sample(ladder.strike).scrambles
        mean, solution = scrambles.mean(), found.solution
        error, converged = (
            solution.error + abs(mean - solution.mean),
            solution.converged and not stopped,
        )
        solution = dataclasses.replace(solution, mean=mean, error=error, converged=converged)
        return Finding(solution, str(stopped or veto or found.why), scrambles, found.rounding)


def _main_level(ladder: Ladder) -> Level:
    return next(level for level in ladder.levels if level.rung == 0)
