"""Runs an integrand's blocks from Python: on every core, interruptibly, and with one answer.

The blocks are split into *jobs*, by counted operations alone. Each job is tallied on the device,
and the jobs' tallies are merged in order. So the result does not depend on the number of cores or
on their speed. Nothing can interrupt compiled code, so a job that proves slow is made as several
calls, each carrying on with the tally of the last, which changes no bit of it.
"""

import copy
import functools
import math
import operator
import sys
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from srcv_jax._noise.source import Source
from srcv_jax._running import blocks, devices, workers
from srcv_jax._running.blocks import Integrand, Schedule
from srcv_jax._running.tally import Tally
from srcv_jax._tracing import compiling
from srcv_jax._tracing.operations import Operations, count_operations

# A range of blocks is split into this many jobs, so that the cores can share it evenly. A long
# range gets more, since no job may be larger than `_LARGEST_JOB`.
_JOBS = 16
# A core does some 2.5e10 counted operations a second. A job has at least this many, about 4 ms of
# them, to outweigh the cost of making a call and reading it.
_SMALLEST_JOB = 1e8
# More than two jobs also need this many for each number in their tallies, which the host must read.
_PER_TALLIED = 6000
# A job has about this many operations at most, or 0.1 s, since the caps are checked between jobs.
_LARGEST_JOB = 2.5e9
# A call lasts about this long at most, which is brief to someone who has pressed Ctrl-C.
_CALL_SECONDS = 0.1


class Job(NamedTuple):
    """Some consecutive blocks of one runner."""

    runner: "Runner"
    blocks: range
    keeps: bool = False  # Whether to bring back what each block keeps.


class Result(NamedTuple):
    """What a job found, on the host."""

    tally: Tally  # In float64.
    kept: Any  # What the blocks keep, joined along the last axis, or None.


class _Program(NamedTuple):
    call: Callable[..., tuple[Tally, Any]]
    empty: tuple[Tally, Any]  # The tally of no paths, and room for what the blocks keep.
    operations: Operations  # Those of one block.


