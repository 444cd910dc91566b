"""Passes a smooth surface of total variance through a grid of quotes, in NumPy or in JAX.

Let k be the logarithm of the strike over the forward, and w(t, k) = vol² t the total variance.
Dupire's local variance is (∂w/∂t) / g, where, with primes for derivatives by k (Gatheral, 2006),

    g = (1 − k w′ / 2w)² − w′² / 4 · (1 / w + 1 / 4) + w″ / 2.

The surface has no calendar arbitrage if ∂w/∂t > 0, and no butterfly arbitrage if g > 0.

Here w is linear in t between expiries. Each expiry adds an *increment* to the w of the one before.
That is a cubic spline in k, through its quotes less that earlier w. Beyond those quotes it
levels off smoothly, so it stays positive and bounded, and no two expiries cross out there.

Rounded quotes on close strikes would make w″ jagged, and g negative. So each expiry's quotes are
first smoothed over several lengths, from 0 upward, and `_chosen` takes the least that will do.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from srcv_jax._tracing.jaxprs import namespace
from srcv_jax.models._dupire import splines

# An increment levels off at three times its value at the last quote if it is rising there, and at
# half of it if it is falling.
_MOST_RISE, _MOST_FALL = 2.0, 0.5
# A spline is fitted to forward variances of at least this share of the implied variance.
_LEAST_FORWARD_SHARE = 0.01
# A surface is *sound* if it has no arbitrage, with a margin: g must be at least this, which keeps
# the local vol within 10 times the forward vol. Its forward variance must be at least this times
# `_LEAST_FORWARD_SHARE` of the implied variance.
SOUND_MARGIN = 0.01
# Soundness is checked between the quotes, and out to this many standard deviations.
_CHECKED_DEVIATIONS = 6.0
# The smoothing lengths that are tried, in standard deviations of the logarithm of the spot.
LENGTHS = np.append(0, 0.02 * 1.4 ** np.arange(14))
# Time steps cannot follow ripples in g that are much shorter than this one of those lengths.
_RESOLVED = int(np.searchsorted(LENGTHS, 0.2))
# A surface is *jagged* if smoothing over that length would change g by more than this share, in the
# root mean square between the quotes. Unresolved ripples bias the variance by about its square.
_MOST_RIPPLE = 0.07
# It is also jagged if a forward variance there is below this share of the implied variance.
_REGULAR_FORWARD_SHARE = 0.1
# Quotes are rounded to a *tick* of 0.1 vol points, or finer.
TICK = 1e-3
# This is just under the most by which that rounding moves a quote.
_HALF_A_TICK = 4.5e-4
# A smooth curve through many rounded quotes misses some by up to about this.
_MOST_OF_A_TICK = 7.5e-4


class Quotes(NamedTuple):
    """The expiries that have any quotes. Arrays run over the expiries, the strikes or both."""

    expiries: Any
    log_strikes: Any
    log_forwards: Any
    vols: Any  # Any number stands in for a missing one.
    is_quoted: Any

    @property
    def moneyness(self) -> Any:
        return self.log_strikes[None] - self.log_forwards[:, None]


class Slice(NamedTuple):
    """The surface at one expiry. `fit` stacks these along a first axis."""

    length: Any  # The smoothing length that was chosen.
    variance: Any  # (3, columns): w, w′ and w″.
    misses: Any  # (strikes,): its vols less the quoted ones, or 0 where there is no quote.
    increments: Any  # (strikes,): the total variance that the quotes add to the expiry before.
    # (columns,): g, or the scaled forward variance if that is less, or 1 where it is not checked.
    margins: Any


def fit(quotes: Quotes, lengths: Any, columns: Any) -> Slice:
    """Returns the surface at the k of the `columns`.

    Args:
        lengths: (expiries, candidates), the smoothing lengths. They are either one for each
            expiry, or `LENGTHS` in the units of k, to choose from.
    """
    xp = namespace(quotes, lengths, columns)
    # A node more on each side gives every spline enough nodes. A lone quote is copied to the left
    # one, so that its spline is flat.
    strikes, is_quoted = quotes.log_strikes, quotes.is_quoted
    of_strikes = namespace(strikes, is_quoted)
    nodes = of_strikes.concatenate([strikes[:1] - 0.1, strikes, strikes[-1:] + 0.1])
    is_alone = is_quoted.sum(axis=1, keepdims=True) == 1
    has_data = of_strikes.hstack([is_alone, is_quoted, of_strikes.zeros_like(is_alone)])
    matrices = splines.fitting_matrices(nodes, has_data, lengths)
    interpolators = splines.fitting_matrices(
        nodes, has_data, np.zeros((len(lengths), 1), nodes.dtype)
    )
    points = xp.concatenate([columns, quotes.moneyness.ravel()])
    durations = xp.diff(quotes.expiries, prepend=0.0)
    rows = np.arange(len(lengths)), durations, lengths, matrices, interpolators[:, 0]
    add = functools.partial(_add_an_expiry, jax.tree.map(xp.asarray, quotes), nodes, points)
    nothing = xp.zeros((3, len(points)), points.dtype)
    return _scan(add, nothing, rows) if xp is np else lax.scan(add, nothing, rows)[1]


def denominator(k: Any, variance: Any) -> Any:
    """Returns g, given w, w′ and w″ along the first axis of `variance`."""
    w, slope, curvature = variance
    return (1 - k * slope / (2 * w)) ** 2 - slope**2 / 4 * (1 / w + 1 / 4) + curvature / 2


def _add_an_expiry(quotes: Quotes, nodes: Any, points: Any, before: Any, row: Any) -> Any:
    """Returns w, w′ and w″ at all the `points` for one more expiry, and its `Slice`.

    The points are the columns, and then the k of every quote, where later expiries will need w.
    """
    i, duration, lengths, matrices, interpolator = row
    xp = namespace(quotes, points, before, row)
    expiry, vols, is_quoted = quotes.expiries[i], quotes.vols[i], quotes.is_quoted[i]
    count = len(points) - quotes.vols.size
    k, own = points[:count], quotes.moneyness[i]
    ends = xp.where(is_quoted, own, xp.inf).min(), xp.where(is_quoted, own, -xp.inf).max()
    is_inside = (k >= ends[0]) & (k <= ends[1])
    earlier = before[0, count:].reshape(quotes.vols.shape)[i]
    increments = vols**2 * expiry - earlier
    least = _LEAST_FORWARD_SHARE * vols**2 * duration

    def padded(values: Any) -> Any:
        # The left padding node is read only if there is a lone quote, which is then the sum.
        values = xp.where(is_quoted, values, 0)
        return xp.concatenate([values.sum()[None], values, 0 * values[:1]])

    def candidate(length: Any, matrix: Any) -> tuple[Any, Slice, Any]:
        # Smoothing the increment instead would hand every earlier expiry's ripples on to this one.
        smoothed = matrix[0, 1:-1] @ padded(vols**2 * expiry)
        spline = interpolator @ padded(xp.maximum(smoothed - earlier, least))
        after = before + _increment(nodes - quotes.log_forwards[i], spline, ends, points)
        fitted = xp.sqrt(xp.maximum(earlier + spline[0, 1:-1], 0) / expiry)
        start, end = before[:, :count], after[:, :count]
        share = (end[0] - start[0]) / duration / (end[0] / expiry)
        g = xp.minimum(denominator(k, end), denominator(k, (start + end) / 2))
        margins = xp.minimum(g, share / _LEAST_FORWARD_SHARE)
        is_near = (k + end[0] / 2) ** 2 <= _CHECKED_DEVIATIONS**2 * end[0]
        margins = xp.where(is_inside | is_near, margins, 1.0)
        is_steady = ~xp.any(is_inside & (share < _REGULAR_FORWARD_SHARE))
        misses = xp.where(is_quoted, fitted - vols, 0.0)
        return after, Slice(length, end, misses, increments, margins), is_steady

    if len(lengths) == 1:
        return candidate(lengths[0], matrices[0])[:2]
    afters, slices, are_steady = (
        _stacked(list(map(candidate, lengths, matrices)))
        if xp is np
        else jax.vmap(candidate)(lengths, matrices)
    )
    g = denominator(k[None], slices.variance.swapaxes(0, 1))
    ripples = xp.where(is_inside[None], g / g[_RESOLVED][None] - 1, 0.0) ** 2
    are_smooth = ripples.sum(axis=1) <= _MOST_RIPPLE**2 * is_inside.astype(k.dtype).sum()
    choice = _chosen(slices, are_steady & (are_smooth | (np.arange(len(lengths)) >= _RESOLVED)))
    return jax.tree.map(lambda stack: stack[choice], (afters, slices))


def _chosen(candidates: Slice, are_regular: Any) -> Any:
    """Returns the index of the least smoothing that gives a sound surface of the best kind.

    Of two kinds that miss their quotes by about as much, the one that is not jagged is better.
    """
    xp, misses = namespace(candidates), abs(candidates.misses).max(axis=1)
    are_sound = candidates.margins.min(axis=1) >= SOUND_MARGIN
    standards = [
        are_regular & (misses <= _HALF_A_TICK),
        are_regular & (misses <= _MOST_OF_A_TICK),
        misses <= _HALF_A_TICK,
        are_regular & (misses <= TICK),
        are_sound,
    ]
    return xp.argmax(xp.concatenate([are_sound & each for each in standards])) % len(misses)


def _increment(nodes: Any, spline: Any, ends: tuple[Any, Any], points: Any) -> Any:
    """Returns the increment and its first two derivatives, of shape (3, points).

    At a distance d beyond an end, where the spline has the value v and the slope s, it is
    v (1 + A tanh(s d / (A v))), where A is `_MOST_RISE` or `_MOST_FALL`. That matches the spline's
    value, its slope, and its second derivative of 0.
    """
    xp = namespace(nodes, spline, ends, points)
    inside = xp.where(points < ends[0], ends[0], xp.where(points > ends[1], ends[1], points))
    value, slope, curvature = splines.evaluated(nodes, spline, inside)
    rise = slope * (points - inside)
    room = xp.where(rise > 0, _MOST_RISE, _MOST_FALL) * xp.where(value > 0, value, 1.0)
    used = xp.tanh(rise / room)
    bend = xp.where(points == inside, curvature, -2 * used * (1 - used**2) * slope**2 / room)
    return xp.stack([value + room * used, slope * (1 - used**2), bend])


def _scan(step: Callable[[Any, Any], Any], carry: Any, rows: Any) -> Any:
    """Returns what `lax.scan` would stack, in NumPy."""
    results = []
    for row in zip(*rows, strict=True):
        carry, result = step(carry, row)
        results.append(result)
    return _stacked(results)


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
