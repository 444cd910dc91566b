"""Importance sampling by a mixture of drifts. It is the only importance sampler in the library.

Let y be a vector of a path's noise. Drift μₖ tilts the law of y by the likelihood ratio

    Lₖ(y) = exp(μₖ · y − ψ(μₖ)),

where ψ is the cumulant function of y. For Gaussian noise ψ(μ) = |μ|² / 2, and the tilt is a shift
by μ. A path is drawn with drift k with probability αₖ, and gets the weight 1 / Σ αₖ Lₖ(y),
whichever drift it had. The first drift is zero, so no weight exceeds 1 / α₀ and a poor mixture
costs little.

What y is depends on how the paths are drawn: the Brownian motions at maturity in `independent`, and
the coarse noise in `bridged`.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._tracing.jaxprs import namespace
from srcv_jax._tracing.tree import node

# Shares are rounded to multiples of 2 to minus this power, so that random bits pick them exactly.
_SHARE_BITS = 20
# At least this share of the paths has no drift, so no weight is more than 4.
UNTILTED_SHARE = 0.25
# This share is spread evenly over the drifts, in case a pilot has missed where one of them leads.
_EVEN_SHARE = 0.15
# The shares of least variance are found by this many fixed-point iterations.
_ITERATIONS = 20


@node
class Mixture:
    """Drifts for the noise, of which the first is zero, and the share of the paths for each."""

    drifts: Any  # (K, length of y)
    shares: Any  # (K,), summing to 1

    def sampler(self) -> "DriftSampler":
        """Rounds the shares so that random bits can pick them exactly."""
        xp = namespace(self)
        units = xp.floor(self.shares[1:] * 2**_SHARE_BITS)
        units = xp.append(2**_SHARE_BITS - units.sum(), units)
        with np.errstate(divide="ignore"):
            return DriftSampler(self.drifts, xp.cumsum(units)[:-1], xp.log(units / 2**_SHARE_BITS))

    def refitted(self, log_ratios: Any, log_masses: Any) -> "Mixture":
        """Returns the mixture with the shares of least variance, or idle if that is no worse.

        Under shares α, the second moment of a weighted value f is Σᵢ massᵢ / Σₖ αₖ Lₖᵢ, summed over
        pilot paths i, where massᵢ is fᵢ² times the weight that the pilot gave to path i. This is
        convex in α, and at its minimum the derivatives by all positive shares are equal. Scaling
        each share by the root of its derivative converges to that. Drifts of share 0 stay unused.

        Args:
            log_ratios: log Lₖᵢ, of shape (K, paths).
            log_masses: log massᵢ, up to a constant.
        """
        xp = namespace(self, log_ratios)
        # Each path's ratios are divided by their largest, to keep everything in range.
        largest = log_ratios.max(axis=0)
        ratios, log_masses = xp.exp(log_ratios - largest[None]), log_masses - largest
        masses = xp.exp(log_masses - log_masses.max())
        first = xp.eye(1, len(self.shares), dtype=masses.dtype)[0]
        usable = (self.shares > 0).astype(masses.dtype) * (1 - first)
        even = usable / xp.maximum(usable.sum(), 1)
        free = 1 - UNTILTED_SHARE - _EVEN_SHARE

        def densities(shares: Any) -> Any:
            floored = UNTILTED_SHARE * first + _EVEN_SHARE * even + free * shares
            return xp.einsum("k,kp->p", floored, ratios)

        def improve(_: Any, shares: Any) -> Any:
            shares = shares * xp.sqrt(xp.einsum("kp,p->k", ratios, masses / densities(shares) ** 2))
            return shares / shares.sum()

        best = (first + usable) / (1 + usable.sum())
        if xp is np:
            best = functools.reduce(lambda shares, i: improve(i, shares), range(_ITERATIONS), best)
        else:
            best = lax.fori_loop(0, _ITERATIONS, improve, best)
        helps = usable.any() & (xp.sum(masses / densities(best)) < xp.nansum(masses / ratios[0]))
        shares = UNTILTED_SHARE * first + _EVEN_SHARE * even + free * best
        return Mixture(self.drifts, xp.where(helps, shares, first))


@node
class DriftSampler:
    """A `Mixture`, in the form in which compiled code draws from it and weights by it."""

    drifts: Any
    limits: Any  # (K − 1,): the running sums of the shares, as whole numbers.
    log_shares: Any  # (K,)

    @property
    def is_idle(self) -> Any:
        """Whether no path gets a drift."""
        return self.limits[0] >= 2**_SHARE_BITS

    def choose(self, words: Array) -> Array:
        """Picks each path's drift by a random word, and returns them: (length of y, paths)."""
        # These whole numbers are exact in float32, in which XLA's sums are fastest.
        picks, limits = (x.astype(jnp.float32) for x in (words >> (32 - _SHARE_BITS), self.limits))
        chosen = jnp.sum((limits[:, None] <= picks[None]).astype(jnp.float32), 0).astype(jnp.int32)
        return jnp.asarray(self.drifts).T.at[:, chosen].get(mode="promise_in_bounds")

    def log_weights(self, log_ratios: Array) -> Array:
        """Returns the logarithm of each path's weight, from log Lₖ(y) of shape (K, paths)."""
        terms = log_ratios + self.log_shares[:, None]
        largest = terms.max(axis=0)
        return -largest - jnp.log(jnp.exp(terms - largest[None]).sum(axis=0))


def gaussian_log_ratios(drifts: Any, y: Any) -> Any:
    """Returns log Lₖ(y), of shape (K, paths), for standard normal noise."""
    return drifts @ y - (drifts**2).sum(axis=1, keepdims=True) / 2
