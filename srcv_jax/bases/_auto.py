"""The adaptive spline basis that `bases.auto()` returns.

A value function bends most across the payoff's kink, such as the strike of a call, and varies
slowly along it. At each time step this basis finds the direction across the kink from the training
paths and puts many splines on it. It multiplies those by a coarser set of functions of the other
directions.
"""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from srcv_jax.bases._basis import Basis, Features, Layout, group, standardiser
from srcv_jax.bases._least_squares import inverse_root
from srcv_jax.bases._splines import density, place_knots, splines

# For each dimension of the state: the number of splines across the kink, and the number along each
# other direction. The two multiply, so there are few of the latter in three dimensions.
_SPLINES = {1: (16, 0), 2: (10, 7), 3: (13, 2)}
# The number of splines across the kink in higher dimensions, where the other directions get none.
_WIDE_SPLINES = 6
# With fewer training samples than this for each feature, the basis shrinks so as not to overfit.
_SAMPLES_PER_FEATURE = 6


def _directions(y: Array, kink_weights: Array) -> Array:
    """Returns uncorrelated directions of unit variance as rows, (size, size).

    They are ordered by the variance of the paths that end near the kink. Those paths vary least
    across the kink, so that direction comes first.

    Args:
        y: the standardised states, (size, paths).
        kink_weights: (paths,), as in `Basis.adapt`.
    """
    if len(y) == 1:
        return jnp.ones((1, 1))
    eye = 1e-4 * jnp.eye(len(y))
    whiten = inverse_root(y @ y.T / y.shape[1] + eye)
    near = y - (y @ kink_weights)[:, None]
    # The matrix's eigenvalues are ratios of the variance near the kink to the overall variance. A
    # direction in which no path varies gets the ratio 4, which sorts it behind the others.
    _, vectors = jnp.linalg.eigh(
        whiten @ ((near * kink_weights[None]) @ near.T + 4 * eye) @ whiten.T
    )
    return vectors.T @ whiten


@dataclasses.dataclass(frozen=True)
class AdaptiveSplines(Basis):
    """Splines across the payoff's kink times splines along it, plus linear terms and the payoff."""

    penalty: ClassVar[float] = 1e-3
    wants_cloud: ClassVar[bool] = True

    @property
    def ends_with_payoff(self) -> bool:
        return True

    def adapt(self, states: Array, kink_weights: Array, values: Array, samples: int) -> Layout:
        across, along = _SPLINES.get(len(states), (_WIDE_SPLINES, 0))
        if (across + 2) * (1 + (along + 1) * (len(states) - 1)) * _SAMPLES_PER_FEATURE > samples:
            across, along = (
                max(min(across, samples // _SAMPLES_PER_FEATURE // len(states) - 2), 1),
                0,
            )
        centre, gain = map(standardiser(states).__getitem__, ("centre", "gain"))
        y = jnp.where(jnp.isfinite(states), (states - centre[:, None]) * gain[:, None], 0.0)
        directions = _directions(y, kink_weights)
        u = directions @ y
        edges, shares = jax.vmap(density, (0, None))(u if along else u[:1], kink_weights)
        layout = {
            "centre": centre,
            "directions": directions * gain[None],
            "range": jnp.stack([u.min(axis=1), u.max(axis=1)]),
            "across": place_knots(edges[0], shares[0], across),
            "payoff_gain": standardiser(values[None])["gain"],
        }
        if along and len(u) > 1:
            layout["along"] = jax.vmap(place_knots, (0, 0, None))(edges[1:], shares[1:], along)
        return layout

    def features(self, layout: Layout, z: Array, payoff: Array) -> Features:
        u = layout["directions"] @ (z - layout["centre"])
        across = splines(layout["across"], u[0])
        # Clipped, so that no product grows outside the training range.
        clipped = [jnp.clip(u, *layout["range"])[1:]] if 1 < len(z) <= max(_SPLINES) else []
        curved = [splines(knots, u[1 + i]) for i, knots in enumerate(layout.get("along", ()))]
        along = jnp.concatenate([jnp.ones(1), *clipped, *curved])
        return [(across, along), group(along), group(u), group(payoff * layout["payoff_gain"])]


def auto() -> Basis:
    """Returns a basis of splines fitted to each step's states and to where the payoff bends.

    The features do not depend on the units of the state and grow at most linearly outside the
    training range. Up to three dimensions they are tensor products; beyond, they are linear
    except across the kink. Their number shrinks to suit the training paths.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> model = sj.models.gbm(0.05, 0.2)
        >>> problem = sj.Problem(model, sj.payoffs.call(100.0), 100.0, 1.0, 0.05)
        >>> method = sj.methods.srcv(sj.bases.auto())
        >>> key = jax.random.key(0)
        >>> found = sj.estimate(key, problem, method=method, steps=4, paths=1e4)
        >>> bool(found.variance < found.plain_variance / 20)
        True
    """
    return AdaptiveSplines()
