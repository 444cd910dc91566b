"""The adaptive basis for many dimensions: a few features for each coordinate of the gradient.

A payoff of many assets mostly depends on them through an index, as a basket does, or through
their ranks, as a best-of does. So each coordinate gets splines of one shared index, and its own
share of the lead at several sharpnesses. The number of features is linear in the dimension.
"""

import jax.numpy as jnp
from jax import Array

from srcv_jax.bases._basis import Layout, standardiser
from srcv_jax.bases._splines import density, place_knots, splines

_INDEX_SPLINES = 5


def rank(terminal: Array, slopes: Array) -> Layout:
    """Who competes, and for which end, from the payoff's gradient `slopes` (d, paths)."""
    active = slopes != 0
    rivals = active.any(axis=1)
    size = jnp.abs(jnp.nan_to_num(terminal))
    top = jnp.max(size, axis=0, where=rivals[:, None], initial=0.0)
    bottom = jnp.min(size, axis=0, where=rivals[:, None], initial=jnp.inf)
    worst_of = jnp.sum(active & (size == bottom[None])) > jnp.sum(active & (size == top[None]))
    lead = jnp.where(worst_of, 1 / bottom, top)
    # The weakest lead that ever moved the payoff acts as one more rival: a best-of call's strike.
    hurdle = jnp.min(lead, where=active.any(axis=0), initial=jnp.inf)
    return {
        "rivals": rivals.astype(float),
        "worst_of": worst_of,
        "hurdle": jnp.where(jnp.isfinite(hurdle) & (hurdle > 0), hurdle, 1.0),
    }


def adapt(states: Array, slopes: Array, kink_weights: Array) -> Layout:
    """Fits the index to one step: it runs along the mean gradient, `slopes` (size, paths)."""
    direction = slopes.mean(axis=1)
    index = direction @ states
    scaling = standardiser(index[None])
    offset = scaling["centre"][0] * scaling["gain"][0]
    index = jnp.where(jnp.isfinite(index), index * scaling["gain"] - offset, 0.0)
    knots = place_knots(*density(index, kink_weights), _INDEX_SPLINES)
    return {"offset": offset, "direction": direction * scaling["gain"], "knots": knots}


def per_path(values: Array, z: Array) -> Array:
    """`values` with an axis for paths, if `z` has one."""
    return values[..., None] if z.ndim == 2 else values


def features(ranking: Layout, layout: Layout, z: Array) -> tuple[list[Array], Array]:
    """A list of features with a value for each coordinate, and a vector of shared ones.

    `z` is one state, or many with the paths last.
    """
    size = jnp.abs(z[: len(ranking["rivals"])]) + 1e-18
    lead = per_path(ranking["rivals"], z) * jnp.where(ranking["worst_of"], 1 / size, size)
    gain = 1 / jnp.maximum(lead.max(axis=0, keepdims=True), ranking["hurdle"])
    power, hurdle, own = lead * gain, ranking["hurdle"] * gain, []
    for doublings in range(5):
        if doublings != 3:
            own.append(power * (1 / (power.sum(axis=0, keepdims=True) + hurdle)))
        power, hurdle = power**2, hurdle**2
    index = layout["direction"] @ z - layout["offset"]
    steps = splines(per_path(layout["knots"], z), index)
    return own, jnp.concatenate([jnp.ones_like(steps[:1]), steps])
