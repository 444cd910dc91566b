"""Fits the reach of each comparison's kernel on each date, to a pilot run.

A kernel that reaches further has less variance. But its bias is small only while the gap's density,
and the value of flipping it, are smooth within its reach. So the reach is a share of the gap's
spread, cut short by:

- an *atom* of the gap, which is a value that it takes with a positive chance, as under a cap;
- an end of the gap's range, a level far out in its tail, and any other switch on the same date;
- the gap's change from the date before and to the date after, whose comparisons blur this one.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from srcv_jax._features.switching.kernel import Kernels
from srcv_jax._features.switching.pilot import Seen, run_pilot
from srcv_jax._paths.chain import Chain
from srcv_jax._tracing import kernel_widths
from srcv_jax._tracing.compiling import compiled
from srcv_jax._tracing.jaxprs import is_traced, namespace

# The reach is this many of the widths that `kernel_widths` gives a Gaussian kernel, which makes
# their biases about equal. With nothing near, that is 0.6 of the gap's spread.
_WIDTHS = 4.0
REACH_IN_SPREADS = _WIDTHS * kernel_widths.DISCONTINUITY_WIDTH
# It is at most this share of the gap's mean change between dates.
_OF_THE_CHANGE = 1.0
# Kinks and other dates leave it at least this share of its default. Another comparison that is
# nearer than that, and does not coincide with it, is refused.
_LEAST_SHARE = 0.03
# Gaps within this share of the default reach are the same, but for rounding.
_SAME = 2e-4
# A value is an atom if so many of the pilot's paths have it. In float32 two may agree by chance.
_ATOM_PATHS = 4
# The place of one switch in another gap is sought on this many of the paths nearest to it.
_NEAR_PATHS = 64
# This many of those paths mark that place, if the other gap's values on them form a cluster.
_CLUSTER_PATHS = 10
# A cluster spans less than this share of that gap's spread. Unrelated values span about 0.35.
_CLUSTER_SPAN = 0.03
# A gap is a multiple of another if a cluster of their ratios spans less than this share of them.
_RATIO_SPAN = 0.01
# Partners are sought in pairs, so among more switches than this every gap is taken to have one.
_MOST_COMPARED = 512


class Bandwidths(NamedTuple):
    """The kernels of a payoff on one grid."""

    # With first axes for the `looking_steps`, and for the looks at the end of each. It is None if
    # the update compares nothing.
    of_update: Kernels | None
    of_final: Kernels  # With a first axis for the outputs.
    is_sound: Array  # False if some discontinuity has no kernel that could measure it.

    @property
    def are_isolated(self) -> bool:
        """Whether every gap that has a kernel is isolated; see `Kernels`."""
        both = filter(None, (self.of_update, self.of_final))
        return all(np.all(each.is_isolated | ~each.reaches.any(axis=-2)) for each in both)

    def scaled(self, factor: float, spare: float) -> "Bandwidths":
        """Returns them with each kernel `Kernels.scaled`."""
        update, final = (x and x.scaled(factor, spare) for x in (self.of_update, self.of_final))
        return Bandwidths(update, final, self.is_sound)  # type: ignore[arg-type]


class _Fit(NamedTuple):
    """What the paths on one date say of some gaps. All but the last have an axis for those."""

    default: Array  # The reach if nothing were near, or 0 if the gap needs no kernel.
    between_atoms: Array  # (2, gaps): the distance to the nearest atom on each side.
    clearance: Array  # The reach that keeps clear of the other switches and dates.
    to_an_edge: Array
    is_discrete: Array
    is_sound: Array

    def within(self, reach: Array) -> "_Fit":
        return self._replace(clearance=namespace(reach).fmin(self.clearance, reach))

    def kernels(self, has_partner: Array) -> Kernels:
        """`has_partner` says of each gap whether another switch flips with it."""
        xp = namespace(self)
        clearance = xp.clip(self.clearance, _LEAST_SHARE * self.default, self.default)
        limits = xp.minimum(self.to_an_edge[..., None, :], self.between_atoms)
        tolerance = xp.where(self.default > 0, _SAME * self.default, xp.nan)
        reaches = xp.minimum(clearance[..., None, :], limits)
        return Kernels(
            reaches,
            limits,
            xp.where(self.default > 0, self.default, 1.0),
            tolerance,
            self.is_discrete,
            ~has_partner & xp.isinf(self.between_atoms).all(axis=-2) & ~self.is_discrete,
        )


def fit_bandwidths(key: Array, chain: Chain) -> Bandwidths:
    """Runs the pilot, and fits its gaps. The chain's numbers must have no derivatives."""
    return fit_pilot(run_pilot(key, chain))


