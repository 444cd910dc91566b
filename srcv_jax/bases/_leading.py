"""The basis for early exercise: splines of the variable that leads the payoff, and of a few others.

A payoff of several coordinates mostly follows an index of them, or of their logarithms, or else
the best or the worst of them. Whichever explains it best is the *leader*. The *seconds* are then
the main directions across that index, or how far the next ranks trail. Each coordinate also has a
few features of its own, for what the leader and the seconds treat alike.
"""

import dataclasses
import itertools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._tracing.compiling import stored
from srcv_jax.bases._basis import Basis, Features, standardiser
from srcv_jax.bases._least_squares import least_squares
from srcv_jax.bases._splines import density, open_splines, place_knots

# Some of its entries are scalings, which are dicts themselves.
Layout = dict[str, Any]

_SECONDS = 3
# Up to this many coordinates, each has shares of three sharpnesses, and each pair has features.
_MAX_PAIRED = 6
# In spreads: how far the splines reach beyond the training paths.
_OVERHANG = 0.5
# With this many samples: the splines of the leader, of the first second and of each other, for one,
# two and more coordinates. Their numbers grow as this power of the samples.
_SAMPLES, _SPLINES, _GROWTH = 2**14, {1: (20,), 2: (12, 10), 3: (8, 4, 2)}, 0.25
# A coordinate competes for the lead if its effect on the payoff is this share of the strongest.
_RIVAL = 0.05
# One that seldom leads still matters, so a ranking of all may correlate this much less.
_INCLUSIVE = 0.01
# In spreads: how fast a coordinate's share of the lead falls as it trails; and the most it trails.
_SHARPNESS, _FAR_BEHIND = 1.0, 8.0


@dataclasses.dataclass(frozen=True)
class Leading(Basis):
    penalty: ClassVar[float] = 1e-3
    wants_cloud: ClassVar[bool] = True

    def adapt(self, states: Array, kink_weights: Array, values: Array, samples: int) -> Layout:
        states = jnp.where(jnp.isfinite(states), states, standardiser(states)["centre"][:, None])
        layout = _scales(states)
        layout |= _variables(layout, states, values)
        variables = _read(layout, states)[0]
        layout["variables"] = standardiser(variables)
        u = _standard(layout["variables"], variables)
        layout["range"] = jnp.stack([u.min(axis=1) - _OVERHANG, u.max(axis=1) + _OVERHANG])
        counts = _SPLINES[min(len(states), 3)]
        cells = list(zip(*jax.vmap(density, (0, None))(u, kink_weights), strict=True))
        for i, each in enumerate(cells):
            count = round(counts[min(i, len(counts) - 1)] * (samples / _SAMPLES) ** _GROWTH)
            layout[f"knots{i}"] = place_knots(*each, max(count, 1))
        layout["coarse"] = place_knots(*cells[0], 2)
        return layout

    def features(self, layout: Layout, z: Array, payoff: Array) -> Features:
        return [(u[:, 0], w[:, 0]) for u, w in self.on_block(layout, z[:, None], payoff[None])]

    def on_block(self, layout: Layout, z: Array, payoff: Array) -> Features:
        variables, own = _read(layout, z)
        one, u = jnp.ones_like(z[:1]), _standard(layout["variables"], variables)
        u = stored(jnp.clip(u, *layout["range"][..., None]))
        curves = [open_splines(layout[f"knots{i}"][..., None], row) for i, row in enumerate(u)]
        # These alone grow outside the training range.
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
    return (rows - scaling["centre"][:, None]) * scaling["gain"][:, None]


def _log(x: Array, floor: Array) -> Array:
    """To float32's precision, the only one that XLA vectorises."""
    return jnp.log(jnp.maximum(x / floor[:, None], 1e-6).astype(jnp.float32)).astype(x.dtype)


def _scales(states: Array) -> Layout:
    """Each coordinate is taken as its logarithm if that is the less skewed."""
    plain = standardiser(states)
    unit = jnp.where(plain["centre"] > 0, plain["centre"], 1.0)
    logs = _log(states, unit)
    skews = [jnp.abs(jnp.mean(_standard(standardiser(x), x) ** 3, axis=1)) for x in (logs, states)]
    logged = (states.min(axis=1) > 0) & (skews[0] < skews[1] + 0.2)
    natural = standardiser(jnp.where(logged[:, None], logs, states))
    return {"plain": plain, "unit": unit, "logged": logged, "natural": natural}


