"""The interface of a regression basis, and the linear algebra on its features.

A method uses a basis in two stages. In training, `adapt` looks at one time step's states and
returns a layout, such as scalings and knots, which is stored with the fitted coefficients. In both
training and testing, `features` then evaluates the basis functions from that layout.

In shapes, `size` is the dimension of the state with whatever the payoff carries along the path, K
is the number of features, and T is the number of regression targets.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from srcv_jax._reporting import checks
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.workarounds import reductions

# What a basis has learnt from one step's training states.
Layout = dict[str, Array]
# The features ψ, in groups. A group is a pair of vectors (u, w), and stands for all the products
# u[a] · w[b]. Keeping the factors lets the testing phase avoid forming the products.
Features = list[tuple[Array, Array]]


class Basis(abc.ABC):
    """The functions ψ₁ … ψ_K of the state on which each time step's regression is run."""

    # The ridge penalty of the regressions, in the units of `least_squares`.
    penalty: ClassVar[float] = 0.0
    # Whether training paths should start from points scattered around x0, rather than at x0.
    wants_cloud: ClassVar[bool] = False

    @property
    def ends_with_payoff(self) -> bool:
        """Whether the last feature, a group of its own, is the payoff. No other may read that."""
        return False

    def adapt(self, states: Array, kink_weights: Array, values: Array, samples: int) -> Layout:
        """Returns the layout of the basis at one time step, fitted to the training paths.

        Args:
            states: the training states, (size, paths).
            kink_weights: (paths,), summing to 1, and large for the paths that end near a kink of
                the payoff.
            values: the payoff at `states`, (paths,).
            samples: how many of the paths each regression will have.
        """
        return {}

    @abc.abstractmethod
    def features(self, layout: Layout, z: Array, payoff: Array) -> Features:
        """Returns the features at one path's state `z`, (size,), where the payoff is `payoff`."""

    def on_block(self, layout: Layout, z: Array, payoff: Array) -> Features:
        """Returns the features at many states `z`, (size, paths), with a last axis of paths."""
        groups = over_paths(lambda *x: self.features(layout, *x), Lanes.of(z), Lanes.of(payoff))
        return [(u.array, w.array) for u, w in groups]

    def size(self, state_size: int, samples: int) -> int:
        """Returns the number of features, the paper's K, for regressions on `samples` paths."""

        def one_path(states: Array) -> Array:
            layout = self.adapt(states, states[0], states[0], samples)
            return flat(self.features(layout, states[:, 0], states[0, 0]))

        return jax.eval_shape(
            one_path, jax.ShapeDtypeStruct((state_size, 2), jnp.zeros(()).dtype)
        ).size


def group(values: Any) -> tuple[Array, Array]:
    """Returns `values` as a group of plain features, whose second factor is the constant 1."""
    return jnp.ravel(jnp.asarray(values, dtype=float)), jnp.ones(1)


def flat(features: Features) -> Array:
    """Returns one path's features ψ as a single vector, (K,), with the products formed."""
    return jnp.concatenate([jnp.outer(w, u).ravel() for u, w in features])


def combine(coefficients: Array, features: Features) -> Array:
    """Returns `coefficients @ flat(features)`, (T,), without forming the products.

    The features are those of one path, and `coefficients` has shape (T, K).
    """
    _check_size(coefficients, features)
    total, rows = jnp.zeros(()), len(coefficients)
    for u, w in features:
        block, coefficients = jnp.split(coefficients, [len(u) * len(w)], axis=1)
        partial = block.reshape(rows, len(w), -1).swapaxes(0, 1).reshape(-1, len(u)) @ u
        total += sum(partial[b * rows : (b + 1) * rows] * w[b] for b in range(len(w)))
    return total


def design_of(features: Features) -> Array:
    """Returns the design matrix, (K, paths), of the features from `Basis.on_block`."""
    return jnp.concatenate([(w[:, None] * u[None]).reshape(-1, u.shape[1]) for u, w in features])


def combine_block(coefficients: Array, features: Features) -> Array:
    """Returns `coefficients @ design_of(features)`, (paths,), for coefficients of shape (K,)."""
    _check_size(coefficients, features)
    total = jnp.zeros(())
    for u, w in features:
        block, coefficients = jnp.split(coefficients, [len(u) * len(w)])
        total += sum(a * b for a, b in zip(block.reshape(len(w), -1) @ u, w, strict=True))
    return total


def _check_size(coefficients: Array, features: Features) -> None:
    """Raises ValueError unless there is one coefficient for each feature."""
    size = sum(len(u) * len(w) for u, w in features)
    if size != coefficients.shape[-1]:
        raise ValueError(
            f"basis has {size} features, but the control was fitted on {coefficients.shape[-1]}. "
            "Pass the basis that it was fitted with."
        )


def standardiser(states: Array) -> Layout:
    """Returns the mean ("centre") and inverse standard deviation ("gain") of each row of `states`.

    `states` has shape (size, paths), and entries that are not finite are ignored. The gain is 0 for
    a coordinate that varies by no more than rounding.
    """
    finite, paths = jnp.isfinite(states), states.shape[1]
    count, total, high, low = reductions(
        (jnp.add, finite.astype(states.dtype)),
        (jnp.add, jnp.where(finite, states, 0.0) / paths),
        (jnp.maximum, jnp.where(finite, states, -jnp.inf)),
        (jnp.minimum, jnp.where(finite, states, jnp.inf)),
    )
    # A second pass mends the first's rounding. It works in units that keep the squares in range.
    first = jnp.clip(total * (paths / jnp.maximum(count, 1)), low, high)
    unit = jnp.maximum(high / 2 - low / 2, jnp.finfo(states.dtype).tiny)
    y = jnp.where(finite, (states - first[:, None]) / unit[:, None], 0.0)
    mean, square = (each / count for each in reductions((jnp.add, y), (jnp.add, y**2)))
    centre, spread = first + unit * mean, unit * jnp.sqrt(square - mean**2)
    varies = spread > 32 * jnp.finfo(states.dtype).eps * jnp.abs(centre)
    return {"centre": jnp.nan_to_num(centre), "gain": jnp.where(varies, 1 / spread, 0.0)}


@dataclasses.dataclass(frozen=True)
class Custom(Basis):
    """A basis whose features are the result of the user's own function of the state."""

    function: Callable[[Array], Any]

    def features(self, layout: Layout, z: Array, payoff: Array) -> Features:
        return [group(self.function(z))]


def as_basis(basis: Basis | Callable[[Array], Any]) -> Basis:
    """Returns a user's `basis` argument as a `Basis`, wrapping a bare function."""
    if isinstance(basis, Basis):
        return basis
    if not callable(basis) or checks.is_factory(basis):
        raise TypeError(
            "basis must be made by calling a function in srcv_jax.bases, as in bases.auto(), or be "
            f"your own function from x to a vector of features; got {checks.shown(basis)}."
        )
    return Custom(basis)
