"""The simulators of one set of grids. They take their rotations and controls from the price's."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from srcv_jax._engine.control import Control
from srcv_jax._features.switching.bandwidths import Bandwidths
from srcv_jax._sensitivities.autodiff.derivatives import FallbackError
from srcv_jax._sensitivities.autodiff.entries import Entries
from srcv_jax._sensitivities.autodiff.simulator import SlopeEstimator, SlopeSimulator
from srcv_jax._solving.budget import Budget, CapError, compile_seconds
from srcv_jax._solving.estimator import Estimator
from srcv_jax._solving.hierarchy import MAX_STEPS, MOST_GROWTH, Hierarchy
from srcv_jax._solving.simulator import SharedNoise, Simulator, new_key
from srcv_jax._tracing.program import Function

# A grid with room for this many steps has its coarse noise laid out as any longer grid has.
_LEAST_ROOM = 49


@dataclasses.dataclass(frozen=True)
class Setup:
    """What the simulators of all the grids have in common."""

    rng: np.random.Generator
    budget: Budget
    price: Hierarchy
    estimator: Estimator  # That of the price, whose control the derivatives use.
    entries: Entries
    links: Function
    # From a refinement to the kernels of the payoff's comparisons, if it makes any.
    bandwidths: Callable[[int], Bandwidths | None]


class Levels:
    """Simulators on consecutive grids, as in multilevel Monte Carlo; see `_solving/means.py`.

    Attributes:
        bulk: the one on the coarsest grid, which gets most of the paths.
        coupled: one on each grid, all with the same Brownian paths. An exact step needs none.
    """

    def __init__(self, setup: Setup, refinements: range, is_first: bool = True) -> None:
        self.setup, self.refinements, price = setup, refinements, setup.estimator
        nodes = price.nodes_of(refinements) if len(refinements) > 1 else None
        room = price.capacity(refinements[0]) if nodes is None else max(len(nodes) - 1, _LEAST_ROOM)
        self._estimator = SlopeEstimator.of(price, setup.entries, setup.links, room)
        self._controls = {each: self._control(each) for each in refinements}
        if is_first:
            setup.budget.allow_a_program()
        self.bulk = self._simulator(refinements[0], None)
        shared = None if nodes is None else SharedNoise(nodes, new_key(setup.rng))
        self.coupled = [self._simulator(each, shared) for each in refinements if shared]
        if price.is_sobol:
            self._rotate()

    @functools.cached_property
    def finer(self) -> "Levels":
        """The next finer grids. It raises `FallbackError` or `CapError` if they cannot be had."""
        first, last = self.refinements[0] + 1, self.refinements[-1] + 1
        if self._estimator.steps(last) > MAX_STEPS or not self.setup.estimator.fits_in_memory(last):
            raise FallbackError
        work = MOST_GROWTH * sum(each.round_work for each in self.coupled)
        if cap := self.setup.budget.obstacle(0, work, self._compile_seconds):
            raise CapError(f"its bias needs a finer grid, and {cap}")
        return Levels(self.setup, range(first, last + 1), is_first=False)

    @property
    def has_time_to_compile(self) -> bool:
        """Whether the cap leaves time for another program like its own."""
        return not self.setup.budget.obstacle(0, 0, self._compile_seconds)

    @property
    def _compile_seconds(self) -> float:
        return compile_seconds(0, self._estimator.program(0), 1)

    def _control(self, refinement: int) -> Control | None:
        rng, budget, price = self.setup.rng, self.setup.budget, self.setup.estimator
        return Simulator(rng, price, refinement, budget).control if price.has_control else None

    def _simulator(self, refinement: int, shared: SharedNoise | None) -> SlopeSimulator:
        setup = self.setup
        fitted = self._controls[refinement], setup.bandwidths(refinement)
        return SlopeSimulator(setup.rng, self._estimator, refinement, setup.budget, shared, *fitted)

    def _rotate(self) -> None:
        """Takes the price's rotations, if it has any for noise that is laid out in the same way."""
        size, levels = self.bulk.sampling.layout.size, self.setup.price.levels
        simulators = ((level.uncoupled or level).simulator for level in levels)
        known = {
            each.refinement: each
            for each in simulators
            if not each.estimator.draws
            and each.sampling.layout.size == size
            and type(each.sampling) is type(self.bulk.sampling)
        }
        self.bulk.rotate(known.get(self.refinements[0]))
        for simulator in self.coupled:
            simulator.rotate(known.get(self.refinements[-1], self.bulk))
