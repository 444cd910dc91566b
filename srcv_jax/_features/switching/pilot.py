"""Runs a few thousand paths, and records the gaps of the payoff's comparisons and kinks on them."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax import schemes
from srcv_jax._features.switching.looks import looking_steps, update_compares
from srcv_jax._noise.laws import Noise
from srcv_jax._noise.source import Phase
from srcv_jax._noise.threefry import Threefry
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.walk import Driver, Observer, Step, walk
from srcv_jax._tracing import comparisons, switches
from srcv_jax._tracing.compiling import compiled
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.program import Function

_PILOT_PATHS = 4096
# One in so many of the pilot's paths has more noise, so that it meets what is rarely compared.
_WIDE_ONE_IN = 8
# Their noise is magnified by factors of up to this.
_MAGNIFICATION = 3.0
# Whether each path has the usual noise.
IS_ORDINARY = np.arange(_PILOT_PATHS) % _WIDE_ONE_IN > 0


class Gaps(NamedTuple):
    """The gaps of one function. The first two arrays end in the axes (gaps, paths)."""

    gaps: Any  # Those of its comparisons.
    kinks: Any
    are_equalities: Any  # (gaps,): see `comparisons.are_equalities`.


class Seen(NamedTuple):
    """What the pilot saw."""

    update: Gaps  # With first axes for the `looking_steps`, and for the looks at the end of each.
    are_due: Any  # Of the shape of those two axes: whether each look is made.
    final: Gaps  # With a first axis for the outputs.
    states: Any  # (looking steps, size, paths): what the first look of each step was given.
    last: Any  # (size, paths): the state at maturity.


@compiled()
def run_pilot(key: Array, chain: Chain) -> Seen:
    scheme = dataclasses.replace(schemes.gaussian(chain.scheme), smoothed=False)
    chain = jax.tree.map(jnp.asarray, dataclasses.replace(chain, scheme=scheme))
    source = Threefry.of(key, Phase.CHECKING, _PILOT_PATHS)
    plain, scales = chain.sampler(source), np.ones(_PILOT_PATHS, chain.task.x0.dtype)
    scales[~IS_ORDINARY] = np.linspace(1, _MAGNIFICATION, _PILOT_PATHS // _WIDE_ONE_IN)

    def sample(j: Any) -> Noise:
        noise = plain(j)
        return noise._replace(
            xi=jax.tree.map(lambda x: x * jnp.broadcast_to(scales, x.shape), noise.xi)
        )

    recorders = [_Recorder(chain)] * update_compares(chain)
    ending = walk(Driver(chain, source, sample), recorders)
    last = chain.each_output(lambda one: _gaps(one.task.payoff, ending.state)[1:])
    last = last if chain.task.outputs.ndim else jax.tree.map(lambda x: x[None], last)
    final = Gaps(last[0], last[1], comparisons.are_equalities(chain.task.payoff))
    if not recorders:
        nothing = jnp.zeros((0, 1, 0, _PILOT_PATHS))
        update = Gaps(nothing, nothing, np.zeros(0, bool))
        return Seen(update, np.zeros((0, 1), bool), final, None, ending.state.array)
    steps, is_used = looking_steps(chain)
    gaps, kinks, are_due = (x[steps] for x in ending.history["looks"])
    update = Gaps(gaps, kinks, comparisons.are_equalities(chain.looks(0)[0][0]))
    states = ending.history["looked_at"][steps]
    return Seen(update, are_due & is_used[:, None], final, states, ending.state.array)


class _Recorder(Observer):
    def __init__(self, chain: Chain) -> None:
        self._chain = chain

    def step(self, own: None, step: Step) -> tuple[None, Step]:
        z, looks = step.before_update(self._chain.task.form.first), []
        step = step.recording(looked_at=z.array)
        for update, weight in self._chain.looks(step.j + 1):
            after, *gaps = _gaps(update, z)
            z = jax.tree.map(functools.partial(jnp.where, weight > 0), after, z)
            looks.append((*gaps, weight > 0))
        return own, step.recording(looks=jax.tree.map(lambda *rows: jnp.stack(rows), *looks))


def _gaps(function: Function, z: Lanes) -> tuple[Lanes, Array, Array]:
    """Returns the function's result on a block, and the gaps of its comparisons and its kinks."""
    kinks = over_paths(functools.partial(switches.kink_gaps, function), z).array
    return *comparisons.on_block(function, z), kinks
