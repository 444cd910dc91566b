"""Differentiates expectations through the kinks and discontinuities of a payoff.

Pathwise autodiff sees a step function as flat, so it gives a digital's delta and a call's gamma as
0. Every discontinuity and kink in a traced function is a *switch* on the sign of some quantity g,
its *gap*: for `x > k`, g is x − k. What autodiff misses is a Dirac delta at g = 0. Here that delta
is restored as a narrow kernel. Only derivatives change, never values.

A discontinuity of a function f contributes kernel(g) · dg · (f with the switch on − f with it off),
which is right whatever f does with the comparison. A kink needs the kernel only from its second
derivative on.

`roughness` finds the switches, `kernel_widths` chooses the bandwidths, and `kernels` has the
kernels. `_paths/chain.py` and the adjoint method apply payoffs through `on_block`. In names and
messages here, "jump" means a discontinuity of a function, and not a jump of an SDE.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._tracing.kernel_widths import kernel_widths
from srcv_jax._tracing.kernels import (
    BLOCK,
    NotDifferentiableError,
    maximum,
    once_only,
    undefined,
    unit_step,
)
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.program import Function, Instruction
from srcv_jax._tracing.roughness import COMPARISONS, Roughness, is_smooth, switches

# The most discontinuities for which second derivatives are offered. The mixed terms evaluate f four
# times for each pair of them, so the cost grows with the square of their number.
_MAX_PAIRED_JUMPS = 6


def on_block(function: Function, args: tuple[Lanes, ...], *, name: str, terminal: bool) -> Lanes:
    """Returns `function` on a block of paths, with derivatives that are right on average.

    Taking a derivative raises `NotDifferentiableError` if a discontinuity cannot be handled.

    Args:
        name: what error messages call the function.
        terminal: whether the result is a final payoff, and not a state that the path carries on.
            Only then may the function be discontinuous, since the effect of a discontinuity on the
            rest of a path is unknown here. `_features/switching` follows that.
    """
    if is_smooth(function):
        return over_paths(function, *args)

    @jax.custom_jvp
    def apply(function: Function, args: tuple[Lanes, ...]) -> Lanes:
        return over_paths(function, *args)

    def surrogate(function: Function, args: tuple[Lanes, ...]) -> Lanes:
        arrays, is_jump = [arg.array for arg in args], list[bool]()
        _check_differentiable(function, name, terminal)
        gaps = jax.vmap(functools.partial(_gaps, function, is_jump), -1, -1)(*arrays)
        widths = kernel_widths(gaps, np.array(is_jump)) if is_jump else (gaps[:, 0],) * 2
        one_path = functools.partial(_surrogate, function, name, np.array(is_jump, bool), *widths)
        return Lanes.of(jax.vmap(one_path, -1, -1, BLOCK)(*arrays))

    apply.defjvp(lambda primals, tangents: jax.jvp(surrogate, primals, tangents))
    return apply(function, args)


def _check_differentiable(function: Function, name: str, terminal: bool) -> None:
    """Raises if a discontinuity is opaque, or is in a function that is not `terminal`."""
    for instruction, kind in switches(function).items():
        if kind is Roughness.OPAQUE_JUMP:
            raise NotDifferentiableError(
                f"{name} may jump inside `{instruction.name}`, where autodiff cannot see it. Use "
                "srcv_jax.greeks, or write its jumps with jnp.where and <, <=, > or >=."
            )
        if kind is Roughness.JUMP and not terminal:
            raise NotDifferentiableError(
                f"{name} compares values, so the state may jump. Autodiff follows that only in the "
                "update of a payoff that is not in a book and has no early exercise. Use "
                "srcv_jax.greeks."
            )


def _gap(instruction: Instruction, *operands: Any) -> Array:
    """Returns a comparison's gaps as a vector. Each is positive where the comparison is true."""
    return COMPARISONS[instruction.name] * jnp.ravel(operands[0] - sum(operands[1:]))


def _gaps(function: Function, is_jump: list[bool], *args: Array) -> Array:
    """Returns the gaps of all kinks and comparisons on one path, in order, of shape (switches,).

    It also appends a flag for each to `is_jump`, which is true for a discontinuity.
    """
    found, kinds = [jnp.zeros(0)], switches(function)

    def note(gap: Array, jumps: bool) -> None:
        found.append(jnp.ravel(gap).astype(float))
        is_jump.extend([jumps] * gap.size)

    def larger(a: Any, b: Any) -> Array:
        note(a - b, False)
        return jnp.maximum(a, b)

    def rule(instruction: Instruction, *operands: Any) -> list[Any]:
        if kinds.get(instruction) is Roughness.KINK:
            return [_kink(larger, instruction, *operands)]
        if kinds.get(instruction) is Roughness.JUMP:
            note(_gap(instruction, *operands), True)
        return instruction.bind(*operands)

    function(*args, rule=rule)
    return jnp.concatenate(found)


def kink_gaps(function: Function, *args: Array) -> Array:
    """Returns the gaps of the function's kinks on one path."""
    is_jump = list[bool]()
    gaps = _gaps(function, is_jump, *args)
    return jnp.concatenate([gaps[:0], *(gaps[i : i + 1] for i, x in enumerate(is_jump) if not x)])


