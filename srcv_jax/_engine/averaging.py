"""The testing phase: blocks of paths stream through, so memory does not grow with their number."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from srcv_jax._engine.control import Control
from srcv_jax._engine.moments import Moments
from srcv_jax._noise.source import Source
from srcv_jax._paths import devices
from srcv_jax._paths.chain import Chain
from srcv_jax._tracing.lanes import Lanes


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
    """What is kept of the testing paths."""

    moments: Moments  # of the summand and of the bare payoff
    nonfinite: Array

    def merge(self, other: "Tally") -> "Tally":
        return Tally(self.moments.merge(other.moments), self.nonfinite + other.nonfinite)


def run(
    chain: Chain, control: Control, source: Source, paths: int, mesh: Mesh | None, samples: bool
) -> tuple[Tally, Array | None]:
    """Tallies `paths` paths. With `samples`, also returns each one's summand.

    A block's noise depends only on its number, whichever device runs it.
    """
    whole, remainder = divmod(paths, source.paths)
    rounds = -(-(whole + (remainder > 0)) // devices.count(mesh))
    empty = Tally(Moments.empty((2,)), jnp.zeros(()))

    def on_device(device: Any, chain: Chain, control: Control, source: Source) -> Any:
        # Reverse mode keeps one block's paths at a time, and runs the block again to get them.
        @jax.checkpoint
        def add(tally: Tally, i: Any) -> tuple[Tally, Array | None]:
            number = device * rounds + i
            size = jnp.where(number < whole, source.paths, jnp.where(number == whole, remainder, 0))
            used = jnp.arange(source.paths) < size
            block = simulate(chain, control, source.branch(number))
            summands = block.averaged - block.control
            moments = Moments.of(jnp.stack([summands, lax.stop_gradient(block.bare)]), used)
            nonfinite = jnp.sum(used & ~jnp.isfinite(summands)).astype(float)
            return tally.merge(Tally(moments, nonfinite)), summands if samples else None

        return lax.scan(add, empty, jnp.arange(rounds, dtype=jnp.int32))

    tallies, summands = devices.on_each(mesh, on_device, chain, control, source)
    tally = lax.scan(lambda a, b: (a.merge(b), None), empty, tallies)[0]
    return tally, summands.ravel()[:paths] if samples else None
