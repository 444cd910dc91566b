"""The basis for early exercise: splines of the variable that best explains the payoff.

It takes the place of `bases.auto()` when the payoff is Bermudan. A payoff of several coordinates
mostly follows a linear index of them or of their logarithms, or else the best or the worst of them.
The candidate that explains the payoff best is the *leading variable*. Up to three *secondary
variables* go with it. For an index, they are the principal components of what the index leaves
unexplained. For a best-of or worst-of, they are the gaps from the first rank to the next ranks.

Those variables cannot tell which coordinate is which, so each coordinate also has a few features of
its own: its value, and softmax weights that measure how near it is to ranking first.

A coordinate's *natural* scale is either the coordinate or its logarithm, standardised. In shapes, d
is the dimension of the state.
"""

import dataclasses
import functools
import itertools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._tracing.workarounds import reductions, stored
from srcv_jax.bases._basis import Basis, Features, standardiser
from srcv_jax.bases._least_squares import least_squares
from srcv_jax.bases._splines import density, open_splines, place_knots

# This basis's layout is nested: some entries are the dicts that `standardiser` returns.
Layout = dict[str, Any]

# The largest number of secondary variables. Each one adds a set of splines to the regression.
_MAX_SECONDARY = 3
# Up to this many coordinates, each has softmax weights at three temperatures rather than one, and
# each pair has product features. The pairs grow as d², hence the limit.
_MAX_PAIRED = 6
# How far the splines reach beyond the training paths, in standard deviations, before they go flat.
_OVERHANG = 0.5
# The number of training samples for which the counts in `_SPLINES` hold.
_SAMPLES = 2**14
# For one, two, and three or more coordinates: the number of splines of the leading variable, of the
# first secondary variable, and of each other one. Counts multiply, so they fall as d grows.
_SPLINES = {1: (20,), 2: (12, 10), 3: (8, 4, 2)}
# The counts grow as this power of the samples, so a product of two grows as their square root.
_GROWTH = 0.25
# A coordinate is relevant to a ranking if its regression coefficient for the payoff is above this
# share of the largest. That leaves out those, such as a variance, that the payoff does not read.
_MIN_RELEVANCE = 0.05
# A ranking of all coordinates beats one of the relevant ones even if its correlation with the
# payoff is lower by this much, since a coordinate that seldom ranks first still matters.
_FULL_RANKING_BONUS = 0.01
# The inverse temperature of the softmax: a weight falls by e for each standard deviation of gap.
_SHARPNESS = 1.0
# The cap on gaps between ranks and on natural coordinates, in standard deviations. It keeps the
# features bounded, also for the coordinates that are left out of a ranking.
_MAX_GAP = 8.0


@dataclasses.dataclass(frozen=True)
class Leading(Basis):
    """Products of splines of the leading and secondary variables, and features per coordinate."""

    penalty: ClassVar[float] = 1e-3
    wants_cloud: ClassVar[bool] = True

    def adapt(self, states: Array, kink_weights: Array, values: Array, samples: int) -> Layout:
        plain = standardiser(states)
        states = jnp.where(jnp.isfinite(states), states, plain["centre"][:, None])
        layout = _scales(states, plain)
        if len(states) > 1:
            layout |= _choose_variables(layout, states, values)
        variables = _evaluate_variables(layout, states)[0]
        layout["variables"] = standardiser(variables)
        u = _standard(layout["variables"], variables)
        layout["range"] = jnp.stack([u.min(axis=1) - _OVERHANG, u.max(axis=1) + _OVERHANG])
        counts = _SPLINES[min(len(states), 3)]
        cells = list(zip(*jax.vmap(density, (0, None))(u, kink_weights), strict=True))
        for i, each in enumerate(cells):
            count = round(counts[min(i, len(counts) - 1)] * (samples / _SAMPLES) ** _GROWTH)
            layout[f"knots{i}"] = place_knots(*each, max(count, 1))
        if len(states) > 2:
            layout["coarse"] = place_knots(*cells[0], 2)
        return layout

    def features(self, layout: Layout, z: Array, payoff: Array) -> Features:
        return [(u[:, 0], w[:, 0]) for u, w in self.on_block(layout, z[:, None], payoff[None])]

    def on_block(self, layout: Layout, z: Array, payoff: Array) -> Features:
        variables, own = _evaluate_variables(layout, z)
        one, u = jnp.ones_like(z[:1]), _standard(layout["variables"], variables)
        u = stored(jnp.clip(u, *layout["range"][..., None]))
        curves = [open_splines(layout[f"knots{i}"][..., None], row) for i, row in enumerate(u)]
        # The linear features are the only ones that grow outside the training range.
        x = _standard(layout["plain"], z)
        linear = [one, x, *(x * shares for shares in own[1:][-2:])]
        if len(z) == 1:
            return [(curves[0], one), (jnp.concatenate(linear), one)]
        groups = [(curves[0], jnp.concatenate([one, curves[1]])), (curves[1], one)]
        if len(z) > 2:
            coarse = open_splines(layout["coarse"][..., None], u[0])
            few = jnp.concatenate([one, coarse, u[1:2]])
            groups.append((jnp.concatenate([*curves[2:], *own]), few))
        if 2 < len(z) <= _MAX_PAIRED:
            groups += [(own[0], own[2]), (own[1], own[3])]
        return [*groups, (jnp.concatenate(linear), one)]


