"""Finds what coordinate 0 does between two nodes, from its Brownian bridge.

Distances are measured in local standard deviations, ∫ dy / σ(y). For a lognormal spot that is the
logarithm of a ratio, and the bridge is exact. A model may give that integral. Otherwise σ is taken
as linear between the state and the barrier, and the other coordinates are taken halfway through the
step and moved with the spot as they correlate. That is of weak order 1.

In those units, a bridge whose ends are a and b away from a barrier touches it with the chance
exp(−2ab); see Glasserman (2004), Monte Carlo Methods in Financial Engineering, Section 6.4.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._features.monitoring.interpolation import Approach
from srcv_jax._noise.normal import exponential
from srcv_jax._problem.task import Task
from srcv_jax.schemes import Scheme
from srcv_jax.schemes._dynamics import safe_sqrt

# Between two barriers, the chance of touching neither is a series of reflections in a corridor
# wider than this many standard deviations, and of sines in a narrower one. At this width the first
# terms that are left out are e⁻³² and e⁻²⁹ of the leading one, and elsewhere they are less.
_NARROW = 2.0
# The terms that are kept of each series.
_REFLECTIONS = 2
_SINES = 4
# The other coordinates follow the spot for this many of the step's standard deviations.
_REACH = 2.0
# A barrier this many standard deviations away is never touched, so no distance is longer.
_FAR = 1e6


class BridgeStep(NamedTuple):
    """One path's step from x = `before` at time `t` to x = `after`."""

    task: Task
    t: Array
    dt: Array
    before: Array
    after: Array
    scheme: Scheme

    def survival(self, barriers: tuple[Any, ...]) -> Array:
        """Returns the chance of touching neither a lower nor an upper barrier. One may be None."""
        low, *others = self.approaches(barriers)
        return _between(*low[:2], *others[0][:2]) if others else low.survival

    def approaches(self, barriers: tuple[Any, ...]) -> list[Approach]:
        """Returns the step's approach to each of those barriers that is not None."""
        row = self.task.sde.matrix(self.t + self.dt / 2, (self.before + self.after) / 2)[0]

        def approach(side: int, level: Array) -> Approach:
            first, last = (self._distance(side, level, x[0]) for x in (self.before, self.after))
            return Approach(first, last, side * row)

        sides = zip((1, -1), barriers, strict=True)
        return [approach(side, level) for side, level in sides if level is not None]

    def extreme(self, side: int, xi: Array) -> Array:
        """Draws the highest spot for `side` 1, or the lowest for −1, from a normal `xi`."""
        first, last = self.before[0], self.after[0]
        outward = side * (last - first) > 0
        outer, inner = jnp.where(outward, last, first), jnp.where(outward, first, last)
        apart, twice = self._distance(side, inner, outer), 2 * exponential(xi)
        # It goes further than δ beyond the outer end with the chance exp(−2δ (δ + apart)).
        beyond = side * twice / (2 * (jnp.sqrt(apart**2 + twice) + apart))
        if self.scheme.is_lognormal:
            return outer * jnp.exp(jnp.sign(outer) * beyond * self._relative_spread())
        return outer + beyond * self._spread(outer + beyond * self._spread(outer) / 2)

    def _distance(self, side: int, level: Array, spot: Array) -> Array:
        """Returns how far `spot` is above `level` for `side` 1, or below it for −1; or else 0."""
        is_inside, reachable = side * (spot - level) > 0, jnp.isfinite(level)
        if not self.scheme.is_lognormal:
            level = jnp.where(reachable, level, self.task.x0[0])
            distance = self._between_two(side, level, spot)
            return jnp.where(is_inside, jnp.where(reachable, distance, _FAR), 0.0)
        # A lognormal spot keeps its sign, even where it has underflowed to 0.
        start = self.task.x0[0]
        same_sign = jnp.sign(level) == jnp.sign(start)
        is_inside = jnp.where(same_sign, is_inside, side * (start - level) > 0)
        usable = reachable & same_sign & (spot != 0)
        ratio = jnp.abs(jnp.log(jnp.where(usable, spot, 1.0) / jnp.where(usable, level, 1.0)))
        spread = self._relative_spread()
        usable &= ratio < _FAR * spread
        distance = jnp.where(usable, ratio, _FAR) / jnp.where(usable, spread, 1.0)
        return jnp.where(is_inside, distance, 0.0)

    def _between_two(self, side: int, level: Array, spot: Array) -> Array:
        """Returns that distance for a finite level, and a spot that is not lognormal."""
        if (lamperti := self.scheme.lamperti) is None:
            return _over_mean(side * (spot - level), self._spread(spot), self._spread(level))
        ends = [lamperti(self.task.sde, self.t + self.dt / 2, each) for each in (spot, level)]
        root = safe_sqrt(self.dt)
        per_unit = jnp.where(root > 0, 1 / jnp.where(root > 0, root, 1.0), _FAR)
        return jnp.maximum(side * (ends[0] - ends[1]), 0.0) * per_unit

    def _relative_spread(self) -> Array:
        """Returns the step's standard deviation of the logarithm of a lognormal spot."""
        row = self.task.sde.matrix(self.t + self.dt / 2, jnp.ones_like(self.before))[0]
        return safe_sqrt(row @ row * self.dt)

    def _spread(self, spot: Array) -> Array:
        """Returns the step's standard deviation at `spot`, with the rest of x regressed on it."""
        sde, t, root = self.task.sde, self.t + self.dt / 2, safe_sqrt(self.dt)
        x = middle = (self.before + self.after) / 2
        if self.task.d > 1:
            sigma = sde.matrix(t, middle)
            length = _length(sigma[0])
            unit, reach = jnp.where(length > 0, length, 1.0), _REACH * length * root
            x += sigma @ (sigma[0] / unit) * (jnp.clip(spot - middle[0], -reach, reach) / unit)
        return _length(sde.matrix(t, jnp.concatenate([spot[None], x[1:]]))[0]) * root


