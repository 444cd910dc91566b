"""Refuses autodiff where an SDE's coefficients, or their slopes, are discontinuous.

Derivatives follow each path through the SDE, so they miss whatever a discontinuity in a coefficient
adds. A comparison in the code proves nothing, since most only guard a square root. So the steps of
some paths are searched: across a discontinuity, the change in value does not shrink with the chord.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._noise.laws import Noise
from srcv_jax._noise.normal import normal
from srcv_jax._noise.source import Phase
from srcv_jax._noise.threefry import Threefry
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.walk import record
from srcv_jax._tracing import roughness
from srcv_jax._tracing.compiling import compiled
from srcv_jax._tracing.jaxprs import is_moved, known
from srcv_jax._tracing.kernels import NotDifferentiableError
from srcv_jax._tracing.lanes import Lanes

# This many paths are searched.
_PATHS = 128
# To reach rare states, their noise is magnified by factors of up to this.
_MAGNIFICATION = 3.0
# A chord is cut into this many pieces, and the oddest of them is kept.
_PIECES = 4
# That is done this many times.
_CUTS = 8
# What is left is then compared with a chord that reaches this many times as far each way.
_LONGER = 32
# A discontinuity makes at least this share of the change over that longer chord.
_PERSISTENCE = 0.6
# It is also at least this share of the coefficient's mean size.
_LEAST_JUMP = 1e-4


def guard(key: Array, chain: Chain) -> Any:
    """Returns a zero whose derivative is refused, or not finite, where autodiff would err."""
    task = chain.task
    timed: list[Any] = [
        task.sde.drift,
        task.sde.diffusion,
        *([task.update] * task.updates_every_step),
    ]
    if all(map(roughness.is_smooth, timed)):
        return 0.0
    return _first_order(key, chain.frozen(), (timed, task.sde.factor, task.x0, task.maturity))


@jax.custom_jvp
def _first_order(key: Array, chain: Chain, live: Any) -> Array:
    return jnp.zeros(())


def _first_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (key, chain, live), moves = primals, tangents[2]
    for function, moved in zip(live[0], moves[0], strict=True):
        if roughness.moves_a_jump_in_time(function, list(map(is_moved, moved.constants))):
            raise NotDifferentiableError(
                "a number that is differentiated is compared with t, so it may move a jump in "
                "time. Use srcv_jax.greeks, or write the jump with srcv_jax.piecewise."
            )
    coefficients = [function.partial(live[3]) for function in live[0][:2]]
    factor: Any = jnp.zeros(())
    if any(map(roughness.has_jumps, coefficients)):
        jumps = has_jumps(key, chain)
        if known(jumps):
            raise NotDifferentiableError(
                "the drift or the diffusion jumps in x. Use srcv_jax.greeks."
            )
        factor = jnp.where(jumps, jnp.nan, 0.0)
    if not all(map(roughness.is_smooth, coefficients)):
        factor += _second_order(key, chain, (live[0][:2], *live[1:3]))
    dynamics = jax.tree.leaves((moves[0][:2], moves[1:]))
    return jnp.zeros(()), factor * sum(jnp.sum(x).astype(float) for x in dynamics if is_moved(x))


_first_order.defjvp(_first_rule, symbolic_zeros=True)


@jax.custom_jvp
def _second_order(key: Array, chain: Chain, live: Any) -> Array:
    return jnp.zeros(())


@_second_order.defjvp
def _second_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Its derivative is infinite along whatever moves a coordinate that meets a kink."""
    key, chain, live = primals
    kinked = _kinked(key, chain)
    if known(kinked.all()):
        raise NotDifferentiableError(
            "the drift or the diffusion has a kink in x, which a second derivative would miss. "
            "Use srcv_jax.greeks."
        )

    def moved(live: Any) -> Array:
        states = _states(key, _with_dynamics(chain, live), 1.0)
        return jnp.sum(jnp.where(kinked[None, :, None] & jnp.isfinite(states), states, 0.0))

    # A product, since the rule must be linear. It leaves a zero as it is.
    huge = jnp.where(kinked.any(), jnp.finfo(chain.task.x0.dtype).max, 0.0)
    return jnp.zeros(()), jax.jvp(moved, (live,), (tangents[2],))[1] * huge * huge


