"""Traces a user's function so that its numbers become data and are not part of its code.

`_problem/lowering.py` captures each function of a problem. Two calls that differ only in a strike
written into a lambda then have equal code, and share one compilation.

Plain tracing (`program.trace`) is not enough for that. JAX writes a Python float into the jaxpr, so
each new value would recompile. It also hides the numbers of a custom derivative rule in a closure,
so a cached compilation would keep their old values. Here both kinds of number are *lifted*: they
become pytree leaves of the `Function`, also from inside loops and branches.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from srcv_jax._tracing import nesting
from srcv_jax._tracing.program import Function, Instruction, flatten, trace

# How many times a custom derivative rule may be differentiated: twice by a scheme of order 2, once
# by the adjoint method, twice for a gamma, and once to spare. A limit is needed because a rule
# usually calls its own function, so tracing the rules of rules would never end.
_RULE_DEPTH = 6
# The exponents that stay in the code. If XLA can see them, it replaces the power by a square root
# or a product, which is many times faster.
_FAST_EXPONENTS = (0.5, 2.0)
# NumPy versions of the primitives that JAX applies to a constant index: it counts a negative index
# from the end, and may turn the index into a vector.
_INDEX_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "lt": np.less,
    "add": np.add,
    "select_n": lambda which, *cases: cases[int(which)],
    "convert_element_type": np.asarray,
    "broadcast_in_dim": np.asarray,
}


def capture(function: Callable[..., Any], *args: Any) -> Function:
    """Returns `function` traced at the shapes and dtypes of `args`, with its numbers as leaves.

    Unlike with `trace`, two functions that differ only in their numbers get equal code. The
    exceptions, which stay in the code, are constant indices, array literals, infinities and
    `_FAST_EXPONENTS`.
    """
    return _lift(trace(function, *args), _RULE_DEPTH)


@dataclasses.dataclass(frozen=True, eq=False)
class Nested(Instruction):
    """An instruction with code inside it: a loop, a branch or a function with a custom derivative.

    The numbers lifted from the inner code are its first inputs. The primitive's own operands
    follow.
    """

    call: Any  # the structure of a `nesting.Call`

    @property
    def identity(self) -> Hashable:
        return self.name, self.call

    def bind(self, *operands: Any) -> list[Any]:
        n = self.call.num_leaves
        return list(self.call.unflatten(operands[:n])(*operands[n:]))


def _lift(function: Function, depth: int) -> Function:
    """Returns `function` with its scalar literals, also those of inner code, moved to its leaves.

    Floats go to `Function.numbers`, and other scalars to `Function.constants`. `depth` is the
    number of further levels of custom derivative rules to trace.
    """
    program = function.program.returning(function.program.outputs)
    literals, instructions = dict(program.literals), list[Instruction]()
    constants = dict(zip(program.constants, function.constants, strict=True))

    def lift_inner(code: Any, *args: Any) -> Function | None:
        """Returns the lifted form of a body (a jaxpr) or of a rule (a function and its arguments).

        It returns None for a rule once `depth` is used up.
        """
        if not args:
            return _lift(flatten(code), depth)
        return _lift(trace(code, *args), depth - 1) if depth else None

    for instruction in program.instructions:
        if (value := _folded(instruction, literals)) is not None:
            literals[instruction.outputs[0]] = value
        elif call := nesting.unpack(instruction, lift_inner):
            leaves, structure = jax.tree.flatten(call)
            # Tracing numbers its slots from zero up, so negative slots are free for new constants.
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

    # Constant indices stay in the code, where they can be checked against the array's length and
    # cost nothing. So does infinity, by which `roughness` recognises a comparison such as `x ==
    # inf` as a numerical guard and not a discontinuity.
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
    """Returns the value of an instruction that only does index arithmetic on integer literals.

    This is constant folding. The result is a single number: an index, or an integer that has been
    converted to a float. For any other instruction it returns None.
    """
    operands = [literals.get(slot) for slot in instruction.inputs]
    fixed = all(x is not None and x.dtype.kind in "bi" for x in operands)
    if instruction.name not in _INDEX_ARITHMETIC or not fixed:
        return None
    (result,) = instruction.results
    if result.size != 1 or (result.shape and result.dtype.kind == "f"):
        return None
    value = _INDEX_ARITHMETIC[instruction.name](*(np.reshape(x, ()) for x in operands))  # type: ignore[arg-type]
    return np.asarray(value).astype(result.dtype).reshape(result.shape)