class Runner:
    """An integrand and its random numbers, compiled and placed where the paths run.

    Args:
        source: the random numbers, whose `paths` is the size of a block.
        room: how many rounds of kept values one call can return.
        paths: how many paths count, if the last block is to count only in part.
    """

    def __init__(
        self,
        integrand: Integrand,
        source: Source,
        mesh: Mesh | None,
        room: int = 1,
        paths: int | None = None,
    ) -> None:
        self.integrand, self.source = devices.as_inputs((integrand, source), mesh)
        self.mesh, self._room, self._paths = mesh, room, paths
        self._program: _Program = compiling.once_for_shapes(
            _compile, self.integrand, self.source, self._schedule(range(1)), room=room, mesh=mesh
        )
        # Operation counts miss callbacks and loops of unknown length, so a clock sizes the calls.
        # Processes must all make the same calls, so they cannot use their clocks.
        self._is_timed = mesh is None or not mesh.is_multi_process
        self._rounds_in_a_call = 1 if self._is_timed else sys.maxsize

    @property
    def operations(self) -> Operations:
        """The operations of one block."""
        return self._program.operations

    def on(self, integrand: Integrand | None = None, source: Source | None = None) -> "Runner":
        """Returns a runner of the same program, on other inputs of the same shapes."""
        other = copy.copy(self)
        inputs = integrand or self.integrand, source or self.source
        other.integrand, other.source = devices.as_inputs(inputs, self.mesh)
        return other

    def jobs(self, numbers: range, repeats: Mapping[str, float], keeps: bool = False) -> list[Job]:
        """Splits the blocks of these `numbers` into jobs.

        Args:
            repeats: how often each named loop of the program runs.
        """
        width = devices.count(self.mesh)
        rounds = -(-len(numbers) // width)
        work = rounds * self.operations.total(repeats)
        tallied = sum(x.size for x in jax.tree.leaves(self._program.empty[0])) / width or 1
        count = min(_JOBS, work / _SMALLEST_JOB, max(work / (_PER_TALLIED * tallied), 2))
        # Jobs come in pairs, since one that is left over would keep all but one core waiting.
        count = 2 * max(count // 2, -(-work // _LARGEST_JOB) // 2) or 1
        size = max(math.ceil(rounds / count), 1) * width
        return [Job(self, numbers[i : i + size], keeps) for i in range(0, len(numbers), size)]

    def dispatch(self, job: Job, check: Callable[[], None]) -> Callable[[], Result]:
        """Starts a job, and returns a function that waits for its result."""
        tallies, kept, left = self._program.empty[0], [], job.blocks
        while left:
            workers.stop_if_cancelled()
            rounds = min(self._rounds_in_a_call, self._room if job.keeps else len(left))
            size, started = rounds * devices.count(self.mesh), time.perf_counter()
            now, left = left[:size], left[size:]
            tallies, new = self._call(now, tallies)
            kept += [(new, len(now))] * job.keeps
            if left and self._is_timed:
                jax.block_until_ready(tallies)
                seconds = max(time.perf_counter() - started, 1e-6)
                self._rounds_in_a_call = max(int(rounds * _CALL_SECONDS / seconds), 1)
                check()
        return functools.partial(_read, tallies, kept, self.mesh)

    def _call(self, numbers: range, tallies: Tally) -> tuple[Tally, Any]:
        so_far = tallies, self._program.empty[1]
        return self._program.call(self.integrand, self.source, self._schedule(numbers), so_far)

    def _schedule(self, numbers: range) -> Schedule:
        return Schedule.of(numbers, self.source.paths, self._paths, self.mesh)


def run(
    jobs: Sequence[Job], check: Callable[[], None] = lambda: None
) -> Generator[Result, None, None]:
    """Yields the result of each job in order. Closing the generator cancels the rest.

    Args:
        check: called between the calls of a slow job. It may raise, to end the run.
    """
    mesh = jobs[0].runner.mesh
    if workers.count(mesh) > 1:
        yield from workers.in_order(lambda job: job.runner.dispatch(job, check)(), jobs, mesh)
        return
    # One thread keeps a device busy by dispatching the next job before it reads the last.
    read = jobs[0].runner.dispatch(jobs[0], check)
    for job in jobs[1:]:
        try:
            upcoming = job.runner.dispatch(job, check)
        except Exception:
            yield read()
            raise
        yield read()
        read = upcoming
    yield read()


def joined(parts: Sequence[Any]) -> Any:
    """Joins pytrees of arrays along their last axes, which run over paths."""
    return jax.tree.map(lambda *xs: np.concatenate(xs, -1), *parts) if parts[1:] else parts[0]


def _compile(*inputs: Any, room: int, mesh: Mesh | None) -> _Program:
    """Compiles `blocks.resume` for an integrand, a source and a schedule."""
    block = compiling.as_compiled(blocks.run_block.trace)(*inputs, np.int32(0))
    (tally, kept), first = block.out_info, () if mesh is None else (mesh.size,)

    def zeros(shapes: Any, *axes: int) -> Any:
        return jax.tree.map(lambda x: np.zeros((*axes, *x.shape), x.dtype), shapes)

    empty = devices.put((zeros(tally, *first), zeros(kept, *first, room)), mesh)
    call = compiling.ahead_of_time(blocks.resume, *inputs, empty, mesh=mesh)
    return _Program(call, empty, count_operations(block.jaxpr))


@np.errstate(all="ignore")
def _read(tallies: Tally, calls: list[tuple[Any, int]], mesh: Mesh | None) -> Result:
    """Waits for a job, given its tallies and what each of its `calls` kept of how many blocks."""
    tally = jax.tree.map(lambda x: np.asarray(x).astype(np.float64), tallies)
    if mesh is not None:
        each = [jax.tree.map(operator.itemgetter(device), tally) for device in range(mesh.size)]
        tally = functools.reduce(Tally.merge, each)

    def along_paths(count: int, array: Any) -> np.ndarray:
        stack = blocks.in_block_order(np.asarray(array)[None if mesh is None else ...], count)
        return stack[0] if count == 1 else np.concatenate(stack, axis=-1)

    kept = [jax.tree.map(functools.partial(along_paths, count), tree) for tree, count in calls]
    return Result(tally, joined(kept) if kept else None)
