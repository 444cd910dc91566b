"""RCV: regress the payoff times each term straight on the state (the paper's Section 2.1)."""

import dataclasses
from typing import Any, ClassVar

from jax import Array

from srcv_jax._noise.laws import Noise
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.training import Training
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax.bases._least_squares import least_squares
from srcv_jax.methods._expansion import BasisLike, Expansion, options
from srcv_jax.methods._method import Method, Parameters, at_step


@dataclasses.dataclass(frozen=True)
class Rcv(Expansion):
    enumerates: ClassVar[bool] = False

    def train(self, training: Training) -> Parameters:
        chain, sample = training.chain.frozen(), training.sampler()
        states, terminal = training.simulate()
        payoff, focus = chain.payoff(terminal), training.focus(terminal)
        terms = self.expansion(chain.law)

        def regress(_: None, j: Any) -> tuple[None, Parameters]:
            layout, design = self.prepare(chain, states[j], focus, terminal.paths)
            values = over_paths(lambda noise: chain.law.values(terms, noise), sample(j)).array
            a = least_squares(design, payoff * values, self.basis.penalty)
            return None, {"layout": layout, "coefficients": a}

        return chain.scan(regress, None)[1]

    def increment(
        self, chain: Chain, parameters: Parameters, j: Any, z: Lanes, noise: Noise
    ) -> Array:
        step = at_step(parameters, j)
        return self.expand(
            chain.law, lambda z: self.clip(self.predict(chain, z=z, **step)), z, noise
        )


def rcv(basis: BasisLike = None, terms: str | None = None, truncate: float | None = None) -> Method:
    """Regression-based control variates: aⱼₖ(x) ≈ E[f(X_T) termₖ(ξⱼ) | Xⱼ₋₁ = x].

    The regressions are noisy, so this is the paper's baseline rather than a method to price with.
    The arguments are those of `srcv`; `truncate` bounds each aⱼₖ.
    """
    return Rcv(*options(basis, terms, truncate))
