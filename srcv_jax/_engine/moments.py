"""Running means and variances that merge stably."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._tracing.tree import node


def namespace(array: Any) -> Any:
    """NumPy for values on the host, where they stay in float64, and otherwise `jax.numpy`."""
    return np if isinstance(array, np.ndarray | np.generic) else jnp


@node
class Moments:
    """A summary of a sample, or of several side by side, in JAX's arrays or in NumPy's.

    The mean is a fixed pivot plus a small offset. In float32 a mean held as one number would stop
    moving after a few thousand blocks, and its rounding would swamp a small variance.
    """

    count: Array
    pivot: Array
    offset: Array
    mean_square: Array  # of the deviations from the mean

    @staticmethod
    def of(values: Array, used: Array) -> "Moments":
        """Summarises the last axis of `values` where `used`."""
        count, used = used.sum().astype(values.dtype), jnp.broadcast_to(used, values.shape)

        def mean(x: Array) -> Array:
            return jnp.where(used, x, 0.0).sum(axis=-1) / jnp.maximum(count, 1)

        pivot = lax.stop_gradient(mean(values))
        deviations = values - pivot[..., None]
        offset = mean(deviations)
        mean_square = lax.stop_gradient(mean((deviations - offset[..., None]) ** 2))
        return Moments(count, pivot, offset, mean_square)

    def merge(self, other: "Moments") -> "Moments":
        xp, count = namespace(self.count), self.count + other.count
        share = other.count / xp.maximum(count, 1)
        pivot = xp.where(self.count > 0, self.pivot, other.pivot)
        gap = (other.pivot - pivot) + other.offset - self.offset
        change = share * (other.mean_square - self.mean_square + (1 - share) * gap**2)
        mean_square = self.mean_square + xp.where(share > 0, change, 0)
        return Moments(count, pivot, self.offset + share * gap, mean_square)

    @property
    def mean(self) -> Array:
        return self.pivot + self.offset

    @property
    def variance(self) -> Array:
        """The unbiased sample variance; NaN for a single value."""
        return self.mean_square * (self.count / (self.count - 1))
