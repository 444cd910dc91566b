"""Derivatives in expectation through the kinks and jumps of a payoff.

Autodiff sees a step as flat, so it gives a digital's delta and a call's gamma as 0. Every step
and kink in a traced function is a *switch* on the sign of some gap g, and what autodiff misses
is a Dirac delta at g = 0. Here that delta is restored as a narrow kernel. Values are untouched.

A jump contributes kernel(g) · dg · (f with the switch on − f with it off), which is right
whatever f does with the comparison. A kink needs the kernel only from its second derivative on.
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

# Mixed second derivatives evaluate f at four corners for each pair of jumps.
_MAX_PAIRED_JUMPS = 6


def on_block(function: Function, args: tuple[Lanes, ...], *, name: str, terminal: bool) -> Lanes:
    """Applies `function` to a block of paths, with derivatives that are right on average.

    Only a `terminal` function may jump: the effect of a jump on the rest of a path is unknown.
    """
    if is_smooth(function):
        return over_paths(function, *args)

    @jax.custom_jvp
    def apply(function: Function, args: tuple[Lanes, ...]) -> Lanes:
        return over_paths(function, *args)

    def surrogate(function: Function, args: tuple[Lanes, ...]) -> Lanes:
        arrays, is_jump = [arg.array for arg in args], list[bool]()
        _refuse_what_is_hidden(function, name, terminal)
        gaps = jax.vmap(functools.partial(_gaps, function, is_jump), -1, -1)(*arrays)
        widths = kernel_widths(gaps, np.array(is_jump)) if is_jump else (gaps[:, 0],) * 2
        one_path = functools.partial(_surrogate, function, name, np.array(is_jump, bool), *widths)
        return Lanes.of(jax.vmap(one_path, -1, -1, BLOCK)(*arrays))

    apply.defjvp(lambda primals, tangents: jax.jvp(surrogate, primals, tangents))
    return apply(function, args)


def _refuse_what_is_hidden(function: Function, name: str, terminal: bool) -> None:
    for instruction, kind in switches(function).items():
        if kind is Roughness.OPAQUE_JUMP:
            raise NotDifferentiableError(
                f"{name} may jump inside `{instruction.name}`, where autodiff cannot see it. Use "
                "srcv_jax.greeks, or write its jumps with jnp.where and <, <=, > or >=."
            )
        if kind is Roughness.JUMP and not terminal:
            raise NotDifferentiableError(
                f"{name} compares values, so the carried state may jump. Use srcv_jax.greeks, or "
                "carry a running jnp.minimum or jnp.maximum and compare in the final payoff."
            )


def _gap(instruction: Instruction, *operands: Any) -> Array:
    return COMPARISONS[instruction.name] * jnp.ravel(operands[0] - sum(operands[1:]))


def _gaps(function: Function, is_jump: list[bool], *args: Array) -> Array:
    """The gaps of all switches on one path, in order. It notes in `is_jump` which are jumps."""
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


def _surrogate(
    function: Function, name: str, is_jump: np.ndarray, widths: Array, crowded: Array, *args: Array
) -> Array:
    """Equals `function` on one path; its derivatives carry the kernels."""
    kinds = switches(function)

    def run(forced: Array | None = None, gaps: list[Array] | None = None) -> Array:
        """With comparison k on where forced[k] > 0 and off where it is negative."""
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
    return value + _jump_terms(run, gap, widths[is_jump], crowded[is_jump], name)


def _jump_terms(
    switched: Callable[[Array], Array], gap: Array, width: Array, crowded: Array, name: str
) -> Array:
    """Zero, with the derivatives that the jumps contribute."""
    # A gap that is exactly 0 on many paths has no density there: no derivative exists.
    atom = lax.pmean((gap == 0).astype(gap.dtype), BLOCK) > 0.01
    # Comparisons of one gap, as in `heaviside`, are one switch and must be thrown together.
    size, side = jnp.abs(gap), jnp.sign(gap)
    tied = jnp.where(size[:, None] == size[None], side[:, None] * side[None], 0.0)
    tied = lax.stop_gradient(jnp.where(np.eye(gap.size, dtype=bool), 1.0, tied))
    jump = jax.vmap(lambda state: switched(state) - switched(-state))(tied)
    jump = jnp.where(jnp.isfinite(jump), jump, 0.0)
    if gap.size > _MAX_PAIRED_JUMPS:
        gap = once_only(f"{name} has more than {_MAX_PAIRED_JUMPS} jumps", gap)
    change = unit_step(gap, width, crowded) + undefined(gap, atom & (jump != 0))
    change /= jnp.abs(tied).sum(axis=1)
    total = change @ jump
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
    """The instruction, written with the `larger` of two values."""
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
    # A tournament of pairs.
    while (half := len(values) // 2) > 0:
        winners = larger(values[:half], values[half : 2 * half])
        values = jnp.concatenate([winners, values[2 * half :]])
    return sign * values[0]
