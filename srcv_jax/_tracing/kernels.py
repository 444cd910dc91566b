"""Smoothing kernels that replace the Dirac deltas in the derivatives of unit steps and kinks.

`switches` builds its derivatives from `unit_step` and `maximum`. Both take a kernel `width` from
`kernel_widths`, and act near the zero of a *gap*, the quantity whose sign decides the step or the
kink. They change derivatives only, never values. The usual device is `x - stop_gradient(x)`, which
equals zero but has the derivatives of x.

The module also has the means to refuse a derivative that would be wrong: `never`, `once_only` and
`undefined`.

Everything here is code for one path, to be mapped over a block under the axis name `BLOCK`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from srcv_jax._tracing.primitives import elementwise

# The name of the `vmap` axis over a block's paths, by which code for one path can average over all.
BLOCK = "block"
# The nodes of two-point Gauss–Legendre quadrature on [0, 1], which is exact for cubics.
GAUSS_NODES = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
# The kernels are negligible beyond this many widths from zero.
_REACH = 8
# What JAX raises where it has no rule for a derivative. `NotDifferentiableError` is among these.
REFUSALS = (TypeError, ValueError, NotImplementedError)


class NotDifferentiableError(ValueError):
    """A derivative was asked for that cannot be estimated correctly."""


def _step_kernel(u: Array) -> Array:
    """Returns the fourth-order Gaussian kernel at `u`. It has unit mass and zero second moment."""
    return (1.5 - 0.5 * u**2) * jax.scipy.stats.norm.pdf(u)


def _kink_kernel(u: Array) -> Array:
    """Returns a fourth-order kernel at `u` whose first moment is also zero on each half-line.

    That extra condition is needed because the function that multiplies the kernel may itself have a
    kink at 0.
    """
    return (3 - 3.5 * u**2 + 0.5 * u**4) * jax.scipy.stats.norm.pdf(u)


def _near_zero(gap: Array, width: Array) -> tuple[Array, Array, Array]:
    """Returns (change, u, width), where u = gap / width and `change` is 0 with u's derivatives.

    Beyond the kernels' reach they are the constants (0, 0, 1).
    """
    near = jnp.abs(gap) < _REACH * width
    width = jnp.where(near, width, 1.0)
    u = jnp.where(near, gap, 0.0) / width
    return u - lax.stop_gradient(u), u, width


def unit_step(gap: Array, width: Array, crowded: Array) -> Array:
    """Returns zero, with the first four derivatives of a smoothed unit step at gap = 0.

    The result is the integral of the kernel from `stop_gradient(gap)` to `gap`, by Gauss–Legendre
    quadrature. A `custom_jvp` would be simpler, but JAX drops its rule from a scan that it has
    already differentiated once.

    `crowded` is true where another switch coincides with this one. The kernel for kinks is used
    there.
    """
    change, u, _ = _near_zero(gap, width)
    points = [u - node * change for node in GAUSS_NODES]
    return change * sum(jnp.where(crowded, _kink_kernel(x), _step_kernel(x)) for x in points) / 2


def undefined(x: Array, where: Any = True) -> Array:
    """Returns zero, with a derivative by `x` that is NaN in the entries where `where` is true.

    Entries of `x` that are not finite are exempt.
    """
    return 0 * jnp.sqrt(jnp.where(where & jnp.isfinite(x), x - lax.stop_gradient(x), 1.0))


def maximum(a: Any, b: Any, width: Array) -> Array:
    """Returns max(a, b), with a kernel for the delta in its second and higher derivatives."""
    return jnp.maximum(a, b) + _kink_terms(*jnp.broadcast_arrays(a - b, width))


def _zero_with_slope(name: str, slope: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    """Returns a function of (gap, width) that is zero, and whose derivative by the gap is `slope`.

    It compiles to a constant. So a program that takes only first derivatives of a kink is compiled
    without the code of its kernel and of its width.
    """
    return elementwise(
        name,
        lambda gap, width: jnp.zeros_like(gap),
        lambda change, _, gap, width: change * slope(gap, width),
        lambda change, *_: jnp.zeros_like(change),
    ).bind


def _curvature(gap: Array, width: Array) -> Array:
    _, u, safe = _near_zero(gap, width)
    return jnp.where(jnp.abs(gap) < _REACH * width, _kink_kernel(u) / safe, 0.0)


# `with_slope(x, slope)` is zero, with the derivatives of `slope · x` for a fixed slope. It is zero
# even where the slope is NaN.
with_slope = _zero_with_slope("with_slope", lambda x, slope: slope)
_kink_terms = _zero_with_slope("kink", _zero_with_slope("kink_slope", _curvature))


def with_slopes_of(source: Array, value: Any) -> Array:
    """Returns `value`, with the derivatives of `source`."""
    return value + with_slope(source, jnp.ones_like(source)).astype(jnp.result_type(value))


def never(why: str, value: Any) -> Any:
    """Returns `value`, such that differentiating it raises `NotDifferentiableError(why)`."""

    def refuse(*_: Any) -> Any:
        raise NotDifferentiableError(why)

    same = jax.custom_jvp(lambda x: x)
    same.defjvp(refuse)
    return same(value)


def once_only(why: str, value: Any) -> Any:
    """Returns `value`, such that differentiating it twice raises `NotDifferentiableError`.

    `why` begins the error's message. A value that is not a float is returned as it is.
    """
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return value

    def refuse(*_: Any) -> Any:
        raise NotDifferentiableError(
            f"{why}, so autodiff has no second derivative. Use srcv_jax.greeks."
        )

    # The first derivative is multiplied by `one`, which refuses to be differentiated in turn. Where
    # JAX drops that rule, `undefined` makes the second derivative NaN instead.
    one, same = jax.custom_jvp(lambda x: 1 + undefined(x)), jax.custom_jvp(lambda x: x)
    one.defjvp(refuse)
    same.defjvp(lambda primals, tangents: (primals[0], one(primals[0]) * tangents[0]))
    return same(value)
