"""Which primitives make a function jump or bend sharply. One that is not known here may jump."""

import dataclasses
import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from srcv_jax._tracing import jaxprs, marks
from srcv_jax._tracing.program import Function, Instruction, flatten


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
    **dict.fromkeys(("sort", "top_k", "cummax", "cummin"), Roughness.OPAQUE_KINK),
}
JUMPS = {Roughness.JUMP, Roughness.OPAQUE_JUMP}
# These change their answer only at single points, unless a switch has made their operand flat.
_GUARDS = ("eq", "ne")
# Sigmoids are smooth too, but they are how steep steps get written.
_ENTIRE = """
    add add_any broadcast_in_dim concatenate convert_element_type copy cos cosh dot_general
    dynamic_slice exp expm1 mul neg pad reduce_prod reduce_sum reshape rev sin sinh slice square
    squeeze stack sub transpose unstack
""".split()  # noqa: SIM905
# Each is linear in any one of its operands.
_LINEAR = """
    add add_any broadcast_in_dim concatenate convert_element_type copy dot_general mul name neg pad
    reduce_sum reshape rev select_n slice squeeze stack sub transpose unstack
""".split()  # noqa: SIM905
# Wherever they are finite. An index comes from a primitive that counts as a jump itself.
_SMOOTH = """
    acos acosh asin asinh atan atanh bessel_i0e bessel_i1e cbrt cholesky complex conj
    conv_general_dilated cumlogsumexp cumprod cumsum custom_linear_solve debug_callback debug_print
    device_put digamma div dynamic_update_slice erf erf_inv erfc exp2 fft gather igamma igammac imag
    integer_pow is_finite lgamma log log1p logistic lu name optimization_barrier polygamma pow real
    reduce_window_sum regularized_incomplete_beta rsqrt scatter scatter-add scatter-mul scatter-sub
    select_n sharding_constraint split sqrt stop_gradient tan tanh tile triangular_solve
    tridiagonal_solve zeta
""".split()  # noqa: SIM905


def switches(function: Function) -> dict[Instruction, Roughness]:
    """The rough instructions that depend on the function's arguments."""
    program = function.program
    return _switches(function, [True] * len(program.inputs), [False] * len(program.inputs))


def moved_switches(function: Function, moved: list[bool]) -> set[Roughness]:
    """The kinds that depend on the last argument, or on a `moved` constant."""
    count = len(function.program.inputs)
    constants = {x for x, flag in zip(function.program.constants, moved, strict=True) if flag}
    varying = [False] * (count - 1) + [True]
    return set(_switches(function, varying, [False] * count, constants).values())


def _switches(
    function: Function, varying: Any, flat: Any, constants: Any = ()
) -> dict[Instruction, Roughness]:
    """Given which arguments vary, and which may be constant over a range of what they vary with."""
    program, found = function.program, {}
    reached, flattened = (
        {s for s, flag in zip(program.inputs, x, strict=True) if flag} for x in (varying, flat)
    )
    reached.update(constants)
    for instruction in program.instructions:
        # Grids move with the times of a step function.
        if not reached.intersection(instruction.inputs) or marks.is_mark(instruction, "knots"):
            continue
        is_flat = bool(flattened.intersection(instruction.inputs))
        infinite = any(np.isinf(program.literals.get(slot, 0)).all() for slot in instruction.inputs)
        harmless = infinite or len(set(instruction.inputs)) == 1 or not is_flat
        if not (instruction.name in _GUARDS and harmless) and (
            kind := _roughness(instruction, is_flat)
        ):
            found[instruction] = kind
        reached.update(instruction.outputs)
        flattened.update(instruction.outputs if is_flat or instruction in found else ())
    return found


def is_smooth(function: Function) -> bool:
    return not switches(function)


def has_jumps(function: Function) -> bool:
    return bool(JUMPS & set(switches(function).values()))


def may_jump(function: Function, moved: list[bool]) -> bool:
    """Whether it may jump as its last argument, or a `moved` constant, changes."""
    return bool(JUMPS & moved_switches(function, moved))


def state_switches(function: Function) -> Function:
    """Returns the outcomes of the switches that may jump as the last argument changes."""
    program, kinds = function.program, switches(function)
    found = (x for x in program.downstream(program.inputs[-1:]) if kinds.get(x) in JUMPS)
    return function.returning([each.outputs[0] for each in found if not each.bodies])


def bends_in_time(function: Function, moved: list[bool]) -> set[Roughness | None]:
    """The kinds of nonlinear instruction where a `moved` constant meets the first argument.

    None stands for a smooth one. With none at all the constant only scales curves in time, and
    cannot move their features. Nor can the values in a table that t looks up.
    """
    program, kinds, found = function.program, switches(function), set()
    timed = set(program.downstream(program.inputs[:1]))
    reached = {slot for slot, flag in zip(program.constants, moved, strict=True) if flag}
    for each in program.instructions:
        # Only an interpolation is still a `jit`.
        table = (
            {"jit": 2, "gather": 0, "dynamic_slice": 0}.get(each.name) if each in timed else None
        )
        if any(slot in reached for i, slot in enumerate(each.inputs) if i != table):
            reached.update(each.outputs)
            if each in timed and each.name not in _LINEAR:
                found.add(kinds.get(each))
    return found


