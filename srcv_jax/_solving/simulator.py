"""`Simulator`: an estimator made ready to run on one grid, with its control and its rotation."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from srcv_jax._engine import phases
from srcv_jax._engine.control import Control, supported_weight
from srcv_jax._engine.plan import make_chain
from srcv_jax._noise.sobol import SCRAMBLES, Sobol
from srcv_jax._noise.threefry import Threefry
from srcv_jax._paths.bridged import BridgedSampling
from srcv_jax._paths.bumps import Bumps
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.rotation import find_rotation
from srcv_jax._problem.task import Task
from srcv_jax._running import devices, runner
from srcv_jax._running.runner import Job, Runner
from srcv_jax._solving.budget import Budget, CapError
from srcv_jax._solving.estimator import Counted, Estimator
from srcv_jax._solving.stencil import Stencil
from srcv_jax._solving.summands import PathValues, Summands
from srcv_jax._tracing import compiling

# The payoff's gradient is sampled at this many points.
_GRADIENT_POINTS = 256
# There are fewer points if they would take more operations than this, which is about a second.
_GRADIENT_WORK = 2e10
# A grid reuses the rotation of the one below if that has at least this share of its bins.
_AS_FINE = 0.75


class SharedNoise(NamedTuple):
    """What simulators on several grids need, for each path to have one Brownian motion on all."""

    nodes: np.ndarray  # Those of all the grids.
    key: np.ndarray


class Simulator:
    """Runs one estimator on one grid. Making one compiles it, and trains any control.

    Attributes:
        nodes: the times between which it draws its noise, or None if they are its grid's own.
        sampling: how it draws its noise, on the host.
        rotation: the directions that matter most to the payoff, once `rotate` has found them.
    """

    nodes: np.ndarray | None
    sampling: BridgedSampling
    rotation: np.ndarray
    _chain: Chain  # On the host.
    # The largest shift that a finite difference gives the coarse noise.
    _shift: np.ndarray

    def __init__(
        self,
        rng: np.random.Generator,
        estimator: Estimator,
        refinement: int,
        budget: Budget,
        shared: SharedNoise | None = None,
    ) -> None:
        self.estimator, self.refinement = estimator, refinement
        self._rng, self._budget = rng, budget
        self.block = estimator.block(refinement)
        self.nodes, key = (shared.nodes, shared.key) if shared else (None, None)
        with budget.compiling(estimator.program(refinement)):
            summands, source = self._summands(), self._new_source(key=key)
            if estimator.has_control:
                summands = self._with_control(summands, source)
            self._runner = Runner(summands, source, estimator.mesh)
        estimator.record(Counted(self._runner.operations, self.block, self.sampling.repeats))
        if estimator.plan.method.guarded:
            self._guard()

    @property
    def control(self) -> Control | None:
        return cast(Summands, self._runner.integrand).control

    def jobs(self, blocks: range, settled: Sequence[int] = ()) -> list[Job]:
        """Returns the jobs that tally these blocks of its own sequence of paths.

        They may skip the `settled` outputs, and all but the one that its estimator was fitted to.
        """
        estimator, work = self.estimator, self._runner
        if estimator.focus is not None and not estimator.is_narrowed:
            settled = [k for k in range(len(estimator.centres)) if k != estimator.focus]
        if blocks and (task := self._chain.task.without_outputs(settled)) is not self._chain.task:
            grid, summands = self._chain.grid.until(task.maturity), cast(Summands, work.integrand)
            chain = dataclasses.replace(self._chain, task=task, grid=grid)
            work = work.on(dataclasses.replace(summands, chain=chain))
        return work.jobs(blocks, estimator.repeats(self.refinement, self.nodes))

    def survey(self, paths: int) -> PathValues:
        """Returns each of about so many fresh `paths`, or of fewer if the deadline comes first."""
        parts, fresh = list[PathValues](), self._runner.on(source=self._new_source())
        with contextlib.suppress(CapError):
            parts.extend(self._each_block([fresh], -(-paths // self.block)))
        return runner.joined(parts)

    def weights(self, noise: np.ndarray) -> Any:
        """Returns the weights that it would give to paths of this coarse `noise`, if it fits."""
        if len(noise) != self.sampling.layout.size:
            return 1.0
        return self.sampling.weights(noise, self.estimator.steps(self.refinement))

    def rotate(self, below: "Simulator | None") -> None:
        """Rotates the Sobol points, as on the grid `below` if that has about as many bins.

        Simulators that share their noise must all be rotated alike, and so always follow `below`.
        """
        estimator, layout = self.estimator, self.sampling.layout
        bins = 0 if self.nodes is not None else _AS_FINE * layout.used.sum()
        if below is not None and below.sampling.layout.used.sum() >= bins:
            carried = layout.covariance(below.sampling.layout) @ below.rotation
            rotation = np.linalg.qr(carried, "complete")[0]
        elif estimator.draws:
            # What inner draws leave of the payoff is all but noise, which has no directions.
            rotation = np.eye(layout.size)[:, np.argsort(~layout.used, kind="stable")]
        elif estimator.drifts.is_idle and estimator.sampling_control is None:
            rotation = self._cached("rotation", lambda: find_rotation(self._shifted, layout.used))
        else:
            rotation = find_rotation(self._shifted, layout.used)
        self.rotation = rotation
        if self._shift.any() and layout.size > 1:
            # A finite difference's weights vary along its shift, so that gets the second dimension.
            rotation = np.linalg.qr(np.insert(rotation, 1, self._shift, axis=1))[0]
        self.sampling = dataclasses.replace(self.sampling, rotation=rotation.astype(np.float32))
        self._runner = self._with_sampling(rotation=self.sampling.rotation)

    def _summands(self) -> Summands:
        estimator = self.estimator
        plan = estimator.plan_for(self.refinement)
        chain = self._chain = make_chain(estimator.task, estimator.grid(self.refinement), plan)
        # Any grid with a bias may come to share its noise, and must not be compiled again for that.
        own = None if estimator.order == math.inf else chain.grid.times[: chain.grid.steps + 1]
        nodes = own if self.nodes is None else self.nodes
        sampling = BridgedSampling.of(chain, estimator.has_control, nodes)  # type: ignore[arg-type]
        sampling = sampling.with_control(estimator.sampling_control, len(estimator.centres))
        self.sampling = dataclasses.replace(sampling, mixture=estimator.drifts.on(sampling.layout))
        bumps = self._bumps(chain, estimator.stencil) if estimator.stencil else None
        self._shift = bumps.shifts[0, -1] if bumps else np.zeros(1)
        centres = estimator.centres.astype(estimator.task.x0.dtype)
        return Summands(chain, None, self.sampling, centres, bumps, not estimator.is_narrowed)

    def _with_control(self, summands: Summands, source: Any) -> Summands:
        """Trains the control. Its training and its testing programs compile at the same time."""
        estimator, plan = self.estimator, self.estimator.plan_for(self.refinement)
        key, mesh = (
            jax.random.wrap_key_data(new_key(self._rng), impl="threefry2x32"),
            estimator.mesh,
        )

        def holding(control: Control) -> Summands:
            draws = np.full(control.weight.shape, estimator.draws, np.int32)
            parameters = plan.method.with_draws(control.parameters, draws)
            control = dataclasses.replace(control, parameters=parameters)
            return dataclasses.replace(summands, control=control)

        def train() -> Control:
            inputs = devices.as_inputs((key, summands.chain), mesh)
            regress = compiling.in_background(phases.regress, *inputs, plan=plan, mesh=mesh)
            blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), regress.results)
            Runner(holding(blank), source, mesh)  # Making one compiles its program.
            return jax.device_get(regress(*inputs))

        control = self._cached("control", train)
        self._budget.check()
        return holding(control)

    def _bumps(self, chain: Chain, stencil: Stencil) -> Bumps:
        estimator, edges = self.estimator, stencil.lines[0].edges[0]

        def point(task: Task, moved: np.ndarray) -> Chain:
            is_same = np.array_equal(moved, edges)
            grid = chain.grid if is_same else estimator.grid(self.refinement, moved)
            return make_chain(task, grid, estimator.plan)

        return Bumps.of(
            [list(map(point, line.tasks, line.edges)) for line in stencil.lines],
            stencil.shifts(self.sampling),
            [line.weights for line in stencil.lines],
            stencil.prices,
        ).with_room(estimator.line_capacity)

    def _cached(self, name: str, make: Callable[[], Any]) -> Any:
        """Returns what the first simulator like it made. So a derivative reuses the price's."""
        cache, key = self.estimator.cache, self.estimator.key(name, self.refinement)
        if key not in cache:
            cache[key] = make()
        return cache[key]

    def _shifted(self, shifts: np.ndarray) -> np.ndarray:
        """Runs the gradient samples that `find_rotation` asks for."""
        estimator = self.estimator
        work = len(shifts) * self.block * estimator.path_work(self.refinement)
        blocks = max(int(min(_GRADIENT_POINTS * SCRAMBLES / self.block, _GRADIENT_WORK / work)), 1)
        source = devices.as_inputs(self._new_source(alike=True), estimator.mesh)
        summands: Any = self._runner.integrand
        each = (
            dataclasses.replace(summands, sampling=summands.sampling.shifted(x)) for x in shifts
        )
        found = self._each_block([self._runner.on(x, source) for x in each], blocks)
        rows = slice(None) if estimator.focus is None else [estimator.row(estimator.focus)]
        values = np.array([paths.distances(estimator.centres)[rows] for paths in found], np.float64)
        values = values.reshape(len(shifts), blocks, values.shape[1], SCRAMBLES, -1)
        return values.transpose(2, 0, 3, 1, 4).reshape(
            -1, len(shifts), SCRAMBLES, blocks * values.shape[-1]
        )

    def _guard(self) -> None:
        """Scales the control toward zero if it does not help on fresh paths."""
        trial, summands = self.survey(self.block), self._runner.integrand
        assert isinstance(summands, Summands) and summands.control is not None
        weights = np.exp(trial.log_weight)
        payoffs = (trial.payoff - self.estimator.centres[:, None]) * weights
        weight: Any = np.array(
            [*map(supported_weight, payoffs, trial.control * weights)], trial.payoff.dtype
        )
        control = dataclasses.replace(
            summands.control, weight=weight.reshape(summands.control.weight.shape)
        )
        self._runner = self._runner.on(dataclasses.replace(summands, control=control))

    def _with_sampling(self, **changes: Any) -> Runner:
        summands: Any = self._runner.integrand
        sampling = dataclasses.replace(summands.sampling, **changes)
        return self._runner.on(dataclasses.replace(summands, sampling=sampling))

    def _each_block(self, runners: Sequence[Runner], blocks: int) -> Iterator[PathValues]:
        """Yields every path of the first `blocks` of each runner, until the deadline."""
        jobs = [Job(each, range(i, i + 1), keeps=True) for each in runners for i in range(blocks)]
        return (result.kept for result in self._budget.until_deadline(runner.run(jobs), len(jobs)))

    def _new_source(self, alike: bool = False, key: np.ndarray | None = None) -> Any:
        source = Threefry(tuple(new_key(self._rng) if key is None else key), self.block)
        return Sobol.of(source, alike) if self.estimator.is_sobol else source


def new_key(rng: np.random.Generator) -> Any:
    return rng.integers(2**32, size=2, dtype=np.uint32)