def _length(row: Array) -> Array:
    return jnp.abs(row[0]) if len(row) == 1 else safe_sqrt(row @ row)


def _over_mean(gap: Array, a: Array, b: Array) -> Array:
    """Returns a positive `gap` over the logarithmic mean of two spreads.

    The floor on them acts only where one is a millionth of the gap or of the other. The error
    that it makes vanishes as the steps shorten, so the grids see it as a part of their bias.
    """
    gap = jnp.where(gap > 0, gap, 0.0)
    scale = gap + a + b
    gap, a, b = (x / jnp.where(scale > 0, scale, 1.0) for x in (gap, a, b))
    a, b = jnp.maximum(a, 1 / _FAR), jnp.maximum(b, 1 / _FAR)
    r = (a - b) / (a + b)
    # log(a / b) / 2r, which is 1 where they are equal.
    close = jnp.abs(r) < 0.02
    ratio = jnp.where(close, 1 + r**2 / 3 + r**4 / 5, jnp.log(a / b) / jnp.where(close, 1, 2 * r))
    return 2 * gap / (a + b) * ratio


def _between(low0: Array, low1: Array, high0: Array, high1: Array) -> Array:
    """Returns the chance of touching neither barrier, from each end's distance to each of them.

    It is the density of a Brownian motion that is killed at both, over that of a free one. The
    method of images and the expansion in eigenfunctions each give the former, and each converges
    fast where the other does not.
    """
    width, move = (low0 + low1 + high0 + high1) / 2, (low1 - low0 + high0 - high1) / 2
    shifts = np.arange(_REFLECTIONS, dtype=low0.dtype) * width
    touches = [jnp.exp(-2 * (shifts + a) * (shifts + b)) for a, b in ((low0, low1), (high0, high1))]
    further = shifts + width
    both = [jnp.exp(-2 * further * (further + each)) for each in (move, -move)]
    reflected = 1 + jnp.sum(both[0] + both[1] - touches[0] - touches[1])

    inside = (low0 > 0) & (low1 > 0) & (high0 > 0) & (high1 > 0)
    is_narrow = inside & (width < _NARROW)
    # In a corridor of 1 / `_FAR` every term has long underflowed.
    width = jnp.where(is_narrow, jnp.maximum(width, 1 / _FAR), 1.0)
    start, end = (a / jnp.where(is_narrow, a + b, 1.0) for a, b in ((low0, high0), (low1, high1)))
    waves = math.pi * np.arange(1, _SINES + 1, dtype=low0.dtype)
    decays = jnp.exp((jnp.where(is_narrow, move, 0.0) ** 2 - (waves / width) ** 2) / 2)
    sines = jnp.sum(_sines(start) * _sines(end) * decays) * 2 * math.sqrt(2 * math.pi) / width
    return jnp.where(inside, jnp.clip(jnp.where(is_narrow, sines, reflected), 0, 1), 0.0)


def _sines(share: Array) -> Array:
    """Returns sin(n π share) for n from 1 to `_SINES`, by Chebyshev's recurrence."""
    twice_cosine, values = 2 * jnp.cos(math.pi * share), [0 * share, jnp.sin(math.pi * share)]
    while len(values) <= _SINES:
        values.append(twice_cosine * values[-1] - values[-2])
    return jnp.stack(values[1:])
