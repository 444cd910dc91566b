"""Follows, beside each path's own payoff, the payoff that one flipped comparison would lead to.

The term that autodiff misses is a sum over every comparison on every date, and each needs the rest
of the contract to be run again. That would cost the square of the number of dates. Instead each
path keeps one *shadow*: a second carried state, which branched off at one of those comparisons. It
is drawn with a chance in proportion to the size of its kernel, by reservoir sampling (Chao, 1982),
and stands for them all. The shadow sees the path's own x, so the SDE is stepped only once.
The estimate is then the kernel, over the chance of that draw, times the difference of the payoffs.

One quantity may be compared many times. A running maximum that is not beaten has the same gap on
two dates, and no path could be above the level on one and below it on the other. Let Fₖ be the
effect of flipping the kth of such *tied* gaps and all later ones, and gₖ′ = ∂gₖ/∂θ. Flipping them
one by one, from the last, gives each the effect Fₖ − Fₖ₊₁. With g₀′ = 0 and Fₙ₊₁ = 0,

    Σ gₖ′ (Fₖ − Fₖ₊₁) = Σ Fₖ (gₖ′ − gₖ₋₁′).

So a shadow flips all later ties too, and its *rate* is gₖ′ − gₖ₋₁′. After the first tie that is 0,
unless the ties move apart, as two equal levels do if they are separate parameters.

The payoff's final function counts as one more look; see `looks`.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._features.switching.kernel import Kernels
from srcv_jax._tracing import comparisons
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.program import Function
from srcv_jax._tracing.workarounds import stored

# The index of no gap.
NO_GAP = -1
# Two states are the same if they differ by no more than this many roundings.
_ROUNDINGS = 8


class Ties(NamedTuple):
    """What is known of the ties of the latest look. Each array is (gaps, paths)."""

    gaps: Array
    last: Array  # The index of the last tie that could have been drawn, or `NO_GAP`.
    looks: Array  # On how many looks one could have been.


class Shadow(NamedTuple):
    """The shadows of a block of paths. Each array has the paths along its last axis.

    An *index* counts the gaps of all the looks in a row.
    """

    state: Array  # What the payoff carries, or in the end what it pays.
    gap: Array  # The value of the flipped gap, for as long as it recurs; or else NaN.
    flipped: Array  # The index of the flipped gap.
    earlier: Array  # The index of the tie before it, or `NO_GAP`.
    # The sum of the masses of the comparisons that it stands for. It is 0 if there is no shadow.
    mass: Array
    ratio: Array  # The kernel of the flipped gap over its mass, signed as the flip moves the gap.
    ties: Ties

    @staticmethod
    def none(state: Array, gaps: int) -> "Shadow":
        zeros, none = jnp.zeros((gaps + 1, state.shape[-1])), np.int32(NO_GAP)
        nans, nones = zeros + jnp.nan, jnp.full(zeros.shape, none)
        ties = Ties(nans[1:], nones[1:], zeros[1:])
        return Shadow(state, nans[0], nones[0], nones[0], zeros[0], zeros[0], ties)

    def weight(self, payoff: Array) -> Array:
        """Returns the factor on the flipped gap's rate, in the derivative of a path's `payoff`."""
        return jnp.where(self.mass > 0, self.mass * self.ratio * (self.state[0] - payoff), 0.0)


def advance_shadows(
    shadow: Shadow, function: Function, z: Lanes, kernels: Kernels, first: Any, uniform: Array
) -> tuple[Shadow, Lanes]:
    """Applies a payoff's update or its final function to the paths and to their shadows.

    Args:
        z: the paths' own state. Its last entries are those that a shadow has of its own.
        first: the index of the function's first gap.
        uniform: a uniform variable for each path.

    Returns:
        The new shadows, and the function's result on `z`.
    """
    result, own_gaps = comparisons.on_block(function, z)
    shared = z.shape[0] - len(shadow.state)

    def carried(values: Array) -> Array:
        return values[shared:] if values.ndim else values[None]

    def flipped(number: Any, z: Array, gap: Array) -> tuple[Array, Array]:
        """Flips one path's gap of this `number`, and any later one whose value is `gap`."""

        def flips(numbers: np.ndarray, values: Array) -> Array:
            is_tied = _are_tied(values, gap, kernels.tolerance[numbers])
            return (numbers == number) | ((numbers > number) & is_tied)

        result, values = comparisons.with_gaps(function, z, flips)
        return carried(result), jnp.any(_are_tied(values, gap, kernels.tolerance))

    def go_on(z: Array, result: Array, state: Array, gap: Array, mass: Array) -> tuple[Array, ...]:
        state, recurs = flipped(NO_GAP, jnp.concatenate([z[:shared], state]), gap)
        # A shadow that has rejoined its path will pay the same, and so makes room for another.
        lasts = recurs | _differ(state, carried(result))
        return state, jnp.where(recurs, gap, jnp.nan), jnp.where(lasts, mass, 0.0)

    found = over_paths(go_on, z, result, *map(Lanes.of, (shadow.state, shadow.gap, shadow.mass)))
    state, gap, mass = (each.array for each in found)
    shadow, gaps = shadow._replace(state=state, gap=gap, mass=mass), stored(own_gaps)
    if not len(gaps):
        return shadow, result

    def try_flip(number: Any, gap: Array) -> Array:
        def has_effect(z: Array, result: Array, gap: Array) -> Array:
            return _differ(flipped(number, z, gap)[0], carried(result))

        return over_paths(has_effect, z, result, Lanes.of(gap)).array.astype(float)

    # A flip that changes nothing, as on a contract that has ended, needs no shadow.
    have_effects = stored(jax.vmap(try_flip)(np.arange(len(gaps), dtype=np.int32), gaps)) > 0
    are_candidates, earlier, repeats, ties = _tied(shadow.ties, gaps, have_effects, kernels, first)
    # A tie of an earlier look nearly always has a rate of 0, so it is seldom drawn. The square
    # keeps the chances of any number of them below that of the first.
    densities, rarities = jnp.where(are_candidates, kernels(gaps), 0.0), (1 + repeats) ** 2
    # A kernel times its gap's scale has no units, so the chances have none either.
    rarities /= kernels.scales[:, None]
    masses = stored(jnp.abs(densities) / rarities)

    ends = list(itertools.accumulate(masses, initial=shadow.mass))
    passed = sum((end <= uniform * ends[-1]).astype(np.int32) for end in ends[:-1])
    number = stored(jnp.where(ends[-1] > shadow.mass, passed, 0) - 1)

    def drawn(rows: Array, otherwise: Array) -> Array:
        for k, row in enumerate(rows):
            otherwise = jnp.where(number == k, row, otherwise)
        return stored(otherwise)

    gap = drawn(gaps, shadow.gap)
    state = over_paths(lambda *path: flipped(*path)[0], Lanes.of(number), z, Lanes.of(gap)).array
    return Shadow(
        state=jnp.where(number[None] >= 0, state, shadow.state),
        gap=gap,
        flipped=jnp.where(number >= 0, first + number, shadow.flipped),
        earlier=drawn(earlier, shadow.earlier),
        mass=ends[-1],
        ratio=drawn(-jnp.sign(gaps) * jnp.sign(densities) * rarities, shadow.ratio),
        ties=ties,
    ), result


