"""SRCV: one regression for each value of the noise (the paper's Sections 2.2 and 2.3).

hⱼᵧ(x) = qⱼ(Φ(x, y)) is a deterministic function, so its regression has no noise. It can also be
evaluated at any state, so paths need no sorting into strata: each stratum is dealt an equal
slice of the training states and steps them with its own y.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from srcv_jax._noise.laws import Law, Noise
from srcv_jax._noise.source import Branch
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.training import Paths, Training
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax.bases._basis import Layout
from srcv_jax.methods._expansion import BasisLike, Design, Expansion, every_stratum, options
from srcv_jax.methods._method import EVENT_DRAWS, Method, Parameters, at_step


@dataclasses.dataclass(frozen=True)
class Srcv(Expansion):
    name = "srcv"

    # Gives every stratum all the states. The strata's errors then cancel in the differences that
    # make the aⱼₖ, and one factorisation serves them all.
    shared: bool = False

    def regressions(self, law: Law) -> int:
        return 1 if self.shared else law.strata.count

    def width(self, law: Law, size: int) -> int:
        return super().width(law, size) + (self.truncate is not None) * 2 * law.strata.count

    def simulate(self, training: Training) -> Paths:
        # Every stratum is dealt the same number of paths.
        count = self.regressions(training.chain.law)
        source = training.source.first(training.source.paths // count * count)
        return dataclasses.replace(training, source=source).simulate(self.basis.wants_cloud)

    def last_targets(self, paths: Paths) -> Array:
        chain, last = paths.training.chain, paths.training.chain.grid.steps - 1
        if not chain.scheme.smoothed:
            return chain.payoff(self._successors(paths, last))
        # The last step is averaged, not controlled: every stratum regresses that average.
        source, z = paths.training.source.branch(Branch.LAST_TARGETS), Lanes.of(paths.at(last))
        targets = chain.payoff_after_last_step(z, source, chain.last_step_draws)[1]
        return jnp.tile(targets, chain.law.strata.count // self.regressions(chain.law))

    def regress(
        self, paths: Paths, j: Any, layout: Layout, design: Design, targets: Array
    ) -> tuple[Array, Array, Array]:
        chain, strata = paths.training.chain, paths.training.chain.law.strata
        h = self._regress_strata(design, targets.reshape(strata.count, -1))
        mean = (jnp.asarray(strata.probabilities) @ h)[None]
        z = self._successors(paths, jnp.maximum(j - 1, 0))
        value = functools.partial(self._value, chain, layout, h, mean)
        earlier = over_paths(value, z).array
        if chain.task.events:
            source, gain = paths.training.source.first(z.paths), self.gains_of(value, z)
            earlier += chain.mean_gain(j, z, source, EVENT_DRAWS, lambda y, _: gain(y))
        if self.truncate is not None:
            return h, mean, earlier
        return strata.project(self.expansion(chain.law), h), mean, earlier

    def increment(
        self, chain: Chain, parameters: Parameters, j: Any, z: Lanes, noise: Noise
    ) -> Array:
        law, step = chain.law, at_step(parameters, j)

        def weights(z: Array) -> Array:
            fitted = self.fitted(chain, step, z)
            if self.truncate is None:
                return fitted
            # A truncated h is not linear in the basis, so it is projected path by path.
            return law.strata.project(self.expansion(law), self.clip(fitted))

        return self.expand(law, weights, z, noise)

    def _successors(self, paths: Paths, j: Any) -> Lanes:
        """Returns Φ(x, y) at step j, for each stratum y in turn and the states x it is dealt."""
        chain, z = paths.training.chain, Lanes.of(paths.at(j))
        if self.shared:
            return every_stratum(chain, j, z)
        strata = chain.law.strata
        variables = jnp.repeat(strata.nodes, z.paths // strata.count, axis=1)
        return chain.advance(j, z, chain.law.noise(variables))

    def _regress_strata(self, design: Design, targets: Array) -> Array:
        """Returns the coefficients (strata, K) of each h̃, from targets (strata, samples)."""
        if self.shared:
            return design.fit(targets, self.basis.penalty)
        slices = jax.tree.map(lambda rows: rows.reshape(len(rows), *targets.shape), design)
        regress = jax.vmap(Design.fit, (1, 0, None))
        return regress(slices, targets[:, None], self.basis.penalty)[:, 0]

    def _value(self, chain: Chain, layout: Layout, h: Array, mean: Array, z: Array) -> Array:
        """Returns q̃ = Σᵧ pᵧ h̃ᵧ at the state from which one path diffuses."""
        if self.truncate is None:
            return self.predict(chain, layout, mean, z)[0]
        p = jnp.asarray(chain.law.strata.probabilities)
        return p @ self.clip(self.predict(chain, layout, h, z))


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

    Examples:
        >>> import jax, srcv_jax as sj
        >>> model = sj.models.gbm(0.05, 0.2)
        >>> problem = sj.Problem(model, sj.payoffs.call(100.0), 100.0, 1.0, 0.05)
        >>> method = sj.methods.srcv(sj.bases.polynomial(1))
        >>> key = jax.random.key(0)
        >>> found = sj.estimate(key, problem, method=method, steps=4, paths=1e4)
        >>> bool(found.variance < found.plain_variance / 5)
        True
    """
    return Srcv(*options(basis, terms, truncate))
