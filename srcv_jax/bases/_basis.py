"""What a basis is, and how users make their own."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from srcv_jax._reporting import checks
from srcv_jax._tracing.lanes import Lanes, over_paths

# What a basis has learnt from one step's training states.
Layout = dict[str, Array]
# The features ψ in groups. A group (u, w) stands for all the products uₐ w_b, which are never
# formed while testing.
Features = list[tuple[Array, Array]]


class Basis(abc.ABC):
    """The functions ψ₁ … ψ_K of the state that each step regresses on."""

    # A ridge for the regressions, in samples' worth; see `least_squares`.
    penalty: ClassVar[float] = 0.0
    # Whether training paths should start from a cloud around x0.
    wants_cloud: ClassVar[bool] = False

    def adapt(self, states: Array, kink_weights: Array, values: Array, samples: int) -> Layout:
        """Fits the basis to a step.

        Args:
            states: the training states, (size, paths).
            kink_weights: weights that pick out the paths that end near the payoff's kinks.
            values: the payoff at `states`.
            samples: how many of the paths each regression will have.
        """
        return {}

    @abc.abstractmethod
    def features(self, layout: Layout, z: Array, payoff: Array) -> Features:
        """The features at one path's state `z`, where the payoff function has value `payoff`."""

    def on_block(self, layout: Layout, z: Array, payoff: Array) -> Features:
        """The same at states (size, paths), with the paths last."""
        groups = over_paths(lambda *x: self.features(layout, *x), Lanes.of(z), Lanes.of(payoff))
        return [(u.array, w.array) for u, w in groups]

    def size(self, state_size: int, samples: int) -> int:
        """The paper's K."""

        def one_path(states: Array) -> Array:
            layout = self.adapt(states, states[0], states[0], samples)
            return flat(self.features(layout, states[:, 0], states[0, 0]))

        return jax.eval_shape(
            one_path, jax.ShapeDtypeStruct((state_size, 2), jnp.zeros(()).dtype)
        ).size


def group(values: Any) -> tuple[Array, Array]:
    """Features that are not products."""
    return jnp.ravel(jnp.asarray(values, dtype=float)), jnp.ones(1)


def flat(features: Features) -> Array:
    """ψ as one vector."""
    return jnp.concatenate([jnp.outer(w, u).ravel() for u, w in features])


def combine(coefficients: Array, features: Features) -> Array:
    """`coefficients @ flat(features)`, for coefficients of shape (T, K)."""
    _check_size(coefficients, features)
    total, rows = jnp.zeros(()), len(coefficients)
    for u, w in features:
        block, coefficients = jnp.split(coefficients, [len(u) * len(w)], axis=1)
        partial = block.reshape(rows, len(w), -1).swapaxes(0, 1).reshape(-1, len(u)) @ u
        total += sum(partial[b * rows : (b + 1) * rows] * w[b] for b in range(len(w)))
    return total


def design_of(features: Features) -> Array:
    """The design matrix (K, paths) of a block's features."""
    return jnp.concatenate([(w[:, None] * u[None]).reshape(-1, u.shape[1]) for u, w in features])


def combine_block(coefficients: Array, features: Features) -> Array:
    """`coefficients @ design_of(features)`, for coefficients of shape (K,)."""
    _check_size(coefficients, features)
    total = jnp.zeros(())
    for u, w in features:
        block, coefficients = jnp.split(coefficients, [len(u) * len(w)])
        total += sum(a * b for a, b in zip(block.reshape(len(w), -1) @ u, w, strict=True))
    return total


def _check_size(coefficients: Array, features: Features) -> None:
    size = sum(len(u) * len(w) for u, w in features)
    if size != coefficients.shape[-1]:
        raise ValueError(
            f"basis has {size} features, but the control was fitted on {coefficients.shape[-1]}. "
            "Pass the basis that it was fitted with."
        )


def standardiser(states: Array) -> Layout:
    """A centre and an inverse scale for each coordinate; 0 where it does not vary."""
    finite = jnp.isfinite(states)
    centre = jnp.mean(states, axis=1, where=finite)
    distance = jnp.where(finite, jnp.abs(states - centre[:, None]), 0.0)
    # In units of the largest distance, whose square may be out of range.
    unit = jnp.maximum(distance.max(axis=1), jnp.finfo(states.dtype).tiny)
    spread = unit * jnp.sqrt(jnp.mean((distance / unit[:, None]) ** 2, axis=1, where=finite))
    varies = spread > 32 * jnp.finfo(states.dtype).eps * jnp.abs(centre)
    return {"centre": jnp.nan_to_num(centre), "gain": jnp.where(varies, 1 / spread, 0.0)}


@dataclasses.dataclass(frozen=True)
class Custom(Basis):
    function: Callable[[Array], Any]

    def features(self, layout: Layout, z: Array, payoff: Array) -> Features:
        return [group(self.function(z))]


def as_basis(basis: Basis | Callable[[Array], Any]) -> Basis:
    if isinstance(basis, Basis):
        return basis
    if not callable(basis) or checks.is_factory(basis):
        raise TypeError(
            "basis must be made by calling a function in srcv_jax.bases, as in bases.auto(), or be "
            f"your own function from x to a vector of features; got {checks.shown(basis)}."
        )
    return Custom(basis)