def fit_pilot(seen: Seen) -> Bandwidths:
    if is_traced(seen):
        return _fit_traced(seen)
    with np.errstate(all="ignore"):
        return _fit_all(jax.device_get(seen))


def _fit_all(seen: Seen) -> Bandwidths:
    """Runs in NumPy if the gaps are known, since that takes less time than compiling it would."""
    xp, (looks, calls, count, paths) = namespace(seen), seen.update.gaps.shape
    are_due, numbers = seen.are_due.ravel(), np.arange(looks * calls, dtype=np.int32)
    gaps, kinks = (
        x.reshape(len(numbers), *x.shape[2:]) for x in (seen.update.gaps, seen.update.kinks)
    )
    # Row n + 1 of `padded` holds look n, and the first row stands for no look at all.
    padded = xp.concatenate([xp.full((1, count, paths), xp.nan, gaps.dtype), gaps])
    # Entry n of this is the row of the last look before n that was due.
    latest = _running(xp.maximum, xp.pad(xp.where(are_due, numbers + 1, 0), (1, 0)))

    def at_maturity(gaps: Array, kinks: Array) -> tuple[_Fit, Array]:
        return _fit(gaps, kinks, seen.final.are_equalities, padded[latest[-1]])[:2]

    final, clearances = _map(at_maturity, seen.final.gaps, seen.final.kinks)
    of_update, of_final = _have_partners(seen)
    if not count:
        return Bandwidths(None, final.kernels(of_final), xp.all(final.is_sound))
    fits, changes = _map(
        functools.partial(_look, seen.update.are_equalities), gaps, kinks, padded[latest[:-1]]
    )
    # Each look is also limited by its change to the next one that is due, or by the final function.
    upcoming = _running(xp.minimum, xp.where(are_due, numbers, len(numbers))[::-1])[::-1]
    limits = xp.concatenate([changes, clearances.min(axis=0)[None]])
    limits = limits[xp.concatenate([upcoming[1:], numbers[:1] + len(numbers)])]
    fits = fits.within(xp.fmin(changes, limits))
    is_sound = xp.all(fits.is_sound | ~are_due) & xp.all(final.is_sound)
    kernels = jax.tree.map(lambda x: x.reshape(looks, calls, *x.shape[1:]), fits.kernels(of_update))
    return Bandwidths(kernels, final.kernels(of_final), is_sound)


_fit_traced = compiled()(_fit_all)


def _have_partners(seen: Seen) -> tuple[Array, Array]:
    """Returns whether another comparison or kink, of any look, flips with each gap.

    The results are for the update, (looks, gaps), and for the final function, (outputs, gaps).
    """
    xp, (looks, calls, count, paths) = namespace(seen), seen.update.gaps.shape
    update, final = (xp.concatenate(x[:2], axis=-2) for x in (seen.update, seen.final))
    shapes = (looks * calls, count), seen.final.gaps.shape[:2]
    rows = math.prod(update.shape[:-1]) + math.prod(final.shape[:-1])
    if rows > _MOST_COMPARED:
        return xp.ones(shapes[0], bool), xp.ones(shapes[1], bool)
    update = xp.where(seen.are_due[..., None, None], update, xp.nan)
    earlier = update.reshape(math.prod(update.shape[:-1]), paths)

    def count_of_partners(gaps: Array, others: Array) -> Array:
        multiples = _multiples(gaps, xp.isfinite(gaps) & (gaps != 0), others)
        return xp.isfinite(multiples).sum(axis=0)

    def of_an_output(gaps: Array, own: Array) -> Array:
        return count_of_partners(gaps, xp.concatenate([earlier, own]))

    every = xp.concatenate([earlier, final.reshape(math.prod(final.shape[:-1]), paths)])
    in_update = count_of_partners(seen.update.gaps.reshape(math.prod(shapes[0]), paths), every)
    # Each gap is its own partner.
    return in_update.reshape(shapes[0]) != 1, _map(of_an_output, seen.final.gaps, final) != 1


