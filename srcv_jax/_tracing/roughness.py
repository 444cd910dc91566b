"""Finds the kinks and discontinuities of a traced function, by inspecting its primitives.

Autodiff misses the effect of a discontinuity on an expectation, and that of a kink on its second
derivative. So the library asks here before it trusts a derivative, and also when it looks for the
times that a grid must include. The analysis is conservative: a primitive that is not listed here
counts as a possible discontinuity.

A *switch* is an instruction that makes a kink or a discontinuity, such as `maximum(x, k)` or `x >
k`. Its *gap* is the quantity whose sign decides it, here x − k. In the names in this module, "jump"
means a discontinuity of a function, and not a jump of an SDE.

Several functions assume that the first argument is the time and the last is the state. Their
parameter `moved` has a flag for each of `Function.constants`, which is true if that constant is
being bumped or differentiated.
"""

import dataclasses
import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from srcv_jax._tracing import jaxprs, marks
from srcv_jax._tracing.program import Function, Instruction, flatten


class Roughness(enum.Enum):
    """The kind of a switch: a kink, or a discontinuity (`JUMP`).

    A switch is opaque if its gap is not available to the library, as inside a sort or a loop. No
    smoothing kernel can then be applied to it.
    """

    KINK = enum.auto()
    JUMP = enum.auto()
    OPAQUE_KINK = enum.auto()
    OPAQUE_JUMP = enum.auto()


# For each comparison of a with b, the sign that makes it true where its gap, sign · (a − b), is
# positive. The primitive `sign` compares its operand with 0.
COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1, "sign": 1}
# The primitives that are known to be switches, with their kinds.
PRIMITIVES = {
    **dict.fromkeys(COMPARISONS, Roughness.JUMP),
    **dict.fromkeys(("max", "min", "abs", "clamp", "reduce_max", "reduce_min"), Roughness.KINK),
    **dict.fromkeys(("sort", "top_k", "cummax", "cummin"), Roughness.OPAQUE_KINK),
}
# The kinds of switch that are discontinuities.
JUMPS = {Roughness.JUMP, Roughness.OPAQUE_JUMP}
# Tests of equality change their answer only at single points, so they usually do not count as
# switches. They do count if an earlier switch may have made their operand constant over a range, as
# in `maximum(x, 0) == 0`.
_EQUALITY_TESTS = ("eq", "ne")
# The primitives that make up polynomials, exponentials, sines and cosines. Sigmoids are smooth too,
# but they are left out because users write steep steps with them.
_ENTIRE = """
    add add_any broadcast_in_dim concatenate convert_element_type copy cos cosh dot_general
    dynamic_slice exp expm1 mul neg pad reduce_prod reduce_sum reshape rev sin sinh slice square
    squeeze stack sub transpose unstack
""".split()  # noqa: SIM905
# The primitives whose slope is unbounded near some point at which they are finite, or integrable.
_STEEP = ("sqrt", "rsqrt", "cbrt", "pow", "log", "log1p", "acos", "acosh", "asin")
# The other functions of one number that may change much faster than a parabola does.
_CURVED = """
    asinh atan atanh cos cosh erf erf_inv erfc exp exp2 expm1 integer_pow logistic sin sinh square
    tan tanh
""".split()  # noqa: SIM905
# The primitives that are linear in any one of their operands.
_LINEAR = """
    add add_any broadcast_in_dim concatenate convert_element_type copy dot_general mul name neg pad
    reduce_sum reshape rev select_n slice squeeze stack sub transpose unstack
""".split()  # noqa: SIM905
# The other primitives that are smooth wherever they are finite. Indexing is among them, because an
# index that varies comes from a primitive that counts as a discontinuity itself.
_SMOOTH = """
    acos acosh asin asinh atan atanh bessel_i0e bessel_i1e cbrt cholesky complex conj
    conv_general_dilated cumlogsumexp cumprod cumsum custom_linear_solve debug_callback debug_print
    device_put digamma div dynamic_update_slice erf erf_inv erfc exp2 fft gather igamma igammac imag
    integer_pow is_finite lgamma log log1p logistic lu name optimization_barrier polygamma pow real
    reduce_window_sum regularized_incomplete_beta rsqrt scatter scatter-add scatter-mul scatter-sub
    select_n sharding_constraint split sqrt stop_gradient tan tanh tile triangular_solve
    tridiagonal_solve zeta
""".split()  # noqa: SIM905


