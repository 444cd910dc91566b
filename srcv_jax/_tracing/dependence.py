"""Finds from a traced function's primitives how it depends on its last argument, the state.

The answers are conservative. A function that is affine only because two terms cancel, or that hides
its code in a loop or a custom rule, is not recognised.
"""

import jax.numpy as jnp

from srcv_jax._tracing.program import Function, Instruction
from srcv_jax._tracing.split_rules import ELEMENTWISE

# These are linear in all their operands together. No index or condition can be among those that
# depend on the state, since nothing here makes one from a float.
_LINEAR = frozenset(
    """
    add add_any broadcast_in_dim concatenate convert_element_type copy cumsum dynamic_slice
    dynamic_update_slice gather neg pad reduce_sum reshape rev scatter scatter-add select_n slice
    split squeeze stack sub tile transpose unstack
    """.split()  # noqa: SIM905
)


def is_constant(function: Function) -> bool:
    """Returns whether the result does not depend on the state."""
    return not function.program.returning(function.program.outputs).uses(
        function.program.inputs[-1]
    )


def is_elementwise(function: Function) -> bool:
    """Returns whether entry i of the result depends on the state only through its entry i."""
    program = function.program.returning(function.program.outputs)
    reached = list(program.downstream(program.inputs[-1:]))
    varying = {program.inputs[-1], *(slot for each in reached for slot in each.outputs)}

    def keeps_entries_apart(instruction: Instruction) -> bool:
        # The only `jit` that tracing does not inline is `jnp.interp`.
        if instruction.name == "jit":
            return varying.isdisjoint(instruction.inputs[1:])
        return instruction.name in ELEMENTWISE

    return all(map(keeps_entries_apart, reached))


def is_affine(function: Function) -> bool:
    """Returns whether the result is a linear function of the state, plus a constant."""
    program = function.program.returning(function.program.outputs)
    reached = list(program.downstream(program.inputs[-1:]))
    varying = {program.inputs[-1], *(slot for each in reached for slot in each.outputs)}

    def is_linear(instruction: Instruction) -> bool:
        varies = [slot in varying for slot in instruction.inputs]
        if instruction.name in ("mul", "dot_general"):
            return not all(varies)
        if instruction.name == "div":
            return not varies[1]
        # A conversion to fewer bits would round.
        is_float = all(x.dtype == jnp.result_type(float) for x in instruction.results)
        return instruction.name in _LINEAR and is_float

    return all(map(is_linear, reached))
