"""The testing phase: blocks of paths stream through, so memory does not grow with their number."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from srcv_jax._engine.control import Control
from srcv_jax._engine.moments import Moments
from srcv_jax._engine.tally import Tally
from srcv_jax._noise.source import Source
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.devices import AXIS
from srcv_jax._paths.tilt import Tilt, root_share
from srcv_jax._tracing.lanes import Lanes, over_paths


class _Block(NamedTuple):
    """The values on each path of a block."""

    bare: Array  # the payoff
    averaged: Array  # the payoff, with a smoothed scheme's last step averaged
    control: Array
    last_state: Array  # the state at maturity, or just before a smoothed last step
    walk: Array  # W / √T at that time, if there is a tilt


def _simulate(chain: Chain, control: Control, source: Source, tilt: Tilt | None) -> _Block:
    method, smoothed = control.method, chain.scheme.smoothed
    sample = chain.sampler(source)

    def step(carry: tuple[Lanes, Array, Lanes], j: Any) -> tuple[Any, None]:
        (z, total, walk), noise = carry, sample(j)
        if tilt is not None:
            noise = tilt.apply(chain, j, noise)
            walk = jax.tree.map(lambda w, xi: w + xi * root_share(chain, j), walk, noise.xi)
        total += method.increment(chain, control.parameters, j, z, noise)
        return (chain.advance(j, z, noise), total, walk), None

    origin = Lanes.of(jnp.zeros((chain.law.m, source.paths)))
    start = chain.start(source.paths), jnp.zeros(source.paths), origin
    (z, total, walk), _ = chain.scan(step, start, skip=int(smoothed))
    if smoothed:
        bare, averaged = chain.finish(z, source, chain.draws if method.averages else 1)
    else:
        bare = averaged = chain.payoff(z)
    # A state that has blown up must not pass for a digital that did not pay.
    last_state = lax.stop_gradient(z.array)
    averaged += jnp.where(jnp.isfinite(last_state).all(axis=0), 0.0, jnp.nan)
    return _Block(bare, averaged, total, last_state, walk.array)


def run(
    chain: Chain,
    control: Control,
    source: Source,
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
    workers = 1 if mesh is None else mesh.size

    def on_device(
        chain: Chain, control: Control, source: Source, tilt: Any, first: Any, limit: Any
    ) -> Any:
        rounds = -(
            -((blocks if isinstance(blocks, int) else limit) + int(remainder > 0)) // workers
        )
        offset = 0 if mesh is None else lax.axis_index(AXIS) * rounds

        # Reverse mode keeps one block's paths at a time, and runs the block again to get them.
        @jax.checkpoint
        def add(tally: Tally, i: Any) -> tuple[Tally, Array | None]:
            block = offset + i
            size = jnp.where(block < limit, source.paths, jnp.where(block == limit, remainder, 0))
            summands, new = _tally_block(chain, control, source.branch(first + block), size, tilt)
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
        chain, control, source, tilt, jnp.asarray(first), jnp.asarray(blocks)
    )
    return tally, summands.ravel()[: blocks * source.paths + remainder] if samples else None


def _tally_block(
    chain: Chain, control: Control, source: Source, size: Any, tilt: Tilt | None = None
) -> tuple[Array, Tally]:
    """One block's summands, and the tally of the first `size` of them."""
    bare, averaged, total, last_state, walk = _simulate(chain, control, source, tilt)
    discount = jnp.exp(-chain.task.discount * chain.task.maturity)
    summands = discount * (averaged - jnp.where(control.weight > 0, control.weight * total, 0.0))
    if tilt is not None:
        summands = tilt.reweight(chain, summands, walk)
    used = jnp.arange(source.paths) < size
    others = lax.stop_gradient(discount * jnp.stack([bare, averaged, total]))
    moments = Moments.of(jnp.concatenate([summands[None], others]), used)
    seen = lax.stop_gradient(summands)
    extremes = jnp.max(jnp.stack([-seen, seen]), axis=1, where=used[None], initial=-jnp.inf)
    nonfinite = jnp.sum(used & ~jnp.isfinite(seen)).astype(float)
    # Paths that the noise never parts hide no rare event.
    hits = jnp.where(
        (last_state == last_state[:, :1]).all(), jnp.asarray(size, float), _hits(averaged, used)
    )
    leverage = discount * _leverage(chain, last_state)
    if tilt is not None:
        leverage = Tilt(tilt.shift, jnp.zeros(())).reweight(chain, leverage, walk)
    variance_direction = walk @ jnp.where(used, seen - seen.mean(), 0.0) ** 2
    leverage = lax.stop_gradient(jnp.sum(leverage, where=used))
    return summands, Tally(moments, nonfinite, hits, extremes, leverage, variance_direction)


def _leverage(chain: Chain, z: Array) -> Array:
    """How much each path's payoff moves as its coordinates are nudged this way and that."""
    payoff, nudge = chain.frozen().task.payoff, 1e-3
    bits = np.arange(z.shape[1]) >> np.arange(len(z))[:, None] % 12 & 1
    before, after = (
        over_paths(payoff, Lanes.of(y)).array for y in (z, z + z * nudge * (2.0 * bits - 1))
    )
    return jnp.nan_to_num(jnp.abs(after - before), posinf=0.0) / nudge


def _hits(payoff: Array, used: Array) -> Array:
    ends = jnp.stack([payoff.min(), payoff.max()])
    return jnp.sum(used[None] & (payoff[None] != ends[:, None]), axis=1).min().astype(float)
