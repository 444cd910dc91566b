"""Importance sampling for rare events, on Gaussian noise."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from srcv_jax._noise.laws import Noise
from srcv_jax._paths.chain import Chain
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.tree import node


@node
class Tilt:
    """Gives every other path's Brownian motion a constant drift.

    The paths left alone keep every likelihood ratio below 2, so a poor tilt costs little.
    """

    shift: Array  # (m,), how far the drift moves W_T / √T
    # A guess at the value. Only the summand's distance from it is reweighted.
    centre: Array

    def apply(self, chain: Chain, j: Any, noise: Noise) -> Noise:
        odd = Lanes.of((jnp.arange(noise.xi.paths) % 2).astype(float))
        step = self.shift * root_share(chain, j)
        return Noise(over_paths(lambda xi, odd: xi + odd * step, noise.xi, odd), noise.v)

    def reweight(self, chain: Chain, summands: Array, walk: Array) -> Array:
        """Undoes the tilt, given W / √T, of shape (m, paths), where the tilted steps end."""
        untilted = chain.scheme.smoothed * root_share(chain, chain.grid.steps - 1) ** 2
        density = jnp.exp(self.shift @ walk - self.shift @ self.shift * (1 - untilted) / 2)
        return summands + (summands - self.centre) * (2 / (1 + density) - 1)


def root_share(chain: Chain, j: Any) -> Array:
    """√(Δⱼ / T): what step j's noise adds to W / √T."""
    return jnp.sqrt(chain.grid.lengths[j] / chain.task.maturity)
