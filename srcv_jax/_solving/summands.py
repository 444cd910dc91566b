"""What `solve` and `greeks` measure on each path. This is the part of them that runs on a device.

A path's *summand* is centre + weight × (payoff − control − centre), where the centre is a guess at
the value. The weights have mean 1, so the centre adds no bias, and only the *distance* from it is
tallied. `Sample` reads the tally on the host, under the names below.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from srcv_jax._engine.control import Control
from srcv_jax._engine.step_checks import StepChecks
from srcv_jax._engine.valuation import value_paths
from srcv_jax._noise.source import Source
from srcv_jax._paths.bridged import BridgedSampling
from srcv_jax._paths.bumps import Bumps
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.walk import Fault
from srcv_jax._running.blocks import Integrand
from srcv_jax._running.tally import Measurements
from srcv_jax._tracing.jaxprs import namespace
from srcv_jax._tracing.tree import node, static
from srcv_jax._tracing.workarounds import stored

DISTANCE = "distance"
# The payoff's change for a relative change in the state, which multiplies the state's rounding.
ROUNDING_GAIN = "rounding gain"
# The upper bound's summand less the lower one's, for a method that gives two bounds.
GAP = "gap"
# What the right to decide has added, for such a method.
OPTION_VALUE = "option_value"
# The checks on the bias of a finite difference.
CHECKS = ("first check", "second check")
# The paths that leave the payoff's usual value.
HITS = "hits"
# The paths whose summand is not finite, which the sums take as 0.
NONFINITE = "not finite"
# Those of them whose state is not finite either. Each `Fault` counts its own among them too.
BROKEN_STATES = "broken states"

# An average of equal values may differ from them by this many roundings, which is no hit.
_ROUNDINGS = 16
# Weighted paths go far out, where a step may diverge or values may overflow. A path that does so
# with a smaller logarithmic weight than this is set aside, and `Tails` allows for what it may pay.
_FAR_OUT = -8.0


class PathValues(NamedTuple):
    """Discounted values, with the paths along the last axis of each array.

    The device tallies them. The host sees them only for a few small runs, such as the tail paths.
    """

    payoff: Any  # (outputs, paths), as is the control.
    control: Any  # It is None if there is none.
    more: dict[str, Any]  # `ROUNDING_GAIN`, and whichever of the next three names apply.
    log_weight: Any
    faults: dict[Fault, Any]
    notes: dict[str, Any]  # Those of the walk's `Ending`, and the last "state".

    @property
    def is_set_aside(self) -> Any:
        """Whether each payoff is left out, since its path is far out and has failed."""
        is_lost = ~namespace(self).isfinite(self.payoff)
        for flags in self.faults.values():
            is_lost |= flags[None]
        return is_lost & ~(self.log_weight >= _FAR_OUT)[None]

    def distances(self, centres: Any) -> Any:
        """Returns each summand less its output's centre."""
        values = self.payoff - centres[:, None]
        return self.weighted(values if self.control is None else values - self.control)

    def weighted(self, values: Any) -> Any:
        # In float32 a weight can underflow where its product with a huge value does not.
        xp = namespace(self)
        root = xp.exp(self.log_weight / 2)[None]
        return xp.where(self.is_set_aside, 0.0, values * root * root)


