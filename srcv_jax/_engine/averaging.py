"""The testing phase: blocks of paths stream through, so memory does not grow with their number."""

import dataclasses
from collections.abc import Callable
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
from srcv_jax._paths.chain import Chain, Transition
from srcv_jax._paths.jumping import Leap
from srcv_jax.methods._sobol import Rotated


class Block(NamedTuple):
    """The discounted values on each path of a block."""

    bare: Array  # the payoff
    averaged: Array  # the payoff, with a smoothed scheme's last step averaged
    control: Array  # with its weight
    # Under tilts: each path's weight, and its likelihood (tilts, paths) under each.
    weight: Any = None
    likelihoods: Any = None


def simulate(chain: Chain, control: Control, source: Source) -> Block:
    method, parameters, tilts = control.method, control.parameters, lax.stop_gradient(control.tilts)
    sample = chain.sampler(source) if tilts is None else tilts.sampler(chain, source)

    def step(carry: tuple[Leap, Any, Any], j: Any) -> tuple[Any, None]:
        (before, account, evidence), noise = carry, sample(j)
        leap = before.onward(chain, j, source)
        moved = chain.advance(j, leap.state, noise)
        taken = Transition(j, before.state, leap.state, noise, moved)
        account = method.follow(chain, parameters, account, taken, source)
        if tilts is not None:
            evidence = jax.tree.map(jnp.add, evidence, tilts.evidence(chain, j, noise))
        return (leap._replace(state=moved), account, evidence), None

    none = tilts and (jnp.zeros((chain.law.m, source.paths)), jnp.zeros_like(tilts.shares))
    z = chain.start(source.paths)
    start = Leap.first(chain, z), method.open(chain, parameters, z), none
    (end, account, evidence), _ = chain.scan(step, start, skip=int(chain.averages_last_step))
    found, score = control.settle(chain, account, end, source)
    values = [reweighted(x, None if score is None else jnp.exp(score)) for x in found[:3]]
    return Block(*values, *(() if tilts is None else tilts.weigh(*evidence)))


def reweighted(values: Array, weights: Array | None) -> Array:
    """Summands of the same mean as `values` × `weights`, in which only a deviation is reweighted.

    Each path's centre comes from the others, which keeps that mean exact.
    """
    if weights is None:
        return values
    usable = jnp.isfinite(values)
    products, own = jnp.where(usable, values * weights, 0.0), jnp.where(usable, weights, 0.0)
    centres = (products.sum() - products) / jnp.maximum(own.sum() - own, 1.0)
    return values + (values - centres) * (weights - 1)


class Tally(NamedTuple):
    """What is kept of the testing paths, after an axis for any strikes."""

    # Of the rows that `summarise` takes, (rows, groups): one group, or else the scrambles.
    moments: Moments
    nonfinite: Array

    def merge(self, other: "Tally") -> "Tally":
        return Tally(self.moments.merge(other.moments), self.nonfinite + other.nonfinite)


class Blocks(NamedTuple):
    """A run's blocks: those before `whole` count in full, and that one for `remainder` paths."""

    whole: Any
    remainder: Any
    # The rounds to run now. In a round, each device runs one block.
    first: Any
    number: Any


def empty_tally(control: Control, leading: tuple[int, ...] = (), xp: Any = jnp) -> Tally:
    """The tally of no paths, with `leading` axes."""
    weighted = control.method.is_sobol or control.tilts is not None
    shape = *leading, 2 + weighted, SCRAMBLES if control.method.is_sobol else 1
    return Tally(Moments.empty(shape, xp), xp.zeros(leading))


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
    empty = empty_tally(control)

    def on_device(
        device: Any, chain: Chain, control: Control, source: Source, blocks: Blocks
    ) -> Any:
        # Reverse mode keeps one block's paths at a time, and runs the block again to get them.
        @jax.checkpoint
        def add(tally: Tally, i: Any) -> tuple[Tally, Array | None]:
            new, summands = _tally(chain, control, source, blocks, device * rounds + i)
            return tally.merge(new), summands if samples else None

        return lax.scan(add, empty, jnp.arange(rounds, dtype=jnp.int32))

    def one_strike(chain: Chain, control: Control) -> tuple[Tally, Array | None]:
        tally, summands = devices.on_each(mesh, on_device, chain, control, source, blocks)
        if devices.count(mesh) > 1:
            tally = lax.scan(lambda a, b: (a.merge(b), None), empty, tally)[0]
        else:
            tally = jax.tree.map(lambda x: x[0], tally)
        return tally, summands.ravel() if samples else None

    return each_strike(one_strike, chain, control)


