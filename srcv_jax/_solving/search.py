"""What `solve` does next: mend what voids its bound, then shrink the largest part of it."""

import dataclasses
import math
from collections.abc import Generator

import numpy as np

from srcv_jax._engine.plan import Plan
from srcv_jax._reporting.checks import USE_FLOAT64
from srcv_jax._solving import growth
from srcv_jax._solving.assessment import (
    TOO_EXTREME,
    Assessment,
    assess,
    breakage,
    hidden_payment,
    shortfall,
    unbounded,
)
from srcv_jax._solving.budget import Budget, CapError, StoppedError, Tolerance
from srcv_jax._solving.finding import Actions, Finding, conclude, from_scouts
from srcv_jax._solving.ladder import MAX_STEPS, Ladder
from srcv_jax._solving.planner import Planner
from srcv_jax._solving.sample import ENOUGH_HITS
from srcv_jax._solving.sharpening import Sharpener

# The fewest steps of a ladder's coarsest grid.
COARSEST_STEPS = 4
# Paths that go NaN on a grid of this many steps are the problem's fault, and not the grid's.
_SOUND_STEPS = 200
# The same, for paths that blow up or that have too many jumps in a step.
_STABLE_STEPS = 10_000
# A sample this large stands for "as many as is reasonable", and one this small for "quick".
_MANY_PATHS, _FEW_PATHS = 2**23, 2**19
# Shares of the tolerance: what the tail may take before parity is tried, what the bias may take
# unopposed, and what leaves the noise no room.
_TAIL_SHARE, _BIAS_SHARE, _ROUNDING_SHARE = 0.2, 0.5, 0.8
# Parity makes every path's payoff move with the spot, so its rounding is about this share of the
# forward. A far option may be worth less than that.
_PARITY_ROUNDING = 1e-6
# A bias is resolved at this many standard errors of the finest grid.
_RESOLVED = 6
# A sample grows by one of these factors: a small one's variance is rough.
_GROWTHS = 1.5, 2, 3, 4


def _without(control: Plan | None, found: Finding, stop: StoppedError | None) -> Finding:
    """Adds to a finding's warning that the method which the user passed was not used."""
    assert control is not None
    cause = found.why or str(stop or "its control would overrun a cap, or the memory.")
    note = f"It ended on plain Sobol points, without method={control.method.name}()."
    return found._replace(why=f"{cause} {note}")