def switches(function: Function, flat: bool = False) -> dict[Instruction, Roughness]:
    """Returns the kind of each switch that depends on the function's arguments.

    Args:
        flat: whether an argument may itself be constant over a range of paths, as under a cap.
    """
    program = function.program
    return _switches(function, [True] * len(program.inputs), [flat] * len(program.inputs))


def moved_switches(function: Function, moved: list[bool]) -> set[Roughness]:
    """Returns the kinds of the switches that depend on the last argument or a `moved` constant."""
    count = len(function.program.inputs)
    constants = {x for x, flag in zip(function.program.constants, moved, strict=True) if flag}
    varying = [False] * (count - 1) + [True]
    return set(_switches(function, varying, [False] * count, constants).values())


def _switches(
    function: Function, varying: Any, flat: Any, constants: Any = ()
) -> dict[Instruction, Roughness]:
    """Returns the kind of each switch that depends on a varying argument or on `constants`.

    Args:
        varying: for each argument, whether it varies.
        flat: for each argument, whether it may be constant over a range of what it varies with.
        constants: the slots of the constants that vary too.
    """
    program, found = function.program, {}
    reached, flattened = (
        {s for s, flag in zip(program.inputs, x, strict=True) if flag} for x in (varying, flat)
    )
    reached.update(constants)
    for instruction in program.instructions:
        # The times of a `piecewise` do not count as varying, since the time grid moves with them.
        # Nor does a carried flag, whose discontinuity is found in the function that sets it.
        is_fixed = any(marks.is_mark(instruction, label) for label in ("knots", "discrete"))
        if is_fixed or not reached.intersection(instruction.inputs):
            continue
        is_flat = bool(flattened.intersection(instruction.inputs))
        infinite = any(np.isinf(program.literals.get(slot, 0)).all() for slot in instruction.inputs)
        # An equality test is harmless if it checks for infinity, checks for NaN (x != x), or has no
        # operand that may be flat.
        harmless = infinite or len(set(instruction.inputs)) == 1 or not is_flat
        if not (instruction.name in _EQUALITY_TESTS and harmless) and (
            kind := _roughness(instruction, is_flat)
        ):
            found[instruction] = kind
        reached.update(instruction.outputs)
        flattened.update(instruction.outputs if is_flat or instruction in found else ())
    return found


def is_smooth(function: Function) -> bool:
    """Returns whether the function has no kink and no discontinuity in its arguments."""
    return not switches(function)


def has_jumps(function: Function) -> bool:
    """Returns whether the function may be discontinuous in any of its arguments."""
    return bool(JUMPS & set(switches(function).values()))


def state_switches(function: Function) -> Function:
    """Returns a function that gives the outcome of each discontinuous switch on the last argument.

    It takes the same arguments as `function`. Switches with inner code, such as loops, are left
    out.
    """
    program, kinds = function.program, switches(function)
    found = (x for x in program.downstream(program.inputs[-1:]) if kinds.get(x) in JUMPS)
    return function.returning([each.outputs[0] for each in found if not each.bodies])


def bends_in_time(function: Function, moved: list[bool]) -> set[Roughness | None]:
    """Returns the kinds of the nonlinear instructions that depend on time and a `moved` constant.

    None in the set stands for a smooth instruction. An empty set means that the constant only
    scales curves in time, and cannot move their features to other times. The values in a table that
    is looked up by t cannot move them either, so they do not count.
    """
    program, kinds, found = function.program, switches(function), set()
    timed = set(program.downstream(program.inputs[:1]))
    reached = {slot for slot, flag in zip(program.constants, moved, strict=True) if flag}
    for each in program.instructions:
        # Find which operand, if any, is a table that is looked up by time. The only `jit` that
        # tracing does not inline is `jnp.interp`.
        table = (
            {"jit": 2, "gather": 0, "dynamic_slice": 0}.get(each.name) if each in timed else None
        )
        if any(slot in reached for i, slot in enumerate(each.inputs) if i != table):
            reached.update(each.outputs)
            if each in timed and each.name not in _LINEAR:
                found.add(kinds.get(each))
    return found


