"""Array functions that work around habits of XLA. Each has the value of the obvious code."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Arrays of up to this many elements take under a millisecond in a kernel that does one at a time.
_REDUCED_TOGETHER = 2**16
# For each operation: the reduction that it makes, and the value that it starts from.
_REDUCTIONS: dict[Any, tuple[Any, float]] = {
    jnp.add: (jnp.sum, 0.0),
    jnp.maximum: (jnp.max, -np.inf),
    jnp.minimum: (jnp.min, np.inf),
}


@jax.custom_batching.custom_vmap
def any_of(flags: Array) -> Array:
    """Whether any flag is set, even in another member of a `vmap`.

    A condition that differed among the members would make `lax.cond` run both its branches.
    """
    return flags.any()


any_of.def_vmap(lambda size, batched, flags: (any_of(flags), False))


def stored(x: Array) -> Array:
    """Returns `x`, computed only once. XLA repeats cheap code for each use, but not a division."""
    idle = jnp.isnan(x) if jnp.issubdtype(x.dtype, jnp.inexact) else x == 0
    return lax.div(x, jnp.where(idle, 2, 1).astype(x.dtype))


def unbroadcast(x: Array, varying: Array) -> Array:
    """Returns `x`, in a form that XLA cannot take for a broadcast, given any `varying` values.

    On a CPU, a fused matrix product reads past the end of an operand that is a broadcast. A state
    is one in a walk of a single step, where every path is at x0.
    """
    return x + 0 * lax.stop_gradient(jnp.where(jnp.isfinite(varying), varying, 0)).astype(x.dtype)


def reductions(*pairs: tuple[Any, Array]) -> list[Array]:
    """Reduces the last axis of each array by its own `jnp.add`, `jnp.maximum` or `jnp.minimum`.

    The arrays have one shape, and the results have no derivatives. Small arrays are reduced
    together, which XLA compiles as one kernel in place of several for each. That kernel adds in
    sequence, so its sums may lose a few digits.
    """
    operations, arrays = [f for f, _ in pairs], tuple(lax.stop_gradient(x) for _, x in pairs)
    if arrays[0].size > _REDUCED_TOGETHER:
        return [_REDUCTIONS[f][0](x, axis=-1) for f, x in zip(operations, arrays, strict=True)]
    starts = tuple(np.array(_REDUCTIONS[f][1], x.dtype) for f, x in pairs)

    def combined(left: Any, right: Any) -> tuple[Array, ...]:
        return tuple(f(a, b) for f, a, b in zip(operations, left, right, strict=True))

    return list(lax.reduce(arrays, starts, combined, (arrays[0].ndim - 1,)))
