"""RRCV: regress the value function back one step at a time (the paper's Section 2.2)."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from srcv_jax._noise.laws import Law, Noise
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.training import Paths
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax.bases._basis import Layout
from srcv_jax.methods._expansion import BasisLike, Design, Expansion, every_stratum, options
from srcv_jax.methods._method import Method, Parameters, at_step


@dataclasses.dataclass(frozen=True)
class Rrcv(Expansion):
    name = "rrcv"

    def width(self, law: Law, size: int) -> int:
        return super().width(law, size) + 4 * size * law.strata.count

    def regress(
        self, paths: Paths, j: Any, layout: Layout, design: Design, targets: Array
    ) -> tuple[Array, Array, Array]:
        q = design.fit(targets[None], self.basis.penalty)
        return q, q, self.clip(q[0] @ design.rows)

    def increment(
        self, chain: Chain, parameters: Parameters, j: Any, z: Lanes, noise: Noise
    ) -> Array:
        law, last = chain.law, chain.grid.steps - 1
        step = at_step(parameters, jnp.minimum(j + 1, last))

        def value(z: Array) -> Array:
            fitted = self.clip(self.fitted(chain, step, z)[0])
            return jnp.where(j == last, chain.task.payoff(z), fitted)

        values = over_paths(value, every_stratum(chain, j, z)).array.reshape(law.strata.count, -1)
        a = law.strata.project(self.expansion(law), values)
        return self.expand(law, lambda a: a, Lanes.of(a), noise)


def rrcv(
    basis: BasisLike = None, terms: str | None = None, truncate: float | None = None
) -> Method:
    """Recursive RCV: fits qⱼ(x) = E[f(X_T) | Xⱼ = x], and gets the aⱼₖ by Proposition 1 or 2.

    Testing steps every path into every stratum, so it is slow for many Brownian motions.

    Args:
        basis: as in `srcv`.
        terms: as in `srcv`.
        truncate: a bound on the size of each qⱼ.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> model = sj.models.gbm(0.05, 0.2)
        >>> problem = sj.Problem(model, sj.payoffs.call(100.0), 100.0, 1.0, 0.05)
        >>> method = sj.methods.rrcv(sj.bases.polynomial(1))
        >>> key = jax.random.key(0)
        >>> found = sj.estimate(key, problem, method=method, steps=4, paths=1e4)
        >>> bool(found.variance < found.plain_variance / 5)
        True
    """
    return Rrcv(*options(basis, terms, truncate))
