"""Follows, beside each path's own payoff, the payoffs that flipped comparisons would lead to.

The term that autodiff misses is a sum over every comparison on every date, and each needs the rest
of the contract to be run again. That would cost the square of the number of dates. Instead each
path keeps one *shadow* for each gap of the update: a second carried state, which branched off where
that gap was flipped. Its date is drawn with a chance in proportion to the size of the gap's kernel,
by reservoir sampling (Chao, 1982), and stands for all the dates. A shadow sees the path's own x, so
the SDE is stepped only once. If the chances are in proportion to *masses*, its *weight* is

    sum of the masses × the drawn date's kernel / its mass × the difference of the payoffs.

One quantity may be compared many times. A running maximum that is not beaten has the same gap on
two dates, and no path could be above the level on one and below it on the other. Let Fₖ be the
effect of flipping the kth of such *tied* gaps and all later ones, and gₖ′ = ∂gₖ/∂θ. Flipping them
one by one, from the last, gives each the effect Fₖ − Fₖ₊₁. With g₀′ = 0 and Fₙ₊₁ = 0,

    Σ gₖ′ (Fₖ − Fₖ₊₁) = Σ Fₖ (gₖ′ − gₖ₋₁′).

So a shadow flips all later ties too, and its *rate* is gₖ′ − gₖ₋₁′. After the first tie that is 0,
unless the ties move apart, as two equal levels do if they are separate parameters. For example, if
a maximum is set on date 1 and not beaten on date 2, the shadow of date 1 flips both comparisons and
has the maximum's rate. That of date 2 has the rate 0.

The payoff's final function counts as one more look; see `looks`. Its own gaps need no draw.
"""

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


class Shadows(NamedTuple):
    """A shadow of each path for each of some gaps. Each array ends in the axes (gaps, paths).

    An *index* counts the gaps of all the looks in a row.
    """

    state: list[Array]  # Each entry of what the payoff carries, or in the end what it pays.
    gap: Array  # The value of the flipped gap, for as long as it recurs; or else NaN.
    flipped: Array  # The index of the flipped gap.
    earlier: Array  # The index of the tie before it, or `NO_GAP`.
    # The sum of the masses of the comparisons that it stands for. It is 0 if there is no shadow.
    mass: Array
    ratio: Array  # The kernel of the flipped gap over its mass, signed as the flip moves the gap.

    def weights(self, payoff: Array) -> Array:
        """Returns the factors on the flipped gaps' rates, in the derivative of the `payoff`."""
        effects = self.state[0] - payoff[None]
        return jnp.where(self.mass > 0, self.mass * self.ratio * effects, 0.0)


def before_any_look(carried: int, gaps: int, paths: int) -> tuple[Shadows, Ties]:
    zeros, nones = jnp.zeros((gaps, paths)), jnp.full((gaps, paths), np.int32(NO_GAP))
    shadows = Shadows([zeros] * carried, zeros + jnp.nan, nones, nones, zeros, zeros)
    return shadows, Ties(zeros + jnp.nan, nones, zeros)


class Look:
    """One call of a payoff's update or of its final function, on a block of paths.

    Attributes:
        result: the function's result on the paths' own state `z`.
    """

    def __init__(self, function: Function, z: Lanes, kernels: Kernels, shared: int) -> None:
        """The first `shared` entries of `z` are those that a shadow has in common with its path."""
        self._function, self._z, self._kernels, self._shared = function, z, kernels, shared
        self.result, gaps = comparisons.on_block(function, z)
        self._gaps = stored(gaps)

    def followed(self, old: Shadows) -> Shadows:
        """Returns the shadows of earlier looks, once the function has been applied to them."""
        nothing = jnp.full(old.gap.shape, np.int32(NO_GAP))
        state, recurs, differs = self._flipped(old.state, nothing, old.gap)
        # A shadow that has rejoined its path will pay the same, and so makes room for another.
        mass = stored(jnp.where(recurs | differs, old.mass, 0.0))
        return old._replace(state=state, gap=jnp.where(recurs, old.gap, jnp.nan), mass=mass)

    def branched(self, ties: Ties, first: Any) -> tuple[Shadows, Ties]:
        """Returns a new shadow for each of its own gaps, whose indices start at `first`."""
        gaps, shape = self._gaps, self._gaps.shape
        numbers = jnp.broadcast_to(np.arange(len(gaps), dtype=np.int32)[:, None], shape)
        own = [jnp.broadcast_to(row[None], shape) for row in list(self._z.data)[self._shared :]]
        # A flip that changes nothing, as on a contract that has ended, needs no shadow.
        state, _, differs = self._flipped(own, numbers, gaps)
        have_effects = stored(differs.astype(float)) > 0
        are_candidates, earlier, repeats, ties = _tied(
            ties, gaps, have_effects, self._kernels, first
        )
        densities = stored(jnp.where(are_candidates, self._kernels(gaps), 0.0))
        # A tie of an earlier look nearly always has a rate of 0, so it is seldom drawn. The square
        # keeps the chances of any number of them below that of the first. A kernel times its gap's
        # scale has no units, so the chances have none either.
        rarities = (1 + repeats) ** 2 / self._kernels.scales[:, None]
        mass, ratio = jnp.abs(densities) / rarities, -jnp.sign(gaps * densities) * rarities
        return Shadows(state, gaps, first + numbers, earlier, mass, ratio), ties

    def _flipped(self, state: list[Array], number: Array, gap: Array) -> tuple[Any, Array, Array]:
        """Applies the function to shadows, flipping the gap of `number` and later ones at `gap`.

        Returns:
            Their new state, whether any of their gaps equals `gap`, and whether that state differs
            from their paths'.
        """
        tolerance, shared = self._kernels.tolerance, self._shared

        def one(z: Array, result: Array, number: Array, gap: Array) -> tuple[Array, ...]:
            def flips(numbers: np.ndarray, values: Array) -> Array:
                is_tied = _are_tied(values, gap, jnp.stack([tolerance[k] for k in numbers]))
                return (numbers == number) | ((numbers > number) & is_tied)

            after, values = comparisons.with_gaps(self._function, z, flips)
            after, result = (x[shared:] if x.ndim else x[None] for x in (after, result))
            recurs = len(values) and jnp.any(_are_tied(values, gap, tolerance))
            return after, jnp.asarray(recurs, bool), _differ(after, result)

        # Each shadow is run as a path of its own, in a block that is as many times longer.
        def repeated(row: Array) -> Array:
            return jnp.tile(row, len(gap))

        z = [*map(repeated, list(self._z.data)[:shared]), *map(jnp.ravel, state)]
        result = jax.tree.map(repeated, self.result)
        found = over_paths(
            one, Lanes.of_rows(z), result, *(Lanes.of(x.ravel()) for x in (number, gap))
        )
        after, recurs, differs = ([x.reshape(gap.shape) for x in each.data] for each in found)
        return after, recurs[0], differs[0]


def drawn(old: Shadows, new: Shadows, uniform: Array) -> Shadows:
    """Keeps the old or the new shadow of each gap, with chances in proportion to their masses."""
    mass = old.mass + new.mass
    is_new = stored((uniform[None] * mass < new.mass).astype(float)) > 0
    return jax.tree.map(lambda a, b: jnp.where(is_new, b, a), old, new)._replace(mass=mass)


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
