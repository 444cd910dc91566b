"""The view of an SDE that a scheme's step function receives.

The user's drift, diffusion and correlation are traced once and stored in a `Dynamics`. Its methods
spare a step from knowing whether the diffusion is diagonal or the noise correlated. Throughout, d
is the dimension of the state and m the number of Brownian motions.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from srcv_jax._tracing.interpolation import with_quick_interpolation
from srcv_jax._tracing.lanes import SPLIT_LIMIT
from srcv_jax._tracing.program import Function
from srcv_jax._tracing.tree import node, static
from srcv_jax.schemes._piecewise import values_at


@node
class Dynamics:
    """The coefficients of an SDE, passed to a step function as its `sde` argument.

    Every method acts on one path: `t` is a scalar and `x` has shape (d,).
    """

    drift: Function
    """`drift(t, x)`, of shape (d,)."""
    diffusion: Function
    """`diffusion(t, x)` as the user wrote it: (d, m), or (d,) for a diagonal."""
    factor: Array | None
    """The Cholesky factor of the correlation matrix, (m, m), or None without correlation."""
    args: Any
    """The numbers in the SDE's `args`."""
    x0: Array
    """The start, which is a typical state."""
    m: int = static()
    """The number of Brownian motions."""

    def for_stepping(self) -> "Dynamics":
        """Returns the same coefficients, with quicker code for any `jnp.interp` in them."""
        drift, diffusion = map(with_quick_interpolation, (self.drift, self.diffusion))
        return dataclasses.replace(self, drift=drift, diffusion=diffusion)

    def parameters(self, t: Array) -> Any:
        """Returns `args`, with each piecewise-constant parameter replaced by its value at `t`."""
        return values_at(self.args, t)

    def correlate(self, w: Array) -> Array:
        """Returns correlated increments, (m,), made from the independent increments `w`, (m,)."""
        if self.factor is None:
            return w
        if self.m > SPLIT_LIMIT:
            return self.factor @ w
        # Written out, the product skips the factor's zeros.
        return jnp.stack([self.factor[i, : i + 1] @ w[: i + 1] for i in range(self.m)])

    def shock(self, t: Array, x: Array, w: Array) -> Array:
        """Returns σ(t, x) w, (d,), for independent increments `w`, (m,), without forming σ."""
        sigma = self.diffusion(t, x)
        return sigma * self.correlate(w) if sigma.ndim == 1 else sigma @ self.correlate(w)

    def matrix(self, t: Array, x: Array) -> Array:
        """Returns σ(t, x), (d, m): the loadings on independent Brownian motions."""
        sigma = self.diffusion(t, x)
        factor = jnp.eye(self.m) if self.factor is None else self.factor
        if sigma.ndim == 1:
            return sigma[:, None] * factor
        return sigma if self.factor is None else sigma @ factor

    def scale(self, t: Array, x: Array) -> Array:
        """Returns the sum of absolute values in each coordinate's row of the diffusion, (d,)."""
        sigma = self.diffusion(t, x)
        return jnp.abs(sigma).reshape(len(x), -1).sum(axis=1)


def safe_sqrt(x: Any) -> Array:
    """Returns √max(x, 0), with a derivative of 0 rather than NaN at 0 and below.

    The argument is masked before the square root is taken, since masking only the result would
    still let a NaN into the derivative.
    """
    return jnp.where(x <= 0, 0.0, jnp.sqrt(jnp.where(x <= 0, 1.0, x)))


def safe_power(x: Any, exponent: Any) -> Array:
    """Returns `x ** exponent` where x > 0 and 0 elsewhere, with no NaN in its derivative."""
    return jnp.where(x > 0, jnp.where(x > 0, x, 1.0) ** exponent, 0.0)
