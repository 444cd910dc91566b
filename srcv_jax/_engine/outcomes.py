"""What became of each path, for the host to judge in float64. `solve` runs on these."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from srcv_jax._engine.averaging import simulate
from srcv_jax._engine.control import Control
from srcv_jax._noise.source import Source
from srcv_jax._noise.threefry import Threefry
from srcv_jax._paths import devices
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.steering import Periods, Steering
from srcv_jax._tracing import modes
from srcv_jax._tracing.compiling import compiled
from srcv_jax._tracing.lanes import SPLIT_LIMIT, Lanes, over_paths
from srcv_jax.schemes._taylor import slopes

# The most blocks that one device runs in one call.
ROUNDS = 8
# The relative change of the state by which the payoff's sensitivity to rounding is measured.
_NUDGE = 1e-6
# A step has lost hold of a path if it moves a coordinate by more than this many times its size,
# and by this many times the spread that the coefficients at the start would give it by maturity.
_WILD_GROWTH, _WILD_SPREADS = 2.0, 8.0


class Outcomes(NamedTuple):
    """Each array has the paths along its last axis. Values are discounted."""

    payoff: Any
    # The payoff's change per relative change in the state, which scales its rounding.
    leverage: Any
    control: Any = None
    # The rest are for paths without a control.
    log_weight: Any = None
    walk: Any = None  # (periods, m, paths)
    state: Any = None  # (size, paths), at maturity
    wild: Any = None  # whether a step lost hold of the path
    # (2, paths): at maturity, the largest slope of the drift and squared slope of the diffusion.
    rates: Any = None


@compiled("paths", "mesh")
def outcomes(
    key: Array,
    phase: int,
    chain: Chain,
    sampler: Control | Steering,
    first: int,
    blocks: int,
    paths: int,
    mesh: Mesh | None,
) -> Outcomes:
    """Runs `blocks` blocks of `paths` paths, numbered from `first`, `ROUNDS` a device at most.

    The results have a first axis of blocks, of which only the first `blocks` mean anything. One
    compilation serves every phase, every range of blocks and every grid of one capacity.
    """
    one_block: Callable[..., Outcomes] = _steered if isinstance(sampler, Steering) else _controlled
    count = devices.count(mesh)

    def on_device(device: Any, chain: Chain, sampler: Any, source: Source, span: Any) -> Outcomes:
        block = jax.jit(
            lambda i: one_block(chain, sampler, source.branch(span[0] + device + count * i))
        )

        def store(i: Array, rows: Outcomes) -> Outcomes:
            return jax.tree.map(lambda stack, row: stack.at[i].set(row), rows, block(i))

        zero = jnp.zeros((), jnp.int32)
        rows = jax.tree.map(
            lambda x: jnp.zeros((ROUNDS, *x.shape), x.dtype), jax.eval_shape(block, zero)
        )
        return lax.fori_loop(zero, (span[1] - device + count - 1) // count, store, rows)

    span = jnp.stack([first, blocks]).astype(jnp.int32)
    stacked = devices.on_each(mesh, on_device, chain, sampler, Threefry.of(key, phase, paths), span)
    return jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(-1, *x.shape[2:]), stacked)


def _controlled(chain: Chain, control: Control, source: Source) -> Outcomes:
    block = simulate(chain, control, source)
    return Outcomes(block.averaged, _leverage(chain, block.last_state), block.control)


def _steered(chain: Chain, steering: Steering, source: Source) -> Outcomes:
    task, sample, shift = chain.task, chain.sampler(source), steering.draw(source)
    periods = Periods.of(chain.grid, len(shift))
    t, maturity = chain.grid.lengths[0] / 2, task.maturity
    spread = jnp.abs(task.x0) + task.sde.scale(t, task.x0) * jnp.sqrt(maturity)
    limit = jnp.where(spread > 0, _WILD_SPREADS * spread, jnp.inf)

    def is_wild(before: Array, after: Array) -> Array:
        x, moved = before[: task.d], after[: task.d]
        return jnp.any(jnp.abs(moved - x) > jnp.maximum(_WILD_GROWTH * jnp.abs(x), limit))

    def step(carry: tuple[Lanes, Array, Array], j: Any) -> tuple[Any, None]:
        z, walk, wild = carry
        walk, noise = periods.steer(j, shift, walk, sample(j))
        moved = chain.advance(j, z, noise)
        if not chain.scheme.model_only:
            wild |= over_paths(is_wild, z, moved).array
        return (moved, walk, wild), None

    start = chain.start(source.paths), jnp.zeros_like(shift), jnp.zeros(source.paths, bool)
    (z, walk, wild), _ = chain.scan(step, start)
    return Outcomes(
        payoff=chain.discount_factor * chain.payoff(z),
        leverage=_leverage(chain, z),
        log_weight=steering.log_weight(walk),
        walk=walk,
        state=z.array,
        wild=wild,
        rates=over_paths(lambda z: _rates(chain, z[: task.d]), z).array,
    )


def _rates(chain: Chain, x: Array) -> Array:
    """They are 0 for an exact step, and where the default step is explicit and would blow up."""
    sde, last = chain.task.sde, chain.grid.steps - 1
    t = chain.grid.start(last) + chain.grid.lengths[last] / 2
    if chain.scheme.order == np.inf or len(x) > SPLIT_LIMIT:
        return jnp.zeros(2)
    if not all(modes.has_second_derivatives(f, t, x) for f in (sde.drift, sde.diffusion)):
        return jnp.zeros(2)
    drift = slopes(lambda y: sde.drift(t, y), x)
    # These products do not depend on the units of the coordinates.
    squares = [jnp.abs(drift[i][k] * drift[k][i]) for i in range(len(x)) for k in range(i + 1)]
    diffusion = [column[i] ** 2 for i, column in enumerate(slopes(lambda y: sde.scale(t, y), x))]
    fastest = [functools.reduce(jnp.maximum, each) for each in (squares, diffusion)]
    # A model's own step follows its diffusion on any grid.
    return jnp.stack([jnp.sqrt(fastest[0]), fastest[1] * float(not chain.scheme.model_only)])


def _leverage(chain: Chain, z: Lanes) -> Array:
    """How much each path's payoff moves as its coordinates are nudged this way and that."""
    bits = np.arange(z.paths) >> np.arange(z.shape[0])[:, None] % 12 & 1
    nudged = Lanes.of(z.array * (1 + _NUDGE * (2.0 * bits - 1)))
    before, after = (over_paths(chain.task.payoff, y).array for y in (z, nudged))
    return jnp.nan_to_num(chain.discount_factor * jnp.abs(after - before) / _NUDGE, posinf=0.0)