def _tied(
    latest: Ties, gaps: Array, have_effects: Array, kernels: Kernels, first: Any
) -> tuple[Array, Array, Array, Ties]:
    """Finds the ties of a look's gaps, in that look and in the one before.

    If no flip among some ties changes the state, then each has the effect of the next look's first
    tie. They are passed over, and that one takes their place.

    Returns:
        Whether each gap may be drawn, the index of the tie before it, the number of earlier looks
        at which a tie of it could be drawn, and the new `Ties`.
    """
    tolerance, numbers = kernels.tolerance[:, None], np.arange(len(gaps))[:, None]
    inherited, repeats = jnp.full(gaps.shape, np.int32(NO_GAP)), jnp.zeros(gaps.shape)
    for value, last, looks in zip(*latest, strict=True):
        is_tied = _are_tied(gaps, value[None], tolerance)
        inherited = jnp.where(is_tied, jnp.maximum(inherited, last[None]), inherited)
        repeats = jnp.where(is_tied, jnp.maximum(repeats, looks[None]), repeats)
    earlier = last = inherited = stored(inherited)
    are_candidates = have_effects
    for n, value in enumerate(gaps):
        is_tied = _are_tied(gaps, value[None], jnp.minimum(tolerance, tolerance[n : n + 1]))
        earlier = jnp.where(is_tied & (numbers > n), first + n, earlier)
        last = jnp.where(is_tied, first + n, last)
        are_candidates |= is_tied & have_effects[n : n + 1]
    looks = jnp.where(are_candidates, repeats + 1, repeats)
    return (
        are_candidates,
        earlier,
        repeats,
        Ties(gaps, jnp.where(are_candidates, last, inherited), looks),
    )


def _are_tied(a: Array, b: Array, tolerance: Array) -> Array:
    """Returns whether gaps are the same. A tiny one is not the same as one that rests on 0."""
    return jnp.abs(a - b) <= jnp.minimum(tolerance, jnp.abs(a + b) / 4)


def _differ(a: Array, b: Array) -> Array:
    """Returns whether two states of one path differ by more than rounding."""
    is_close = jnp.abs(a - b) <= _ROUNDINGS * jnp.finfo(a.dtype).eps * jnp.abs(b)
    return ~jnp.all((is_close & jnp.isfinite(b)) | (a == b) | (jnp.isnan(a) & jnp.isnan(b)))
