"""The kernel that stands in for the Dirac delta of a comparison's gap."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._tracing.tree import node


@node
class Kernels:
    """One kernel for each gap of a function. The arrays may have more axes before those shown.

    Each side of 0 estimates the gap's density at 0 on its own, by the kernel

        k(u) = 12 (1 − u) (1 − 5u + 5u²)  for u = |gap| / reach between 0 and 1.

    Its mass is 1 and its first two moments are 0. So the bias is of the third order in the reach,
    even where the density or the payoff has a kink at 0, and of the fourth if neither has and the
    reaches are equal. The two sides are weighted by their reaches, which makes the variance least.
    One reach may be 0.

    A kink at 0 needs an atom, or another switch that flips with this one. A gap that has neither is
    *isolated*. It has one reach for both sides, and takes Epanechnikov's fourth-order kernel,

        k(u) = 15 / 32 (1 − u²) (3 − 7u²)  for u between −1 and 1,

    which has about the same bias and a third of the variance.
    """

    reaches: Array  # (2, gaps): on the positive side, and on the negative one.
    limits: Array  # (2, gaps): how far each side is from an atom, or an end of the gap's range.
    scales: Array  # (gaps,): a positive size in the units of each gap.
    # (gaps,): two gaps that differ by no more than this are taken to be the same quantity.
    tolerance: Array
    # (gaps,): whether the gap took only a few values on the pilot, as a count does.
    is_discrete: Array
    is_isolated: Array  # (gaps,)

    def scaled(self, factor: float, spare: float) -> "Kernels":
        """Multiplies the reaches by `factor`, but leaves room for them to grow `spare` times."""
        reaches: Any = np.minimum(factor * self.reaches, self.limits / spare)
        return dataclasses.replace(self, reaches=reaches)

    def __call__(self, gaps: Array) -> Array:
        """Returns the kernels at `gaps`, of shape (gaps, paths)."""
        above, below = self.reaches[:, :, None]
        reach = jnp.where(gaps > 0, above, below)
        is_near = (jnp.abs(gaps) < reach) & (gaps != 0)
        u = jnp.abs(gaps) / reach
        shape = jnp.where(
            self.is_isolated[:, None],
            15 / 16 * (1 + u) * (3 - 7 * u**2),
            12 * (1 - 5 * u * (1 - u)),
        )
        return jnp.where(is_near, (1 - u) * shape / (above + below), 0.0)
