"""Finds whether, when and where one path leaves a region between two nodes.

The region is where a function of x, its *distance*, is positive. Along a path that distance is an
Itô process, and within a step it is taken as a Brownian bridge. That replaces the boundary by a
plane, which has weak order 1 (Gobet, 2001, "Euler schemes and half-space approximation for the
simulation of diffusion in a domain").

Let the bridge's ends be a and b of the step's standard deviations from 0. If both are inside, it
touches 0 with the chance exp(−2ab). Given a touch, let s be the share of the step that passes
before the first. Then s / (1 − s) is inverse Gaussian, with the mean a / b and the shape a², and
the mean of s is a M(a + b), where M(z) = Φ(−z) / φ(z) is Mills's ratio.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from srcv_jax._features.monitoring.interpolation import Approach
from srcv_jax._tracing.elementary import horner
from srcv_jax._tracing.program import Function
from srcv_jax.schemes._dynamics import Dynamics, safe_sqrt

# The ratio of these two polynomials is Mills's ratio to 0.04%. An error in it moves the time of an
# exit by that share of a step, and so is a part of the bias that the grids measure.
_MILLS_NUMERATOR = (1.0, 3.705485, 5.628455)
_MILLS_DENOMINATOR = (1.0, 3.705485, 6.564124, 4.489059)
# No end is more standard deviations than this from the boundary, even where there is no noise.
_FAR = 1e6
# The boundary is sought within this many standard deviations of a step's nearer end.
_REACH = 3.0
# An exit is moved onto the boundary by this many of Newton's steps,
_NEWTON_STEPS = 3
# and then beyond it by this many roundings of x, so that a payoff's own test finds it outside.
_ROUNDINGS = 4

# From x to its distance from one side of the region.
Side = Callable[[Array], Array]


class BoundaryNormal(NamedTuple):
    """The distance at some x, and how the noise there moves it."""

    distance: Array
    gradient: Array
    loadings: Array  # (m,): its own on the Brownian motions.
    # The likeliest move of x among those that add 1 to the distance, to first order.
    direction: Array
    has_slope: Array

    @staticmethod
    def at(distance: Side, sde: Dynamics, t: Array, x: Array) -> "BoundaryNormal":
        held, gradient = jax.value_and_grad(distance)(lax.stop_gradient(x))
        # A distance may have no slope at some point, as |x| has none at the centre of a ball.
        has_slope = jnp.isfinite(gradient).all()
        x = jnp.where(has_slope, x, lax.stop_gradient(x))
        value, gradient = jax.value_and_grad(distance)(x)
        value = jnp.where(has_slope, value, held)
        gradient = jnp.where(has_slope, gradient, 0.0)
        _, transposed = jax.vjp(lambda w: sde.shock(t, x, w), jnp.zeros(sde.m))
        loadings = _finite(transposed(gradient)[0])
        shock = _finite(sde.shock(t, x, loadings))
        move = jnp.where(gradient @ shock > 0, shock, gradient)
        return BoundaryNormal(value, gradient, loadings, ratio(move, gradient @ move), has_slope)

    @property
    def vol(self) -> Array:
        return safe_sqrt(self.loadings @ self.loadings)


class Passage(NamedTuple):
    """One path's step, from x = `before` to x = `after`, as it lies to the boundary."""

    distance: Side
    before: Array
    after: Array
    ends: tuple[Array, Array]  # Their distances, in the step's standard deviations.
    normal: BoundaryNormal  # On the boundary, beside the nearer end.

    @staticmethod
    def of(
        sides: Function, sde: Dynamics, t: Array, dt: Array, before: Array, after: Array
    ) -> "Passage":
        """Divides each end's distance by the mean of its vols there and on the boundary.

        That gives ∫ dy / vol(y) exactly if the squared vol is linear in y, as it is for 1 − |x|².
        """
        t, root = t + dt / 2, safe_sqrt(dt)
        distance = nearest_side(sides, sde, t, root, before, after)
        first, last = (BoundaryNormal.at(distance, sde, t, x) for x in (before, after))
        is_first = jnp.abs(first.distance) < jnp.abs(last.distance)
        x, near = jax.tree.map(
            lambda *both: jnp.where(is_first, *both), (before, first), (after, last)
        )
        reach = _REACH * near.vol * root
        normal = BoundaryNormal.at(
            distance, sde, t, x - near.distance.clip(-reach, reach) * near.direction
        )
        # Newton's step may miss the boundary, so the vol is extrapolated the rest of the way.
        moved = near.distance - normal.distance
        rest = ratio(normal.distance * moved, moved**2).clip(-0.5, 0.5)
        at_zero = safe_sqrt(normal.vol**2 + rest * (normal.vol**2 - near.vol**2))
        least = (jnp.abs(first.distance) + jnp.abs(last.distance)) / _FAR

        def in_deviations(end: BoundaryNormal) -> Array:
            vol = jnp.where(end.has_slope, end.vol, at_zero)
            spread = jnp.maximum((vol + at_zero) / 2 * root, least)
            return end.distance / jnp.where(spread == 0, 1.0, spread)

        return Passage(distance, before, after, (in_deviations(first), in_deviations(last)), normal)

    @property
    def approach(self) -> Approach:
        first, last = (jnp.maximum(end, 0.0) for end in self.ends)
        return Approach(first, last, self.normal.loadings)

    @property
    def mean_share(self) -> Array:
        """The mean share of the step that passes before an exit, given that there is one."""
        a = jnp.maximum(self.ends[0], 0.0)
        z = a + jnp.abs(self.ends[1])
        return jnp.minimum(a * horner(_MILLS_NUMERATOR, z) / horner(_MILLS_DENOMINATOR, z), 1.0)

    def drawn_share(self, xi: Array, uniform: Array) -> Array:
        """Draws that share, by the method of Michael, Schucany and Haas (1976)."""
        a, b = jnp.maximum(self.ends[0], 0.0), jnp.maximum(jnp.abs(self.ends[1]), 1 / _FAR)
        root = ratio(2 * a * b, 2 * a * b + xi**2 + jnp.abs(xi) * jnp.sqrt(xi**2 + 4 * a * b))
        is_early = uniform * (1 + root) < 1
        return jnp.where(is_early, a * root / (a * root + b), ratio(a, a + b * root))

    def exit_point(self, share: Array) -> Array:
        """Returns the point just outside the boundary that is beside this `share` of the step."""
        x, direction = self.before + share * (self.after - self.before), self.normal.direction
        for step in range(_NEWTON_STEPS + 1):
            left, slope = jax.jvp(self.distance, (x,), (direction,))
            if step == _NEWTON_STEPS:  # Going twice as far as is left passes the boundary.
                size = jnp.abs(self.normal.gradient) @ (jnp.abs(x) + jnp.abs(self.before - x))
                left = 2 * jnp.maximum(left, 0.0) + _ROUNDINGS * jnp.finfo(x.dtype).eps * size
            x -= _finite(left / jnp.maximum(slope, 0.5)) * direction
        return x


