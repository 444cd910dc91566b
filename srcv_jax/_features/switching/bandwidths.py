"""Fits the reach of each comparison's kernel on each date, to a pilot run.

A kernel that reaches further has less variance. But its bias is small only while the gap's density,
and the value of flipping it, are smooth within its reach. So the reach is a share of the gap's
spread, cut short by:

- an *atom* of the gap, which is a value that it takes with a positive chance, as under a cap;
- an end of the gap's range, and any other switch on the same date;
- the gap's change from the date before and to the date after, whose comparisons blur this one.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax import schemes
from srcv_jax._features.switching.kernel import Kernels
from srcv_jax._noise.laws import Noise
from srcv_jax._noise.source import Phase
from srcv_jax._noise.threefry import Threefry
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.walk import Driver, Ending, Observer, Step, walk
from srcv_jax._tracing import comparisons, kernel_widths, switches
from srcv_jax._tracing.compiling import compiled
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.program import Function

_PILOT_PATHS = 4096
# The reach is this many of the widths that `kernel_widths` gives a Gaussian kernel, which makes
# their biases about equal. With nothing near, that is 0.6 of the gap's spread.
_WIDTHS = 4.0
# It is at most this share of the gap's mean change between dates.
_OF_THE_CHANGE = 1.0
# Other switches and dates leave it at least this share of its default. Any that are nearer act
# with it as one discontinuity, whose effect their kernels share.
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
# One in so many of the pilot's paths has more noise, so that it meets what is rarely compared.
_WIDE_ONE_IN = 8
# Their noise is magnified by factors of up to this.
_MAGNIFICATION = 3.0


class Bandwidths(NamedTuple):
    """The kernels of a payoff on one grid."""

    of_update: Kernels  # With first axes for the steps, and for the looks at the end of each.
    of_final: Kernels  # With a first axis for the outputs, if there are many.
    is_sound: Array  # False if some discontinuity has no kernel that could measure it.


class _Fit(NamedTuple):
    """What the paths on one date say of some gaps. All but the last have an axis for those."""

    default: Array  # The reach if nothing were near, or 0 if the gap needs no kernel.
    between_atoms: Array  # (2, gaps): the distance to the nearest atom on each side.
    clearance: Array  # The reach that keeps clear of the other switches and dates.
    to_an_edge: Array
    is_discrete: Array
    is_sound: Array

    def within(self, reach: Array) -> "_Fit":
        return self._replace(clearance=jnp.fmin(self.clearance, reach))

    def kernels(self) -> Kernels:
        clearance = jnp.clip(self.clearance, _LEAST_SHARE * self.default, self.default)
        reach = jnp.minimum(clearance, self.to_an_edge)
        tolerance = jnp.where(self.default > 0, _SAME * self.default, jnp.nan)
        reaches = jnp.minimum(reach[..., None, :], self.between_atoms)
        return Kernels(
            reaches, jnp.where(self.default > 0, self.default, 1.0), tolerance, self.is_discrete
        )


@compiled()
def fit_bandwidths(key: Array, chain: Chain) -> Bandwidths:
    """Runs the pilot. The chain's numbers must have no derivatives."""
    scheme = dataclasses.replace(schemes.gaussian(chain.scheme), smoothed=False)
    chain = jax.tree.map(jnp.asarray, dataclasses.replace(chain, scheme=scheme))
    source = Threefry.of(key, Phase.CHECKING, _PILOT_PATHS)
    plain, scales = chain.sampler(source), np.ones(_PILOT_PATHS, chain.task.x0.dtype)
    scales[::_WIDE_ONE_IN] = np.linspace(1, _MAGNIFICATION, _PILOT_PATHS // _WIDE_ONE_IN)

    def sample(j: Any) -> Noise:
        noise = plain(j)
        return noise._replace(
            xi=jax.tree.map(lambda x: x * jnp.broadcast_to(scales, x.shape), noise.xi)
        )

    return walk(Driver(chain, source, sample), [_Pilot(chain)]).notes["bandwidths"]


class _Pilot(Observer):
    """Records a fit for each look of the payoff. Its state is the gaps of the latest one."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain

    def init(self, z: Lanes) -> Array:
        count = len(comparisons.are_equalities(self._chain.looks(0)[0][0]))
        return jnp.full((count, z.paths), jnp.nan)

    def step(self, own: Array, step: Step) -> tuple[Array, Step]:
        z, found = step.before_update(self._chain.task.form.first), []
        for update, weight in self._chain.looks(step.j + 1):
            look = functools.partial(_look, update)
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(look, z, own)[2])
            z, own, row = lax.cond(weight > 0, look, lambda *same, x=blank: (*same, x), z, own)
            found.append((*row, weight > 0))
        return own, step.recording(looks=jax.tree.map(lambda *rows: jnp.stack(rows), *found))

    def finish(self, own: Array, ending: Ending) -> Ending:
        def at_maturity(one: Chain) -> tuple[_Fit, Array]:
            gaps = comparisons.on_block(one.task.payoff, ending.state)[1]
            return _fit(one.task.payoff, ending.state, gaps, own)[:2]

        final, clearances = self._chain.each_output(at_maturity)
        fits, changes, are_due = ending.history["looks"]

        def limit_by_the_next(later: Array, look: tuple[Array, Array]) -> tuple[Array, Array]:
            return jnp.where(look[1], look[0], later), later

        last = jnp.atleast_2d(clearances).min(axis=0)
        in_order = changes.reshape(are_due.size, len(own)), are_due.ravel()
        limits = lax.scan(limit_by_the_next, last, in_order, reverse=True)[1]
        fits = fits.within(jnp.fmin(changes, limits.reshape(changes.shape)))
        is_sound = jnp.all(fits.is_sound | ~are_due) & jnp.all(final.is_sound)
        return ending.noting(bandwidths=Bandwidths(fits.kernels(), final.kernels(), is_sound))


def _look(update: Function, z: Lanes, earlier: Array) -> tuple[Lanes, Array, tuple[_Fit, Array]]:
    """Returns the updated state, the gaps, and their fit with the reach that they allow."""
    after, gaps = comparisons.on_block(update, z)
    fit, _, are_smoothed = _fit(update, z, gaps, gaps[:0])
    # A gap that recurs on each date at a new scale would come in as many forms as there are dates.
    is_rescaled = jnp.abs(jnp.abs(_multiples(gaps, are_smoothed, earlier)) - 1) > _SAME
    fit = fit._replace(is_sound=fit.is_sound & ~is_rescaled.any())
    changes = jnp.abs(gaps - earlier)
    counts = jnp.isfinite(changes) & (changes > _SAME * fit.default[:, None])
    # What matters is the change on the paths that are within reach.
    counts &= jnp.abs(gaps) < fit.default[:, None]
    mean = jnp.where(counts, changes, 0.0).sum(axis=1) / counts.astype(float).sum(axis=1)
    return after, gaps, (fit, _OF_THE_CHANGE * mean)


def _fit(function: Function, z: Lanes, gaps: Array, others: Array) -> tuple[_Fit, Array, Array]:
    """Fits the `gaps` of a function.

    Returns:
        The fit, the clearance that it leaves the `others`, and on which paths each gap both varies
        and has a kernel.
    """
    count, kinks = len(gaps), over_paths(functools.partial(switches.kink_gaps, function), z).array
    every = jnp.concatenate([gaps, others, kinks])
    is_atom = _are_atoms(every)
    varies = jnp.isfinite(every) & ~is_atom
    values = jnp.where(varies, every, 0.0)
    spread = kernel_widths.spreads(values, varies, kernel_widths.DISCONTINUITY_WIDTH)
    clearance = _WIDTHS * kernel_widths.clearances(values, varies, spread)[0]
    clearance = jnp.minimum(clearance, _to_partial_crossings(values, varies, spread))
    width, is_atom, varies = (
        x[:count] for x in (kernel_widths.DISCONTINUITY_WIDTH * spread, is_atom, varies)
    )

    def nearest(flags: Array) -> Array:
        return jnp.where(flags, jnp.abs(gaps), jnp.inf).min(axis=1)

    between_atoms = jnp.stack([nearest(is_atom & side) for side in (gaps > 0, gaps <= 0)])
    # A test of equality changes nothing unless the gap comes to rest on 0.
    is_idle = comparisons.are_equalities(function) & (between_atoms[1] > 0)
    default = jnp.where(is_idle, 0.0, _WIDTHS * width[:, 0])
    is_blocked = between_atoms.max(axis=0) < _SAME * default
    are_smoothed = varies & (default > 0)[:, None]
    is_sound = ~is_blocked.any() & ~_has_three_forms(gaps, are_smoothed)
    to_an_edge = kernel_widths.distances_to_edges(gaps, varies, width)
    fit = _Fit(default, between_atoms, clearance[:count], to_an_edge, ~varies.any(axis=1), is_sound)
    return fit, clearance[count : count + len(others)], are_smoothed


def _to_partial_crossings(gaps: Array, varies: Array, spread: Array) -> Array:
    """Returns how far each gap is from 0 where another switch flips, on a share of its paths.

    A running maximum is the spot on the paths that set a record, and only on those does a level for
    one lie at a fixed distance from a level for the other. A regression on all paths misses that.
    """
    nearest = kernel_widths.nearest_paths(gaps, varies, _NEAR_PATHS)
    # At [k, n] are the values of gap k, in order, on the paths where gap n is nearest to 0.
    is_used = varies[:, nearest] & jnp.take_along_axis(varies, nearest, axis=1)[None]
    values = jnp.sort(jnp.where(is_used, gaps[:, nearest], jnp.nan), axis=2)
    # A switch that coincides with this one, as it does itself, cannot be avoided.
    coincides = jnp.isfinite(_multiples(gaps, varies, jnp.where(varies, gaps, jnp.nan)))
    low, high = values[..., : 1 - _CLUSTER_PATHS], values[..., _CLUSTER_PATHS - 1 :]
    is_cluster = high - low < _CLUSTER_SPAN * spread[..., None]
    places = jnp.where(is_cluster, jnp.minimum(jnp.abs(low), jnp.abs(high)), jnp.inf).min(axis=2)
    return jnp.where(coincides | (places < _CLUSTER_SPAN * spread), jnp.inf, places).min(
        axis=1, initial=jnp.inf
    )


def _are_atoms(gaps: Array) -> Array:
    """Returns whether each gap, of shape (gaps, paths), is 0 or is shared by several paths."""
    order = jnp.argsort(gaps, axis=1)
    ranked, run = jnp.take_along_axis(gaps, order, axis=1), _ATOM_PATHS - 1
    starts_a_run = ranked[:, :-run] == ranked[:, run:]
    in_a_run = functools.reduce(
        jnp.logical_or, (jnp.pad(starts_a_run, ((0, 0), (i, run - i))) for i in range(run + 1))
    )
    return (gaps == 0) | in_a_run.at[np.arange(len(gaps))[:, None], order].set(in_a_run)


def _multiples(gaps: Array, varies: Array, others: Array) -> Array:
    """Returns at [n, k] the multiple of gap k that `others[n]` is near its zero, or else NaN.

    It need be so on only a share of those paths, as the worst of several assets is each of them.
    """
    nearest = kernel_widths.nearest_paths(gaps, varies, _NEAR_PATHS)
    own = jnp.take_along_axis(jnp.where(varies, gaps, jnp.nan), nearest, axis=1)
    ratios = jnp.sort(others[:, nearest] / own[None], axis=2)
    low, high = ratios[..., : 1 - _CLUSTER_PATHS], ratios[..., _CLUSTER_PATHS - 1 :]
    middle = ratios[..., _CLUSTER_PATHS // 2 : _CLUSTER_PATHS // 2 + low.shape[-1]]
    is_cluster = high - low < _RATIO_SPAN * jnp.abs(middle)
    return jnp.where(is_cluster, middle, 0.0).sum(axis=2) / is_cluster.astype(float).sum(axis=2)


def _has_three_forms(gaps: Array, varies: Array) -> Any:
    """Whether three gaps of different values come to 0 together.

    Equal gaps are flipped together. Two that only share their zeros are flipped apart, and each
    then gets half of their joint effect, which is right. With three the shares need not add up.
    """
    is_apart = jnp.abs(_multiples(gaps, varies, jnp.where(varies, gaps, jnp.nan)) - 1) > _SAME
    pairs = (is_apart | is_apart.T).astype(float)
    return jnp.any(pairs @ pairs * pairs > 0)
