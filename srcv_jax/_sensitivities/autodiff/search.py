"""Decides what to run next for a derivative: more paths, narrower smoothing or finer grids."""

import dataclasses
import math
from collections.abc import Generator
from typing import Any

import numpy as np

from srcv_jax._engine.estimate import DEFAULT_PATHS
from srcv_jax._reporting.checks import USE_FLOAT64
from srcv_jax._sensitivities.autodiff.bound import Bound, bound_of
from srcv_jax._sensitivities.autodiff.derivatives import FallbackError
from srcv_jax._sensitivities.autodiff.estimates import Estimates
from srcv_jax._sensitivities.autodiff.levels import Levels
from srcv_jax._sensitivities.goals import NEEDS_AN_ATOL, NEGLIGIBLE, NOISY, Goal
from srcv_jax._solving.budget import StoppedError
from srcv_jax._solving.hierarchy import MOST_GROWTH
from srcv_jax._solving.search import BIAS_SHARE, HOPELESS_SHARE

# The smoothing is narrowed if its bias takes more than this share of a tolerance,
_SMOOTHING_SHARE = 0.4
# and then aims at this share of what was allowed.
_AIM = 0.6
# In one go it is narrowed by at most this factor.
_STRIDE = 3.0

# Work that yields after each action. It ends with the bound, and with a reason for each entry that
# has not met the goal.
Searching = Generator[None, None, tuple[Bound, np.ndarray]]


