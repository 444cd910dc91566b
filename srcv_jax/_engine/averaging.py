"""The testing phase: blocks of paths stream through, so memory does not grow with their number."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from srcv_jax._engine.control import Control
from srcv_jax._engine.moments import Moments
from srcv_jax._noise.source import Stream
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.devices import AXIS
from srcv_jax._paths.tilt import Tilt, root_share
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.tree import node


@node
class Tally:
    """What is kept of the testing paths."""

    moments: Moments  # of the summand, the bare payoff, the averaged payoff and the control
    nonfinite: Array
    # Paths whose payoff differs from the usual one, if there is one: a rare event's hits.
    hits: Array
    extremes: Array  # the largest of −summand and of summand
    # The sum of the payoff's changes per relative change in the state, which scales its rounding.
    leverage: Array
    # The sum of W / √T times the squared deviation: it points to where the variance comes from.
    pull: Array

    @staticmethod
    def empty(m: int) -> "Tally":
        zero, series = jnp.zeros(()), jnp.zeros(4)
        moments = Moments(zero, series, series, series)
        return Tally(moments, zero, zero, jnp.full(2, -jnp.inf, zero.dtype), zero, jnp.zeros(m))

    def merge(self, other: "Tally") -> "Tally":
        return Tally(
            self.moments.merge(other.moments),
            self.nonfinite + other.nonfinite,
            self.hits + other.hits,
            jnp.maximum(self.extremes, other.extremes),
            self.leverage + other.leverage,
            self.pull + other.pull,
        )

    def supported_weight(self) -> Array:
        """The multiple of a control, from 0 to 1, that these paths support, if it had weight 1."""
        residual, _, payoff, control = jnp.asarray(self.moments.spread)
        best = jnp.clip(jnp.nan_to_num((payoff + control - residual) / (2 * control)), 0.0, 1.0)
        # Too few hits cannot judge a control, and one that works is not trimmed for one wild path.
        weight = jnp.where((residual > payoff / 2) & (self.hits >= 16), best, 1.0)
        return jnp.where(jnp.isfinite(control), weight, 0.0)


class _Block(NamedTuple):
    """The values on each path of a block."""

    bare: Array  # the payoff
    averaged: Array  # the payoff, with a smoothed scheme's last step averaged
    control: Array
    late: Array  # the state at maturity, or just before a smoothed last step
    walk: Array  # W / √T at that time, if there is a tilt


def _simulate(chain: Chain, control: Control, stream: Stream, tilt: Tilt | None) -> _Block:
    method, smoothed = control.method, chain.scheme.smoothed
    sample = chain.sampler(stream)

    def step(carry: tuple[Lanes, Array, Lanes], j: Any) -> tuple[Any, None]:
        (z, total, walk), noise = carry, sample(j)
        if tilt is not None:
            noise = tilt.apply(chain, j, noise)
            walk = jax.tree.map(lambda w, xi: w + xi * root_share(chain, j), walk, noise.xi)
        total += method.increment(chain, control.parameters, j, z, noise)
        return (chain.advance(j, z, noise), total, walk), None

    origin = Lanes.of(jnp.zeros((chain.law.m, stream.paths)))
    start = chain.start(stream.paths), jnp.zeros(stream.paths), origin
    (z, total, walk), _ = chain.scan(step, start, skip=int(smoothed))
    if smoothed:
        bare, averaged = chain.finish(z, stream, chain.draws if method.averages else 1)
    else:
        bare = averaged = chain.payoff(z)
    # A state that has blown up must not pass for a digital that did not pay.
    late = lax.stop_gradient(z.array)
    averaged += jnp.where(jnp.isfinite(late).all(axis=0), 0.0, jnp.nan)
    return _Block(bare, averaged, total, late, walk.array)


def run(
    chain: Chain,
    control: Control,
    stream: Stream,
    *,
    first: Any = 0,
    blocks: Any,
    remainder: int = 0,
    mesh: Mesh | None,
    samples: bool = False,
    tilt: Tilt | None = None,
) -> tuple[Tally, Array | None]:
    """Tallies `blocks` whole blocks, numbered from `first`, and `remainder` more paths.

    A block's noise depends only on its number, whichever device runs it. `blocks` may be traced,
    at the price of reverse-mode derivatives. With `samples`, also returns each path's summand.
    """
    devices = 1 if mesh is None else mesh.size

    def on_device(
        chain: Chain, control: Control, stream: Stream, tilt: Any, first: Any, limit: Any
    ) -> Any:
        rounds = -(-((blocks if isinstance(blocks, int) else limit) + (remainder > 0)) // devices)
        offset = 0 if mesh is None else lax.axis_index(AXIS) * rounds

        # Reverse mode keeps one block's paths at a time, and runs the block again to get them.
        @jax.checkpoint
        def add(tally: Tally, i: Any) -> tuple[Tally, Array | None]:
            block = offset + i
            size = jnp.where(block < limit, stream.paths, jnp.where(block == limit, remainder, 0))
            summands, new = tally_block(chain, control, stream.branch(first + block), size, tilt)
            return tally.merge(new), summands if samples else None

        empty = Tally.empty(chain.law.m)
        if isinstance(rounds, int):
            tally, summands = lax.scan(add, empty, jnp.arange(rounds))
        else:
            tally, summands = lax.fori_loop(0, rounds, lambda i, t: add(t, i)[0], empty), None
        if mesh is None:
            return tally, summands
        tally, summands = lax.all_gather((tally, summands), AXIS)
        return lax.scan(lambda a, b: (a.merge(b), None), empty, tally)[0], summands

    if mesh is not None:
        whole = PartitionSpec()
        on_device = jax.shard_map(
            on_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
        )
    tally, summands = on_device(
        chain, control, stream, tilt, jnp.asarray(first), jnp.asarray(blocks)
    )
    return tally, summands.ravel()[: blocks * stream.paths + remainder] if samples else None


def tally_block(
    chain: Chain, control: Control, stream: Stream, size: Any, tilt: Tilt | None = None
) -> tuple[Array, Tally]:
    """One block's summands, and the tally of the first `size` of them."""
    bare, averaged, total, late, walk = _simulate(chain, control, stream, tilt)
    discount = jnp.exp(-chain.task.discount * chain.task.maturity)
    summands = discount * (averaged - jnp.where(control.weight > 0, control.weight * total, 0.0))
    if tilt is not None:
        summands = tilt.reweight(chain, summands, walk)
    used = jnp.arange(stream.paths) < size
    others = lax.stop_gradient(discount * jnp.stack([bare, averaged, total]))
    moments = Moments.of(jnp.concatenate([summands[None], others]), used)
    seen = lax.stop_gradient(summands)
    extremes = jnp.max(jnp.stack([-seen, seen]), axis=1, where=used, initial=-jnp.inf)
    nonfinite = jnp.sum(used & ~jnp.isfinite(seen)).astype(float)
    # Paths that the noise never parts hide no rare event.
    hits = jnp.where((late == late[:, :1]).all(), size, _hits(averaged, used))
    leverage = discount * _leverage(chain, late)
    if tilt is not None:
        leverage = Tilt(tilt.shift, jnp.zeros(())).reweight(chain, leverage, walk)
    pull = walk @ jnp.where(used, seen - seen.mean(), 0.0) ** 2
    leverage = lax.stop_gradient(jnp.sum(leverage, where=used))
    return summands, Tally(moments, nonfinite, hits, extremes, leverage, pull)


def _leverage(chain: Chain, z: Array) -> Array:
    """How much each path's payoff moves as its coordinates are nudged this way and that."""
    payoff, nudge = chain.frozen().task.payoff, 1e-3
    bits = jnp.arange(z.shape[1]) >> jnp.arange(len(z))[:, None] % 12 & 1
    before, after = (
        over_paths(payoff, Lanes.of(y)).array for y in (z, z + z * nudge * (2 * bits - 1))
    )
    return jnp.nan_to_num(jnp.abs(after - before), posinf=0.0) / nudge


def _hits(payoff: Array, used: Array) -> Array:
    ends = jnp.stack([payoff.min(), payoff.max()])
    return jnp.sum(used & (payoff != ends[:, None]), axis=1).min().astype(float)