def _map(function: Callable[..., Any], *stacks: Any) -> Any:
    """Maps a function over the first axis of the `stacks`."""
    if is_traced(stacks):
        return lax.map(lambda row: function(*row), stacks)
    return jax.tree.map(lambda *rows: np.stack(rows), *map(function, *stacks))


def _running(extreme: Any, values: Any) -> Any:
    return (
        lax.associative_scan(extreme, values) if is_traced(values) else extreme.accumulate(values)
    )


def _look(are_equalities: Any, gaps: Array, kinks: Array, earlier: Array) -> tuple[_Fit, Array]:
    """Returns the fit of a look's gaps, and the reach that their change since `earlier` allows."""
    xp = namespace(gaps)
    fit, _, are_smoothed = _fit(gaps, kinks, are_equalities, gaps[:0])
    # A gap that recurs on each date at a new scale would come in as many forms as there are dates.
    is_rescaled = xp.abs(xp.abs(_multiples(gaps, are_smoothed, earlier)) - 1) > _SAME
    fit = fit._replace(is_sound=fit.is_sound & ~is_rescaled.any())
    changes = xp.abs(gaps - earlier)
    counts = xp.isfinite(changes) & (changes > _SAME * fit.default[:, None])
    # What matters is the change on the paths that are within reach.
    counts &= xp.abs(gaps) < fit.default[:, None]
    mean = xp.where(counts, changes, 0.0).sum(axis=1) / counts.astype(gaps.dtype).sum(axis=1)
    return fit, _OF_THE_CHANGE * mean


def _fit(
    gaps: Array, kinks: Array, are_equalities: Any, others: Array
) -> tuple[_Fit, Array, Array]:
    """Fits the `gaps` of a function, given those of its `kinks`. Both are (gaps, paths).

    Returns:
        The fit, the clearance that it leaves the `others`, and on which paths each gap both varies
        and has a kernel.
    """
    xp, count = namespace(gaps), len(gaps)
    every = xp.concatenate([gaps, others, kinks])
    is_atom = _are_atoms(every)
    varies = xp.isfinite(every) & ~is_atom
    values = xp.where(varies, every, 0.0)
    spread = kernel_widths.spreads(values, varies, kernel_widths.DISCONTINUITY_WIDTH)
    pairs = _WIDTHS * kernel_widths.clearances(values, varies, spread)[0]
    clearance = xp.minimum(
        pairs.min(axis=1, initial=xp.inf), _to_partial_crossings(values, varies, spread)
    )
    width, is_atom, varies = (
        x[:count] for x in (kernel_widths.DISCONTINUITY_WIDTH * spread, is_atom, varies)
    )

    def nearest(flags: Array) -> Array:
        return xp.where(flags, xp.abs(gaps), xp.inf).min(axis=1)

    between_atoms = xp.stack([nearest(is_atom & side) for side in (gaps > 0, gaps <= 0)])
    # A test of equality changes nothing unless the gap comes to rest on 0.
    is_idle = are_equalities & (between_atoms[1] > 0)
    default = xp.where(is_idle, 0.0, _WIDTHS * width[:, 0])
    # Atoms within rounding of 0 on both sides leave no room for a kernel.
    is_blocked = between_atoms.max(axis=0) < _SAME * default
    are_smoothed = varies & (default > 0)[:, None]
    is_crowded = pairs[:count, : count + len(others)] < _LEAST_SHARE * default[:, None]
    is_sound = ~is_blocked.any() & ~is_crowded.any() & ~_has_three_forms(gaps, are_smoothed)
    to_an_edge = kernel_widths.distances_to_edges(gaps, varies, width)
    # In a tail the density changes faster, by about the distance from the middle in spreads.
    middle = values[:count].sum(axis=1) / xp.maximum(varies.sum(axis=1), 1).astype(gaps.dtype)
    reach = xp.fmin(clearance[:count], default * spread[:count, 0] / xp.abs(middle))
    fit = _Fit(default, between_atoms, reach, to_an_edge, ~varies.any(axis=1), is_sound)
    return fit, clearance[count : count + len(others)], are_smoothed