@dataclasses.dataclass
class Search:
    """Drives the estimates of one derivative to a goal.

    Narrower smoothing adds noise and finer grids add work, and often only a few entries need them.
    So under a tolerance the search goes in stages. An entry whose bias is too large is *deferred*
    while the others converge. Those are then *settled*, and the next stage is for the rest alone.

    It raises `FallbackError` if the smoothing cannot be made narrow enough, or a grid fine enough.
    """

    estimates: Estimates
    goal: Goal
    _earlier: Bound | None = None  # What the earlier stages ended with.
    # Flags of shape (outputs, entries), or one for them all.
    _is_settled: Any = np.False_
    _is_deferred: Any = np.False_

    def within_tolerance(self) -> Searching:
        try:
            self._extend_bulk(self.goal.paths or 0)
            while self._take_the_next_action():
                yield
            stop = ""
        except StoppedError as error:
            stop = str(error)
        bound = self._whole_bound()
        tolerances = self._tolerances(bound.mean, bound.error)
        reasons = self._hopeless(bound, tolerances)
        fallback = stop or "its error is just over the tolerance."
        return bound, np.where(bound.error <= tolerances, "", np.where(reasons, reasons, fallback))

    def at_a_fixed_budget(self) -> Searching:
        """Gives the bulk its paths, and the other samples enough not to add much to its noise."""
        paths, stop = self.goal.paths or DEFAULT_PATHS, ""
        try:
            while self._try_narrowing(
                bound := bound_of(self.estimates), self._expected(bound, paths)
            ):
                yield
            self._extend_bulk(paths)
            bound, bulk = bound_of(self.estimates), self.estimates.bulk
            size = self.estimates.derivative.largest(np.abs(bound.mean))
            if self.goal.paths is None and np.any(bound.parts[bulk] > 2 * NOISY * size):
                self._extend_bulk(MOST_GROWTH * paths)
            for sample in self.estimates.samples[1:]:
                while MOST_GROWTH * sample.rounds < bulk.rounds:
                    yield
                    bound = bound_of(self.estimates)
                    if np.all(bound.parts[sample] <= bound.parts[bulk] + 2 * bound.stepping):
                        break
                    self.estimates.extend(sample, 2 * sample.rounds)
        except StoppedError as error:
            stop = str(error)
        bound = bound_of(self.estimates, grid=0)
        return bound, np.full(bound.error.shape, stop, object)

    def _take_the_next_action(self) -> bool:
        """Takes the most useful next action, or returns False if no entry needs one."""
        bound = self._with_the_settled(bound_of(self.estimates, self._tolerances_of_this_stage))
        tolerances = self._tolerances_of_this_stage(bound.mean, bound.error)
        is_open = (bound.error > tolerances) & (self._hopeless(bound, tolerances) == "")
        is_biased = bound.smoothing > np.maximum(_SMOOTHING_SHARE * tolerances, 2 * bound.rounding)
        if (wide := self.estimates.wide) and np.any(self._is_deferred):
            # Another stage is sure to come, and is the cheaper way to rule out a doubtful bias.
            is_biased |= bound.parts[wide] > bound.error / 2
        is_biased |= bound.stepping > BIAS_SHARE * tolerances
        self._is_deferred = self._is_deferred | (is_open & is_biased)
        if (is_open := is_open & ~is_biased).any():
            self._add_paths(bound, np.where(is_open, tolerances, np.inf))
        elif self._is_deferred.any():
            self._start_the_next_stage()
        else:
            return False
        return True

    def _start_the_next_stage(self) -> None:
        old, bound = self.estimates, self._whole_bound()
        tolerances = self._tolerances(bound.mean, bound.error)
        is_left = self._is_deferred & (bound.error > tolerances)
        self._earlier, self._is_settled, self._is_deferred = bound, ~is_left, np.False_
        tolerances = np.where(is_left, tolerances, np.inf)
        if self._try_narrowing(bound, _SMOOTHING_SHARE * tolerances):
            return
        if np.any(bound.stepping > BIAS_SHARE * tolerances):
            self._start_again(old.levels.finer, old.scale)
        elif is_left.any():  # More paths have shown that the bias is not so large after all.
            self._add_paths(bound, tolerances)

    def _with_the_settled(self, bound: Bound) -> Bound:
        return bound.where(self._is_settled, self._earlier) if self._earlier else bound

    def _whole_bound(self) -> Bound:
        """Returns every entry's bound in full, without the rough errors that save time.

        A cap may stop a stage on its first paths, so an earlier stage's bound stands if it is under
        half as wide. Choosing between two that are closer would favour the luckier one.
        """
        bound = bound_of(self.estimates)
        if self._earlier is None:
            return bound
        is_better = ~self._is_deferred & (2 * self._earlier.error < bound.error)
        return bound.where(self._is_settled | is_better, self._earlier)

    def _tolerances_of_this_stage(self, means: np.ndarray, errors: np.ndarray) -> np.ndarray:
        if self._earlier:
            means = np.where(self._is_settled, self._earlier.mean, means)
            errors = np.where(self._is_settled, self._earlier.error, errors)
        is_idle = self._is_settled | self._is_deferred
        return np.where(is_idle, np.inf, self._tolerances(means, errors))

    def _add_paths(self, bound: Bound, tolerances: np.ndarray) -> None:
        """Extends the sample that does most for the worst entry whose tolerance is finite."""
        old = self.estimates
        worst = np.unravel_index(np.nanargmax(bound.error / tolerances), tolerances.shape)
        sample = max(old.samples, key=lambda each: bound.parts[each][worst] ** 2 / each.work)
        # Sobol points often do better than the square root of their number.
        growth = np.clip(bound.parts[sample][worst] / tolerances[worst], 1.01, MOST_GROWTH)
        old.extend(sample, growth * sample.rounds)

    def _try_narrowing(self, bound: Bound, allowed: np.ndarray) -> bool:
        """Starts again with narrower smoothing, if its bias is clearly more than is `allowed`."""
        old, allowed = self.estimates, np.maximum(allowed, 2 * bound.rounding)
        if not (excess := np.nan_to_num(bound.smoothing / allowed).max()) > 1:
            return False
        scale = old.scale / min((excess / _AIM) ** 0.5, _STRIDE)
        if scale < old.derivative.narrowest and old.levels.has_time_to_compile:
            raise FallbackError
        self._start_again(old.levels, scale)
        return True

    def _start_again(self, levels: Levels, scale: float) -> None:
        """Replaces the samples by new ones, on these grids and at this scale of the smoothing."""
        old = self.estimates
        self.estimates = Estimates(old.derivative, levels, scale, old.unsampled)
        self._extend_bulk(self.goal.paths or 0)

    def _expected(self, bound: Bound, paths: int) -> np.ndarray:
        """Returns the smoothing bias that is small beside the noise that so many paths leave."""
        bulk, largest = self.estimates.bulk, self.estimates.derivative.largest
        noise = bound.parts[bulk] * math.sqrt(min(bulk.paths / paths, 1))
        return np.maximum(2 * noise, NEGLIGIBLE * largest(np.abs(bound.mean)))

    def _extend_bulk(self, paths: int) -> None:
        bulk = self.estimates.bulk
        self.estimates.extend(bulk, paths / bulk.paths * bulk.rounds)

    def _tolerances(self, means: np.ndarray, errors: np.ndarray) -> np.ndarray:
        largest = self.estimates.derivative.largest(np.abs(means) - errors)
        return self.goal.tolerances(np.fmax(np.abs(means), largest))

    def _hopeless(self, bound: Bound, tolerances: np.ndarray) -> np.ndarray:
        """Returns why each entry cannot converge, or "" if it may.

        An entry is given up for a part that no paths can shrink, once that is half of its error.
        """
        reasons, estimates = np.full(tolerances.shape, "", object), self.estimates
        is_single = estimates.levels.setup.estimator.task.x0.dtype == np.float32
        advice, cost = f", or {USE_FLOAT64}" * is_single, estimates.unsampled.decisions.max()
        for part, why in [
            (bound.rounding, f"rounding is too large. Raise atol{advice}."),
            (bound.decisions, f"the exercise rule may cost {cost:.2%}. Raise train_paths."),
        ]:
            reasons[(part > HOPELESS_SHARE * tolerances) & (bound.error < 2 * part)] = why
        reasons[self._needs_an_atol(bound)] = NEEDS_AN_ATOL
        return reasons

    def _needs_an_atol(self, bound: Bound) -> np.ndarray:
        """Returns the entries of any name that may be zero, once the cap rules out its tolerance.

        That assumes the best: that the name's true size is as large as its error allows, and that
        the error falls as 1 / paths, as it may with Sobol points.
        """
        largest, sizes = self.estimates.derivative.largest, np.abs(bound.mean)
        best = self.goal.tolerances(largest(sizes + bound.error))
        may_be_zero = (largest(sizes - bound.error) < 0) & (best > self.goal.tolerances(0 * best))
        work = largest(bound.error) / best * self.estimates.bulk.work
        too_much = [x for x in np.unique(work[may_be_zero]) if self.goal.budget.obstacle(0, x)]
        return may_be_zero & np.isin(work, too_much)
