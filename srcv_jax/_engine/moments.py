"""Running means and variances that merge stably."""

import jax.numpy as jnp
from jax import Array, lax

from srcv_jax._tracing.tree import node


@node
class Moments:
    """A summary of a sample, or of several side by side.

    The mean is a fixed pivot plus a small offset. In float32 a mean held as one number would stop
    moving after a few thousand blocks, and its rounding would swamp a small variance.
    """

    count: Array
    pivot: Array
    offset: Array
    spread: Array  # the mean squared deviation

    @staticmethod
    def of(values: Array, used: Array) -> "Moments":
        """Summarises the last axis of `values` where `used`. Only the mean has derivatives."""
        count = used.sum().astype(values.dtype)

        def mean(x: Array) -> Array:
            return jnp.where(used, x, 0.0).sum(axis=-1) / jnp.maximum(count, 1)

        pivot = lax.stop_gradient(mean(values))
        deviations = values - pivot[..., None]
        offset = mean(deviations)
        spread = lax.stop_gradient(mean((deviations - offset[..., None]) ** 2))
        return Moments(count, pivot, offset, spread)

    def merge(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        share = other.count / jnp.maximum(count, 1)
        pivot = jnp.where(self.count > 0, self.pivot, other.pivot)
        gap = (other.pivot - pivot) + other.offset - self.offset
        between = (1 - share) * lax.stop_gradient(gap) ** 2
        spread = self.spread + jnp.where(
            share > 0, share * (other.spread - self.spread + between), 0
        )
        return Moments(count, pivot, self.offset + share * gap, spread)

    @property
    def mean(self) -> Array:
        return self.pivot + self.offset

    @property
    def variance(self) -> Array:
        """The unbiased sample variance; NaN for a single value."""
        return self.spread * (self.count / (self.count - 1))
