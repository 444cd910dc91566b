"""The features with which the adjoint method fits the gradient of a value function.

This is not a `Basis`: each coordinate of the gradient has a small regression of its own, so the
total number of features is linear in the dimension d.

A payoff of many assets mostly depends on them through an index, as a basket does, or through their
ranks, as a best-of does. Each coordinate therefore gets splines of one shared index, and weights
xᵢᵖ / Σₖ xₖᵖ for several powers p, which are smooth indicators that it ranks first.
"""

import jax.numpy as jnp
from jax import Array

from srcv_jax.bases._basis import Layout, standardiser
from srcv_jax.bases._splines import density, place_knots, splines

# The number of splines of the shared index. Each one costs a coefficient in all d regressions.
_INDEX_SPLINES = 5


def rank(terminal: Array, slopes: Array) -> Layout:
    """Returns how to rank the coordinates, as inferred from the payoff's gradient at maturity.

    A coordinate's score is its absolute value, or the inverse of that for a worst-of payoff.

    Args:
        terminal: the training states at maturity, (d, paths).
        slopes: the payoff's gradient at those states, (d, paths).

    Returns:
        rivals: (d,), 1 for each coordinate that the payoff depends on, and otherwise 0.
        worst_of: whether the payoff responds to the smallest of them more often than the largest.
        hurdle: the lowest winning score at which the payoff had a gradient, such as the strike of a
            best-of call. It takes part in the ranking as if it were one more coordinate.
    """
    active = slopes != 0
    rivals = active.any(axis=1)
    size = jnp.abs(jnp.nan_to_num(terminal))
    top = jnp.max(size, axis=0, where=rivals[:, None], initial=0.0)
    bottom = jnp.min(size, axis=0, where=rivals[:, None], initial=jnp.inf)
    worst_of = jnp.sum(active & (size == bottom[None])) > jnp.sum(active & (size == top[None]))
    score = jnp.where(worst_of, 1 / bottom, top)
    hurdle = jnp.min(score, where=active.any(axis=0), initial=jnp.inf)
    return {
        "rivals": rivals.astype(float),
        "worst_of": worst_of,
        "hurdle": jnp.where(jnp.isfinite(hurdle) & (hurdle > 0), hurdle, 1.0),
    }


def adapt(states: Array, slopes: Array, kink_weights: Array) -> Layout:
    """Returns one time step's layout: the standardised index and the knots of its splines.

    The index runs along the mean of the paths' gradients, `slopes`. Both `states` and `slopes` have
    shape (size, paths), and `kink_weights` is as in `Basis.adapt`.
    """
    direction = slopes.mean(axis=1)
    index = direction @ states
    scaling = standardiser(index[None])
    offset = scaling["centre"][0] * scaling["gain"][0]
    index = jnp.where(jnp.isfinite(index), index * scaling["gain"] - offset, 0.0)
    knots = place_knots(*density(index, kink_weights), _INDEX_SPLINES)
    return {"offset": offset, "direction": direction * scaling["gain"], "knots": knots}


def per_path(values: Array, z: Array) -> Array:
    """Returns `values` with a last axis to broadcast over paths, if the states `z` have one."""
    return values[..., None] if z.ndim == 2 else values


def features(ranking: Layout, layout: Layout, z: Array) -> tuple[list[Array], Array]:
    """Returns the features that differ by coordinate, and the features that all coordinates share.

    The first are four arrays of shape (d,): the ranking weights for the powers 1, 2, 4 and 16. The
    second is one vector: a constant and the splines of the index. `z` is one state, (size,), or
    many, (size, paths), in which case every result has a last axis of paths too.
    """
    size = jnp.abs(z[: len(ranking["rivals"])]) + 1e-18
    score = per_path(ranking["rivals"], z) * jnp.where(ranking["worst_of"], 1 / size, size)
    gain = 1 / jnp.maximum(score.max(axis=0, keepdims=True), ranking["hurdle"])
    power, hurdle, own = score * gain, ranking["hurdle"] * gain, []
    for doublings in range(5):
        if doublings != 3:
            own.append(power * (1 / (power.sum(axis=0, keepdims=True) + hurdle)))
        power, hurdle = power**2, hurdle**2
    index = layout["direction"] @ z - layout["offset"]
    steps = splines(per_path(layout["knots"], z), index)
    return own, jnp.concatenate([jnp.ones_like(steps[:1]), steps])
