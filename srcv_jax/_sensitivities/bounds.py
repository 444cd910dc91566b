"""Maps bounded parameters to free ones of size about 1, for an optimiser to move."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._reporting import checks
from srcv_jax._tracing.tree import node

Bounds = Mapping[str, tuple[float | None, float | None]]

# A free value beyond this leaves less than a hundredth of the start's distance from a bound.
_PRESSED = 4.6


@node
class Box:
    """A start inside bounds. The free value 0 maps to the start."""

    start: Any
    low: Any
    high: Any

    def __call__(self, free: Any) -> Any:
        return jax.tree.map(_bounded, free, self.start, self.low, self.high)

    def pressed(self, free: Any) -> list[str]:
        """The names of the parameters that are all but on a bound."""

        def is_pressed(free: Any, low: Any, high: Any) -> bool:
            return bool(np.any(np.isfinite(np.where(free < 0, low, high)) & (abs(free) > _PRESSED)))

        flags = jax.tree.map(is_pressed, *jax.device_get((free, self.low, self.high)))
        return [name for name, each in flags.items() if any(jax.tree.leaves(each))]


def make_box(initial: Any, bounds: Bounds | None) -> Box:
    bounds = bounds or {}
    if not isinstance(initial, Mapping) or not initial:
        raise TypeError(f"initial must be a dict of the parameters to fit; got {initial!r}.")
    if unknown := bounds.keys() - initial.keys():
        raise ValueError(f"bounds names {sorted(unknown)}, but initial has only {list(initial)}.")
    start, low, high = {}, {}, {}
    for name, tree in initial.items():
        start[name] = jax.tree.map(
            lambda x: checks.numbers(f"initial[{name!r}]", x, np.ndim(x)),  # noqa: B023
            tree,
            is_leaf=lambda x: isinstance(x, list) and all(map(np.isscalar, x)),
        )
        pair = bounds.get(name, (None, None))
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(f"bounds[{name!r}] must be (low, high), with None for no bound.")
        ends = [
            sign * np.inf if end is None else end for sign, end in zip((-1, 1), pair, strict=True)
        ]
        if not all(np.all((ends[0] < x) & (x < ends[1])) for x in jax.tree.leaves(start[name])):
            raise ValueError(f"initial[{name!r}] must lie strictly inside its bounds, {pair}.")
        low[name], high[name] = (
            jax.tree.map(lambda x, end=end: np.full_like(x, end), start[name]) for end in ends
        )
    return Box(*jax.tree.map(lambda x: jnp.asarray(x, dtype=float), (start, low, high)))


def _bounded(free: Array, start: Array, low: Array, high: Array) -> Array:
    below, above = jnp.isfinite(low), jnp.isfinite(high)
    down, up = jnp.where(below, start - low, 1.0), jnp.where(above, high - start, 1.0)
    # Capped, so that a bound is never reached by rounding.
    growth = jnp.exp(jnp.clip(free, -12.0, 12.0))
    between = (growth - 1) * down * up / (down * growth + up)
    one_sided = jnp.where(below, down * (growth - 1), up * (1 - 1 / growth))
    unbounded = free * jnp.where(start == 0, 1.0, jnp.abs(start).max())
    return start + jnp.where(below & above, between, jnp.where(below | above, one_sided, unbounded))
