"""Kernels that stand in for the Dirac deltas in the derivatives of steps and kinks.

Everything here is code for one path, to be mapped over a block under the axis name `BLOCK`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

BLOCK = "block"
# Kernel widths, as fractions of the gap's spread over a block of paths. The bias is of the order
# of their fourth powers.
JUMP_WIDTH = 0.15
_KINK_WIDTH = 0.08
_GAUSS_NODES = (0.5 - 12**-0.5, 0.5 + 12**-0.5)


class NotDifferentiableError(ValueError):
    """A derivative was asked for that cannot be estimated correctly."""


def kernel_width(gap: Array, fraction: float) -> Array:
    """A kernel width for each gap, from its distribution over the block."""
    gap = lax.stop_gradient(gap)
    usable = jnp.isfinite(gap) & (gap != 0)
    share = jnp.maximum(lax.pmean(usable.astype(gap.dtype), BLOCK), 1e-9)

    def mean(values: Array) -> Array:
        return lax.pmean(jnp.where(usable, values.astype(gap.dtype), 0), BLOCK) / share

    width = fraction * 1.25 * mean(jnp.abs(gap - mean(gap)))
    # A heavy tail inflates the spread. Narrow the kernel until it holds no more of the paths than
    # it would at the centre of a normal law.
    for _ in range(2):
        width *= 0.8 * fraction / jnp.maximum(mean(jnp.abs(gap) < width), 0.8 * fraction)
    return width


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


def unit_step(gap: Array, width: Array) -> Array:
    """Zero, with the derivatives of a unit step at gap = 0, up to the fourth.

    It integrates the kernel from the frozen gap to the live one. A `custom_jvp` would be simpler,
    but JAX drops its rule from a scan that it has already differentiated once.
    """
    change, u, _ = _near_zero(gap, width)
    return change * sum(_jump_kernel(u - node * change) for node in _GAUSS_NODES) / 2


def undefined(x: Array, where: Any = True) -> Array:
    """Zero, with a derivative that is NaN `where` asked."""
    return 0 * jnp.sqrt(jnp.where(where & jnp.isfinite(x), x - lax.stop_gradient(x), 1.0))


def maximum(a: Any, b: Any) -> Array:
    """The larger of two values, with a kernel for its second and third derivatives."""
    gap = a - b
    change, u, width = _near_zero(gap, kernel_width(gap, _KINK_WIDTH))
    return jnp.maximum(a, b) + width * change**2 / 2 * _kink_kernel(u - 2 / 3 * change)


def largest(values: Array, axes: tuple[int, ...]) -> Array:
    """A maximum over `axes` as a tournament of pairs."""
    values = jnp.moveaxis(values, axes, range(len(axes)))
    values = values.reshape(-1, *values.shape[len(axes) :])
    while (half := len(values) // 2) > 0:
        values = jnp.concatenate(
            [maximum(values[:half], values[half : 2 * half]), values[2 * half :]]
        )
    return values[0]


def once_only(why: str, value: Any) -> Any:
    """`value`, refusing a second derivative."""
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return value

    def refuse(*_: Any) -> Any:
        raise NotDifferentiableError(f"{why}, so no second derivative can be estimated.")

    # Where JAX drops the rule that refuses, the derivative is NaN instead.
    one, same = jax.custom_jvp(lambda x: 1 + undefined(x)), jax.custom_jvp(lambda x: x)
    one.defjvp(refuse)
    same.defjvp(lambda primals, tangents: (primals[0], one(primals[0]) * tangents[0]))
    return same(value)
