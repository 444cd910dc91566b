"""Chooses the width of a finite difference, from pilots on a coarse grid.

A wide difference has a bias, and a narrow one has noise and rounding. Each pilot measures all
three; the bias through its *checks*, which are other combinations of the same seven prices. The
search starts wide, where the checks stand out from the noise, and narrows by the power law that
they follow for a smooth price.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from srcv_jax._reporting.checks import USE_FLOAT64
from srcv_jax._sensitivities.differences import Difference
from srcv_jax._solving.hierarchy import PILOT_PATHS
from srcv_jax._solving.level import Level
from srcv_jax._solving.planner import CLEAR_GAIN
from srcv_jax._solving.sample import RULE_OF_THREE, Sample
from srcv_jax._solving.stencil import Stencil

# A check is clear if it stands out by this many standard errors.
CLEAR = 4.0
# From one pilot to the next, a width changes by at most this factor.
_STRIDE = 4.0
# When a width is narrowed, it is by at least this factor.
_LEAST_STRIDE = 1.5
# A width is narrowed at most this many times, which spans float32's digits, or widened twice as
# often.
_MAX_NARROWINGS = 12
# If no first width is usable, this many narrower ones are tried.
_MAX_RETREATS = 5
# The checks of a smooth price fall by at least this power of the width.
_SMOOTH = 1.5
# Checks that end this many times larger than they were show a discontinuity, unless they were as
# many times smaller than the derivative.
_DIVERGED = 30.0
# A one-sided stencil has the noise of a central one that is this many times narrower.
_ONE_SIDED_COST = _STRIDE**2
# A shift of the noise by s standard deviations gives weights of variance exp(s²) − 1. Beyond this
# shift a pilot misses the paths that carry the weight, and the difference seems to be exactly 0.
_MAX_SHIFT = 2.5
# A first width is compared with these multiples of it. Each costs a pilot, and the last is about
# the narrowest that float32 can hold.
_FAR_NARROWER = (3e-3, 1e-5)
# A width is tiny at this many times less than the one that it started from.
_TINY = 64

# From a sample of a derivative, and the number of its output, to the bias that is allowed.
Allowance = Callable[[Sample, int], float]


class Trial(NamedTuple):
    """A pilot at one width. Each array has an entry for each of the tuner's outputs."""

    width: float
    side: int
    stencil: Stencil
    values: np.ndarray
    allowed: np.ndarray
    noise: np.ndarray
    rounding: np.ndarray
    checks: np.ndarray
    is_clear: bool  # Whether any check stands out from the noise and the rounding.
    shift: float  # The largest shift that it gives the noise, in standard deviations.

    @property
    def scatter(self) -> float:
        return float(np.sum(self.noise + self.rounding))

    def differs_from(self, other: "Trial") -> bool:
        biases = sum(each.rounding + each.allowed for each in (self, other))
        doubt = CLEAR * np.hypot(self.noise, other.noise) + biases
        return bool(np.any(np.abs(self.values - other.values) > doubt))


class NoDerivativeError(Exception):
    """The derivative does not exist or cannot be had, for the reason that the message gives."""


