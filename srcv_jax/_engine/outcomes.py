"""What became of each path, for the host to judge in float64. `solve` runs on these."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from srcv_jax._engine.averaging import each_strike
from srcv_jax._engine.control import Control
from srcv_jax._noise.source import Source
from srcv_jax._paths import devices
from srcv_jax._paths.bridge import Bridges
from srcv_jax._paths.bumps import Bumps
from srcv_jax._paths.chain import Chain, Transition
from srcv_jax._paths.jumping import Leap
from srcv_jax._paths.sampling import Coarse, Sampling, walk
from srcv_jax._tracing import modes
from srcv_jax._tracing.lanes import SPLIT_LIMIT, Lanes, over_paths
from srcv_jax.schemes._scheme import Pending
from srcv_jax.schemes._taylor import slopes

# The relative change of the state by which the payoff's sensitivity to rounding is measured.
_NUDGE = 1e-6
# A number of so few significant bits has not been rounded.
_SHORT_BITS = 12
# A step has lost hold of a path if it moves a coordinate by more than this many times its size,
# and by this many times the spread that the coefficients at the start would give it by maturity.
_WILD_GROWTH, _WILD_SPREADS = 2.0, 8.0


class Outcomes(NamedTuple):
    """Each array has the paths along its last axis. Values are discounted."""

    payoff: Any  # (strikes, paths), as are the next two
    # The payoff's change per relative change in the state, which scales its rounding.
    leverage: Any
    control: Any
    log_weight: Any
    # The rest are for paths without a control, or with early exercise.
    coarse: Any = None  # (size of the coarse noise, paths)
    state: Any = None  # (size, paths), at maturity
    wild: Any = None  # whether a step lost hold of the path; None for a model's own step
    # (2, paths): at maturity, the largest slope of the drift and squared slope of the diffusion.
    rates: Any = None
    # (2, paths): where the spot's noise is deferred, `Pending`'s driver and clock at maturity.
    driver: Any = None
    # (2, strikes, paths): under bumps, the checks on the bias of the difference.
    checks: Any = None
    # (strikes, paths): under early exercise, the upper bound's summand less the lower one's. The
    # payoff is then halfway between them, or under bumps the lower.
    gap: Any = None


def outcomes(
    chain: Chain,
    control: Control | None,
    sampling: Sampling,
    bumps: Bumps | None,
    source: Source,
    first: Any,
    *,
    mesh: Mesh | None,
) -> Outcomes:
    """Runs a block on each device, numbered from `first`, and stacks the results.

    One compilation serves every grid of one capacity, and its scouts, probes and samples alike.
    With `bumps`, the payoff is a finite difference.
    """

    def on_device(device: Any, inputs: Any) -> Outcomes:
        chain, control, sampling, bumps, source, first = inputs
        source = source.block(first + device)

        def run(chain: Chain, coarse: Coarse) -> Outcomes:
            if control is None:
                return _plain(chain, sampling.bridges, coarse, source)
            return _controlled(chain, control, sampling.bridges, coarse, source)

        coarse = sampling.coarse(source)
        if bumps is not None:
            return _differenced(bumps, bumps.map(run, chain, coarse), coarse)
        found = run(chain, coarse)
        return found if found.gap is None else found._replace(payoff=found.payoff + found.gap / 2)

    return devices.on_each(mesh, on_device, (chain, control, sampling, bumps, source, first))


def _differenced(bumps: Bumps, points: Outcomes, coarse: Coarse) -> Outcomes:
    """The outcomes at the first point, with a finite difference in place of each value."""
    first = jax.tree.map(lambda x: x[0], points)
    rows = bumps.combine(points.payoff, coarse)
    hedges = None if points.control is None else bumps.combine(points.control, coarse, False)
    return first._replace(
        payoff=rows[0],
        leverage=first.leverage + jnp.abs(first.payoff),
        control=None if hedges is None else hedges[0],
        wild=None if points.wild is None else points.wild.any(axis=0),
        checks=rows[1:] if hedges is None else rows[1:] - hedges[1:],
        gap=None,
    )


def _controlled(
    chain: Chain, control: Control, bridges: Bridges, coarse: Coarse, source: Source
) -> Outcomes:
    def one_strike(chain: Chain, control: Control) -> Any:
        method, parameters = control.method, control.parameters

        def watch(total: Any, step: Transition) -> Any:
            account = method.follow(chain, parameters, total[0], step, source)
            return account, _wild(chain, total[1], step)

        calm = _calm(chain, source) if method.exercises else None
        start = method.open(chain, parameters, chain.start(source.paths)), calm
        skip = int(chain.averages_last_step)
        z, (account, wild), *_ = walk(chain, bridges, coarse.noise, source, watch, start, skip)
        found = control.settle(chain, account, Leap.first(chain, z), source)[0]
        return (found, _leverage(chain, z)), (z.array, wild)

    values, ends = each_strike(one_strike, chain, control)
    (found, leverage) = jax.tree.map(jnp.atleast_2d, values)
    if found.gap is None:
        return Outcomes(found.averaged, leverage, found.control, coarse.log_weight)
    # Scouts go out under this control too, to see the tails of what it leaves.
    state, wild = jax.tree.map(lambda x: x[0], ends) if chain.task.strike.ndim else ends
    lower = Outcomes(
        found.averaged - found.control, leverage, None, coarse.log_weight, gap=found.gap
    )
    return _for_scouts(lower, chain, coarse, Lanes.of(state), wild)


def _plain(chain: Chain, bridges: Bridges, coarse: Coarse, source: Source) -> Outcomes:
    watch = functools.partial(_wild, chain)
    end = walk(chain, bridges, coarse.noise, source, watch, _calm(chain, source))
    z = end.state
    values = chain.each_strike(lambda c: (end.mean_payoff(c, coarse), _leverage(c, z)))
    payoff, leverage = map(jnp.atleast_2d, values)
    driver = None if end.pending is None else over_paths(_driver, end.pending).array
    found = Outcomes(
        chain.discount_factor * payoff, leverage, None, coarse.log_weight, driver=driver
    )
    return _for_scouts(found, chain, coarse, z, end.total)


def _for_scouts(found: Outcomes, chain: Chain, coarse: Coarse, z: Lanes, wild: Any) -> Outcomes:
    rates = over_paths(lambda z: _rates(chain, z[: chain.task.d]), z).array
    return found._replace(coarse=coarse.noise, state=z.array, wild=wild, rates=rates)


def _calm(chain: Chain, source: Source) -> Array | None:
    return None if chain.scheme.model_only else jnp.zeros(source.paths, bool)


def _wild(chain: Chain, already: Array | None, step: Transition) -> Array | None:
    """Whether a step has lost hold of each path, where that is watched."""
    if already is None:
        return None
    task, t = chain.task, chain.grid.lengths[0] / 2
    spread = jnp.abs(task.x0) + task.sde.scale(t, task.x0) * jnp.sqrt(task.maturity)
    limit = jnp.where(spread > 0, _WILD_SPREADS * spread, jnp.inf)

    def one_path(before: Array, after: Array) -> Array:
        x, moved = before[: task.d], after[: task.d]
        return jnp.any(jnp.abs(moved - x) > jnp.maximum(_WILD_GROWTH * jnp.abs(x), limit))

    return already | over_paths(one_path, step.jumped, step.end).array


def _driver(pending: Array) -> Array:
    parts = Pending(*pending)
    return jnp.stack([parts.driver, parts.clock])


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
    nudged = z.array * (1 + _NUDGE * (2.0 * bits - 1))
    if (d := chain.task.d) < z.shape[0]:
        # A payoff's counts and flags are exact, and may sit right on a threshold.
        kept = z.array[d:]
        is_exact = kept == lax.reduce_precision(kept, jnp.finfo(kept.dtype).nexp, _SHORT_BITS)
        nudged = jnp.concatenate([nudged[:d], jnp.where(is_exact, kept, nudged[d:])])
    before, after = (over_paths(chain.task.payoff, y).array for y in (z, Lanes.of(nudged)))
    return jnp.nan_to_num(chain.discount_factor * jnp.abs(after - before) / _NUDGE, posinf=0.0)