def _to_partial_crossings(gaps: Array, varies: Array, spread: Array) -> Array:
    """Returns how far each gap is from 0 where another switch flips, on a share of its paths.

    A running maximum is the spot on the paths that set a record, and only on those does a level for
    one lie at a fixed distance from a level for the other. A regression on all paths misses that.
    """
    xp, nearest = namespace(gaps), kernel_widths.nearest_paths(gaps, varies, _NEAR_PATHS)
    # At [k, n] are the values of gap k, in order, on the paths where gap n is nearest to 0.
    is_used = varies[:, nearest] & xp.take_along_axis(varies, nearest, axis=1)[None]
    values = xp.sort(xp.where(is_used, gaps[:, nearest], xp.nan), axis=2)
    # A switch that coincides with this one, as it does itself, cannot be avoided.
    coincides = xp.isfinite(_multiples(gaps, varies, xp.where(varies, gaps, xp.nan)))
    low, high = values[..., : 1 - _CLUSTER_PATHS], values[..., _CLUSTER_PATHS - 1 :]
    is_cluster = high - low < _CLUSTER_SPAN * spread[..., None]
    places = xp.where(is_cluster, xp.minimum(xp.abs(low), xp.abs(high)), xp.inf).min(axis=2)
    return xp.where(coincides | (places < _CLUSTER_SPAN * spread), xp.inf, places).min(
        axis=1, initial=xp.inf
    )


def _are_atoms(gaps: Array) -> Array:
    """Returns whether each gap, of shape (gaps, paths), is 0 or is shared by several paths."""
    xp = namespace(gaps)
    order = xp.argsort(gaps, axis=1)
    ranked, run = xp.take_along_axis(gaps, order, axis=1), _ATOM_PATHS - 1
    starts_a_run = ranked[:, :-run] == ranked[:, run:]
    in_a_run = functools.reduce(
        xp.logical_or, (xp.pad(starts_a_run, ((0, 0), (i, run - i))) for i in range(run + 1))
    )
    places = np.arange(len(gaps))[:, None], order
    if xp is not np:
        return (gaps == 0) | in_a_run.at[places].set(in_a_run)
    in_a_run[places] = in_a_run.copy()
    return (gaps == 0) | in_a_run


def _multiples(gaps: Array, varies: Array, others: Array) -> Array:
    """Returns at [n, k] the multiple of gap k that `others[n]` is near its zero, or else NaN.

    It need be so on only a share of those paths, as the worst of several assets is each of them.
    """
    xp, nearest = namespace(gaps), kernel_widths.nearest_paths(gaps, varies, _NEAR_PATHS)
    own = xp.take_along_axis(xp.where(varies, gaps, xp.nan), nearest, axis=1)
    ratios = xp.sort(others[:, nearest] / own[None], axis=2)
    low, high = ratios[..., : 1 - _CLUSTER_PATHS], ratios[..., _CLUSTER_PATHS - 1 :]
    middle = ratios[..., _CLUSTER_PATHS // 2 : _CLUSTER_PATHS // 2 + low.shape[-1]]
    is_cluster = high - low < _RATIO_SPAN * xp.abs(middle)
    return xp.where(is_cluster, middle, 0.0).sum(axis=2) / is_cluster.astype(float).sum(axis=2)


def _has_three_forms(gaps: Array, varies: Array) -> Any:
    """Whether three gaps of different values come to 0 together.

    Equal gaps are flipped together. Two that only share their zeros are flipped apart, and each
    then gets half of their joint effect, which is right. With three the shares need not add up.
    """
    xp = namespace(gaps)
    is_apart = xp.abs(_multiples(gaps, varies, xp.where(varies, gaps, xp.nan)) - 1) > _SAME
    pairs = (is_apart | is_apart.T).astype(float)
    return xp.any(pairs @ pairs * pairs > 0)  # Whether those pairs form a triangle.