@dataclasses.dataclass
class Tuner:
    """Searches for the width of one difference. `pilot` runs a stencil on the coarse grid."""

    difference: Difference
    pilot: Callable[[Stencil], Level]
    allowance: Allowance
    outputs: Sequence[int]  # The outputs that it looks at.
    # The derivative at each of them, by the latest pilot. It stands in if the time runs out.
    latest: Any = ()
    # Whether a narrower difference has been seen to be no better.
    is_stuck: bool = False
    # Whether the bumps have changed the payoff on any path of any pilot.
    has_moved: bool = False
    # Whether checks have failed to fall on the way.
    _is_beside_a_break: bool = False
    _widest: float = 0.0

    def tune(self) -> Trial:
        """Returns the pilot of the best stencil that it finds."""
        wide = self._resolved(self._widened(self._first()))
        if wide.side and self.difference.is_on_a_break(wide.width):
            raise NoDerivativeError(
                "it moves a jump in time that lies on the start, a date, maturity or another jump, "
                "so the slopes on its two sides may differ. Move it a little."
            )
        self._widest, trial = wide.width, self._narrowed(wide)
        if self._is_beside_a_break and not self.is_stuck:
            sides = list(self._one_sided(wide))
            if len(sides) == 2 and sides[0].differs_from(sides[1]):
                # Each side is smooth, with a slope of its own. The checks at a kink span both.
                self.is_stuck = True
                return wide
            # Few paths feel a narrow bump, so a pilot would understate its noise.
            wider = [each for each in sides if each.width > _ONE_SIDED_COST * trial.width]
            trial = max(wider, key=lambda each: each.width, default=trial)
        if (stencil := self.difference.offset(trial.stencil)) is not None:
            other = self._run(trial.width, trial.side, stencil)
            if other is not None and other.shift > _MAX_SHIFT:
                other = self.resized(other, _MAX_SHIFT / other.shift / _LEAST_STRIDE)
            fits = (
                other is not None
                and other.shift <= _MAX_SHIFT
                and np.all((other.rounding < other.allowed) | (other.rounding < 2 * trial.rounding))
            )
            if other is not None and fits and other.scatter < CLEAR_GAIN * trial.scatter:
                return self._narrowed(other, trusted=True)
        return trial

    def is_tiny(self, trial: Trial) -> bool:
        """Whether few paths would straddle a discontinuity of the payoff."""
        return _TINY * trial.width < self._widest

    def resized(self, trial: Trial, factor: float) -> Trial | None:
        """Runs the same kind of stencil at another width, if there is one and it is finite."""
        width = trial.width * factor
        stencil = self.difference.stencil(width, trial.side)
        if stencil is None or width < self.difference.least_width:
            return None
        if trial.stencil.is_offset:
            stencil = self.difference.offset(stencil) or stencil
        return self._run(width, trial.side, stencil)

    def shrinkage(
        self, checks: Any, allowed: Any, rounding: Any, least: float = _LEAST_STRIDE
    ) -> float:
        """Returns the factor on the width that brings checks to their allowance or the rounding."""
        power, order = self.difference.power, self.difference.order
        level = np.divide(rounding, checks) ** (1 / (power + order))
        factor = np.nanmin(np.append(np.fmax(np.divide(allowed, checks) ** (1 / power), level), 1))
        return float(np.clip(factor, 1 / _STRIDE, 1 / least))

    def _first(self) -> Trial:
        width, why = self.difference.first_width(), "it cannot move either way on its own."
        for _ in range(_MAX_RETREATS):
            for each in self.difference.stencils(width):
                if (trial := self._run(*each)) is not None:
                    return trial
                why = "some paths are not finite as soon as it moves."
            width /= _STRIDE
        raise NoDerivativeError(why)

    def _widened(self, trial: Trial) -> Trial:
        """Widens while that helps, since a number can be tiny beside the changes that matter."""
        for _ in range(2 * _MAX_NARROWINGS):
            if trial.is_clear or _STRIDE**2 * trial.width > 2 * max(self.difference.size, 1):
                break
            wider = self.resized(trial, _STRIDE)
            if wider is None and trial.side == 0 and np.any(trial.rounding >= trial.allowed):
                sides = (self.resized(trial._replace(side=side), _STRIDE**2) for side in (1, -1))
                wider = next(filter(None, sides), None)
            coarse = not trial.noise.any() or np.any(_STRIDE * trial.rounding >= trial.allowed)
            if wider is None or not (coarse or wider.scatter < CLEAR_GAIN * trial.scatter):
                break
            trial = wider
        return trial

    def _resolved(self, trial: Trial) -> Trial:
        """Returns a far narrower trial if that clearly finds another derivative, or else `trial`.

        The checks cannot see a feature of the price that lies between the points, or a ripple that
        is small beside the trend over them. Yet either may make most of the derivative.
        """
        widest, latest = trial.width, self.latest
        for factor in _FAR_NARROWER:
            if (narrow := self.resized(trial, factor * widest / trial.width)) is None:
                break
            # A narrow bump may take no path across a discontinuity that matters.
            unmet = RULE_OF_THREE * narrow.stencil.gain * self.difference.spread / PILOT_PATHS
            doubt = narrow.rounding + narrow.noise + unmet * self.difference.may_jump
            doubt += trial.rounding + trial.noise + trial.checks + trial.allowed
            if np.any(np.abs(narrow.values - trial.values) > CLEAR * doubt):
                trial, latest = narrow, self.latest
        self.latest = latest
        return trial

    def _narrowed(self, trial: Trial, trusted: bool = False) -> Trial:
        """Narrows until the checks are within their allowance.

        Small checks are `trusted` only once they have been seen to fall as they should. A narrow
        bump in the price shows as a check that grows instead.
        """
        trials, expected = [trial], trial.checks * trial.is_clear
        for _ in range(_MAX_NARROWINGS):
            excess = float(np.max(expected / trial.allowed))
            if not excess or (excess <= _LEAST_STRIDE and trusted):
                return trial
            factor = self.shrinkage(expected, trial.allowed, trial.rounding)
            narrower = self.resized(trial, factor)
            if narrower is None or narrower.rounding.sum() > trial.checks.sum():
                break
            fallen = narrower.checks.sum() <= factor**_SMOOTH * trial.checks.sum()
            trusted = fallen or not narrower.is_clear
            # Where noise hides the checks, the power law stands in, unless they belie it.
            expected = expected * factor**self.difference.power
            expected = (
                narrower.checks if narrower.is_clear else expected * (expected < narrower.checks)
            )
            self._is_beside_a_break |= not trusted
            trials.append(trial := narrower)
        self.is_stuck = True
        best = min(trials, key=lambda each: each.checks.sum() + each.scatter)
        matters = _DIVERGED * best.checks.sum() > np.abs(best.values).sum()
        if matters and trial.is_clear and trial.checks.sum() > _DIVERGED * best.checks.sum():
            what = "price or its slope" if self.difference.order == 2 else "price"
            why = f"the {what} jumps here, at a value that noise does not move."
            if self.difference.numbers.task.x0.dtype == np.float32:
                why += (
                    f" It may instead be too near such a value for float32; if so, {USE_FLOAT64}."
                )
            raise NoDerivativeError(why)
        # A kink leaves the checks level at every width, and the widest has the least noise.
        return best

    def _one_sided(self, wide: Trial) -> Iterator[Trial]:
        """Yields one-sided trials, which may be far wider beside a kink or a discontinuity."""
        for side in (1, -1):
            tuner = Tuner(self.difference, self.pilot, self.allowance, self.outputs)
            with contextlib.suppress(NoDerivativeError):
                if start := tuner.resized(wide._replace(side=side), 1.0):
                    trial = tuner._narrowed(start)
                    yield from [trial] * (not tuner.is_stuck)

    def _run(self, width: float, side: int, stencil: Stencil) -> Trial | None:
        level = self.pilot(stencil)
        samples = [level.sample(output) for output in self.outputs]
        if any(sample.nonfinite for sample in samples):
            return None
        self.has_moved |= any(sample.extremes.any() for sample in samples)
        rows: Any = [
            (self.allowance(x, output), x.stderr, level.rounding(x), x.smoothing(0))
            for x, output in zip(samples, self.outputs, strict=True)
        ]
        allowed, noise, rounding, checks = np.transpose(rows)
        values, allowed = np.array([x.mean for x in samples]), np.maximum(allowed, rounding)
        clear = any(x.smoothing(CLEAR) > each for x, each in zip(samples, rounding, strict=True))
        shift = float(np.linalg.norm(stencil.shifts(level.simulator.sampling), axis=2).max())
        self.latest = values if shift <= _MAX_SHIFT else self.latest
        return Trial(width, side, stencil, values, allowed, noise, rounding, checks, clear, shift)