def resume(
    chain: Chain,
    control: Control,
    source: Source,
    blocks: Blocks,
    tallies: Tally,
    *,
    kept: int,
    mesh: Mesh | None,
) -> tuple[Tally, Array | None]:
    """Adds `blocks.number` more rounds to `tallies`, whose leading axes are (devices, *strikes).

    The blocks are added one at a time, so the result is the same to the last bit however the
    rounds are split among calls. Their number is traced, which rules out reverse mode.
    Unless `kept` is 0, it also returns the summands, (devices, *strikes, kept, paths), of which
    the first `blocks.number` rounds are filled in.
    """

    def on_device(
        device: Any, chain: Chain, control: Control, source: Source, blocks: Blocks, tallies: Tally
    ) -> Any:
        def one_strike(chain: Chain, control: Control, tally: Tally) -> Any:
            def add(i: Any, carry: tuple[Tally, Any]) -> tuple[Tally, Any]:
                number = (blocks.first + i) * devices.count(mesh) + device
                new, summands = _tally(chain, control, source, blocks, number)
                return carry[0].merge(new), carry[1].at[i].set(summands) if kept else None

            start = tally, jnp.zeros((kept, source.paths)) if kept else None
            return lax.fori_loop(0 * blocks.number, blocks.number, add, start)

        return each_strike(one_strike, chain, control, jax.tree.map(lambda x: x[device], tallies))

    return devices.on_each(mesh, on_device, chain, control, source, blocks, tallies)


def _tally(
    chain: Chain, control: Control, source: Source, blocks: Blocks, number: Any
) -> tuple[Tally, Array]:
    """The tally of the block of this `number`, and its summands."""
    groups = SCRAMBLES if control.method.is_sobol else 1
    size = jnp.where(number < blocks.whole, source.paths, blocks.remainder) // groups
    used = (jnp.arange(source.paths // groups, dtype=jnp.int32) < size) & (number <= blocks.whole)
    rows = _rows(chain, control, source.block(number)).reshape(-1, groups, len(used))
    nonfinite = jnp.sum(used[None] & ~jnp.isfinite(rows[0])).astype(float)
    return Tally(Moments.of(rows, used), nonfinite), rows[0].T.ravel()


def _rows(chain: Chain, control: Control, source: Source) -> Array:
    """The rows that `summarise` takes, on a block."""
    if isinstance(control.method, Rotated):
        summands, bare, weights = control.method.summands(chain, control.parameters, source)
        plain = summands
    else:
        bare, averaged, hedge, weights, _ = simulate(chain, control, source)
        summands, plain = (reweighted(x, weights) for x in (averaged - hedge, bare))
    rows = [plain]
    if weights is not None:
        centre = jnp.mean(jnp.where(jnp.isfinite(plain), plain, 0.0))
        rows.append(bare + (bare - centre) * (jnp.sqrt(weights) - 1))
    return jnp.stack([summands, *lax.stop_gradient(rows)])


def each_strike(function: Callable[..., Any], chain: Chain, control: Control, *args: Any) -> Any:
    """Maps `function(chain, control, *args)` over any vector of strikes, and `args` with them.

    The strikes may have a control each or share one.
    """
    if not control.weight.ndim:
        return chain.each_strike(lambda one, *args: function(one, control, *args), *args)

    def one_strike(chain: Chain, parameters: Any, weight: Array, *args: Any) -> Any:
        own = dataclasses.replace(control, parameters=parameters, weight=weight)
        return function(chain, own, *args)

    return chain.each_strike(one_strike, control.parameters, control.weight, *args)
