"""What became of each path, for the host to judge in float64. `solve` runs on these."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from srcv_jax._engine import step_checks
from srcv_jax._engine.averaging import each_strike
from srcv_jax._engine.control import Control
from srcv_jax._engine.step_checks import StepChecks
from srcv_jax._noise.source import Source
from srcv_jax._paths import devices
from srcv_jax._paths.bridge import Bridges
from srcv_jax._paths.bumps import Bumps
from srcv_jax._paths.chain import Chain, Transition
from srcv_jax._paths.jumping import Leap
from srcv_jax._paths.sampling import Coarse, Sampling, walk
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax.schemes._scheme import Pending

# The relative change of the state by which the payoff's sensitivity to rounding is measured.
_NUDGE = 1e-6
# A number of so few significant bits has not been rounded.
_SHORT_BITS = 12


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
    # These two are from `StepChecks`, and None for a model's own step.
    diverged: Any = None
    overflowed: Any = None
    rates: Any = None  # the fields of `Rates`, as rows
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
        diverged=None if points.diverged is None else points.diverged.any(axis=0),
        overflowed=None if points.overflowed is None else points.overflowed.any(axis=0),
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
            return account, step_checks.after_step(chain, total[1], step)

        noted = StepChecks.start(chain, source.paths) if method.exercises else None
        start = method.open(chain, parameters, chain.start(source.paths)), noted
        skip = int(chain.averages_last_step)
        z, (account, noted), *_ = walk(chain, bridges, coarse.noise, source, watch, start, skip)
        found = control.settle(chain, account, Leap.first(chain, z), source)[0]
        return (found, _leverage(chain, z)), (z.array, noted)

    values, ends = each_strike(one_strike, chain, control)
    (found, leverage) = jax.tree.map(jnp.atleast_2d, values)
    if found.gap is None:
        return Outcomes(found.averaged, leverage, found.control, coarse.log_weight)
    # Scouts go out under this control too, to see the tails of what it leaves.
    state, noted = jax.tree.map(lambda x: x[0], ends) if chain.task.strike.ndim else ends
    lower = Outcomes(
        found.averaged - found.control, leverage, None, coarse.log_weight, gap=found.gap
    )
    return _for_scouts(lower, chain, coarse, Lanes.of(state), noted)


def _plain(chain: Chain, bridges: Bridges, coarse: Coarse, source: Source) -> Outcomes:
    watch = functools.partial(step_checks.after_step, chain)
    end = walk(chain, bridges, coarse.noise, source, watch, StepChecks.start(chain, source.paths))
    z = end.state
    values = chain.each_strike(lambda c: (end.mean_payoff(c, coarse), _leverage(c, z)))
    payoff, leverage = map(jnp.atleast_2d, values)
    driver = None if end.pending is None else over_paths(_driver, end.pending).array
    found = Outcomes(
        chain.discount_factor * payoff, leverage, None, coarse.log_weight, driver=driver
    )
    return _for_scouts(found, chain, coarse, z, end.total)


def _for_scouts(
    found: Outcomes, chain: Chain, coarse: Coarse, z: Lanes, noted: StepChecks | None
) -> Outcomes:
    if noted is not None:
        found = found._replace(diverged=noted.diverged, overflowed=noted.overflowed)
    rates = step_checks.rates(chain, noted, z)
    return found._replace(coarse=coarse.noise, state=z.array, rates=rates)


def _driver(pending: Array) -> Array:
    parts = Pending(*pending)
    return jnp.stack([parts.driver, parts.clock])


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