def moves_a_jump_in_time(function: Function, moved: list[bool]) -> bool:
    """Returns whether a `moved` constant may change the time at which a discontinuity occurs.

    That is so if a discontinuous switch depends on the time and on the constant, but not on the
    state. The times of a `piecewise` do not count, since the time grid moves with them.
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
    """Returns a function of time alone, which gives the intermediate values that depend only on t.

    Its results are the values that are later combined with the other arguments, and the outcomes of
    discontinuous switches. Any feature of `function` in time shows in one of them, whatever the
    states at which it affects the result. `_problem/timeline.py` searches them for such features.
    """
    program, kinds = function.program, switches(function)
    others = set(program.downstream(program.inputs[1:]))
    timed = [each for each in program.downstream(program.inputs[:1]) if each not in others]
    # The switches inside a `piecewise` are left out: the grid includes its times in any case.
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


def roots_of_absolute_values(function: Function) -> tuple[Function, Function]:
    """Finds each root or power of a value that depends on some |y|, where y is not constant.

    It returns two functions of the same arguments. They give those y, and those values.
    """
    program, inner, outer = function.program, list[int](), list[int]()
    for each in program.downstream(program.inputs):
        later = program.downstream(each.outputs) if each.name == "abs" else ()
        if roots := [x.inputs[0] for x in later if x.name in ("sqrt", "rsqrt", "cbrt", "pow")]:
            inner, outer = [*inner, each.inputs[0]], outer + roots
    return function.returning(inner), function.returning(outer)


def has_roots(function: Function) -> bool:
    """Returns whether it takes a root, a power or a logarithm, whose slope at 0 may be infinite."""
    program = function.program
    return any(
        each.name in _STEEP or any(has_roots(flatten(body)) for body in each.bodies)
        for each in program.downstream(program.inputs)
    )


def is_curved(function: Function) -> bool:
    """Returns whether it has a root, an exponential or the like, or compares a product."""
    program = function.program
    # The degree of each slot as a polynomial in the arguments. A comparison's result has none.
    degrees = dict.fromkeys(program.inputs, 1)
    for each in program.downstream(program.inputs):
        operands = [degrees.get(slot, 0) for slot in each.inputs]
        if (
            each.name in (*_CURVED, *_STEEP)
            or (each.name == "div" and operands[1])
            or (each.name in COMPARISONS and max(operands) > 1)
            or any(is_curved(flatten(body)) for body in each.bodies)
        ):
            return True
        is_discrete = each.name in COMPARISONS or marks.is_mark(each, "discrete")
        degree = 0 if is_discrete else sum(operands) if each.name == "mul" else max(operands)
        degrees.update(dict.fromkeys(each.outputs, degree))
    return False


def hides_derivatives(function: Function) -> bool:
    """Returns whether it has a `stop_gradient`, or a custom rule that is not one of JAX's own."""

    def hides(each: Instruction) -> bool:
        if each.name in ("custom_jvp_call", "custom_vjp_call"):
            return not jaxprs.is_jaxs_own(each.params["call_jaxpr"])
        if each.name == "stop_gradient":  # The library stops those of flags and counts.
            return not any(marks.is_mark(x, "discrete") for x in program.readers(each.outputs[0]))
        return any(hides_derivatives(flatten(body)) for body in each.bodies)

    program = function.program
    return any(map(hides, program.instructions))


def is_entire(function: Function) -> bool:
    """Returns whether the function is made only of polynomials, exponentials, sines and cosines."""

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
    """Returns whether no discontinuity is opaque, so that kernels can give a first derivative."""
    return Roughness.OPAQUE_JUMP not in switches(function).values()


def _roughness(instruction: Instruction, is_flat: bool) -> Roughness | None:
    """Returns the kind of switch that `instruction` is, or None if it is smooth.

    `is_flat` says whether an operand may be constant over a range.
    """
    name, bodies = instruction.name, instruction.bodies
    if name == "jit":  # The only `jit` that tracing does not inline is `jnp.interp`.
        return Roughness.OPAQUE_KINK
    if name in ("custom_jvp_call", "custom_vjp_call"):
        # The rule's author has said what the first derivative is, so this is at worst a kink. The
        # functions of JAX's own that were not inlined are smooth.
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
    """Returns the kinds of switch in the bodies of a loop, a branch or a call.

    If `trusting`, only those in `PRIMITIVES` count, and an unknown primitive is taken to be smooth.
    """
    kinds = set()
    for function in map(flatten, bodies):
        count = len(function.program.inputs)
        found = _switches(function, [True] * count, [is_flat] * count)
        kinds |= {kind for each, kind in found.items() if not trusting or each.name in PRIMITIVES}
    return kinds
