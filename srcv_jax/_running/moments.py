"""Means and variances that can be pooled without losing precision, even in float32.

Blocks are pooled on the device in the working
precision, and jobs are pooled on the host in float64, by the same code.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._tracing.tree import node


@node
class Moments:
    """The size, mean and spread of a sample, or of an array of samples.

    The mean is held as a fixed pivot plus a small offset. In float32 a mean held as one number
    would stop moving after a few thousand blocks, and its rounding would swamp a small variance.
    Deviations are squared in a unit of their own size, or they could leave float32's range.
    """

    count: Array
    pivot: Array
    offset: Array
    mean_square: Array  # The mean of (deviation from the mean / unit)².
    unit: Array

    @staticmethod
    def of(values: Any, first: Any = None) -> "Moments":
        """Summarises the last axis of `values`, or only so many `first` entries along it.

        Only the mean has derivatives.
        """
        xp = _namespace(values)
        count = xp.asarray(values.shape[-1] if first is None else first).astype(values.dtype)

        def masked(x: Array) -> Array:
            if first is None:
                return x
            return xp.where(
                xp.broadcast_to(xp.arange(x.shape[-1], dtype="int32") < first, x.shape), x, 0.0
            )

        def mean(x: Array) -> Array:
            return (masked(x) / xp.maximum(count, 1)).sum(axis=-1)

        pivot = _constant(mean(values))
        deviations = values - pivot[..., None]
        offset = mean(deviations)
        distances = _constant(masked(abs(deviations - offset[..., None])))
        unit = xp.maximum(distances.max(axis=-1), xp.finfo(values.dtype).tiny)
        mean_square = mean((distances / unit[..., None]) ** 2)
        return Moments(xp.broadcast_to(count, pivot.shape), pivot, offset, mean_square, unit)

    def merge(self, other: "Moments") -> "Moments":
        """Returns the moments of both samples together. Moments of all zeros are an empty sample.

        If the other sample is a share s of the whole, and its mean is greater by δ, the pooled mean
        square is (1 − s) × this one's + s × the other's + s (1 − s) δ².
        """
        xp, count = _namespace(self.count), self.count + other.count
        share = other.count / xp.maximum(count, 1)
        pivot = xp.where(self.count > 0, self.pivot, other.pivot)
        delta = (other.pivot - pivot) + other.offset - self.offset
        between = xp.where(share > 0, abs(_constant(delta)), 0.0)
        unit = xp.maximum(
            xp.maximum(self.unit, other.unit), xp.maximum(between, xp.finfo(delta.dtype).tiny)
        )
        mine, theirs = (each.mean_square * (each.unit / unit) ** 2 for each in (self, other))
        change = share * (theirs - mine + (1 - share) * (between / unit) ** 2)
        mean_square = mine + xp.where(share > 0, change, 0.0)
        return Moments(count, pivot, self.offset + share * delta, mean_square, unit)

    @property
    def mean(self) -> Array:
        return self.pivot + self.offset

    @property
    def deviation(self) -> Array:
        """The root of the unbiased sample variance, which is NaN for a single value."""
        return self.unit * (self.mean_square * (self.count / (self.count - 1))) ** 0.5


def _namespace(array: Any) -> Any:
    """Returns NumPy for values on the host, which then stay in float64, and else `jax.numpy`."""
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def _constant(array: Any) -> Any:
    return array if _namespace(array) is np else lax.stop_gradient(array)
