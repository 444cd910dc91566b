"""Keeps XLA from computing the same values many times over in a backward pass.

XLA's CPU compiler makes one kernel for each result, and copies into it all the cheap arithmetic
that leads to that result. A step of a path has few results, so little is repeated. Its backward
pass has one for each coordinate, parameter and table lookup, and they share most of their work.

`without_recomputation` predicts how many kernels each operation would be copied into. It then
stores, one by one, the intermediate values that save the most, for as long as that outweighs the
cost of a kernel more. No result changes, except by rounding.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from srcv_jax._tracing.program import Instruction, Program, trace
from srcv_jax._tracing.split_rules import ELEMENTWISE
from srcv_jax._tracing.workarounds import stored

# XLA copies these into each kernel that reads them, and each costs about as much as a product.
_CHEAP = frozenset(
    {"abs", "add", "add_any", "and", "clamp", "convert_element_type", "eq", "ge", "gt"}
    | {"integer_pow", "is_finite", "le", "lt", "max", "min", "mul", "ne", "neg", "not", "or"}
    | {"select_n", "sign", "square", "sub", "xor"}
)
# It copies these too, which only change how an array is indexed.
_FREE = frozenset(
    {"broadcast_in_dim", "copy", "name", "reshape", "slice", "squeeze", "stop_gradient"}
)
# A stored value costs a kernel, a pass over memory and the division in `stored`. On a block of a
# thousand paths that takes about as long as this many products, in a profile of a backward step.
_COST_OF_STORING = 40
# The search ends after so many candidates in a row have saved nothing.
_PATIENCE = 8


def without_recomputation(function: Callable[..., Any], *args: Any) -> Any:
    """Returns `function(*args)`, with the values that many of its results share stored."""
    traced = trace(function, *args)
    chosen = _worth_storing(traced.program.returning(traced.program.outputs))

    def rule(instruction: Instruction, *operands: Any) -> list[Any]:
        results = instruction.bind(*operands)
        return [_stored(results[0])] if instruction in chosen else results

    return traced(*args, rule=rule)


def _stored(x: Array) -> Array:
    return stored(x.astype(jnp.float32)) > 0 if x.dtype == bool else stored(x)


def _worth_storing(program: Program) -> set[Instruction]:
    """Chooses greedily. It guesses what each candidate would save, and checks the best guess."""
    chosen, rejected, failures = set[Instruction](), set[Instruction](), 0
    copies = _copies(program, chosen)
    while failures < _PATIENCE:
        savings = _guessed_savings(program, copies, rejected)
        if not savings:
            break
        best = max(savings, key=savings.__getitem__)
        after = _copies(program, chosen | {best})
        saved = sum(_cost(each) * (copies[each] - after[each]) for each in copies)
        if saved > _COST_OF_STORING * _size(best):
            chosen, copies, failures = chosen | {best}, after, 0
        else:
            rejected, failures = rejected | {best}, failures + 1
    return chosen


def _copies(program: Program, chosen: set[Instruction]) -> dict[Instruction, int]:
    """Returns how many kernels would compute each instruction, were the `chosen` ones stored."""
    # For each slot, the kernels that read it. Bit i stands for the kernel of instruction i.
    readers, results, copies = dict[int, int](), set(program.outputs), {}
    for number, each in reversed(list(enumerate(program.instructions))):
        kernels, own = readers.get(each.outputs[0], 0) if each.outputs else 0, 1 << number
        is_copied = each.name in _CHEAP or each.name in _FREE
        # Any other function of single entries, such as a division, is fused only into one reader.
        is_fused = is_copied or (each.name in ELEMENTWISE and kernels.bit_count() == 1)
        if each in chosen or not is_fused or results.intersection(each.outputs):
            kernels = own | (kernels if is_copied and each not in chosen else 0)
        copies[each] = kernels.bit_count()
        for slot in each.inputs:
            readers[slot] = readers.get(slot, 0) | kernels
    return copies


def _guessed_savings(
    program: Program, copies: dict[Instruction, int], rejected: set[Instruction]
) -> dict[Instruction, int]:
    """Returns what storing a value would save, assuming that its ancestors feed nothing else."""
    # For each slot, the repeated arithmetic that leads to it, as a set of bits.
    ancestors, savings = dict[int, int](), {}
    for number, each in enumerate(program.instructions):
        if copies[each] < 2:
            continue
        own = 1 << number if _cost(each) > 1 else 0  # Arithmetic on scalars is negligible.
        for slot in each.inputs:
            own |= ancestors.get(slot, 0)
        ancestors[each.outputs[0]] = own
        saving = ((copies[each] - 1) * own.bit_count() - _COST_OF_STORING) * _cost(each)
        is_integer = jnp.issubdtype(each.results[0].dtype, jnp.integer)
        if saving > 0 and each not in rejected and not is_integer:
            savings[each] = saving
    return savings


def _cost(instruction: Instruction) -> int:
    return _size(instruction) if instruction.name in _CHEAP else 0


def _size(instruction: Instruction) -> int:
    return math.prod(instruction.results[0].shape)