def _surrogate(
    function: Function, name: str, is_jump: np.ndarray, widths: Array, crowded: Array, *args: Array
) -> Array:
    """Returns the value of `function` on one path, with derivatives that include the kernels.

    `is_jump`, `widths` and `crowded` have shape (switches,), in the order of `_gaps`. The last two
    are the results of `kernel_widths`.
    """
    kinds = switches(function)

    def run(forced: Array | None = None, gaps: list[Array] | None = None) -> Array:
        """Returns the function's value, with kernels at its kinks.

        Args:
            forced: if given, comparison k is forced to be true where forced[k] > 0 and false where
                forced[k] < 0. It is left alone where forced[k] is 0.
            gaps: if given, a list to which the gaps of the comparisons are appended.
        """
        left = widths[~is_jump]

        def larger(a: Any, b: Any) -> Array:
            nonlocal left
            own, left = jnp.split(left, [(a - b).size])
            return maximum(a, b, own.reshape((a - b).shape).astype((a - b).dtype))

        def rule(instruction: Instruction, *operands: Any) -> list[Any]:
            nonlocal forced
            kind = kinds.get(instruction)
            if kind is Roughness.KINK:
                return [_kink(larger, instruction, *operands)]
            if kind is Roughness.OPAQUE_KINK:
                why = f"{name} has kinks inside a sort, a loop, an interpolation or a custom rule"
                operands = tuple(once_only(why, operand) for operand in operands)
            out = instruction.bind(*operands)
            if kind is Roughness.JUMP and gaps is not None:
                gaps.append(_gap(instruction, *operands).astype(float))
            if kind is not Roughness.JUMP or forced is None:
                return out
            state, forced = forced[: out[0].size].reshape(out[0].shape), forced[out[0].size :]
            thrown = state if instruction.name == "sign" else state > 0
            return [jnp.where(state == 0, out[0], thrown)]

        return function(*args, rule=rule)

    gaps = list[Array]()
    value = run(gaps=gaps)
    if not gaps:
        return value
    gap = jnp.concatenate(gaps)
    return value + _discontinuity_terms(run, gap, widths[is_jump], crowded[is_jump], name)


def _discontinuity_terms(
    switched: Callable[[Array], Array], gap: Array, width: Array, crowded: Array, name: str
) -> Array:
    """Returns zero, with the derivatives that the discontinuities contribute on one path.

    `gap`, `width` and `crowded` have shape (comparisons,). `switched(forced)` is the function's
    value with comparisons forced on or off, as by `run` in `_surrogate`.
    """
    # A gap that is exactly 0 on more than 1% of the paths is taken to have an atom there. It then
    # has no density at 0, and no derivative exists.
    atom = lax.pmean((gap == 0).astype(gap.dtype), BLOCK) > 0.01
    # Comparisons of the same gap, as in `heaviside`, are one switch and must flip together. tied[k,
    # n] is +1 if gaps k and n are equal, −1 if they are opposite, and otherwise 0.
    size, side = jnp.abs(gap), jnp.sign(gap)
    tied = jnp.where(size[:, None] == size[None], side[:, None] * side[None], 0.0)
    tied = lax.stop_gradient(jnp.where(np.eye(gap.size, dtype=bool), 1.0, tied))
    jump = jax.vmap(lambda state: switched(state) - switched(-state))(tied)
    jump = jnp.where(jnp.isfinite(jump), jump, 0.0)
    if gap.size > _MAX_PAIRED_JUMPS:
        gap = once_only(f"{name} has more than {_MAX_PAIRED_JUMPS} jumps", gap)
    change = unit_step(gap, width, crowded) + undefined(gap, atom & (jump != 0))
    # Each of several tied comparisons sees the whole discontinuity, so they share it equally.
    change /= jnp.abs(tied).sum(axis=1)
    total = change @ jump
    # Second derivatives also need the mixed difference of f for each pair of distinct switches.
    for k, n in itertools.combinations(range(gap.size * (gap.size <= _MAX_PAIRED_JUMPS)), 2):
        corners = jnp.stack(
            [tied[k] + tied[n], -tied[k] - tied[n], tied[k] - tied[n], tied[n] - tied[k]]
        )
        mixed = jax.vmap(switched)(corners) @ jnp.array([1.0, 1.0, -1.0, -1.0])
        total += (
            change[k] * change[n] * jnp.where((tied[k, n] == 0) & jnp.isfinite(mixed), mixed, 0.0)
        )
    return total


def _kink(larger: Callable[[Any, Any], Array], instruction: Instruction, *x: Array) -> Array:
    """Returns the result of a kinked instruction, computed through `larger`, a maximum of two."""
    match instruction.name:
        case "max":
            return larger(*x)
        case "min":
            return -larger(-x[0], -x[1])
        case "abs":
            return larger(x[0], -x[0])
        case "clamp":
            return -larger(-larger(x[0], x[1]), -x[2])
    sign, axes = 1 if instruction.name == "reduce_max" else -1, instruction.params["axes"]
    values = jnp.moveaxis(sign * x[0], axes, range(len(axes)))
    values = values.reshape(-1, *values.shape[len(axes) :])
    # Reduce by taking maxima in pairs, which halves the number of values in each round.
    while (half := len(values) // 2) > 0:
        winners = larger(values[:half], values[half : 2 * half])
        values = jnp.concatenate([winners, values[2 * half :]])
    return sign * values[0]
