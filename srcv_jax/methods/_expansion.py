"""What RCV, RRCV and SRCV share: a basis, an expansion in the noise's terms, and their limits."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from srcv_jax._noise.laws import Law, Noise
from srcv_jax._noise.strata import Term
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.training import Paths, Training
from srcv_jax._reporting import checks
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax.bases import Basis, auto
from srcv_jax.bases._basis import Layout, as_basis, combine, flat
from srcv_jax.bases._least_squares import bordered_least_squares, least_squares
from srcv_jax.methods._method import Gain, Method, Parameters, at_step, like

# A method can enumerate this many strata with the simplified terms.
MAX_STRATA = 2**16
# With all the terms the work grows as the square of the strata, so the limit is lower.
MAX_FULL_STRATA = 2**13
# A regression's work grows as the square of its features.
MAX_FEATURES = 2**11
# Up to this many strata, all terms cost little more than the simplified ones.
FEW_STRATA = 32

BasisLike = Basis | Callable[[Array], Any] | None


class Design(NamedTuple):
    """The features of one step's training states, with the paths along the last axis."""

    shared: Array
    # Among many outputs, the payoff's own feature is kept apart, so that they can share the rest.
    own: Array | None = None

    @property
    def rows(self) -> Array:
        return self.shared if self.own is None else jnp.concatenate([self.shared, self.own])

    def fit(self, targets: Array, penalty: float) -> Array:
        """Returns the coefficients (T, K) of the regressions of `targets` (T, paths)."""
        if self.own is None:
            return least_squares(self.shared, targets, penalty)
        return bordered_least_squares(self.shared, self.own, targets, penalty)


@dataclasses.dataclass(frozen=True)
class Expansion(Method):
    """A method that expands each step's increment in terms of the noise, with regressed weights."""

    basis: Basis
    terms: str | None
    truncate: float | None

    # Whether the method visits every stratum even with simplified terms.
    enumerates: ClassVar[bool] = True

    def regressions(self, law: Law) -> int:
        """Returns how many regressions share the training paths at each step."""
        return 1

    def default_paths(self, law: Law, size: int) -> int:
        regressions = min(self.regressions(law), MAX_STRATA)
        return max(20_000, regressions * 8 * self.basis.size(size, 128))

    def accepts(self, law: Law) -> bool:
        return law.strata.count <= 256 or not (self.enumerates or self.terms == "full")

    def resolve(self, law: Law, size: int, paths: int) -> Method:
        terms = self.terms or ("full" if law.strata.count <= FEW_STRATA else "simplified")
        limit = MAX_FULL_STRATA if terms == "full" else MAX_STRATA
        if law.strata.count > limit and (self.enumerates or terms == "full"):
            raise ValueError(
                f"scheme has {law.strata.count:,} strata for {law.m} Brownian motions, and this "
                f"method can enumerate {MAX_STRATA:,} with terms='simplified' and "
                f"{MAX_FULL_STRATA:,} with terms='full'. Use methods.auto() or methods.neural(), "
                "which enumerate none, or a first-order scheme."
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
        return law.strata.terms(self.terms)

    def clip(self, values: Array) -> Array:
        """Applies the truncation T_A of assumption A3."""
        return values if self.truncate is None else jnp.clip(values, -self.truncate, self.truncate)

    def train(self, training: Training) -> Parameters:
        paths = self.simulate(training)
        paths = dataclasses.replace(paths, kink_weights=paths.pooled_kink_weights())

        def step(targets: Array, j: Any) -> tuple[Array, Parameters]:
            layout, design = self._design(paths, j)
            coefficients, value, targets = self.regress(paths, j, layout, design, targets)
            # The value itself is needed only to tell what an event gains.
            more = {"value": value} if training.chain.task.events else {}
            return targets, {"layout": layout, "coefficients": coefficients, **more}

        return paths.backward(step, self.last_targets(paths))

    def simulate(self, training: Training) -> Paths:
        return training.simulate()

    def last_targets(self, paths: Paths) -> Array:
        """Returns what the last step regresses."""
        return paths.training.chain.frozen().payoff(paths.terminal)

    @abc.abstractmethod
    def regress(
        self, paths: Paths, j: Any, layout: Layout, design: Design, targets: Array
    ) -> tuple[Array, Array, Array]:
        """Returns step j's coefficients, those (1, K) of the value, and the next targets."""

    def gains(self, chain: Chain, parameters: Parameters, j: Any, z: Lanes) -> Gain | None:
        if "value" not in parameters:
            return None
        step = at_step(parameters, j)
        return self.gains_of(lambda z: self.predict(chain, step["layout"], step["value"], z)[0], z)

    @staticmethod
    def gains_of(value: Callable[[Array], Array], z: Lanes) -> Gain:
        before = over_paths(value, z).array
        return lambda after: over_paths(value, after).array - like(before, after)

    def _design(self, paths: Paths, j: Any) -> tuple[Layout, Design]:
        """Adapts the basis to a step's states; returns its layout and its features there."""
        chain, states = paths.training.chain.frozen(), paths.at(j)
        values = over_paths(chain.task.payoff, Lanes.of(states)).array
        samples = len(values) // self.regressions(chain.law)
        layout = self.basis.adapt(states, paths.kink_weights, values, samples)

        def rows(groups: slice) -> Array:
            def one_path(z: Array, payoff: Array) -> Array:
                return flat(self.basis.features(layout, z, payoff)[groups])

            return over_paths(one_path, Lanes.of(states), Lanes.of(values)).array

        if paths.training.pooled is None:
            return layout, Design(rows(slice(None)))
        if not self.basis.ends_with_payoff:
            return layout, Design(rows(slice(None)), states[:0])
        return layout, Design(rows(slice(-1)), rows(slice(-1, None)))

    def predict(self, chain: Chain, layout: Layout, coefficients: Array, z: Array) -> Array:
        """Returns `coefficients` (T, K) times the features of one path."""
        return combine(coefficients, self.basis.features(layout, z, chain.frozen().task.payoff(z)))

    def fitted(self, chain: Chain, step: Parameters, z: Array) -> Array:
        """Evaluates a step's regressions at one path's state."""
        return self.predict(chain, step["layout"], step["coefficients"], z)

    def expand(self, law: Law, weights: Callable[[Array], Array], z: Lanes, noise: Noise) -> Array:
        """Returns Σₖ aₖ(z) termₖ(noise) on a block, where `weights(z)` gives one path's a."""
        terms = self.expansion(law)

        def one_path(z: Array, noise: Noise) -> Array:
            return jnp.sum(weights(z) * law.strata.values(terms, noise.variables))

        return over_paths(one_path, z, noise).array


def options(basis: BasisLike, terms: str | None, truncate: float | None) -> tuple[Any, Any, Any]:
    """Checks the arguments that the three factories share."""
    return (
        auto() if basis is None else as_basis(basis),
        checks.choice("terms", terms, ("full", "simplified", None)),
        None if truncate is None else checks.positive("truncate", truncate),
    )


def every_stratum(chain: Chain, j: Any, z: Lanes) -> Lanes:
    """Returns Φ(z, y) for every stratum y and every path, as one block in the strata's order."""
    law = chain.law
    tiled = jax.tree.map(lambda rows: jnp.tile(rows, law.strata.count), z)
    return chain.advance(j, tiled, law.noise(jnp.repeat(law.strata.nodes, z.paths, axis=1)))
