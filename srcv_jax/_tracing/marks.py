"""Marks that a function leaves in its own trace, for the library to find there."""

import dataclasses
from typing import Any

from jax.ad_checkpoint import checkpoint_name

from srcv_jax._tracing.program import Function, Instruction

_PREFIX = "srcv_jax."


def mark(value: Any, label: str) -> Any:
    """`value` itself."""
    return checkpoint_name(value, _PREFIX + label)


def is_mark(instruction: Instruction, label: str) -> bool:
    return instruction.name == "name" and instruction.params["name"] == _PREFIX + label


def marked(function: Function, label: str) -> list[Any]:
    """The values under `label` that do not depend on the function's arguments."""
    program = function.program
    varying = set(program.downstream(program.inputs))
    slots = [i.inputs[0] for i in program.instructions if is_mark(i, label) and i not in varying]
    constants = dict(zip(program.constants, function.constants, strict=True))
    if constants.keys() >= set(slots):
        return [constants[slot] for slot in slots]
    fixed = tuple(i for i in program.instructions if i not in varying)
    program = dataclasses.replace(program, instructions=fixed, inputs=())
    return dataclasses.replace(function, program=program).returning(slots)()
