"""RCV: regress the payoff times each term straight on the state (the paper's Section 2.1)."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from srcv_jax._noise.laws import Noise
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.training import Paths
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax.bases._basis import Layout
from srcv_jax.methods._expansion import BasisLike, Design, Expansion, options
from srcv_jax.methods._method import Method, Parameters, at_step


@dataclasses.dataclass(frozen=True)
class Rcv(Expansion):
    name = "rcv"

    enumerates: ClassVar[bool] = False

    def regress(
        self, paths: Paths, j: Any, layout: Layout, design: Design, targets: Array
    ) -> tuple[Array, Array, Array]:
        law = paths.training.chain.law
        terms, noise = self.expansion(law), paths.training.sampler()(j)
        values = over_paths(lambda y: law.strata.values(terms, y.variables), noise).array
        fits = design.fit(jnp.vstack([targets, targets[None] * values]), self.basis.penalty)
        return fits[1:], fits[:1], targets

    def increment(
        self, chain: Chain, parameters: Parameters, j: Any, z: Lanes, noise: Noise
    ) -> Array:
        step = at_step(parameters, j)
        return self.expand(chain.law, lambda z: self.clip(self.fitted(chain, step, z)), z, noise)


def rcv(basis: BasisLike = None, terms: str | None = None, truncate: float | None = None) -> Method:
    """Regression-based control variates: aⱼₖ(x) ≈ E[f(X_T) termₖ(ξⱼ) | Xⱼ₋₁ = x].

    The regressions are noisy, so this is the paper's baseline rather than a method to price with.

    Args:
        basis: as in `srcv`.
        terms: as in `srcv`.
        truncate: a bound on the size of each aⱼₖ.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> model = sj.models.gbm(0.05, 0.2)
        >>> problem = sj.Problem(model, sj.payoffs.call(100.0), 100.0, 1.0, 0.05)
        >>> method = sj.methods.rcv(sj.bases.polynomial(1))
        >>> key = jax.random.key(0)
        >>> found = sj.estimate(key, problem, method=method, steps=4, paths=1e4)
        >>> bool(found.variance < found.plain_variance / 2)
        True
    """
    return Rcv(*options(basis, terms, truncate))