def _standard(scaling: Layout, rows: Array) -> Array:
    """Returns `rows`, (n, paths), centred and scaled by a `scaling` from `standardiser`."""
    return (rows - scaling["centre"][:, None]) * scaling["gain"][:, None]


def _log(x: Array, unit: Array) -> Array:
    """Returns log(x / unit) for `x` of shape (d, paths), with the ratio floored at 1e-6.

    It is computed in float32, the only precision in which XLA vectorises the logarithm.
    """
    return jnp.log(jnp.maximum(x / unit[:, None], 1e-6).astype(jnp.float32)).astype(x.dtype)


def _scales(states: Array, plain: Layout) -> Layout:
    """Returns the layout entries that define each coordinate's natural scale.

    A positive coordinate is replaced by its logarithm, unless that is clearly the more skewed.
    """
    unit = jnp.where(plain["centre"] > 0, plain["centre"], 1.0)
    logs = _log(states, unit)
    of_logs = standardiser(logs)
    cubes = (
        (jnp.add, _standard(*x) ** 3 / logs.shape[1]) for x in ((of_logs, logs), (plain, states))
    )
    log_skew, skew, least = reductions(*cubes, (jnp.minimum, states))
    logged = (least > 0) & (jnp.abs(log_skew) < jnp.abs(skew) + 0.2)
    natural = jax.tree.map(functools.partial(jnp.where, logged), of_logs, plain)
    return {"plain": plain, "unit": unit, "logged": logged, "natural": natural}


def _natural(layout: Layout, z: Array) -> Array:
    """Returns the states `z`, (d, paths), on their natural scales."""
    y = jnp.where(layout["logged"][:, None], _log(z, layout["unit"]), z)
    return stored(_standard(layout["natural"], y))


