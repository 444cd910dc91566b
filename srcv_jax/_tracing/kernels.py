"""Kernels that stand in for the Dirac deltas in the derivatives of steps and kinks.

Everything here is code for one path, to be mapped over a block under the axis name `BLOCK`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

BLOCK = "block"
GAUSS_NODES = (0.5 - 12**-0.5, 0.5 + 12**-0.5)


class NotDifferentiableError(ValueError):
    """A derivative was asked for that cannot be estimated correctly."""


def _jump_kernel(u: Array) -> Array:
    """Has unit mass and no second moment."""
    return (1.5 - 0.5 * u**2) * jax.scipy.stats.norm.pdf(u)


def _kink_kernel(u: Array) -> Array:
    """Also has no first moment on either side, since what multiplies it may have a kink too."""
    return (3 - 3.5 * u**2 + 0.5 * u**4) * jax.scipy.stats.norm.pdf(u)


def _near_zero(gap: Array, width: Array) -> tuple[Array, Array, Array]:
    """Zero with the derivatives of gap/width, that ratio, and the width; constants far from 0."""
    near = jnp.abs(gap) < 8 * width
    width = jnp.where(near, width, 1.0)
    u = jnp.where(near, gap, 0.0) / width
    return u - lax.stop_gradient(u), u, width


def unit_step(gap: Array, width: Array, crowded: Array) -> Array:
    """Zero, with the derivatives of a unit step at gap = 0, up to the fourth.

    It is `crowded` if another switch is in the same place.
    It integrates the kernel from the frozen gap to the live one. A `custom_jvp` would be simpler,
    but JAX drops its rule from a scan that it has already differentiated once.
    """
    change, u, _ = _near_zero(gap, width)
    points = [u - node * change for node in GAUSS_NODES]
    return change * sum(jnp.where(crowded, _kink_kernel(x), _jump_kernel(x)) for x in points) / 2


def undefined(x: Array, where: Any = True) -> Array:
    """Zero, with a derivative that is NaN `where` asked."""
    return 0 * jnp.sqrt(jnp.where(where & jnp.isfinite(x), x - lax.stop_gradient(x), 1.0))


def maximum(a: Any, b: Any, width: Array) -> Array:
    """The larger of two values, with a kernel for its second and third derivatives."""
    change, u, width = _near_zero(a - b, width)
    return jnp.maximum(a, b) + width * change**2 / 2 * _kink_kernel(u - 2 / 3 * change)


def never(why: str, value: Any) -> Any:
    """`value`, refusing any derivative."""

    def refuse(*_: Any) -> Any:
        raise NotDifferentiableError(why)

    same = jax.custom_jvp(lambda x: x)
    same.defjvp(refuse)
    return same(value)


def once_only(why: str, value: Any) -> Any:
    """`value`, refusing a second derivative."""
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return value

    def refuse(*_: Any) -> Any:
        raise NotDifferentiableError(
            f"{why}, so autodiff has no second derivative. Use srcv_jax.greeks."
        )

    # Where JAX drops the rule that refuses, the derivative is NaN instead.
    one, same = jax.custom_jvp(lambda x: 1 + undefined(x)), jax.custom_jvp(lambda x: x)
    one.defjvp(refuse)
    same.defjvp(lambda primals, tangents: (primals[0], one(primals[0]) * tangents[0]))
    return same(value)