def _natural(layout: Layout, z: Array) -> Array:
    y = jnp.where(layout["logged"][:, None], _log(z, layout["unit"]), z)
    return stored(_standard(layout["natural"], y))


def _variables(layout: Layout, states: Array, values: Array) -> Layout:
    """Chooses the leader, by its correlation with the payoff where that pays."""
    d, y, x = len(states), _natural(layout, states), _standard(layout["plain"], states)
    paying = (values > values.min()).astype(float)
    paying = jnp.where(paying.sum() > 4 * d, paying, 1.0)[None]

    def centred(rows: Array) -> Array:
        return (rows - (rows * paying).sum(axis=1, keepdims=True) / paying.sum()) * paying

    target = centred(jnp.nan_to_num(_standard(standardiser(values[None]), values[None])))
    # The small term decides where the payoff says nothing.
    by_y, by_x = (
        jax.vmap(lambda rows: least_squares(centred(rows), target, 1e-3)[0])(jnp.stack([y, x]))
        + 1e-6
    )
    rivals = jnp.abs(by_y) > _RIVAL * jnp.abs(by_y).max()
    spreads = jnp.where(layout["natural"]["gain"] > 0, 1 / layout["natural"]["gain"], 0.0)
    levels = layout["natural"]["centre"] + jnp.where(layout["logged"], jnp.log(layout["unit"]), 0.0)
    scale = jnp.mean(spreads, where=rivals) + 1e-30
    levels = (levels - jnp.mean(levels, where=rivals)) / scale
    # Best or worst; in levels or in performance; and among all coordinates or only the rivals.
    signs, keeps, everyone = np.array(list(itertools.product((1.0, -1), (1, 0), (1, 0)))).T[
        ..., None
    ]
    competes = rivals[None] | (everyone > 0)
    slopes = jnp.where(competes, signs * spreads[None] / scale, 0.0)
    offsets = jnp.where(competes, signs * keeps * levels[None], -1e3)
    best = jnp.max(slopes[..., None] * y[None] + offsets[..., None], axis=1)
    candidates = centred(jnp.vstack([by_y @ y, by_x @ x, best]))
    merits = jnp.abs(candidates @ target[0]) / (jnp.linalg.norm(candidates, axis=1) + 1e-30)
    ranked = jnp.where((rivals.sum() > 1) & (d > 2), merits[2:] + _INCLUSIVE * everyone[:, 0], -1.0)
    choice = jnp.argmax(jnp.concatenate([merits[:2], ranked]))

    index = jnp.where(choice == 1, by_x @ x, by_y @ y)
    along = y @ index / (index @ index + 1e-30)
    rest = y - along[:, None] * index[None]
    across = jnp.linalg.eigh(rest @ rest.T)[1].T[::-1][: min(_SECONDS, d - 1)]
    mix = jnp.concatenate([jnp.where(choice == 1, 0, by_y), jnp.where(choice == 1, by_x, 0)])
    seconds = jnp.pad(across, ((0, 0), (0, d))) - (across @ along)[:, None] * mix[None]
    rank = jnp.maximum(choice - 2, 0)
    found = {"is_ranked": choice > 1, "slopes": slopes[rank], "offsets": offsets[rank]}
    return {"directions": jnp.vstack([mix, seconds]), **found}


def _read(layout: Layout, z: Array) -> tuple[Array, list[Array]]:
    """The leader and the seconds, and each coordinate's own features."""
    y = _natural(layout, z)
    if len(z) == 1:
        return y, []
    indices = layout["directions"] @ jnp.concatenate([y, _standard(layout["plain"], z)])
    if len(z) == 2:
        return indices, []
    scores = layout["slopes"][:, None] * y + layout["offsets"][:, None]
    ranks = [jnp.full_like(y[0], -jnp.inf)] * len(indices)
    for score in scores:
        for i, held in enumerate(ranks):
            ranks[i], score = jnp.maximum(held, score), jnp.minimum(held, score)
    trailing = [jnp.minimum(ranks[0] - each, _FAR_BEHIND) for each in ranks[1:]]
    soft = stored(jnp.exp(_SHARPNESS * (scores - ranks[0][None])))
    powers = (soft, soft**2, soft**4) if len(z) <= _MAX_PAIRED else (soft**2,)
    shares = [stored(x / (jnp.ones(len(z)) @ x)[None]) for x in powers]
    variables = jnp.where(layout["is_ranked"], jnp.stack([ranks[0], *trailing]), indices)
    return variables, [jnp.clip(y, -_FAR_BEHIND, _FAR_BEHIND), *shares]
