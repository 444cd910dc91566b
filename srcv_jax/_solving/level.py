"""One grid of a `solve`, and what its paths have shown so far."""

from typing import Any

import numpy as np

from srcv_jax._solving.sample import RULE_OF_THREE, Sample
from srcv_jax._solving.simulator import Simulator
from srcv_jax._solving.tails import Tails


class Level:
    def __init__(self, simulator: Simulator) -> None:
        self.simulator, self.block = simulator, simulator.block
        self.recipe, self.rung = simulator.recipe, simulator.rung
        self.steps, self.cost = self.recipe.steps(self.rung), self.recipe.path_cost(self.rung)
        self._sample: Sample | None = None
        self._reach: tuple[Tails, Tails] | None = None

    @property
    def paths(self) -> int:
        return 0 if self._sample is None else self._sample.paths

    def sample(self, strike: int) -> Sample:
        assert self._sample is not None
        return self._sample.at(self.recipe.row(strike))

    def draw(self, blocks: range) -> Sample:
        """The statistics of some blocks. Several threads may call this at once."""
        return Sample.of(self.simulator.run(blocks), self.recipe.centres, self.block)

    def add(self, sample: Sample) -> None:
        self._sample = sample if self._sample is None else self._sample.merge(sample)

    def unseen(self, tails: Tails, strike: int, paths: Any) -> Any:
        """What is paid beyond the reach of so many of its paths."""
        unmet = (
            RULE_OF_THREE * self.recipe.stencil.unmet(strike) / paths if self.recipe.stencil else 0
        )
        if not self.recipe.mixture.is_idle:
            return unmet + tails.out_of_reach
        if self._reach is None or self._reach[0] is not tails:
            self._reach = tails, tails.reweighted(self.simulator.weights(tails.scouts.noise))
        return unmet + np.maximum(self._reach[1].unseen(paths), tails.out_of_reach / 2)

    def rounding(self, sample: Sample) -> float:
        """A bound on the rounding that does not average out."""
        limits = np.finfo(self.recipe.task.x0.dtype)
        # Noise makes the steps round up and down at random. Without it they can all round alike.
        at_random = min(self.steps / 8, 4 * self.steps**0.5)
        drift = ((self.steps if self.recipe.rounds_one_way else at_random) + 2) * sample.leverage
        # Normal variables are drawn to float32's precision even in float64.
        drawing = 1e-7 * sample.leverage
        if (stencil := self.recipe.stencil) and stencil.is_a_difference:
            # Its points share most of both, and its checks measure the rest.
            drift, drawing = self.recipe.gain * sample.leverage / 2, 1e-6 * abs(sample.mean)
            if stencil.is_offset:
                # A shift is added to the noise in float32. The price's slope along the noise is
                # no more than the payoff's spread.
                drawing += 1e-7 * float(np.fmin(drift, self.recipe.gain * stencil.spread))
        # A steered path's weight is the exponential of a number of up to about 100.
        weighting = (2 if self.recipe.mixture.is_idle else 100) * abs(sample.mean - sample.centre)
        own = float(limits.eps) * (drift + weighting + 4 * abs(sample.mean))
        return own + drawing + float(limits.tiny)
