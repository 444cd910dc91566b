"""SRCV: one regression for each value of the noise (the paper's Sections 2.2 and 2.3).

hⱼᵧ(x) = qⱼ(Φ(x, y)) is a deterministic function, so its regression has no noise. It can also be
evaluated at any state, so paths need no sorting into strata: each stratum is dealt an equal
slice of the training states and steps them with its own y.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from srcv_jax._noise.laws import Law, Noise
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.training import Training
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax.bases._least_squares import least_squares
from srcv_jax.methods._expansion import BasisLike, Expansion, every_stratum, options
from srcv_jax.methods._method import Method, Parameters, at_step


@dataclasses.dataclass(frozen=True)
class Srcv(Expansion):
    # Gives every stratum all the states. The strata's errors then cancel in the differences that
    # make the aⱼₖ, and one factorisation serves them all.
    shared: bool = False

    def regressions(self, law: Law) -> int:
        return 1 if self.shared else law.strata

    def width(self, law: Law, size: int) -> int:
        return super().width(law, size) + (self.truncate is not None) * 2 * law.strata

    def train(self, training: Training) -> Parameters:
        chain, law = training.chain, training.chain.law
        states, terminal = training.simulate(cloud=self.basis.wants_cloud)
        samples = terminal.paths // self.regressions(law)
        used = samples * self.regressions(law)
        focus = training.focus(terminal)[:used]
        focus /= focus.sum()

        def at(j: Any) -> Array:
            return training.shard(states[j, :, :used])

        def successors(j: Any) -> Lanes:
            if self.shared:
                return every_stratum(chain, j, Lanes.of(at(j)))
            noise = law.noise(jnp.repeat(law.nodes, samples, axis=1))
            return chain.advance(j, Lanes.of(at(j)), noise)

        def regress(targets: Array, j: Any) -> tuple[Array, Parameters]:
            layout, design = self.prepare(chain, at(j), focus, samples)
            h = self._regress_strata(design, targets.reshape(-1, samples))
            h = jnp.broadcast_to(h, (law.strata, len(design)))
            value = self._value(chain, layout, h, successors(jnp.maximum(j - 1, 0)))
            kept = h if self.truncate is not None else law.project(self.expansion(law), h)
            return value, {"layout": layout, "coefficients": kept}

        last = chain.grid.steps - 1
        if chain.scheme.smoothed:
            # The last step is averaged, not controlled: every stratum regresses that average.
            stream = training.stream.branch(3, used)
            targets = chain.finish(Lanes.of(at(last)), stream, chain.draws)[1]
            targets = jnp.tile(targets, law.strata // self.regressions(law))
        else:
            targets = chain.payoff(successors(last))
        return chain.scan(regress, targets, reverse=True)[1]

    def increment(
        self, chain: Chain, parameters: Parameters, j: Any, z: Lanes, noise: Noise
    ) -> Array:
        law, step = chain.law, at_step(parameters, j)

        def weights(z: Array) -> Array:
            fitted = self.predict(chain, z=z, **step)
            if self.truncate is None:
                return fitted
            # A truncated h is not linear in the basis, so it is projected path by path.
            return law.project(self.expansion(law), self.clip(fitted))

        return self.expand(law, weights, z, noise)

    def _regress_strata(self, design: Array, targets: Array) -> Array:
        """The coefficients (strata, K) of each h̃, from targets of shape (strata, samples)."""
        if self.shared:
            return least_squares(design, targets, self.basis.penalty)
        slices = design.reshape(len(design), *targets.shape)
        regress = jax.vmap(least_squares, (1, 0, None))
        return regress(slices, targets[:, None], self.basis.penalty)[:, 0]

    def _value(self, chain: Chain, layout: Parameters, h: Array, z: Lanes) -> Array:
        """q̃ = Σᵧ pᵧ h̃ᵧ on a block."""
        p = jnp.asarray(chain.law.probabilities)
        if self.truncate is None:
            mean = (p @ h)[None]
            return over_paths(lambda z: self.predict(chain, layout, mean, z)[0], z).array
        return over_paths(lambda z: p @ self.clip(self.predict(chain, layout, h, z)), z).array


def srcv(
    basis: BasisLike = None, terms: str | None = None, truncate: float | None = None
) -> Method:
    """Stratified regression-based control variates, the paper's method.

    Args:
        basis: from `srcv_jax.bases`, or a function from `x` to a vector of features. The default
            is `bases.auto()`.
        terms: "full" for all cₘ − 1 terms, or "simplified" for those in a single variable. The
            default is "full" up to 32 strata.
        truncate: the level A of assumption A3, at which each h̃ is clipped.
    """
    return Srcv(*options(basis, terms, truncate))
