"""An SDE's coefficients as a step function sees them."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from srcv_jax._tracing.lanes import SPLIT_LIMIT
from srcv_jax._tracing.program import Function
from srcv_jax._tracing.tree import node, static
from srcv_jax.schemes._piecewise import values_at


@node
class Dynamics:
    """The `sde` argument of a step function. Its methods are for one path."""

    drift: Function
    """`drift(t, x)`, of shape (d,)."""
    diffusion: Function
    """`diffusion(t, x)` as the user wrote it: (d, m), or (d,) for a diagonal."""
    factor: Array | None
    """The lower-triangular square root of the correlation matrix, if there is one."""
    args: Any
    """The numbers in the SDE's `args`."""
    m: int = static()

    def parameters(self, t: Array) -> Any:
        """`args`, with each step function in it read at `t`."""
        return values_at(self.args, t)

    def correlate(self, w: Array) -> Array:
        """Correlated increments from independent ones."""
        if self.factor is None:
            return w
        if self.m > SPLIT_LIMIT:
            return self.factor @ w
        # Written out, the product skips the factor's zeros.
        return jnp.stack([self.factor[i, : i + 1] @ w[: i + 1] for i in range(self.m)])

    def shock(self, t: Array, x: Array, w: Array) -> Array:
        """σ(t, x) w for independent increments `w`, without forming σ."""
        sigma = self.diffusion(t, x)
        return sigma * self.correlate(w) if sigma.ndim == 1 else sigma @ self.correlate(w)

    def matrix(self, t: Array, x: Array) -> Array:
        """σ(t, x), of shape (d, m), against independent Brownian motions."""
        sigma = self.diffusion(t, x)
        factor = jnp.eye(self.m) if self.factor is None else self.factor
        if sigma.ndim == 1:
            return sigma[:, None] * factor
        return sigma if self.factor is None else sigma @ factor

    def scale(self, t: Array, x: Array) -> Array:
        """The size of each coordinate's row of the diffusion."""
        sigma = self.diffusion(t, x)
        return jnp.abs(sigma).reshape(len(x), -1).sum(axis=1)


def safe_sqrt(x: Any) -> Array:
    """√x⁺, masked before the call so that its derivative at 0 and below is 0, not NaN."""
    return jnp.where(x <= 0, 0.0, jnp.sqrt(jnp.where(x <= 0, 1.0, x)))


def safe_power(x: Any, exponent: Any) -> Array:
    """The power of a positive `x`, and otherwise 0, masked likewise."""
    return jnp.where(x > 0, jnp.where(x > 0, x, 1.0) ** exponent, 0.0)
