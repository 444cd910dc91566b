"""`Level`: one grid of a `solve`, with what its paths have shown so far."""

from typing import Any

import numpy as np

from srcv_jax._running.tally import Tally
from srcv_jax._solving.sample import RULE_OF_THREE, Sample
from srcv_jax._solving.simulator import Simulator
from srcv_jax._solving.tails import Tails

# Normal variables are drawn to this relative precision, that of float32, even in float64.
_NORMAL_PRECISION = float(np.finfo(np.float32).eps)
# An importance weight is the exponential of a number of up to this size, and so has as many
# roundings.
_LARGEST_LOG_WEIGHT = 100


class Level:
    """A simulator and the tally of its paths.

    Attributes:
        work: the operations of one of its paths.
        uncoupled: if it shares its noise with other levels, the level on the same grid that does
            not.
    """

    def __init__(self, simulator: Simulator, uncoupled: "Level | None" = None) -> None:
        self.simulator, self.block, self.uncoupled = simulator, simulator.block, uncoupled
        self.estimator, self.refinement = simulator.estimator, simulator.refinement
        self.steps = self.estimator.steps(self.refinement)
        self.work, self.paths = self.estimator.path_work(self.refinement, simulator.nodes), 0
        self._tally: Tally | None = None
        self._samples: dict[int, Sample] = {}
        self._reach: tuple[Tails, Tails] | None = None

    def add(self, tally: Tally, paths: int) -> None:
        self._tally = tally if self._tally is None else self._tally.merge(tally)
        self.paths, self._samples = self.paths + paths, {}

    def sample(self, output: int) -> Sample:
        assert self._tally is not None
        if (row := self.estimator.row(output)) not in self._samples:
            self._samples[row] = Sample(
                self._tally, self.paths, row, float(self.estimator.centres[row])
            )
        return self._samples[row]

    def unseen(self, tails: Tails, output: int, paths: Any) -> Any:
        """Returns a bound on what is paid beyond the reach of so many of its `paths`.

        Under importance sampling the paths go wherever the tail paths were paid, so only what is
        out of the reach of both is left. Otherwise `Tails.unseen` already counts the lost paths
        once, at what the furthest pay, and so needs only half of `Tails.out_of_reach` as a floor.
        In both cases it adds the extreme sizes of events that no drift reaches.
        """
        if self.uncoupled:  # Its coarse noise is laid out as that of the tail paths is.
            return self.uncoupled.unseen(tails, output, paths)
        stencil = self.estimator.stencil
        unmet = RULE_OF_THREE * stencil.unmet(output) / paths if stencil else 0
        unmet += tails.in_extreme_events(paths)
        if not self.estimator.drifts.is_idle:
            return unmet + tails.out_of_reach
        if self._reach is None or self._reach[0] is not tails:
            self._reach = tails, tails.reweighted(self.simulator.weights(tails.paths.noise))
        return unmet + np.maximum(self._reach[1].unseen(paths), tails.out_of_reach / 2)

    def rounding(self, sample: Sample) -> float:
        """Returns a bound on the rounding that does not average out.

        Each step rounds the state by up to ε of its size, and the payoff multiplies that by its
        rounding gain. Without noise all n steps can round the same way, which gives n ε. Noise
        makes them round up and down at random, and what is then left of the mean is taken to be at
        most min(n / 8, 4 √n) ε. Two more roundings are for the start and the payoff, and four are
        for the sums. These factors are empirical.
        """
        estimator, gain = self.estimator, sample.rounding_gain
        limits = np.finfo(estimator.task.x0.dtype)
        at_random = min(self.steps / 8, 4 * self.steps**0.5)
        stepping = ((self.steps if estimator.rounds_one_way else at_random) + 2) * gain
        drawing = _NORMAL_PRECISION * gain
        if stencil := estimator.stencil:
            # Its points share most of both errors, and its checks measure the rest.
            stepping, drawing = estimator.gain * gain / 2, 8 * _NORMAL_PRECISION * abs(sample.mean)
            if stencil.is_offset:
                # A shift is added to the noise in float32. The price's slope along the noise is
                # no more than the payoff's spread.
                slope = float(np.fmin(stepping, estimator.gain * stencil.spread))
                drawing += _NORMAL_PRECISION * slope
        roundings = 2 if estimator.drifts.is_idle else _LARGEST_LOG_WEIGHT
        weighting = roundings * abs(sample.mean - sample.centre)
        own = float(limits.eps) * (stepping + weighting + 4 * abs(sample.mean))
        return own + drawing + float(limits.tiny)
