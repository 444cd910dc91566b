"""Draws each step's noise afresh, as the paper does. It is the fastest way for discrete noise.

This is one of two ways to draw a block's noise; `bridged` is the other. Under importance sampling
each step's ξ is tilted by its part of a drift that is constant in time, which works for any law.
"""

import abc
import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from srcv_jax._noise.laws import Gaussian, Noise
from srcv_jax._noise.source import Branch, Source
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.importance import DriftSampler, Mixture
from srcv_jax._paths.walk import Driver, Ending, Step
from srcv_jax._tracing.lanes import Lanes
from srcv_jax._tracing.tree import node

# A coordinate gets a drift if the standard deviation of its logarithm at maturity exceeds this.
_LEAST_SPREAD = 0.75
# The drift moves the noise by that many standard deviations, or by this many if that is fewer.
_LONGEST_DRIFT = 3.0


class Sampling(abc.ABC):
    """A way to draw the noise of a block. A subclass is a pytree."""

    # A block is this many runs of paths that are independent of each other. With 1, all paths are.
    groups: ClassVar[int]

    @abc.abstractmethod
    def driver(self, chain: Chain, source: Source) -> Driver:
        """Returns the driver of the block whose random numbers are `source`."""


@node
class IndependentSampling(Sampling):
    """Pseudorandom noise for each step, with a `mixture` for importance sampling or without."""

    groups: ClassVar[int] = 1

    mixture: Mixture | None = None

    def driver(self, chain: Chain, source: Source) -> Driver:
        if self.mixture is None:
            return Driver(chain, source, chain.sampler(source))
        return _TiltedDriver(chain, source, lax.stop_gradient(self.mixture).sampler())


def toward_volatile_coordinates(chain: Chain) -> Mixture:
    """Returns a mixture with a drift toward large values of each very volatile coordinate.

    A control leaves an error in proportion to the largest coordinate, so the few paths on which one
    grows huge make most of the variance. Half of the paths are shared evenly among the drifts.
    """
    task = chain.task
    rows = task.sde.matrix(chain.grid.start(0), task.x0) / task.x0[:, None]
    rows = jnp.nan_to_num(rows * jnp.sqrt(task.maturity), posinf=0.0, neginf=0.0)
    spreads = jnp.linalg.norm(rows, axis=1, keepdims=True)
    rows = jnp.where(spreads > _LEAST_SPREAD, rows / jnp.maximum(spreads / _LONGEST_DRIFT, 1), 0)
    shares = jnp.any(rows != 0, axis=1).astype(float)
    shares /= 2 * jnp.maximum(shares.sum(), 1)
    drifts = jnp.pad(rows, ((1, 0), (0, task.m - task.sde.m)))
    return Mixture(drifts, jnp.append(1 - shares.sum(), shares))


class _TiltedDriver(Driver):
    """Draws each step's noise under a mixture's drifts, and weights the paths at the end.

    Its state is y = Σ ξⱼ √(Δⱼ / T) on each path, and the cumulant of y at each drift.
    """

    def __init__(self, chain: Chain, source: Source, mixture: DriftSampler) -> None:
        law, plain, self._mixture = chain.law, chain.sampler(source), mixture
        drifts = mixture.choose(source.branch(Branch.IMPORTANCE).words(0))

        def tilted(kind: Any, j: Any) -> Noise:
            tilt = drifts * self._root_of_share(j)
            return law.draw(source, j, lambda words: kind.tilted(words, tilt))

        def sample(j: Any) -> Noise:
            kinds = [law, Gaussian][: 1 + chain.smooths_dates]
            branch = jnp.where(mixture.is_idle, 0, 1 + chain.is_smoothed(j).astype(int))
            return lax.switch(branch, [plain, *(functools.partial(tilted, k) for k in kinds)], j)

        super().__init__(chain, source, sample)

    def init(self, z: Lanes) -> tuple[Array, Array]:
        return jnp.zeros((self.chain.law.m, z.paths)), jnp.zeros_like(self._mixture.log_shares)

    def step(self, own: tuple[Array, Array], step: Step) -> tuple[Any, Step]:
        (y, cumulants), step = super().step(own, step)
        root = self._root_of_share(step.j)
        tilts = self._mixture.drifts * root
        more = jnp.where(
            self.chain.is_smoothed(step.j), Gaussian.cumulant(tilts), self.chain.law.cumulant(tilts)
        )
        return (y + step.noise.xi.array * root, cumulants + more.sum(axis=1)), step

    def finish(self, own: tuple[Array, Array], ending: Ending) -> Ending:
        log_ratios = self._mixture.drifts @ own[0] - own[1][:, None]
        log_weight = jnp.where(self._mixture.is_idle, 0.0, self._mixture.log_weights(log_ratios))
        return ending._replace(log_weight=log_weight).noting(log_ratios=log_ratios)

    def _root_of_share(self, j: Any) -> Array:
        """Returns √(Δⱼ / T)."""
        grid = jax.lax.stop_gradient(self.chain.grid)
        return jnp.sqrt(grid.lengths[j] / jnp.where(grid.times[-1] > 0, grid.times[-1], 1.0))
