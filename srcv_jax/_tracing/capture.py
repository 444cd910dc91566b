"""Traces a user's function so that none of its numbers are left in its code.

JAX writes a Python float into a jaxpr, and hides a custom derivative's numbers in a closure. The
one would recompile for each new value, and the other would be served stale. Here both become
leaves of the `Function`, also inside loops and branches.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from srcv_jax._tracing import nesting
from srcv_jax._tracing.program import Function, Instruction, flatten, trace

# How many times a custom rule may be differentiated: twice by a step of order 2, once by an
# adjoint, twice by a gamma, and once to spare. A rule usually calls its own function, without end.
_RULE_DEPTH = 6
# XLA makes a root and a product of these powers, which are many times faster.
_FAST_EXPONENTS = (0.5, 2.0)
# What JAX does to a fixed index: it counts a negative one from the end, and may make it a vector.
_INDEX_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "lt": np.less,
    "add": np.add,
    "select_n": lambda which, *cases: cases[int(which)],
    "convert_element_type": np.asarray,
    "broadcast_in_dim": np.asarray,
}


def capture(function: Callable[..., Any], *args: Any) -> Function:
    """Like `trace`, but a function that differs only in its numbers has the same code."""
    return _lift(trace(function, *args), _RULE_DEPTH)


@dataclasses.dataclass(frozen=True, eq=False)
class Nested(Instruction):
    """A primitive with code inside it. The leaves of that code are its first inputs."""

    call: Any  # the structure of a `nesting.Call`

    @property
    def identity(self) -> Hashable:
        return self.name, self.call

    def bind(self, *operands: Any) -> list[Any]:
        n = self.call.num_leaves
        return list(self.call.unflatten(operands[:n])(*operands[n:]))


def _lift(function: Function, depth: int) -> Function:
    program = function.program.returning(function.program.outputs)
    literals, instructions = dict(program.literals), list[Instruction]()
    constants = dict(zip(program.constants, function.constants, strict=True))

    def lift_inner(code: Any, *args: Any) -> Function | None:
        """A body, given as a jaxpr, or a derivative rule, given as a function and its arguments."""
        if not args:
            return _lift(flatten(code), depth)
        return _lift(trace(code, *args), depth - 1) if depth else None

    for instruction in program.instructions:
        if (value := _folded(instruction, literals)) is not None:
            literals[instruction.outputs[0]] = value
        elif call := nesting.unpack(instruction, lift_inner):
            leaves, structure = jax.tree.flatten(call)
            # Slots below zero are free.
            slots = range(-len(constants) - len(leaves), -len(constants))
            constants.update(zip(slots, leaves, strict=True))
            inputs = *slots, *instruction.inputs
            instructions.append(
                Nested(instruction.equation, inputs, instruction.outputs, structure)
            )
        else:
            instructions.append(instruction)
    program = dataclasses.replace(program, instructions=tuple(instructions), literals=literals)
    program = program.returning(program.outputs)

    # Fixed indices stay in the code, where they are checked and cost nothing. So does infinity,
    # which marks a comparison as a guard.
    indices = {s for i in instructions if i.name in ("dynamic_slice", "gather") for s in i.inputs}
    exponents = {i.inputs[1] for i in instructions if i.name == "pow"}
    literals, numbers = {}, dict[int, Any]()
    for slot, value in program.literals.items():
        fast = not value.ndim and slot in exponents and value in _FAST_EXPONENTS
        if slot in indices or value.ndim or fast or np.isinf(value):
            literals[slot] = value
        else:
            (numbers if jnp.issubdtype(value.dtype, jnp.floating) else constants)[slot] = value
    program = dataclasses.replace(
        program,
        literals=literals,
        constants=tuple(constants),
        numbers=tuple((slot, value.dtype) for slot, value in numbers.items()),
    )
    vector = np.array(list(numbers.values()), jnp.result_type(float)) if numbers else None
    return Function(list(constants.values()), vector, program, function.structure)


def _folded(instruction: Instruction, literals: dict[int, Any]) -> np.ndarray | None:
    """The value of arithmetic on fixed integers, which make an index or end as a float."""
    operands = [literals.get(slot) for slot in instruction.inputs]
    fixed = all(x is not None and x.dtype.kind in "bi" for x in operands)
    if instruction.name not in _INDEX_ARITHMETIC or not fixed:
        return None
    (result,) = instruction.results
    if result.size != 1 or (result.shape and result.dtype.kind == "f"):
        return None
    value = _INDEX_ARITHMETIC[instruction.name](*(np.reshape(x, ()) for x in operands))  # type: ignore[arg-type]
    return np.asarray(value).astype(result.dtype).reshape(result.shape)
