"""Which primitives make a function jump or bend sharply."""

import enum
from typing import Any

import jax.numpy as jnp

from srcv_jax._tracing import jaxprs
from srcv_jax._tracing.program import Function, Instruction


class Roughness(enum.Enum):
    """The kind of a switch. It is opaque if the gap that it switches on is out of reach."""

    KINK = enum.auto()
    JUMP = enum.auto()
    OPAQUE_KINK = enum.auto()
    OPAQUE_JUMP = enum.auto()


# The sign that makes a comparison true where its gap is positive.
COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1, "sign": 1}
PRIMITIVES = {
    **dict.fromkeys(COMPARISONS, Roughness.JUMP),
    **dict.fromkeys(("max", "min", "abs", "clamp", "reduce_max", "reduce_min"), Roughness.KINK),
    **dict.fromkeys(("floor", "ceil", "round", "rem"), Roughness.OPAQUE_JUMP),
    **dict.fromkeys(("sort", "top_k", "cummax", "cummin"), Roughness.OPAQUE_KINK),
}
# These change their answer only at single points.
_GUARDS = ("eq", "ne", "is_finite")
# Sigmoids are smooth too, but they are how steep steps get written.
_ENTIRE = """
    add add_any broadcast_in_dim concatenate convert_element_type copy cos cosh dot_general
    dynamic_slice exp expm1 mul neg pad reduce_prod reduce_sum reshape rev sin sinh slice square
    squeeze stack sub transpose unstack
""".split()  # noqa: SIM905


def switches(function: Function) -> dict[Instruction, Roughness]:
    """The rough instructions that depend on the function's arguments."""
    reached = function.program.downstream(function.program.inputs)
    return {instruction: kind for instruction in reached if (kind := _roughness(instruction))}


def is_smooth(function: Function) -> bool:
    return not switches(function)


def is_entire(function: Function) -> bool:
    """Whether it is made only of polynomials, exponentials, sines and cosines."""

    def is_safe(instruction: Instruction) -> bool:
        if instruction.name == "div":
            return instruction.inputs[1] not in varying
        if instruction.name == "integer_pow":
            return instruction.params["y"] >= 0
        return instruction.name in _ENTIRE and not _roughness(instruction)

    program = function.program
    reached = list(program.downstream(program.inputs))
    varying = {*program.inputs, *(slot for each in reached for slot in each.outputs)}
    return all(map(is_safe, reached))


def is_transparent(function: Function) -> bool:
    """Whether every jump's gap is in reach, so that the function can be differentiated once."""
    return Roughness.OPAQUE_JUMP not in switches(function).values()


def rectifier(instruction: Instruction) -> str | None:
    """ "relu" or "relu6", if the instruction is one of those."""
    body = instruction.params.get("call_jaxpr")
    name = None if body is None else body.jaxpr.debug_info.func_name
    return name if name in ("relu", "relu6") else None


def _roughness(instruction: Instruction) -> Roughness | None:
    if rectifier(instruction):
        return Roughness.KINK
    if instruction.name == "jit":
        return Roughness.OPAQUE_KINK
    return _equation_roughness(instruction.equation)


def _equation_roughness(equation: Any) -> Roughness | None:
    name = equation.primitive.name
    if name.startswith("custom_"):  # Its author has said what its derivative is.
        return None
    if inside := set(map(_equation_roughness, jaxprs.nested(equation))) - {None}:
        only_kinks = inside <= {Roughness.KINK, Roughness.OPAQUE_KINK}
        return Roughness.OPAQUE_KINK if only_kinks else Roughness.OPAQUE_JUMP
    if not any(jnp.issubdtype(v.aval.dtype, jnp.floating) for v in equation.invars):
        return None
    # Whatever its name, a primitive that turns floats into integers has jumps.
    rounds = not all(jnp.issubdtype(v.aval.dtype, jnp.inexact) for v in equation.outvars)
    return PRIMITIVES.get(name, Roughness.OPAQUE_JUMP if rounds and name not in _GUARDS else None)
