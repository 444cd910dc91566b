"""The compiled loop over blocks of paths, on one device or on each device of a mesh.

The noise of a block depends only on its number, so it does not matter which device, thread or call
runs it. In one *round*, each device runs one block. The loop has two forms. `run_traced` has a
fixed length, which reverse mode needs. `resume` has a traced length, so that one compilation serves
calls of any size; the `Runner` calls it from Python.
"""

import abc
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from srcv_jax._noise.source import Source
from srcv_jax._running import devices
from srcv_jax._running.tally import Measurements, Tally


class Integrand(abc.ABC):
    """What is computed on each block. A subclass is a pytree, and its structure is its code."""

    @abc.abstractmethod
    def measure(self, source: Source) -> Measurements:
        """Simulates one block of paths from the random numbers of `source`."""


class Schedule(NamedTuple):
    """Which blocks a call runs, and which of their paths count."""

    first: Any  # The number of the first block.
    rounds: Any
    # Blocks before this one count in full. This one counts for `remainder` paths, and later ones
    # not at all. The remainder is None if every block that runs counts in full.
    partial: Any
    remainder: Any

    @staticmethod
    def of(blocks: range, size: int, paths: int | None, mesh: Mesh | None) -> "Schedule":
        """Schedules `blocks` of `size` paths each. Of all blocks, only the first `paths` count."""
        rounds = -(-len(blocks) // devices.count(mesh))
        whole, remainder = divmod(min(paths or blocks.stop * size, blocks.stop * size), size)
        numbers = np.array([blocks.start, rounds, whole, remainder], np.int32)
        # Only a mesh runs blocks beyond the last, to fill its last round.
        needs_a_mask = mesh is not None or (paths or 0) % size
        return Schedule(numbers[0], numbers[1], numbers[2], numbers[3] if needs_a_mask else None)


@jax.jit
def run_block(
    integrand: Integrand, source: Source, schedule: Schedule, number: Any
) -> tuple[Tally, Any]:
    """Returns the tally of the block of this `number`, and what it keeps.

    It is jitted so that finding the shapes of its results and compiling it share one trace.
    """
    found, paths = integrand.measure(source.block(number)), schedule.remainder
    if paths is not None:
        paths = jnp.where(
            number < schedule.partial, source.paths, jnp.where(number > schedule.partial, 0, paths)
        )
    return Tally.of(found, number, paths), found.kept


def run_traced(
    integrand: Integrand, source: Source, paths: int, mesh: Mesh | None
) -> tuple[Tally, Any]:
    """Runs `paths` paths inside the caller's trace, so it works under `jit`, `vmap` and `grad`.

    Returns:
        The tally, and what the blocks keep, stacked in order along a new first axis.
    """
    blocks = range(-(-paths // source.paths))
    schedule = Schedule.of(blocks, source.paths, paths, mesh)
    rounds = int(schedule.rounds)

    def on_device(device: Any, *inputs: Any) -> Any:
        # Reverse mode keeps no paths between blocks, and runs each block again to get them.
        @jax.checkpoint
        def add(tally: Tally, number: Any) -> tuple[Tally, Any]:
            new, kept = run_block(*inputs, number)
            return tally.merge(new), kept

        numbers = jnp.arange(rounds, dtype=jnp.int32) * devices.count(mesh) + device
        return lax.scan(add, _zeros(jax.eval_shape(run_block, *inputs, numbers[0])[0]), numbers)

    tallies, kept = devices.on_each(mesh, on_device, integrand, source, schedule)
    tally = jax.tree.map(lambda x: x[0], tallies)
    if devices.count(mesh) > 1:
        tally = lax.scan(lambda a, b: (a.merge(b), None), _zeros(tally), tallies)[0]
    return tally, jax.tree.map(lambda x: in_block_order(x, len(blocks)), kept)


def resume(
    integrand: Integrand,
    source: Source,
    schedule: Schedule,
    so_far: tuple[Tally, Any],
    *,
    mesh: Mesh | None,
) -> tuple[Tally, Any]:
    """Adds the scheduled blocks to the tallies `so_far`, and returns those and what is kept.

    Blocks are added one at a time, so the result is the same to the last bit however they are split
    among calls.

    Args:
        so_far: the tallies, and arrays to be overwritten by what the blocks keep. Those have a
            first axis for the rounds, and any further rounds all go to its last place. On a mesh,
            every array has an axis for the devices before that.
    """

    def on_device(device: Any, so_far: tuple[Tally, Any], *inputs: Any) -> Any:
        schedule = inputs[-1]

        def add(i: Any, carry: tuple[Tally, Any]) -> tuple[Tally, Any]:
            new, kept = run_block(*inputs, schedule.first + i * devices.count(mesh) + device)
            return carry[0].merge(new), jax.tree.map(functools.partial(_stored, i), carry[1], kept)

        if mesh is not None:
            so_far = jax.tree.map(lambda x: x[device], so_far)
        return lax.fori_loop(0 * schedule.rounds, schedule.rounds, add, so_far)

    if mesh is None:
        return on_device(0, so_far, integrand, source, schedule)
    return devices.on_each(mesh, on_device, so_far, integrand, source, schedule)


def _stored(i: Any, stack: Any, kept: Any) -> Any:
    return kept[None] if len(stack) == 1 else lax.dynamic_update_index_in_dim(stack, kept, i, 0)


def in_block_order(array: Any, blocks: int) -> Any:
    """Joins the first axes (devices, rounds) into one, and returns its first `blocks` entries."""
    return array.swapaxes(0, 1).reshape(-1, *array.shape[2:])[:blocks]


def _zeros(shapes: Any) -> Any:
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
