"""What RCV, RRCV and SRCV share: a basis, an expansion in the noise's terms, and their limits."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from srcv_jax._noise.laws import Law, Noise, Term
from srcv_jax._paths.chain import Chain
from srcv_jax._reporting import checks
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax.bases import Basis, auto
from srcv_jax.bases._basis import Layout, as_basis, combine, flat
from srcv_jax.methods._method import Method

MAX_STRATA = 2**16
MAX_FULL_STRATA = 2**13
MAX_FEATURES = 2**11
# Up to this many strata, all terms cost little more than the simplified ones.
FEW_STRATA = 32

BasisLike = Basis | Callable[[Array], Any] | None


@dataclasses.dataclass(frozen=True)
class Expansion(Method):
    basis: Basis
    terms: str | None
    truncate: float | None

    # Whether the method visits every stratum even with simplified terms.
    enumerates: ClassVar[bool] = True

    def regressions(self, law: Law) -> int:
        """How many regressions share the training paths at each step."""
        return 1

    def default_paths(self, law: Law, size: int) -> int:
        regressions = min(self.regressions(law), MAX_STRATA)
        return max(20_000, regressions * 8 * self.basis.size(size, 128))

    def accepts(self, law: Law) -> bool:
        return law.strata <= 256 or not (self.enumerates or self.terms == "full")

    def resolve(self, law: Law, size: int, paths: int) -> Method:
        terms = self.terms or ("full" if law.strata <= FEW_STRATA else "simplified")
        limit = MAX_FULL_STRATA if terms == "full" else MAX_STRATA
        if law.strata > limit and (self.enumerates or terms == "full"):
            raise ValueError(
                f"scheme has {law.strata:,} strata for {law.m} Brownian motions, and this method "
                f"can enumerate {MAX_STRATA:,} with terms='simplified' and {MAX_FULL_STRATA:,} "
                "with terms='full'. Use methods.auto() or methods.neural(), which enumerate none, "
                "or a first-order scheme."
            )
        regressions = self.regressions(law)
        features = self.basis.size(size, paths // regressions)
        if features > MAX_FEATURES:
            raise ValueError(
                f"basis has {features:,} features in {size} dimensions, and the limit is "
                f"{MAX_FEATURES:,}. Use a lower degree, fewer pieces or bases.auto()."
            )
        if paths < regressions * features:
            raise ValueError(
                f"{paths:,} training paths are too few for {regressions:,} regressions (one for "
                f"each of the strata in use) on {features} features. Pass train_paths (`paths` in "
                f"fit) of at least {regressions * features:,}, or use methods.auto()."
            )
        return dataclasses.replace(self, terms=terms)

    def width(self, law: Law, size: int) -> int:
        return super().width(law, size) + 2 * len(self.expansion(law))

    def expansion(self, law: Law) -> tuple[Term, ...]:
        assert self.terms is not None
        return law.terms(self.terms)

    def clip(self, values: Array) -> Array:
        """The truncation T_A of assumption A3."""
        return values if self.truncate is None else jnp.clip(values, -self.truncate, self.truncate)

    def prepare(
        self, chain: Chain, states: Array, focus: Array, samples: int
    ) -> tuple[Layout, Array]:
        """Adapts the basis to a step's states; returns its layout and design matrix (K, paths)."""
        values = over_paths(chain.frozen().task.payoff, Lanes.of(states)).array
        layout = self.basis.adapt(states, focus, values, samples)
        design = over_paths(
            lambda *path: flat(self.basis.features(layout, *path)),
            Lanes.of(states),
            Lanes.of(values),
        )
        return layout, design.array

    def predict(self, chain: Chain, layout: Layout, coefficients: Array, z: Array) -> Array:
        """`coefficients` (T, K) times the features of one path."""
        return combine(coefficients, self.basis.features(layout, z, chain.frozen().task.payoff(z)))

    def expand(self, law: Law, weights: Callable[[Array], Array], z: Lanes, noise: Noise) -> Array:
        """Σₖ aₖ(z) termₖ(noise) on a block, where `weights(z)` gives one path's a."""
        terms = self.expansion(law)

        def one_path(z: Array, noise: Noise) -> Array:
            return jnp.sum(weights(z) * law.values(terms, noise))

        return over_paths(one_path, z, noise).array


def options(basis: BasisLike, terms: str | None, truncate: float | None) -> tuple[Any, Any, Any]:
    """Checks the arguments that the three factories share."""
    return (
        auto() if basis is None else as_basis(basis),
        checks.choice("terms", terms, ("full", "simplified", None)),
        None if truncate is None else checks.positive("truncate", truncate),
    )


def every_stratum(chain: Chain, j: Any, z: Lanes) -> Lanes:
    """Φ(z, y) for every stratum y and every path, as one block with the strata in order."""
    law = chain.law
    tiled = jax.tree.map(lambda rows: jnp.tile(rows, law.strata), z)
    return chain.advance(j, tiled, law.noise(jnp.repeat(law.nodes, z.paths, axis=1)))
