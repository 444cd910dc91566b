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
    # Those to run now.
    first: Any
    number: Any


def run(
    chain: Chain,
    control: Control,
    source: Source,
    blocks: Blocks,
    *,
    rounds: int | None,
    mesh: Mesh | None,
    samples: bool,
) -> tuple[Tally, Array | None]:
    """Tallies `rounds` blocks on each device. With `samples`, also returns every summand.

    Without `rounds` it runs `blocks.number` of them, which rules out reverse mode.
    A block's noise depends only on its number, whichever device or thread runs it.
    """
    method = control.method
    groups = SCRAMBLES if method.is_sobol else 1
    weighted = method.is_sobol or control.tilts is not None
    empty = Tally(Moments.empty((2 + weighted, groups)), jnp.zeros(()))

    def on_device(
        device: Any, chain: Chain, control: Control, source: Source, blocks: Blocks
    ) -> Any:
        # Reverse mode keeps one block's paths at a time, and runs the block again to get them.
        @jax.checkpoint
        def add(tally: Tally, i: Any) -> tuple[Tally, Array | None]:
            number = blocks.first + device * (rounds or 0) + i
            size = jnp.where(number < blocks.whole, source.paths, blocks.remainder) // groups
            used = (jnp.arange(source.paths // groups, dtype=jnp.int32) < size) & (
                number <= blocks.whole
            )
            rows = _rows(chain, control, source.block(number)).reshape(-1, groups, len(used))
            summands, moments = rows[0], Moments.of(rows, used)
            nonfinite = jnp.sum(used[None] & ~jnp.isfinite(summands)).astype(float)
            return tally.merge(Tally(moments, nonfinite)), summands.T if samples else None

        if rounds is None:
            return lax.fori_loop(
                0 * blocks.number, blocks.number, lambda i, x: add(x, i)[0], empty
            ), None
        return lax.scan(add, empty, jnp.arange(rounds, dtype=jnp.int32))

    def one_strike(chain: Chain, control: Control) -> tuple[Tally, Array | None]:
        tally, summands = devices.on_each(mesh, on_device, chain, control, source, blocks)
        if devices.count(mesh) > 1:
            tally = lax.scan(lambda a, b: (a.merge(b), None), empty, tally)[0]
        else:
            tally = jax.tree.map(lambda x: x[0], tally)
        return tally, summands.ravel() if samples else None

    return each_strike(one_strike, chain, control)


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


def each_strike(function: Callable[[Chain, Control], Any], chain: Chain, control: Control) -> Any:
    """Maps over any vector of strikes, which may have a control each or share one."""
    if not control.weight.ndim:
        return chain.each_strike(lambda one: function(one, control))

    def one_strike(chain: Chain, parameters: Any, weight: Array) -> Any:
        return function(chain, dataclasses.replace(control, parameters=parameters, weight=weight))

    return chain.each_strike(one_strike, control.parameters, control.weight)