def _with_dynamics(chain: Chain, live: Any) -> Chain:
    ((drift, diffusion), factor, x0), task = live, chain.task
    sde = dataclasses.replace(task.sde, drift=drift, diffusion=diffusion, factor=factor)
    return dataclasses.replace(chain, task=dataclasses.replace(task, sde=sde, x0=x0))


def _states(key: Array, chain: Chain, magnification: float) -> Array:
    """Returns x at each node, of shape (steps + 1, d, paths)."""
    chain = jax.tree.map(jnp.asarray, chain.without_kernels())
    source = Threefry.of(key, Phase.CHECKING, _PATHS)
    scales, d = np.linspace(1, magnification, _PATHS, dtype=chain.task.x0.dtype), chain.task.d

    def sample(j: Any) -> Noise:
        xi, v = chain.law.draw(source, j, normal)
        return Noise(Lanes.of(xi.array * scales[None]), v)

    return record(chain, source, sample)[:, :d]


def _coefficients(chain: Chain, t: Array, x: Array) -> Array:
    """Returns the drift and the diffusion, with a row for each coordinate."""
    return jnp.column_stack([chain.task.sde.drift(t, x), chain.task.sde.diffusion(t, x)])


@compiled()
def has_jumps(key: Array, chain: Chain) -> Array:
    """Whether the drift or the diffusion is discontinuous in x on any of the paths."""
    return _search(
        functools.partial(_coefficients, chain), chain, _states(key, chain, _MAGNIFICATION)
    ).any()


@compiled()
def _kinked(key: Array, chain: Chain) -> Array:
    """Whether the coefficients' slope by each coordinate jumps."""
    slopes = jax.jacfwd(functools.partial(_coefficients, chain), 1)
    return _search(slopes, chain, _states(key, chain, 1.0)).any(axis=(0, 1))


def _search(function: Callable[[Array, Array], Array], chain: Chain, states: Array) -> Array:
    """Returns which entries of `function(t, x)` are discontinuous on some step."""
    points, times = states.swapaxes(1, 2), chain.grid.times[:-1] + chain.grid.lengths / 2
    many = jax.vmap(function, (None, 0))
    size = jnp.abs(many(times[-1], points[-1]))
    size = jnp.where(jnp.isfinite(size), size, 0.0).mean(axis=0)
    gain = 1 / jnp.where(size > 0, size, 1.0)

    def changes(t: Array, a: Array, b: Array, shares: Any) -> tuple[Array, Array]:
        marks = a[None] + np.asarray(shares, a.dtype)[:, None] * (b - a)[None]
        return marks, jnp.nan_to_num(
            jnp.diff(many(t, marks), axis=0) * gain[None], posinf=0, neginf=0
        )

    def chord(t: Array, a: Array, b: Array) -> Array:
        def cut(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            marks, steps = changes(t, *ends, np.linspace(0, 1, _PIECES + 1))
            odd = jnp.abs(steps - steps.mean(axis=0, keepdims=True)).reshape(_PIECES, -1)
            piece = odd.max(axis=1).argmax()
            return marks[piece], marks[piece + 1]

        a, b = lax.fori_loop(0, _CUTS, cut, (a, b))
        steps = changes(t, a, b, [-_LONGER, 0, 1, _LONGER])[1]
        return jnp.abs(steps[1]) > jnp.maximum(
            _PERSISTENCE * jnp.abs(steps).sum(axis=0), _LEAST_JUMP
        )

    def step(inputs: tuple[Array, ...]) -> Array:
        return jax.vmap(chord, (None, 0, 0))(*inputs).any(axis=0)

    return lax.map(step, (times, points[:-1], points[1:])).any(axis=0)