@node
class Summands(Integrand):
    """One compilation of this serves every grid of one capacity, and every run on those grids."""

    chain: Chain
    control: Control | None
    sampling: BridgedSampling
    centres: Any  # (outputs,)
    bumps: Bumps | None  # With these, the payoff is a finite difference.
    # Whether to run `StepChecks` and keep the notes, which tail paths need.
    is_surveyed: bool = static()

    def measure(self, source: Source) -> Measurements:
        paths = (
            self._values(self.chain, self.sampling, source)
            if self.bumps is None
            else (self._differences(self.bumps, source))
        )
        if paths.control is None:
            paths = paths._replace(control=self.sampling.control(paths.notes))
        distances = stored(paths.distances(self.centres))
        nonfinite = ~jnp.isfinite(distances)
        causes: dict[Any, Array] = {BROKEN_STATES: ~jnp.isfinite(paths.notes["state"]).all(axis=0)}
        rows: dict[Any, Array] = {
            DISTANCE: jnp.where(nonfinite, 0.0, distances),
            ROUNDING_GAIN: paths.weighted(paths.more[ROUNDING_GAIN]),
            **{
                name: paths.weighted(paths.more[name])
                for name in (GAP, OPTION_VALUE, *CHECKS)
                if name in paths.more
            },
            HITS: _are_hits(paths.payoff),
            NONFINITE: nonfinite,
            **{name: nonfinite & x[None] for name, x in (causes | paths.faults).items()},
        }
        kept = paths._replace(more={}, notes=paths.notes if self.is_surveyed else {})
        return Measurements(rows, ranked=2, groups=self.sampling.groups, kept=kept)

    def _values(self, chain: Chain, sampling: BridgedSampling, source: Source) -> PathValues:
        observers = [StepChecks(chain)] if self.is_surveyed else []
        values, ending = value_paths(sampling.driver(chain, source), self.control, observers)
        gain = ending.rounding_gain or (lambda one: one.rounding_gain(ending.state))
        gains = jnp.atleast_2d(chain.each_output(gain))
        if not chain.task.is_paid_as_written:
            # Whatever a feature has done to the payoff is rounded in every step too.
            gains += jnp.nan_to_num(jnp.abs(values.averaged), posinf=0.0)
        rest = ending.log_weight, ending.faults, ending.notes | {"state": ending.state.array}
        if (bounds := values.bounds) is None:
            return PathValues(values.averaged, values.control, {ROUNDING_GAIN: gains}, *rest)
        # The value is taken halfway between its bounds. Tail paths then see what the control
        # leaves.
        middle = values.averaged - values.control + bounds.to_middle
        more = {ROUNDING_GAIN: gains, GAP: bounds.gap, OPTION_VALUE: bounds.option_value}
        return PathValues(middle, None, more, *rest)

    def _differences(self, bumps: Bumps, source: Source) -> PathValues:
        """Returns the unbumped paths, with a finite difference in place of each value."""

        def at_a_point(chain: Chain, shift: Array) -> PathValues:
            return self._values(chain, dataclasses.replace(self.sampling, offset=shift), source)

        def along(line: Bumps) -> PathValues:
            points = line.map(at_a_point, self.chain)
            first = jax.tree.map(lambda x: x[0], points)
            rows = checks = line.combine(points.payoff, first.notes["coarse"])
            if points.control is not None:
                controls = line.combine(points.control, first.notes["coarse"], centred=False)
                first, checks = first._replace(control=controls[0]), rows - controls
            gains = first.more[ROUNDING_GAIN] + jnp.abs(first.payoff)
            return first._replace(
                payoff=rows[0],
                more={ROUNDING_GAIN: gains, **dict(zip(CHECKS, checks[1:], strict=True))},
                faults={fault: flags.any(axis=0) for fault, flags in points.faults.items()},
            )

        def add(line: PathValues, later: PathValues) -> PathValues:
            payoff, control, more = jax.tree.map(
                jnp.add, *((x.payoff, x.control, x.more) for x in (line, later))
            )
            more[ROUNDING_GAIN] = line.more[ROUNDING_GAIN]
            faults = {fault: flags | later.faults[fault] for fault, flags in line.faults.items()}
            return line._replace(payoff=payoff, control=control, more=more, faults=faults)

        return bumps.sum_of_lines(along, add)


def _are_hits(payoff: Array) -> Array:
    """Whether each path leaves the usual value, which is the median of three independent paths."""
    a, b, c = (payoff[:, i, None] for i in (0, payoff.shape[1] // 2, -1))
    usual = jnp.fmax(jnp.fmin(a, b), jnp.fmin(jnp.fmax(a, b), c))
    return jnp.abs(payoff - usual) > _ROUNDINGS * jnp.finfo(payoff.dtype).eps * jnp.abs(usual)
