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
from jax.extend import core

from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.program import Function, Instruction, Rule

# Kernel widths, as fractions of the gap's spread over a block of paths. The bias is of the order
# of their fourth powers.
_JUMP_WIDTH = 0.15
_KINK_WIDTH = 0.08
# Mixed second derivatives evaluate f at four corners for each pair of jumps.
_MAX_PAIRED_JUMPS = 6
_GAUSS_NODES = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
_PATHS = "block"

# The sign that makes a comparison true where its gap is positive.
_JUMPS = {"gt": 1, "ge": 1, "lt": -1, "le": -1, "sign": 1}
_KINKS = {"max", "min", "abs", "clamp", "reduce_max", "reduce_min"}
_OPAQUE_JUMPS = {"floor", "ceil", "round", "rem", "argmax", "argmin", "le_to", "lt_to"}
_OPAQUE_KINKS = {"sort", "top_k", "cummax", "cummin"}


class NotDifferentiableError(ValueError):
    """A derivative was asked for that cannot be estimated correctly."""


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
        return Lanes.of(jax.vmap(one_path, -1, -1, _PATHS)(*(arg.array for arg in args)))

    apply.defjvp(lambda primals, tangents: jax.jvp(surrogate, primals, tangents))
    return apply(function, args)


def is_transparent(function: Function) -> bool:
    """Whether `on_block` can differentiate this terminal function once."""
    return not any(_roughness(i) == "opaque jump" for i in _on_state(function))


def is_smooth(function: Function) -> bool:
    return not any(map(_roughness, _on_state(function)))


def gaps(function: Function, *args: Array, inner: Rule = Instruction.bind) -> Array:
    """The gaps of the comparisons that `function` makes on one path."""
    found = [jnp.zeros(0)]
    watched = {i for i in _on_state(function) if _roughness(i) == "jump"}

    def rule(instruction: Instruction, *operands: Any) -> list[Any]:
        if instruction in watched:
            gap = operands[0] - (operands[1] if len(operands) > 1 else 0)
            found.append(_JUMPS[instruction.name] * jnp.ravel(gap))
        return inner(instruction, *operands)

    function(*args, rule=rule)
    return jnp.concatenate(found)


def _on_state(function: Function) -> list[Instruction]:
    return list(function.program.downstream(function.program.inputs))


def _is_relu(instruction: Instruction) -> bool:
    body = instruction.params.get("call_jaxpr")
    return body is not None and body.jaxpr.debug_info.func_name in ("relu", "relu6")


def _roughness(instruction: Instruction) -> str | None:
    """The kind of a switch: a jump or a kink, and opaque if its gap is out of reach."""
    if _is_relu(instruction):
        return "kink"
    if instruction.name.startswith("custom_"):  # Its author has said what its derivative is.
        return None
    if instruction.name == "jit":
        return "opaque kink"
    return _equation_roughness(instruction.equation)


def _equation_roughness(equation: Any) -> str | None:
    name = equation.primitive.name
    nested = {
        _equation_roughness(inner)
        for jaxpr in core.jaxprs_in_params(equation.params)
        for inner in jaxpr.eqns
        if not name.startswith("custom_")
    } - {None}
    if nested:
        return "opaque kink" if nested <= {"kink", "opaque kink"} else "opaque jump"
    if not any(jnp.issubdtype(v.aval.dtype, jnp.floating) for v in equation.invars):
        return None
    if name == "convert_element_type":
        return None if jnp.issubdtype(equation.params["new_dtype"], jnp.inexact) else "opaque jump"
    kinds = {
        "jump": _JUMPS,
        "kink": _KINKS,
        "opaque jump": _OPAQUE_JUMPS,
        "opaque kink": _OPAQUE_KINKS,
    }
    return next((kind for kind, names in kinds.items() if name in names), None)


def _surrogate(function: Function, name: str, terminal: bool, *args: Array) -> Array:
    """Equals `function` on one path; its derivatives carry the kernels."""
    kinds = {instruction: _roughness(instruction) for instruction in _on_state(function)}
    for instruction, kind in kinds.items():
        if kind == "opaque jump":
            raise NotDifferentiableError(
                f"{name} jumps inside `{instruction.name}`, where no derivative can be estimated. "
                "Write its jumps as plain comparisons with jnp.where."
            )
        if kind == "jump" and not terminal:
            raise NotDifferentiableError(
                f"{name} compares values, so the carried state may jump. Carry a running "
                "jnp.minimum or jnp.maximum instead, and compare in the final payoff."
            )

    def kinked(instruction: Instruction, *operands: Any) -> list[Any]:
        if kinds.get(instruction) == "kink":
            return [_kink(instruction, *operands)]
        if kinds.get(instruction) == "opaque kink":
            why = f"{name} has kinks inside a sort, a loop or an interpolation"
            operands = tuple(_once_only(why, operand) for operand in operands)
        return instruction.bind(*operands)

    def switched(forced: Array) -> Array:
        """The function with comparison k on where forced[k] > 0 and off where it is negative."""

        def rule(instruction: Instruction, *operands: Any) -> list[Any]:
            nonlocal forced
            out = kinked(instruction, *operands)
            if kinds.get(instruction) != "jump":
                return out
            state, forced = forced[: out[0].size].reshape(out[0].shape), forced[out[0].size :]
            thrown = state if instruction.name == "sign" else state > 0
            return [jnp.where(state == 0, out[0], thrown)]

        return function(*args, rule=rule)

    gap = gaps(function, *args, inner=kinked)
    return function(*args, rule=kinked) + (_jump_terms(switched, gap, name) if gap.size else 0.0)