def _choose_variables(layout: Layout, states: Array, values: Array) -> Layout:
    """Returns the layout entries that define the leading and the secondary variables.

    The leading variable is the candidate most correlated with the payoff, `values`, over the paths
    that are in the money, or over all paths if those are few. The candidates are a regression index
    of the natural coordinates, one of the plain coordinates, and eight rankings.

    Returns:
        directions: the weights of each index on the natural and then the plain coordinates,
            (variables, 2d).
        is_ranked: whether a ranking won, in which case the indices are not used.
        slopes, offsets: each (d,), the affine map from natural coordinates to the scores ranked.
    """
    d, y, x = len(states), _natural(layout, states), _standard(layout["plain"], states)
    paying = (values > values.min()).astype(float)
    paying = jnp.where(paying.sum() > 4 * d, paying, 1.0)[None]

    def centred(rows: Array) -> Array:
        return (rows - (rows * paying).sum(axis=1, keepdims=True) / paying.sum()) * paying

    target = centred(jnp.nan_to_num(_standard(standardiser(values[None]), values[None])))
    # The added 1e-6 gives an equally weighted index where the payoff is constant.
    by_y, by_x = (
        jax.vmap(lambda rows: least_squares(centred(rows), target, 1e-3)[0])(jnp.stack([y, x]))
        + 1e-6
    )
    relevant = jnp.abs(by_y) > _MIN_RELEVANCE * jnp.abs(by_y).max()
    spreads = jnp.where(layout["natural"]["gain"] > 0, 1 / layout["natural"]["gain"], 0.0)
    levels = layout["natural"]["centre"] + jnp.where(layout["logged"], jnp.log(layout["unit"]), 0.0)
    scale = jnp.mean(spreads, where=relevant) + 1e-30
    levels = (levels - jnp.mean(levels, where=relevant)) / scale
    # The eight rankings: best or worst; by level or by performance relative to the coordinate's
    # mean; and among all coordinates or only the relevant ones.
    signs, keeps, everyone = np.array(list(itertools.product((1.0, -1), (1, 0), (1, 0)))).T[
        ..., None
    ]
    competes = relevant[None] | (everyone > 0)
    slopes = jnp.where(competes, signs * spreads[None] / scale, 0.0)
    offsets = jnp.where(competes, signs * keeps * levels[None], -1e3)
    best = jnp.max(slopes[..., None] * y[None] + offsets[..., None], axis=1)
    candidates = centred(jnp.vstack([by_y @ y, by_x @ x, best]))
    correlations = jnp.abs(candidates @ target[0]) / (jnp.linalg.norm(candidates, axis=1) + 1e-30)
    ranked = jnp.where(
        (relevant.sum() > 1) & (d > 2),
        correlations[2:] + _FULL_RANKING_BONUS * everyone[:, 0],
        -1.0,
    )
    choice = jnp.argmax(jnp.concatenate([correlations[:2], ranked]))

    # The secondary indices are the principal components of the residuals from the leading index.
    index = jnp.where(choice == 1, by_x @ x, by_y @ y)
    along = y @ index / (index @ index + 1e-30)
    rest = y - along[:, None] * index[None]
    across = jnp.linalg.eigh(rest @ rest.T)[1].T[::-1][: min(_MAX_SECONDARY, d - 1)]
    mix = jnp.concatenate([jnp.where(choice == 1, 0, by_y), jnp.where(choice == 1, by_x, 0)])
    secondary = jnp.pad(across, ((0, 0), (0, d))) - (across @ along)[:, None] * mix[None]
    rank = jnp.maximum(choice - 2, 0)
    found = {"is_ranked": choice > 1, "slopes": slopes[rank], "offsets": offsets[rank]}
    return {"directions": jnp.vstack([mix, secondary]), **found}


def _evaluate_variables(layout: Layout, z: Array) -> tuple[Array, list[Array]]:
    """Returns the leading and secondary variables, and each coordinate's own features.

    For states `z` of shape (d, paths), the variables have shape (variables, paths), the leading one
    first. The own features are arrays of shape (d, paths): the clipped natural coordinates, then
    the softmax weights at each temperature. There are none for d ≤ 2.
    """
    y = _natural(layout, z)
    if len(z) == 1:
        return y, []
    indices = layout["directions"] @ jnp.concatenate([y, _standard(layout["plain"], z)])
    if len(z) == 2:
        return indices, []
    scores = layout["slopes"][:, None] * y + layout["offsets"][:, None]
    ranks = [jnp.full_like(y[0], -jnp.inf)] * len(indices)
    # An insertion sort that keeps only the highest few scores of each path.
    for score in scores:
        for i, held in enumerate(ranks):
            ranks[i], score = jnp.maximum(held, score), jnp.minimum(held, score)
    trailing = [jnp.minimum(ranks[0] - each, _MAX_GAP) for each in ranks[1:]]
    soft = stored(jnp.exp(_SHARPNESS * (scores - ranks[0][None])))
    powers = (soft, soft**2, soft**4) if len(z) <= _MAX_PAIRED else (soft**2,)
    shares = [stored(x / (jnp.ones(len(z)) @ x)[None]) for x in powers]
    variables = jnp.where(layout["is_ranked"], jnp.stack([ranks[0], *trailing]), indices)
    return variables, [jnp.clip(y, -_MAX_GAP, _MAX_GAP), *shares]
