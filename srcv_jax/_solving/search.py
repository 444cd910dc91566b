"""What `solve` does next: mend what voids its bound, then shrink the largest part of it."""

import dataclasses
import math
from typing import Any

import numpy as np

from srcv_jax._engine.plan import Plan
from srcv_jax._reporting.checks import USE_FLOAT64
from srcv_jax._reporting.digits import plus_minus
from srcv_jax._solving import growth
from srcv_jax._solving.assessment import Assessment, assess, breakage, hidden_payment, steps_due
from srcv_jax._solving.budget import Budget, StoppedError
from srcv_jax._solving.ladder import MAX_STEPS, Ladder
from srcv_jax._solving.planner import Planner
from srcv_jax._solving.sample import ENOUGH_HITS
from srcv_jax._solving.solution import Solution

# The fewest steps of a ladder's coarsest grid.
COARSEST_STEPS = 4
# On grids this fine, paths that go NaN, and paths that blow up, are not the grid's fault.
_SOUND_STEPS, _STABLE_STEPS = 200, 10_000
# A sample this large stands for "as many as is reasonable", and one this small for "quick".
_MANY_PATHS, _FEW_PATHS = 2**23, 2**19
# Shares of the tolerance: what the tail may take before parity is tried, what the bias may take
# unopposed, what leaves rounding no room, and what is nothing at all.
_TAIL_SHARE, _BIAS_SHARE, _ROUNDING_SHARE, _NEGLIGIBLE = 0.2, 0.5, 0.8, 1e-6
# A bias is resolved at this many standard errors of the finest grid.
_RESOLVED = 6
# A sample grows by one of these factors: a small one's variance is rough.
_GROWTHS = 1.5, 2, 3, 4


