"""One grid of a `solve`: its compiled program, and what its paths have shown so far."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from srcv_jax._engine import phases
from srcv_jax._engine.outcomes import Outcomes, outcomes
from srcv_jax._engine.plan import make_chain
from srcv_jax._noise.sobol import SCRAMBLES, Sobol
from srcv_jax._noise.threefry import Threefry
from srcv_jax._paths import devices, workers
from srcv_jax._paths.bridge import Bridges
from srcv_jax._paths.rotation import find_rotation, probes
from srcv_jax._paths.sampling import Sampling
from srcv_jax._solving.recipe import Recipe, cuts
from srcv_jax._solving.sample import Sample, distances
from srcv_jax._solving.tails import Scouts
from srcv_jax._tracing.compiling import ahead_of_time

# The gradients are taken at this many points, unless that is more than this much work.
_PROBED_POINTS, _PROBING_WORK = 256, 2e8


class Level:
    """It compiles on creation, and trains if its recipe has a control."""

    def __init__(self, rng: np.random.Generator, recipe: Recipe, rung: int) -> None:
        self.recipe, self.rung = recipe, rung
        self.steps, self.cost = recipe.steps(rung), recipe.path_cost(rung)
        plan, mesh = recipe.plan_for(rung), recipe.mesh
        grid = recipe.marks.refined(recipe.base, cuts(rung), plan.steps)
        chain = make_chain(recipe.task, grid, plan)
        self.block = phases.block_size(chain, plan.method, mesh, bridged=True)
        self._bridges = Bridges.of(chain, may_defer=not recipe.has_control)
        self._chain, self._control = self._put(chain), None
        training, sampling, self._spare = rng.integers(2**32, size=(3, 2), dtype=np.uint32)
        if recipe.has_control:
            key = jax.random.wrap_key_data(training, impl="threefry2x32")
            self._control = phases.regress(key, chain, plan, mesh)
        self._source = self._new_source(sampling)
        self._sampling = self._put(Sampling.of(self._bridges, None, recipe.mixture.steering(self._bridges)))
        inputs = self._chain, self._put(self._control), self._sampling, self._source, np.int32(0)
        self._control, self._program = inputs[1], ahead_of_time(outcomes, *inputs, mesh=mesh)
        self.blocks, self._sample = 0, None
        if plan.method.guarded:
            self._guard()

    @property
    def paths(self) -> int:
        return self.blocks * self.block

    @property
    def defers(self) -> bool:
        """Whether its outcomes have a driver."""
        return self._bridges.spans is not None

    def sample(self, strike: int) -> Sample:
        assert self._sample is not None
        return self._sample.at(self.recipe.row(strike))

    def draw(self, blocks: range) -> Sample:
        """The statistics of some blocks. Several threads may call this at once."""
        with np.errstate(all="ignore"):
            new = self._run(blocks, self._sampling, self._source, ("rates", "coarse"))
            return Sample.of(new, self.recipe.centres, self.block)

    def add(self, sample: Sample) -> None:
        self._sample = sample if self._sample is None else self._sample.merge(sample)
        self.blocks += sample.paths // self.block

    def scout(self, paths: int) -> Scouts:
        lift = self.recipe.mixture.lift(self._bridges)
        return Scouts.of(self.outcomes(paths), lift, np.asarray(self.recipe.task.x0))

    def outcomes(self, paths: int) -> Outcomes:
        """Everything about the first `paths` paths, or a few more."""

        def run(number: int) -> Outcomes:
            return self._run(range(number, number + 1), self._sampling, self._source)

        blocks = range(-(-paths // self.block))
        return _joined(workers.run_all(run, blocks, workers.count(self.recipe.mesh)))

    def aim(self, below: "Level | None") -> None:
        """Rotates the Sobol points: as on the grid `below`, if its bins are as good as these."""
        if below is not None and below.steps >= 2 * len(self._bridges.steps.used):
            rotation = below._sampling.rotation
        else:
            rotation = self._put(self._probe().astype(np.float32))
        self._sampling = dataclasses.replace(self._sampling, rotation=rotation)

    def rounding(self, sample: Sample) -> float:
        """A bound on the rounding that does not average out."""
        limits = np.finfo(self.recipe.task.x0.dtype)
        drift = (min(self.steps / 8, 4 * self.steps**0.5) + 2) * sample.leverage
        # A weight is the exponential of a number of up to about 100.
        weighting = (2 if self.recipe.mixture.is_idle else 100) * abs(sample.mean - sample.centre)
        # Normal variables are drawn to float32's precision even in float64.
        drawing = 1e-7 * sample.leverage
        own = float(limits.eps) * (drift + weighting + 4 * abs(sample.mean))
        return own + drawing + float(limits.tiny)

    def _probe(self) -> np.ndarray:
        used = self._bridges.used
        offsets = np.zeros((math.ceil(used.sum() / (SCRAMBLES // 2)), len(used), SCRAMBLES), np.float32)
        offsets[:, used] = probes(used.sum())
        affordable = _PROBING_WORK / (len(offsets) * self.block * self.cost)
        blocks = range(max(int(min(_PROBED_POINTS * SCRAMBLES / self.block, affordable)), 1))
        source, (strikes,) = self._new_source(self._spare, alike=True), self.recipe.centres.shape
        rows = slice(None) if self.recipe.owner is None else [self.recipe.row(self.recipe.owner)]

        def probe(sampling: Sampling) -> np.ndarray:
            with np.errstate(all="ignore"):
                new = self._run(blocks, sampling, source, ("rates", "coarse", "state"))
                values = distances(new, self.recipe.centres)
            return np.concatenate(values.reshape(strikes, len(blocks), SCRAMBLES, -1).swapaxes(0, 1), 2)

        rotation = np.eye(len(used))[:, np.argsort(~used, kind="stable")]
        if used.sum() > 1:
            jobs = [self._put(self._sampling.probing(each)) for each in offsets]
            values = np.stack(workers.run_all(probe, jobs, workers.count(self.recipe.mesh)), axis=1)
            rotation[used, : used.sum()] = find_rotation(values[rows], used[used])
        return rotation

    def _guard(self) -> None:
        """Scales the control toward zero if it does not help on fresh paths."""
        trial = self._run(range(1), self._sampling, self._new_source(self._spare[::-1]))
        weights = np.exp(trial.log_weight)
        payoff = (trial.payoff[0] - self.recipe.centres) * weights
        weight = phases.supported_weight(payoff, trial.control[0] * weights)
        weight = self._put(weight.astype(trial.payoff.dtype))
        self._control = dataclasses.replace(self._control, weight=weight)

    def _run(self, blocks: range, sampling: Sampling, source: Any, unread: Sequence[str] = ()) -> Outcomes:
        """Some blocks' paths on the host, one block after another."""
        parts, count = [], devices.count(self.recipe.mesh)
        for first in blocks[::count]:
            new = self._program(self._chain, self._control, sampling, source, np.int32(first))
            new = [None if x is None or name in unread else np.asarray(x) for name, x in new._asdict().items()]
            for device in range(min(count, blocks.stop - first)):
                parts.append(Outcomes(*(x if x is None else x[device] for x in new)))
        new, martingales = _joined(parts), self.recipe.martingales
        return new if martingales is None else new._replace(control=martingales(new.driver))

    def _new_source(self, key: np.ndarray, alike: bool = False) -> Any:
        source = Threefry((key[0], key[1]), self.block)
        return self._put(Sobol.of(source, alike) if self.recipe.sobol else source)

    def _put(self, tree: Any) -> Any:
        return devices.put(tree, self.recipe.mesh)


def _joined(parts: Sequence[Outcomes]) -> Outcomes:
    if len(parts) == 1:
        return parts[0]
    return Outcomes(*(x[0] if x[0] is None else np.concatenate(x, -1) for x in zip(*parts, strict=True)))