def moves_a_jump_in_time(function: Function, moved: list[bool]) -> bool:
    """Whether a jump depends on the first argument and on a `moved` constant, but not on the last.

    The times of a step function do not count, since grids move with those.
    """
    program, kinds = function.program, switches(function)
    timed, others = (set(program.downstream(x)) for x in (program.inputs[:1], program.inputs[-1:]))
    reached = {slot for slot, flag in zip(program.constants, moved, strict=True) if flag}
    for each in program.instructions:
        if each.name == "stop_gradient" or marks.is_mark(each, "knots") or each in others:
            continue
        if reached.intersection(each.inputs):
            if each in timed and kinds.get(each) in JUMPS:
                return True
            reached.update(each.outputs)
    return False


def time_only_parts(function: Function) -> Function:
    """The values that depend on the first argument, the time, and on no other.

    It returns those that go on to meet the other arguments, and the outcomes of switches. A
    feature in time shows in one of them, whatever the states at which it reaches the result.
    """
    program, kinds = function.program, switches(function)
    others = set(program.downstream(program.inputs[1:]))
    timed = [each for each in program.downstream(program.inputs[:1]) if each not in others]
    # Grids land on the times of a step function in any case.
    clocks = [each.outputs[0] for each in timed if marks.is_mark(each, "clock")]
    stepped = set(program.downstream(clocks))
    met = {slot for each in others for slot in each.inputs}
    slots = [
        slot
        for each in timed
        for slot, result in zip(each.outputs, each.results, strict=True)
        if (slot in met or (kinds.get(each) in JUMPS and each not in stepped))
        and not jnp.issubdtype(result.dtype, jax.dtypes.extended)
    ]
    kept = tuple(each for each in program.instructions if each not in others)
    program = dataclasses.replace(program, instructions=kept, inputs=program.inputs[:1])
    return dataclasses.replace(function, program=program).returning(slots)


def is_entire(function: Function) -> bool:
    """Whether it is made only of polynomials, exponentials, sines and cosines."""

    def is_safe(instruction: Instruction) -> bool:
        if instruction.name == "div":
            return instruction.inputs[1] not in varying
        if instruction.name == "integer_pow":
            return instruction.params["y"] >= 0
        return instruction.name in _ENTIRE and not _roughness(instruction, False)

    program = function.program
    reached = list(program.downstream(program.inputs))
    varying = {*program.inputs, *(slot for each in reached for slot in each.outputs)}
    return all(map(is_safe, reached))


def is_transparent(function: Function) -> bool:
    """Whether every jump's gap is in reach, so that the function can be differentiated once."""
    return Roughness.OPAQUE_JUMP not in switches(function).values()


def _roughness(instruction: Instruction, is_flat: bool) -> Roughness | None:
    name, bodies = instruction.name, instruction.bodies
    if name == "jit":  # Only an interpolation is not inlined.
        return Roughness.OPAQUE_KINK
    if name in ("custom_jvp_call", "custom_vjp_call"):
        # Its author has said what its first derivative is. Those of JAX's that are left are smooth.
        is_own = jaxprs.is_jaxs_own(instruction.params["call_jaxpr"])
        rough = not is_own and _inside(bodies, is_flat, trusting=True)
        return Roughness.OPAQUE_KINK if rough else None
    if name in ("cond", "scan", "while"):
        inside = _inside(bodies, is_flat)
        only_kinks = inside <= {Roughness.KINK, Roughness.OPAQUE_KINK}
        return (Roughness.OPAQUE_KINK if only_kinks else Roughness.OPAQUE_JUMP) if inside else None
    if not any(jnp.issubdtype(x.dtype, jnp.inexact) for x in instruction.operands):
        return None
    rounds = name == "convert_element_type" and not jnp.issubdtype(
        instruction.results[0].dtype, jnp.inexact
    )
    if (name in _ENTIRE or name in _SMOOTH) and not rounds:
        return None
    return PRIMITIVES.get(name, Roughness.OPAQUE_JUMP)


def _inside(bodies: list[Any], is_flat: bool, trusting: bool = False) -> set[Roughness]:
    """The kinds of switch in some nested code. If `trusting`, only those that are known as such."""
    kinds = set()
    for function in map(flatten, bodies):
        count = len(function.program.inputs)
        found = _switches(function, [True] * count, [is_flat] * count)
        kinds |= {kind for each, kind in found.items() if not trusting or each.name in PRIMITIVES}
    return kinds
