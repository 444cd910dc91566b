"""Running means and variances that merge stably."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._tracing.tree import node


def _namespace(array: Any) -> Any:
    """NumPy for values on the host, where they stay in float64, and otherwise `jax.numpy`."""
    return np if isinstance(array, np.ndarray | np.generic) else jnp


@node
class Moments:
    """A summary of a sample, or of several side by side, in JAX's arrays or in NumPy's.

    The mean is a fixed pivot plus a small offset. In float32 a mean held as one number would stop
    moving after a few thousand blocks, and its rounding would swamp a small variance.
    Deviations are squared in a unit of their own size, or they could leave float32's range.
    """

    count: Array
    pivot: Array
    offset: Array
    mean_square: Array  # of the deviations from the mean, in `unit`
    unit: Array

    @staticmethod
    def empty(shape: tuple[int, ...] = (), xp: Any = jnp) -> "Moments":
        return Moments(*[xp.zeros(shape)] * 5)

    @staticmethod
    def of(values: Any, used: Any = None) -> "Moments":
        """Summarises the last axis of `values` where `used`. Only the mean has derivatives."""
        xp, frozen = _namespace(values), _freezer(values)
        count = xp.asarray(values.shape[-1] if used is None else used.sum(), values.dtype)

        def kept(x: Array) -> Array:
            return x if used is None else xp.where(xp.broadcast_to(used, x.shape), x, 0.0)

        def mean(x: Array) -> Array:
            return (kept(x) / xp.maximum(count, 1)).sum(axis=-1)

        pivot = frozen(mean(values))
        deviations = values - pivot[..., None]
        offset = mean(deviations)
        distances = frozen(kept(abs(deviations - offset[..., None])))
        unit = xp.maximum(distances.max(axis=-1), xp.finfo(values.dtype).tiny)
        mean_square = mean((distances / unit[..., None]) ** 2)
        return Moments(xp.broadcast_to(count, pivot.shape), pivot, offset, mean_square, unit)

    def merge(self, other: "Moments") -> "Moments":
        xp, count = _namespace(self.count), self.count + other.count
        share = other.count / xp.maximum(count, 1)
        pivot = xp.where(self.count > 0, self.pivot, other.pivot)
        gap = (other.pivot - pivot) + other.offset - self.offset
        between = xp.where(share > 0, abs(_freezer(self.count)(gap)), 0.0)
        unit = xp.maximum(
            xp.maximum(self.unit, other.unit), xp.maximum(between, xp.finfo(gap.dtype).tiny)
        )
        mine, theirs = (each.mean_square * (each.unit / unit) ** 2 for each in (self, other))
        change = share * (theirs - mine + (1 - share) * (between / unit) ** 2)
        mean_square = mine + xp.where(share > 0, change, 0.0)
        return Moments(count, pivot, self.offset + share * gap, mean_square, unit)

    @property
    def mean(self) -> Array:
        return self.pivot + self.offset

    @property
    def deviation(self) -> Array:
        """The root of the unbiased sample variance; NaN for a single value."""
        return self.unit * (self.mean_square * (self.count / (self.count - 1))) ** 0.5


def _freezer(array: Any) -> Any:
    return lax.stop_gradient if _namespace(array) is jnp else np.asarray
