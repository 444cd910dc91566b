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

from srcv_jax._tracing.kernels import (
    BLOCK,
    JUMP_WIDTH,
    NotDifferentiableError,
    kernel_width,
    largest,
    maximum,
    once_only,
    undefined,
    unit_step,
)
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.program import Function, Instruction, Rule
from srcv_jax._tracing.roughness import COMPARISONS, Roughness, is_smooth, rectifier, switches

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
        one_path = functools.partial(_surrogate, function, name, terminal)
        return Lanes.of(jax.vmap(one_path, -1, -1, BLOCK)(*(arg.array for arg in args)))

    apply.defjvp(lambda primals, tangents: jax.jvp(surrogate, primals, tangents))
    return apply(function, args)


def _gaps(function: Function, *args: Array, inner: Rule) -> Array:
    """The gaps of the comparisons that `function` makes on one path."""
    found = [jnp.zeros(0)]
    watched = {i for i, kind in switches(function).items() if kind is Roughness.JUMP}

    def rule(instruction: Instruction, *operands: Any) -> list[Any]:
        if instruction in watched:
            gap = operands[0] - (operands[1] if len(operands) > 1 else 0)
            found.append(COMPARISONS[instruction.name] * jnp.ravel(gap))
        return inner(instruction, *operands)

    function(*args, rule=rule)
    return jnp.concatenate(found)


def _surrogate(function: Function, name: str, terminal: bool, *args: Array) -> Array:
    """Equals `function` on one path; its derivatives carry the kernels."""
    kinds = switches(function)
    for instruction, kind in kinds.items():
        if kind is Roughness.OPAQUE_JUMP:
            raise NotDifferentiableError(
                f"{name} jumps inside `{instruction.name}`, where no derivative can be estimated. "
                "Write its jumps as plain comparisons with jnp.where."
            )
        if kind is Roughness.JUMP and not terminal:
            raise NotDifferentiableError(
                f"{name} compares values, so the carried state may jump. Carry a running "
                "jnp.minimum or jnp.maximum instead, and compare in the final payoff."
            )

    def kinked(instruction: Instruction, *operands: Any) -> list[Any]:
        if kinds.get(instruction) is Roughness.KINK:
            return [_kink(instruction, *operands)]
        if kinds.get(instruction) is Roughness.OPAQUE_KINK:
            why = f"{name} has kinks inside a sort, a loop or an interpolation"
            operands = tuple(once_only(why, operand) for operand in operands)
        return instruction.bind(*operands)

    def switched(forced: Array) -> Array:
        """The function with comparison k on where forced[k] > 0 and off where it is negative."""

        def rule(instruction: Instruction, *operands: Any) -> list[Any]:
            nonlocal forced
            out = kinked(instruction, *operands)
            if kinds.get(instruction) is not Roughness.JUMP:
                return out
            state, forced = forced[: out[0].size].reshape(out[0].shape), forced[out[0].size :]
            thrown = state if instruction.name == "sign" else state > 0
            return [jnp.where(state == 0, out[0], thrown)]

        return function(*args, rule=rule)

    gap = _gaps(function, *args, inner=kinked)
    return function(*args, rule=kinked) + (_jump_terms(switched, gap, name) if gap.size else 0.0)


def _jump_terms(switched: Callable[[Array], Array], gap: Array, name: str) -> Array:
    """Zero, with the derivatives that the jumps contribute."""
    width = kernel_width(gap, JUMP_WIDTH)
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
    change = unit_step(gap, width) + undefined(gap, atom & (jump != 0))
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


def _kink(instruction: Instruction, *x: Array) -> Array:
    match instruction.name:
        case "max":
            return maximum(*x)
        case "min":
            return -maximum(-x[0], -x[1])
        case "abs":
            return maximum(x[0], -x[0])
        case "clamp":
            return -maximum(-maximum(x[0], x[1]), -x[2])
        case "reduce_max":
            return largest(x[0], instruction.params["axes"])
        case "reduce_min":
            return -largest(-x[0], instruction.params["axes"])
    positive = maximum(x[0], 0.0)
    capped = rectifier(instruction) == "relu6"
    return -maximum(-positive, -6.0) if capped else positive