@dataclasses.dataclass
class Search:
    ladder: Ladder
    atol: float
    rtol: float
    budget: Budget
    bar: Any
    # Why no grid so far gives a bound, whatever its paths say.
    _veto: str = ""

    @np.errstate(all="ignore")  # Paths that overflow are counted, and reported in words.
    def run(self, control: Plan | None, required: bool) -> list[tuple[Solution, str]]:
        """Each strike's solution, and why it has not converged, if it has not.

        The `control` is used from the start if it is `required`, and otherwise where it pays.
        """
        ladder = self.ladder
        rung = 0 if ladder.size == 1 else ladder.plain.rung(COARSEST_STEPS) + ladder.size - 1
        ladder.scout(rung)
        self._try_parity(rung)
        ladder.start(rung)
        # The easiest go first, so that a cap does not find them waiting behind a hopeless one.
        strikes = range(len(ladder.plain.centres))
        order = sorted(strikes, key=self._difficulty)
        found = {strike: self._settle(strike, control, required) for strike in order}
        for strike in order[:-1] if not required else ():
            # Prices from the same paths have accurate differences.
            ladder.turn_to(strike)
            self._veto = ""
            if found[strike][0].converged and (again := self._solution()).converged:
                found[strike] = again, ""
        return [found[strike] for strike in strikes]

    def _settle(self, strike: int, control: Plan | None, required: bool) -> tuple[Solution, str]:
        self.ladder.turn_to(strike)
        planner, why, self._veto = Planner(self.ladder, control), "", ""
        try:
            self._mend()
            if required:
                planner.require_control()
            while not self._improve(planner):
                pass
        except StoppedError as stop:
            why = str(stop)
        solution = self._solution()
        return solution, "" if solution.converged else why

    def _tolerance(self, mean: float) -> float:
        return max(self.atol, self.rtol * abs(mean))

    def _difficulty(self, strike: int) -> tuple[bool, float]:
        self.ladder.turn_to(strike)
        sample = self.ladder.samples[-1]
        if sample.hits < ENOUGH_HITS or sample.nonfinite:
            return True, -self.ladder.tails.hit_chance
        return False, np.divide(sample.stderr, self._tolerance(sample.mean))

    def _solution(self) -> Solution:
        top = self.ladder.top
        work = top.steps, self.budget.paths, self.budget.seconds, top.recipe.name
        if any(sample.nonfinite for sample in self.ladder.samples):
            return Solution(math.nan, math.nan, math.nan, math.nan, False, *work)
        found = assess(self.ladder)
        mean, error = float(found.verdict.mean), math.inf if self._veto else float(found.error)
        parts = float(found.verdict.stderr / found.caution), float(found.verdict.bias)
        return Solution(mean, error, *parts, error <= self._tolerance(mean), *work)

    def _improve(self, planner: Planner) -> bool:
        """Takes the most useful next action, or says that none is needed."""
        self._mend()
        ladder, found = self.ladder, assess(self.ladder)
        verdict, tolerance = found.verdict, self._tolerance(found.verdict.mean)
        if self._extend_reach(tolerance):
            return False
        if found.error <= tolerance:
            return True
        self.bar.n = min(tolerance / found.error, 1.0) ** 2
        self.bar.set_postfix_str(plus_minus(verdict.mean, found.error), refresh=False)
        if found.doubt:
            # The sample may show nothing of a value that the scouts have seen.
            tolerance = max(tolerance, self._tolerance(ladder.tails.mean))
        else:
            self._check_rounding(found, tolerance)
        room = max(tolerance - found.rounding, found.rounding / 4)
        # A new finest grid starts with few paths, and its noise must not pass for bias.
        noise = max(verdict.noise, _RESOLVED * ladder.samples[-1].cautious_stderr)
        bias = max(verdict.floor, verdict.bias * (verdict.bias > noise))
        # A finer ladder costs 2.6 times as much a path, and leaves the noise most of that room.
        if bias > _BIAS_SHARE * room:
            ladder.climb(ladder.top.rung + 1, f"the bias is still about {bias:.2g}")
            return False
        room -= min(verdict.bias, _BIAS_SHARE * room)
        if not planner.try_an_upgrade(found, room):
            self._add_paths(planner.paths_due(ladder.top, found, room), found, room)
        return False

    def _add_paths(self, due: float, found: Assessment, room: float) -> None:
        ladder, fewest = self.ladder, min(level.paths for level in self.ladder.levels)
        # The bound for a payoff that never varies falls as 1 / paths.
        in_reach = hidden_payment(ladder.top, ladder.tails) < 64 * room * _MANY_PATHS
        # Sobol points are most even at a power of two, and next at halfway between two.
        # They often do better than projected, so half of what is due comes first.
        counts = 2 ** (fewest.bit_length() - 1) * np.array(_GROWTHS)
        counts = counts[counts >= fewest + ladder.top.block]
        try:
            if not ladder.samples[-1].hits and fewest >= _MANY_PATHS and not in_reach:
                raise StoppedError(
                    "more paths are unlikely to help. Give an atol, or a larger one."
                )
            ladder.extend(int(counts[min(np.searchsorted(counts, due / 2), len(counts) - 1)]))
        except StoppedError as stop:
            raise StoppedError(f"{found.doubt}, and {stop}" if found.doubt else stop) from None

    def _mend(self) -> None:
        """Refines until the grids are finite, and fine enough for their agreement to count."""
        ladder = self.ladder
        while broken := [level for level in ladder.levels if level.sample(ladder.strike).nonfinite]:
            worst, sample = broken[-1], broken[-1].sample(ladder.strike)
            why, enough = (
                breakage(worst, sample),
                _STABLE_STEPS if sample.blown_up else _SOUND_STEPS,
            )
            if ladder.size == 1 or worst.steps >= enough:
                raise StoppedError(why)
            try:
                ladder.climb(worst.rung + (1 if worst is ladder.top else ladder.size), why)
            except StoppedError:
                raise StoppedError(why) from None
        due, what = steps_due(ladder.plain, ladder.scouts)
        if ladder.size > 1 and ladder.top.steps < due:
            self._veto = f"{what} so fast that it takes {due:,.0f} steps to follow"
            ladder.climb(ladder.plain.rung(min(due, 2 * MAX_STEPS)), self._veto)
            self._veto = ""
            self._mend()

    def _try_parity(self, rung: int) -> None:
        """Takes linear growth out of a payoff whose tail a quick sample would not reach."""
        ladder, plain, scouts = self.ladder, self.ladder.plain, self.ladder.scouts
        far = [
            strike
            for strike, tails in enumerate(scouts.tails)
            if tails.unseen(_FEW_PATHS) > _TAIL_SHARE * self._tolerance(tails.mean)
        ]
        if (far or scouts.runaway.any()) and (bounded := growth.by_parity(plain.task)):
            ladder.plain = dataclasses.replace(plain, task=bounded)
            ladder.scout(rung)
            gains = (ladder.scouts.tails[k].spread < scouts.tails[k].spread for k in far)
            if not scouts.runaway.any() and not any(gains):
                ladder.plain, ladder.scouts = plain, scouts

    def _extend_reach(self, tolerance: float) -> bool:
        """Refines, or stops, if much of the value may lie where not even the scouts can go."""
        ladder, tails, task = self.ladder, self.ladder.tails, self.ladder.plain.task
        mostly, runaway = (
            tails.out_of_reach > max(tails.total, _NEGLIGIBLE * tolerance),
            ladder.scouts.runaway,
        )
        unbounded = mostly or (runaway.any() and growth.grows(task, runaway))
        why = "much of the value comes from paths too extreme to simulate"
        self._veto = why if unbounded else ""
        if not unbounded and tails.out_of_reach <= _BIAS_SHARE * tolerance:
            return False
        if ladder.size > 1 and ladder.scouts.lost:
            # Finer steps keep hold of more paths.
            ladder.climb(ladder.top.rung + 1, why)
            return True
        if unbounded:
            wider = f", or {USE_FLOAT64}" * (task.x0.dtype == np.float32)
            raise StoppedError(f"{why}. Price a bounded payoff instead, by parity{wider}.")
        return False

    def _check_rounding(self, found: Assessment, tolerance: float) -> None:
        if found.rounding <= _ROUNDING_SHARE * tolerance:
            return
        # It is still worth bringing the noise down to the rounding, if that is quick.
        if found.verdict.error < 4 * found.rounding or self.budget.paths > _FEW_PATHS:
            wider = f", or {USE_FLOAT64}" * (self.ladder.plain.task.x0.dtype == np.float32)
            raise StoppedError(
                f"rounding may reach {found.rounding:.2g}, and the tolerance is {tolerance:.2g}. "
                f"Raise atol{wider}."
            )