@dataclasses.dataclass
class Search:
    ladder: Ladder
    tolerance: Tolerance
    budget: Budget
    fewest_paths: int = 0  # on each grid
    # The value and its error, when they were last found wanting.
    latest: tuple[float, float] = (0.0, math.inf)
    # Why no grid so far gives a bound, whatever its paths say.
    _veto: str = ""

    def run(self, control: Plan | None, required: bool, least: int = 0) -> Actions:
        """Yields after each action, and returns a finding for each strike.

        The `control` is used from the start if it is `required`, and otherwise where it pays. The
        finest grid is on the rung `least` or above.
        """
        ladder = self.ladder
        rung = 0 if ladder.size == 1 else ladder.plain.rung(COARSEST_STEPS) + ladder.size - 1
        rung = max(rung, least)
        ladder.scout(rung)
        try:
            self._try_parity(rung)
            ladder.start(rung)
        except CapError as stop:
            first = from_scouts(ladder, self.budget, stop)
            return [_without(control, each, stop) if required else each for each in first]
        # The easiest go first, so that a cap does not find them waiting behind a hopeless one.
        strikes, found = range(len(ladder.plain.centres)), {}
        order = sorted(strikes, key=self._difficulty)
        for strike in order:
            found[strike] = yield from self._settle(strike, control, required)
        for strike in order[:-1] if not required else ():
            # Prices from the same paths have accurate differences.
            ladder.turn_to(strike)
            self._veto = ""
            if found[strike].solution.converged and (again := self._finding()).solution.converged:
                found[strike] = again
        return [found[strike] for strike in strikes]

    def _settle(
        self, strike: int, control: Plan | None, required: bool
    ) -> Generator[None, None, Finding]:
        self.ladder.turn_to(strike)
        planner, stop, self._veto = Planner(self.ladder, control), None, ""
        sharpener = Sharpener(self.ladder)
        try:
            self._mend()
            if required:
                planner.require_control()
            self.ladder.extend(self.fewest_paths)
            yield
            while not self._improve(planner, sharpener):
                yield
        except StoppedError as error:
            stop = error
        found = self._finding(stop)
        is_dropped = required and not self.ladder.top.recipe.has_control
        return _without(control, found, stop) if is_dropped else found

    def _difficulty(self, strike: int) -> tuple[bool, float]:
        self.ladder.turn_to(strike)
        sample = self.ladder.samples[-1]
        if sample.hits < ENOUGH_HITS or sample.nonfinite:
            return True, -self.ladder.tails.hit_chance
        return False, np.divide(sample.stderr, self.tolerance(sample.mean))

    def _finding(self, stop: StoppedError | None = None) -> Finding:
        return conclude(self.ladder, self.budget, self.tolerance, stop, bool(self._veto))

    def _improve(self, planner: Planner, sharpener: Sharpener) -> bool:
        """Takes the most useful next action, or says that none is needed."""
        self._mend()
        ladder, found = self.ladder, assess(self.ladder)
        verdict, tolerance = found.verdict, self.tolerance(found.verdict.mean)
        if self._extend_reach(tolerance):
            return False
        if found.error <= tolerance:
            return True
        self.latest = verdict.mean, found.error
        if found.doubt:
            # The sample may show nothing of a value that the scouts have seen.
            tolerance = max(tolerance, self.tolerance(ladder.tails.mean))
        else:
            self._check_rounding(found, tolerance)
        fixed = max(found.rounding, min(found.smoothing, _BIAS_SHARE * tolerance))
        room = max(tolerance - fixed, fixed / 4)
        # A new finest grid starts with few paths, and its noise must not pass for bias.
        noise = max(verdict.noise, _RESOLVED * ladder.samples[-1].cautious_stderr)
        bias = max(verdict.floor, verdict.bias * (verdict.bias > noise))
        if found.exercise > max(bias, _BIAS_SHARE * room) and self._sharpen(sharpener, found, room):
            return False
        room = max(room - found.exercise, found.exercise / 4)
        # A finer ladder costs 2.6 times as much a path, and leaves the noise most of that room.
        if bias > _BIAS_SHARE * room:
            ladder.climb(ladder.top.rung + 1, f"the bias is still about {bias:.2g}")
            return False
        room -= min(verdict.bias, _BIAS_SHARE * room)
        if not planner.try_an_upgrade(found, room):
            self._add_paths(planner.paths_due(ladder.top, found, room), found, room)
        return False

    def _sharpen(self, sharpener: Sharpener, found: Assessment, room: float) -> bool:
        """Works on the gap of early exercise if it can, and stops once only that is left."""
        why = f"early exercise leaves a doubt of {found.exercise:.2g}, and {sharpener.why}"
        if stencil := self.ladder.plain.stencil:
            why = f"the exercise rule may cost {stencil.rule_error:.2%}. Raise train_paths."
        elif not sharpener.why:
            sharpener.sharpen()
            return True
        if found.exercise > _ROUNDING_SHARE * room and found.error < 2 * found.exercise:
            raise StoppedError(why)
        return False

    def _add_paths(self, due: float, found: Assessment, room: float) -> None:
        ladder, fewest = self.ladder, min(level.paths for level in self.ladder.levels)
        # The bound for a payoff that never varies falls as 1 / paths.
        in_reach = hidden_payment(ladder) < 64 * room * _MANY_PATHS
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
            raise type(stop)(f"{found.doubt}, and {stop}" if found.doubt else stop) from None

    def _mend(self) -> None:
        """Refines until the grids are finite, and fine enough for their agreement to count."""
        ladder = self.ladder
        while broken := [level for level in ladder.levels if level.sample(ladder.strike).nonfinite]:
            worst, sample = broken[-1], broken[-1].sample(ladder.strike)
            why = breakage(worst, ladder.strike)
            enough = _STABLE_STEPS if sample.blown_up or sample.overflowed else _SOUND_STEPS
            if ladder.size == 1 or worst.steps >= enough:
                raise StoppedError(why)
            try:
                finest = worst.rung + (1 if worst is ladder.top else ladder.size)
                ladder.climb(finest, "it needs finer grids")
            except CapError as stop:
                raise CapError(f"{stop} So far {why}") from None
            except StoppedError:
                raise StoppedError(why) from None
        due, why = shortfall(ladder)
        if due:
            self._veto = why
            ladder.climb(ladder.plain.rung(min(due, 2 * MAX_STEPS)), self._veto)
            self._veto = ""
            self._mend()

    def _try_parity(self, rung: int) -> None:
        """Takes linear growth out of a payoff whose tail a quick sample would not reach."""
        ladder, plain, scouts = self.ladder, self.ladder.plain, self.ladder.scouts
        far = [
            strike
            for strike, tails in enumerate(scouts.tails)
            if tails.unseen(_FEW_PATHS) > _TAIL_SHARE * self.tolerance(tails.mean)
            and self.tolerance(tails.mean) > _PARITY_ROUNDING * (plain.task.forward or 0)
        ]
        # After the cap there is no time to compile another payoff.
        wanted = (far or scouts.runaway.any()) and not self.budget.is_spent
        if wanted and (bounded := plain.transformed(growth.by_parity)):
            ladder.rescout(bounded, rung)
            gains = (ladder.scouts.tails[k].spread < scouts.tails[k].spread for k in far)
            if not scouts.runaway.any() and not any(gains):
                ladder.plain, ladder.scouts = plain, scouts

    def _extend_reach(self, tolerance: float) -> bool:
        """Refines, or stops, if much of the value may lie where not even the scouts can go."""
        ladder, tails, task = self.ladder, self.ladder.tails, self.ladder.plain.task
        self._veto = unbounded(ladder, tolerance)
        if not self._veto and tails.out_of_reach <= _BIAS_SHARE * tolerance:
            return False
        if ladder.size > 1 and ladder.scouts.lost:
            # Finer steps keep hold of more paths.
            ladder.climb(ladder.top.rung + 1, TOO_EXTREME)
            return True
        if self._veto:
            wider = f", or {USE_FLOAT64}" * (task.x0.dtype == np.float32)
            raise StoppedError(f"{TOO_EXTREME}. Price a bounded payoff instead, by parity{wider}.")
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
