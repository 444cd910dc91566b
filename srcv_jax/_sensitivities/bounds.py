"""Maps unconstrained variables to bounded parameters, so that `calibrate` can ignore the bounds.

The optimiser moves *free* values, of size about 1, and a `Box` turns them into parameters. The map
is logistic between two bounds, exponential with one bound, and affine with none. In each case the
free value 0 gives the initial guess.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._reporting import checks
from srcv_jax._tracing.tree import node

# (low, high) under a parameter's name, with None for no bound.
Bounds = Mapping[str, tuple[float | None, float | None]]

# A free value beyond this, about log 100, counts as near a bound: it leaves roughly a hundredth of
# the start's distance from that bound, or less.
_NEAR = 4.6
# Free values are clipped at this size, at which their exponentials still fit float32.
_FURTHEST = 60.0


@node
class Box:
    """The map from free values to parameters inside their bounds. The free value 0 gives `start`.

    The three fields are dicts of the same structure. A missing bound is infinite.
    """

    start: Any
    low: Any
    high: Any

    def __call__(self, free: Any) -> Any:
        """Returns the parameters for the `free` values, which have the structure of `start`."""
        return jax.tree.map(_bounded, free, self.start, self.low, self.high)

    def near_a_bound(self, free: Any) -> Iterator[tuple[str, Any]]:
        """Yields (name, free values) for each parameter that is far nearer a bound than at first.

        The free values put that parameter on its bound and leave the others as they are, so that
        the caller can test whether the fit is as good there.
        """

        def on_bound(free: Any, low: Any, high: Any) -> np.ndarray:
            is_near = np.isfinite(np.where(free < 0, low, high)) & (abs(free) > _NEAR)
            return np.where(is_near, np.sign(free) * np.maximum(abs(free), _FURTHEST), free)

        free, low, high = jax.device_get((free, self.low, self.high))
        for name, values in jax.tree.map(on_bound, free, low, high).items():
            pairs = zip(*map(jax.tree.leaves, (values, free[name])), strict=True)
            if any(np.any(a != b) or np.any(abs(a) >= _FURTHEST) for a, b in pairs):
                yield name, {**free, name: values}


def make_box(initial: Any, bounds: Bounds | None) -> Box:
    """Returns the `Box` for the `initial` and `bounds` arguments of `calibrate`, once checked."""
    bounds = bounds or {}
    if not isinstance(initial, Mapping) or not initial:
        raise TypeError(
            f"initial must be a dict of the parameters to fit; got {checks.shown(initial)}."
        )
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
    """Returns one parameter's value for its `free` value, strictly between `low` and `high`."""
    below, above = jnp.isfinite(low), jnp.isfinite(high)
    down, up = jnp.where(below, start - low, 1.0), jnp.where(above, high - start, 1.0)
    growth = jnp.exp(jnp.clip(free, -_FURTHEST, _FURTHEST))
    # Each value is measured from the nearer bound, so that it keeps its precision there.
    floor, ceiling = jnp.where(below, low, 0.0), jnp.where(above, high, 0.0)
    rising = floor + down * growth * jnp.where(above, (down + up) / (down * growth + up), 1.0)
    falling = ceiling - up / growth * jnp.where(below, (down + up) / (down + up / growth), 1.0)
    bounded = jnp.where(below & (~above | (down * growth < up)), rising, falling)
    # The bounds are open, and rounding must not reach them.
    margin = 4 * float(jnp.finfo(start.dtype).eps)
    inside = jnp.clip(bounded, low + margin * jnp.abs(floor), high - margin * jnp.abs(ceiling))
    unbounded = start + free * jnp.where(start == 0, 1.0, jnp.abs(start).max())
    return jnp.where(below | above, inside, unbounded)
