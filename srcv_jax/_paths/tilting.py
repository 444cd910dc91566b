"""Importance sampling under a fixed-budget control, for any law of the noise.

A control leaves an error in proportion to the largest coordinate, so a few paths on which one grows
huge make most of the variance. Each path's noise is therefore tilted toward one volatile
coordinate, or toward none, and the path is reweighted.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from srcv_jax._noise.laws import Gaussian, Noise, Sampler
from srcv_jax._noise.source import Branch, Source
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.steering import SHARE_BITS
from srcv_jax._tracing.tree import node

# A coordinate gets a tilt if its logarithm spreads by more than the first of these by maturity,
# and the tilt moves the noise by as many standard deviations, up to the second.
_LEAST_SPREAD, _MOST_SPREAD = 0.75, 3.0
# The shares of the paths that are not tilted, and that are spread evenly over the tilts, at least.
_UNTILTED, _EVEN = 0.25, 0.2
_ITERATIONS = 20


@node
class Tilts:
    """A mixture of tilts, of which the first is none."""

    drifts: Array  # (1 + d, m), in standard deviations by maturity
    shares: Array  # (1 + d,)

    @staticmethod
    def first_guess(chain: Chain) -> "Tilts":
        task = chain.task
        rows = task.sde.matrix(chain.grid.start(0), task.x0) / task.x0[:, None]
        rows = jnp.nan_to_num(rows * jnp.sqrt(task.maturity), posinf=0.0, neginf=0.0)
        spreads = jnp.linalg.norm(rows, axis=1, keepdims=True)
        rows = jnp.where(spreads > _LEAST_SPREAD, rows / jnp.maximum(spreads / _MOST_SPREAD, 1), 0)
        even = jnp.any(rows != 0, axis=1).astype(float)
        even /= 2 * jnp.maximum(even.sum(), 1)
        return Tilts(
            jnp.pad(rows, ((1, 0), (0, task.m - task.sde.m))), jnp.append(1 - even.sum(), even)
        )

    def refit(self, squares: Array, likelihoods: Array) -> "Tilts":
        """The shares of least variance, from squared errors on paths drawn by this mixture."""
        mass, even = squares / (self.shares @ likelihoods), 2 * self.shares.at[0].set(0)

        def improve(_: Any, shares: Array) -> Array:
            shares *= jnp.sqrt(likelihoods @ (mass / (shares @ likelihoods) ** 2))
            return shares / shares.sum()

        best = lax.fori_loop(0, _ITERATIONS, improve, self.shares)
        best = ((1 - _UNTILTED - _EVEN) * best + _EVEN * even).at[0].add(_UNTILTED)
        helps = (self.shares[0] < 1) & (jnp.sum(mass / (best @ likelihoods)) < mass.sum())
        return dataclasses.replace(self, shares=jnp.where(helps, best, jnp.eye(1, len(best))[0]))

    @property
    def _limits(self) -> Array:
        """The running sums of the shares, rounded so that words pick them exactly."""
        return jnp.round(jnp.cumsum(self.shares) / self.shares.sum() * 2**SHARE_BITS)

    def sampler(self, chain: Chain, source: Source) -> Sampler:
        law, plain = chain.law, chain.sampler(source)
        words = source.branch(Branch.STEERING).words(0) >> (32 - SHARE_BITS)
        chosen = jnp.sum(self._limits[:-1, None] <= words.astype(float)[None], axis=0)
        drifts = self.drifts.T[:, chosen]

        def tilted(kind: Any, j: Any) -> Noise:
            tilt = drifts * _root(chain, j)
            return law.draw(source, j, lambda words: kind.tilted(words, tilt))

        def sample(j: Any) -> Noise:
            kinds = [law, Gaussian][: 1 + chain.smooths_dates]
            branch = jnp.where(self.shares[0] < 1, 1 + chain.is_smoothed(j).astype(int), 0)
            return lax.switch(branch, [plain, *(functools.partial(tilted, k) for k in kinds)], j)

        return sample

    def evidence(self, chain: Chain, j: Any, noise: Noise) -> tuple[Array, Array]:
        """What step j adds to the sums that `weigh` takes."""
        tilts = self.drifts * _root(chain, j)
        cumulants = jnp.where(
            chain.is_smoothed(j), Gaussian.cumulant(tilts), chain.law.cumulant(tilts)
        )
        return noise.xi.array * _root(chain, j), cumulants.sum(axis=1)

    def weigh(self, walk: Array, cumulants: Array) -> tuple[Array, Array]:
        """Each path's weight, and its likelihood (tilts, paths) under each tilt."""
        likelihoods = jnp.exp(self.drifts @ walk - cumulants[:, None])
        shares = jnp.diff(self._limits, prepend=0.0) / 2**SHARE_BITS
        return jnp.where(self.shares[0] < 1, 1 / (shares @ likelihoods), 1.0), likelihoods


def _root(chain: Chain, j: Any) -> Array:
    """The root of step j's share of the time."""
    grid = jax.lax.stop_gradient(chain.grid)
    return jnp.sqrt(grid.lengths[j] / jnp.where(grid.times[-1] > 0, grid.times[-1], 1.0))