def _jump_terms(switched: Callable[[Array], Array], gap: Array, name: str) -> Array:
    """Zero, with the derivatives that the jumps contribute."""
    width = _width(gap, _JUMP_WIDTH)
    # A gap that is exactly 0 on many paths has no density there: no derivative exists.
    atom = lax.pmean((gap == 0).astype(gap.dtype), _PATHS) > 0.01
    # Comparisons of one gap, as in `heaviside`, are one switch and must be thrown together.
    size, side = jnp.abs(gap), jnp.sign(gap)
    tied = jnp.where(size[:, None] == size[None], side[:, None] * side[None], 0.0)
    tied = lax.stop_gradient(jnp.where(np.eye(gap.size, dtype=bool), 1.0, tied))
    jump = jax.vmap(lambda state: switched(state) - switched(-state))(tied)
    jump = jnp.where(jnp.isfinite(jump), jump, 0.0)
    if gap.size > _MAX_PAIRED_JUMPS:
        gap = _once_only(f"{name} has more than {_MAX_PAIRED_JUMPS} jumps", gap)
    change = _blip(_jump_kernel, gap, width) + _undefined(gap, atom & (jump != 0))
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


def _width(gap: Array, fraction: float) -> Array:
    """A kernel width for each gap, from its distribution over the block."""
    gap = lax.stop_gradient(gap)
    usable = jnp.isfinite(gap) & (gap != 0)
    share = jnp.maximum(lax.pmean(usable.astype(gap.dtype), _PATHS), 1e-9)

    def mean(values: Array) -> Array:
        return lax.pmean(jnp.where(usable, values, 0).astype(gap.dtype), _PATHS) / share

    width = fraction * 1.25 * mean(jnp.abs(gap - mean(gap)))
    # A heavy tail inflates the spread. Narrow the kernel until it holds no more of the paths than
    # it would at the centre of a normal law.
    for _ in range(2):
        width *= 0.8 * fraction / jnp.maximum(mean(jnp.abs(gap) < width), 0.8 * fraction)
    return width


def _jump_kernel(u: Array) -> Array:
    """Has unit mass and no second moment."""
    return (1.5 - 0.5 * u**2) * jax.scipy.stats.norm.pdf(u)


def _kink_kernel(u: Array) -> Array:
    """Also has no first moment on either side, since what multiplies it may have a kink too."""
    return (3 - 3.5 * u**2 + 0.5 * u**4) * jax.scipy.stats.norm.pdf(u)


def _near_zero(gap: Array, width: Array) -> tuple[Array, Array, Array]:
    """Zero with the derivatives of gap/width, that ratio, and the width; constants far from 0."""
    near = jnp.abs(gap) < 8 * width
    width = jnp.where(near, width, 1.0)
    u = jnp.where(near, gap, 0.0) / width
    return u - lax.stop_gradient(u), u, width


def _blip(kernel: Callable[[Array], Array], gap: Array, width: Array) -> Array:
    """Zero, with the derivatives of a unit step at gap = 0, up to the fourth.

    It integrates the kernel from the frozen gap to the live one. A `custom_jvp` would be simpler,
    but JAX drops its rule from a scan that it has already differentiated once.
    """
    change, u, _ = _near_zero(gap, width)
    return change * sum(kernel(u - node * change) for node in _GAUSS_NODES) / 2


def _undefined(x: Array, where: Any = True) -> Array:
    """Zero, with a derivative that is NaN `where` asked."""
    return 0 * jnp.sqrt(jnp.where(where & jnp.isfinite(x), x - lax.stop_gradient(x), 1.0))


def _maximum(a: Any, b: Any) -> Array:
    """The larger of two values, with a kernel for its second and third derivatives."""
    gap = a - b
    change, u, width = _near_zero(gap, _width(gap, _KINK_WIDTH))
    return jnp.maximum(a, b) + width * change**2 / 2 * _kink_kernel(u - 2 / 3 * change)


def _largest(values: Array, axes: tuple[int, ...]) -> Array:
    """A maximum over `axes` as a tournament of pairs."""
    values = jnp.moveaxis(values, axes, range(len(axes)))
    values = values.reshape(-1, *values.shape[len(axes) :])
    while (half := len(values) // 2) > 0:
        values = jnp.concatenate(
            [_maximum(values[:half], values[half : 2 * half]), values[2 * half :]]
        )
    return values[0]


def _kink(instruction: Instruction, *x: Array) -> Array:
    match instruction.name:
        case "max":
            return _maximum(*x)
        case "min":
            return -_maximum(-x[0], -x[1])
        case "abs":
            return _maximum(x[0], -x[0])
        case "clamp":
            return -_maximum(-_maximum(x[0], x[1]), -x[2])
        case "reduce_max":
            return _largest(x[0], instruction.params["axes"])
        case "reduce_min":
            return -_largest(-x[0], instruction.params["axes"])
    positive = _maximum(x[0], 0.0)
    capped = instruction.params["call_jaxpr"].jaxpr.debug_info.func_name == "relu6"
    return -_maximum(-positive, -6.0) if capped else positive


def _once_only(why: str, value: Any) -> Any:
    """`value`, refusing a second derivative."""
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return value

    def refuse(*_: Any) -> Any:
        raise NotDifferentiableError(f"{why}, so no second derivative can be estimated.")

    # Where JAX drops the rule that refuses, the derivative is NaN instead.
    one, same = jax.custom_jvp(lambda x: 1 + _undefined(x)), jax.custom_jvp(lambda x: x)
    one.defjvp(refuse)
    same.defjvp(lambda primals, tangents: (primals[0], one(primals[0]) * tangents[0]))
    return same(value)
