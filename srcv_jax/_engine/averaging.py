"""The testing phase: blocks of paths stream through, so memory does not grow with their number."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from srcv_jax._engine.control import Control
from srcv_jax._engine.moments import Moments
from srcv_jax._noise.sobol import SCRAMBLES
from srcv_jax._noise.source import Source
from srcv_jax._paths import devices
from srcv_jax._paths.chain import Chain
from srcv_jax._tracing.lanes import Lanes
from srcv_jax.methods._sobol import Rotated


class Block(NamedTuple):
    """The discounted values on each path of a block."""

    bare: Array  # the payoff
    averaged: Array  # the payoff, with a smoothed scheme's last step averaged
    control: Array  # with its weight
    last_state: Lanes  # at maturity, or just before a smoothed last step


def simulate(chain: Chain, control: Control, source: Source) -> Block:
    method, smoothed = control.method, chain.scheme.smoothed
    sample = chain.sampler(source)

    def step(carry: tuple[Lanes, Array], j: Any) -> tuple[Any, None]:
        (z, total), noise = carry, sample(j)
        total += method.increment(chain, control.parameters, j, z, noise)
        return (chain.advance(j, z, noise), total), None

    start = chain.start(source.paths), jnp.zeros(source.paths)
    (z, total), _ = chain.scan(step, start, skip=int(smoothed))
    if smoothed:
        bare, averaged = chain.finish(z, source, chain.draws if method.averages else 1)
    else:
        bare = averaged = chain.payoff(z)
    total = jnp.where(control.weight > 0, control.weight * total, 0.0)
    factor = chain.discount_factor
    return Block(factor * bare, factor * averaged, factor * total, z)


class Tally(NamedTuple):
    """What is kept of the testing paths, after an axis for any strikes."""

    # Of the summand and of the bare payoff, (2, groups): one group, or else the scrambles.
    moments: Moments
    nonfinite: Array

    def merge(self, other: "Tally") -> "Tally":
        return Tally(self.moments.merge(other.moments), self.nonfinite + other.nonfinite)


class Blocks(NamedTuple):
    """A run's blocks: those before `whole` count in full, and that one for `remainder` paths."""

    first: Any  # of those to run now
    whole: Any
    remainder: Any


def run(
    chain: Chain,
    control: Control,
    source: Source,
    blocks: Blocks,
    *,
    rounds: int,
    mesh: Mesh | None,
    samples: bool,
) -> tuple[Tally, Array | None]:
    """Tallies `rounds` blocks on each device. With `samples`, also returns every summand.

    A block's noise depends only on its number, whichever device or thread runs it.
    """
    method = control.method
    groups = SCRAMBLES if method.is_sobol else 1
    empty = Tally(Moments.empty((2, groups)), jnp.zeros(()))

    def values(chain: Chain, control: Control, source: Source) -> Array:
        if isinstance(method, Rotated):
            return chain.discount_factor * jnp.stack(method.summands(chain, control.parameters, source))
        block = simulate(chain, control, source)
        return jnp.stack([block.averaged - block.control, block.bare])

    def on_device(device: Any, chain: Chain, control: Control, source: Source, blocks: Blocks) -> Any:
        # Reverse mode keeps one block's paths at a time, and runs the block again to get them.
        @jax.checkpoint
        def add(tally: Tally, i: Any) -> tuple[Tally, Array | None]:
            number = blocks.first + device * rounds + i
            size = jnp.where(number == blocks.whole, blocks.remainder, source.paths)
            used = jnp.arange(source.paths // groups) < size // groups * (number <= blocks.whole).astype(size.dtype)
            summands, bare = values(chain, control, source.block(number)).reshape(2, groups, -1)
            moments = Moments.of(jnp.stack([summands, lax.stop_gradient(bare)]), used)
            nonfinite = jnp.sum(used[None] & ~jnp.isfinite(summands)).astype(float)
            return tally.merge(Tally(moments, nonfinite)), summands.T if samples else None

        return lax.scan(add, empty, jnp.arange(rounds, dtype=jnp.int32))

    def one_strike(chain: Chain, control: Control) -> tuple[Tally, Array | None]:
        tally, summands = devices.on_each(mesh, on_device, chain, control, source, blocks)
        if devices.count(mesh) > 1:
            tally = lax.scan(lambda a, b: (a.merge(b), None), empty, tally)[0]
        else:
            tally = jax.tree.map(lambda x: x[0], tally)
        return tally, summands.ravel() if samples else None

    if control.weight.ndim:
        return chain.each_strike(one_strike, control)
    return chain.each_strike(lambda one: one_strike(one, control))
