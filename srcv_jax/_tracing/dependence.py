"""Finds from a traced function's primitives how it depends on its last argument, the state.

The answers are conservative. A function that is affine only because two terms cancel, or that hides
its code in a loop or a custom rule, is not recognised.
"""

import functools

import jax.numpy as jnp
import numpy as np

from srcv_jax._tracing.program import Function, Instruction
from srcv_jax._tracing.split_rules import ELEMENTWISE, RULES

# These are linear in all their operands together. No index or condition can be among those that
# depend on the state, since nothing here makes one from a float.
_LINEAR = frozenset(
    """
    add add_any broadcast_in_dim concatenate convert_element_type copy cumsum dynamic_slice
    dynamic_update_slice gather neg pad reduce_sum reshape rev scatter scatter-add select_n slice
    split squeeze stack sub tile transpose unstack
    """.split()  # noqa: SIM905
)
# These only move entries about.
_REARRANGING = (
    "broadcast_in_dim",
    "concatenate",
    "reshape",
    "rev",
    "slice",
    "squeeze",
    "stack",
    "transpose",
)


def is_constant(function: Function) -> bool:
    """Returns whether the result does not depend on the state."""
    return not function.program.returning(function.program.outputs).uses(
        function.program.inputs[-1]
    )


def is_elementwise(function: Function, size: int) -> bool:
    """Returns whether entry i of the result reads only entry i of the state. Both have `size`."""
    program = function.program.returning(function.program.outputs)
    state, (result,), own = program.inputs[-1], program.outputs, np.arange(size, dtype=float)
    # The first pass finds the highest index of the state that each entry of each value may read, or
    # −∞ if it reads none. The second, on negated indices, finds the lowest.
    for labels in (own, -own):
        highest = {state: labels}
        for each in program.downstream([state]):
            highest.update(zip(each.outputs, _highest_read(each, highest), strict=True))
        if np.any(highest.get(result, labels) > labels):
            return False
    return True


def _highest_read(instruction: Instruction, highest: dict[int, np.ndarray]) -> list[np.ndarray]:
    """Returns the highest label that each entry of each result may read.

    Args:
        highest: those labels for each earlier slot that depends on the state.
    """
    name, shapes = instruction.name, [x.shape for x in instruction.results]
    overall = [np.max(highest.get(slot, -np.inf), initial=-np.inf) for slot in instruction.inputs]
    # The only `jit` that tracing does not inline is `jnp.interp`.
    if name == "jit" and instruction.inputs[0] in highest:
        return [np.maximum(highest[instruction.inputs[0]], max(overall[1:]))]
    if name not in (*ELEMENTWISE, *_REARRANGING, "unstack"):
        return [np.full(shape, max(overall)) for shape in shapes]
    pairs = zip(instruction.inputs, instruction.operands, strict=True)
    operands = [highest.get(slot, np.full(x.shape, -np.inf)) for slot, x in pairs]
    if name == "unstack":
        return list(np.moveaxis(operands[0], instruction.params["axis"], 0))
    if name in _REARRANGING:
        return [RULES[name](instruction, *operands).reshape(shapes[0])]
    return [functools.reduce(np.maximum, operands)]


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
