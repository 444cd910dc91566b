"""Runs the program of the Jacobian on one grid, at the problem's own numbers or at bumped ones."""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from srcv_jax._engine.control import Control
from srcv_jax._engine.plan import make_chain
from srcv_jax._features.switching.bandwidths import Bandwidths
from srcv_jax._features.switching.feature import with_shadows
from srcv_jax._noise.sobol import SCRAMBLES, SobolInTurn
from srcv_jax._noise.threefry import Threefry
from srcv_jax._paths.chain import Chain
from srcv_jax._problem.grid import Grid
from srcv_jax._running import runner
from srcv_jax._running.runner import Runner
from srcv_jax._running.tally import Tally
from srcv_jax._sensitivities.autodiff.entries import Entries, Point
from srcv_jax._sensitivities.autodiff.program import MEANS, NONZERO, Slopes, is_forward
from srcv_jax._solving.budget import Budget, CapError
from srcv_jax._solving.drifts import Drifts
from srcv_jax._solving.estimator import Estimator
from srcv_jax._solving.simulator import SharedNoise, Simulator, new_key
from srcv_jax._solving.stencil import shifts_for
from srcv_jax._solving.summands import PathValues
from srcv_jax._tracing import loops
from srcv_jax._tracing.program import Function

# A block has at most this many paths. Reverse mode keeps their states on all its steps.
_BLOCK = 1024
# It has fewer if the paths times the passes of autodiff would exceed this,
_MOST_TANGENTS = 2**15
# but no fewer than this.
_LEAST_BLOCK = 64