def nearest_side(
    sides: Function, sde: Dynamics, t: Array, root: Any, before: Array, after: Array
) -> Side:
    """Returns the distance from the side that a step is likeliest to touch.

    The sides may be in any units, so each is measured in its own standard deviations.

    Args:
        root: that of the step's length.
    """
    first, last = lax.stop_gradient((sides(before), sides(after)))
    if len(first) == 1:
        return lambda x: sides(x)[0]
    middle = (before + after) / 2
    loadings = jax.jacfwd(lambda w: sides(middle + sde.shock(t, middle, w)))(jnp.zeros(sde.m))
    vols = jnp.sqrt(jnp.sum(_finite(loadings) ** 2, axis=1))
    spreads = jnp.maximum(vols * root, (jnp.abs(first) + jnp.abs(last)) / _FAR)
    exponents = jnp.where(first <= 0, -jnp.inf, first / spreads * (last / spreads))
    # Of equally near sides it takes the first. A NaN is never larger, so it is passed on.
    is_chosen, is_taken = [], jnp.zeros((), bool)
    for exponent in lax.stop_gradient(exponents):
        is_chosen.append(~is_taken & ~(exponent > lax.stop_gradient(exponents).min()))
        is_taken |= is_chosen[-1]
    return lambda x: jnp.sum(jnp.where(jnp.stack(is_chosen), sides(x), 0.0))


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0.0)


def ratio(top: Array, bottom: Array) -> Array:
    """Returns the ratio, or 0 unless `bottom` is positive."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1.0), 0.0)