@dataclasses.dataclass(frozen=True, kw_only=True)
class SlopeEstimator(Estimator):
    """A price's estimator, made to give the Jacobian of that price by some `entries`."""

    entries: Entries
    links: Function
    # The steps that its grids have room for. Reverse mode pays a little for those not in use.
    room: int

    @staticmethod
    def of(price: Estimator, entries: Entries, links: Function, room: int) -> "SlopeEstimator":
        fields: dict[str, Any] = vars(price) | {"draws": 0}
        return SlopeEstimator(**fields, entries=entries, links=links, room=room)

    def grid(self, refinement: int, edges: np.ndarray | None = None) -> Grid:
        grid = super().grid(refinement, edges)
        if is_forward(len(self.entries.values), len(self.centres)):
            return grid
        return dataclasses.replace(grid, loop=loops.reverse_mode)

    def block(self, refinement: int) -> int:
        """It is the same on all grids, so that they share one program."""
        passes = min(len(self.entries.values), len(self.centres))
        affordable = 1 << max(_MOST_TANGENTS // passes, _LEAST_BLOCK).bit_length() - 1
        return min(_BLOCK, affordable, super().block(max(self.refinement(self.room) - 1, 0)))

    def program(self, refinement: int) -> int:
        return hash((super().program(refinement), self.links.program))

    @property
    def _kind(self) -> Hashable:
        return super()._kind, self.links.program, self.room

    def capacity(self, refinement: int) -> int:
        return self.room


class SlopeSimulator(Simulator):
    """Runs a `SlopeEstimator` on one grid.

    Attributes:
        bandwidths: the kernels of the payoff's comparisons on this grid, if it makes any.
    """

    estimator: SlopeEstimator

    def __init__(
        self,
        rng: np.random.Generator,
        estimator: SlopeEstimator,
        refinement: int,
        budget: Budget,
        shared: SharedNoise | None,
        control: Control | None,
        bandwidths: Bandwidths | None,
    ) -> None:
        self._control, self.bandwidths = control, bandwidths
        super().__init__(rng, estimator, refinement, budget, shared)

    @property
    def round_work(self) -> float:
        """The operations of a block for each scramble."""
        return SCRAMBLES * self.block * self.estimator.path_work(self.refinement, self.nodes)

    def stream(self, point: Point, key: np.ndarray, bandwidths: Bandwidths | None) -> "Stream":
        """Returns the paths of one `key` at a point. None of them has been run yet."""
        return Stream(self, self._runner.on(self._at(point, bandwidths), self._new_source(key=key)))

    def paths_at(self, points: Sequence[Point], drifts: Drifts, paths: int) -> list[PathValues]:
        """Returns about so many fresh `paths` with these `drifts`, the same at each point."""
        source, blocks = self._new_source(), -(-paths // self.block)
        sampling: Any = self._runner.integrand.sampling  # type: ignore[attr-defined]
        sampling = dataclasses.replace(sampling, mixture=drifts.on(self.sampling.layout))
        each = (
            dataclasses.replace(self._at(x, self.bandwidths), sampling=sampling) for x in points
        )
        found = list(self._each_block([self._runner.on(x, source) for x in each], blocks))
        return [runner.joined(found[i : i + blocks]) for i in range(0, len(found), blocks)]

    def _summands(self) -> Any:
        usual, estimator = super()._summands(), self.estimator
        offset = np.zeros(self.sampling.layout.size, np.float32)
        self.sampling = dataclasses.replace(self.sampling, offset=offset)
        return Slopes(
            self._differentiable(usual.chain, self.bandwidths),
            self._control,
            self.sampling,
            usual.centres,
            estimator.links,
            estimator.entries.origin.amounts.astype(usual.centres.dtype),
            moves_maturity=estimator.entries.numbers.has_maturity(estimator.entries.places),
        )

    def _with_control(self, summands: Any, source: Any) -> Any:
        """Its control is the price's, and needs no training."""
        return summands

    def _guard(self) -> None:
        """The price's simulator has guarded that control."""

    def _new_source(self, alike: bool = False, key: np.ndarray | None = None) -> Any:
        source = Threefry(tuple(new_key(self._rng) if key is None else key), self.block)
        return SobolInTurn.like(source, alike, is_pseudorandom=not self.estimator.is_sobol)

    def _at(self, point: Point, bandwidths: Bandwidths | None) -> Slopes:
        slopes: Any = self._runner.integrand
        estimator, chain, sampling = self.estimator, self._chain, slopes.sampling
        if point.amounts.any():
            is_same = np.array_equal(point.edges, estimator.entries.origin.edges)
            grid = chain.grid if is_same else estimator.grid(self.refinement, point.edges)
            chain = make_chain(point.task, grid, estimator.plan)
        if point.offsets is not None:
            shift = shifts_for(point.offsets, estimator.entries.numbers.first_edge, self.sampling)
            sampling = dataclasses.replace(sampling, offset=shift.astype(np.float32))
        return dataclasses.replace(
            slopes,
            chain=self._differentiable(chain, bandwidths),
            sampling=sampling,
            amounts=point.amounts.astype(slopes.amounts.dtype),
        )

    def _differentiable(self, chain: Chain, bandwidths: Bandwidths | None) -> Chain:
        if self.estimator.plan.method.decides_payoff:
            chain = dataclasses.replace(chain, unbumped=self._chain)
        return chain.without_kernels() if bandwidths is None else with_shadows(chain, bandwidths)


class Means(NamedTuple):
    """The estimates that each scramble gives. The scrambles run along the first axes."""

    prices: np.ndarray  # (SCRAMBLES, outputs), less their centres.
    slopes: np.ndarray  # (SCRAMBLES, outputs, entries)
    hits: np.ndarray  # (outputs, entries): the number of blocks on which each slope was not zero.


class Stream:
    """One sequence of paths at one point, which is run in *rounds* of a block for each scramble.

    Attributes:
        work: the operations of one round.
        means: for each number of rounds that it has stopped at, what those rounds gave.
    """

    def __init__(self, simulator: SlopeSimulator, paths: Runner) -> None:
        estimator, where = simulator.estimator, (simulator.refinement, simulator.nodes)
        self._runner, self._repeats = paths, estimator.repeats(*where)
        self.paths_in_a_round, self._outputs = SCRAMBLES * simulator.block, len(estimator.centres)
        self.work, self.rounds, self.means = simulator.round_work, 0, dict[int, Means]()
        self._tally: list[Tally] = []

    def jobs(self, rounds: int) -> list[runner.Job]:
        return self._runner.jobs(range(SCRAMBLES * self.rounds, SCRAMBLES * rounds), self._repeats)

    def add(self, tallies: list[Tally], rounds: int) -> None:
        tally = functools.reduce(Tally.merge, self._tally + tallies)
        self._tally, self.rounds, first = [tally], rounds, 1 + self._outputs
        # Dividing by the mean weight keeps a derivative that is the same on all paths exact.
        sums = tally.sum(MEANS)
        means, hits = (sums / sums[0]).T, tally.sum(NONZERO)[first:].sum(axis=1).round()
        slopes = means[:, first:].reshape(SCRAMBLES, self._outputs, -1)
        self.means[rounds] = Means(means[:, 1:first], slopes, hits.reshape(slopes.shape[1:]))


def extend(streams: Sequence[Stream], rounds: int, budget: Budget) -> None:
    """Brings the streams to so many rounds, or raises `CapError` and leaves them all as they were.

    A first round is needed for any estimate, so only the deadline stops it.
    """
    jobs = {stream: stream.jobs(rounds) for stream in streams if stream.rounds < rounds}
    work = sum((rounds - stream.rounds) * stream.work for stream in jobs)
    if not jobs:
        return
    if rounds > 1 and (cap := budget.obstacle(0, work)):
        raise CapError(cap)
    budget.check()
    every = [job for each in jobs.values() for job in each]
    with budget.timing(lambda: work):
        results = iter(list(budget.until_deadline(runner.run(every, budget.check), len(every))))
    for stream, own in jobs.items():
        stream.add([next(results).tally for _ in own], rounds)
