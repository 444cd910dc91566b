"""Labels values inside a function, so that the library can find them in its traced code.

`srcv_jax.piecewise` labels its times "knots" and its argument t "clock". The time grid can then
include those times, even if the step function is called from deep inside a user's lambda. The flags
and counts that a payoff carries are labelled "discrete". A label is JAX's `checkpoint_name`, which
changes no value.
"""

import dataclasses
from typing import Any

from jax.ad_checkpoint import checkpoint_name

from srcv_jax._tracing.program import Function, Instruction

# This prefix keeps the library's labels apart from a user's own checkpoint names.
_PREFIX = "srcv_jax."


def mark(value: Any, label: str) -> Any:
    """Returns `value` unchanged, and records `label` on it in the traced code."""
    return checkpoint_name(value, _PREFIX + label)


def is_mark(instruction: Instruction, label: str) -> bool:
    """Returns whether `instruction` is the one that `mark` leaves for `label`."""
    return instruction.name == "name" and instruction.params["name"] == _PREFIX + label


def marked(function: Function, label: str) -> list[Any]:
    """Returns the values marked with `label` that do not depend on the function's arguments."""
    program = function.program
    varying = set(program.downstream(program.inputs))
    slots = [i.inputs[0] for i in program.instructions if is_mark(i, label) and i not in varying]
    constants = dict(zip(program.constants, function.constants, strict=True))
    if constants.keys() >= set(slots):
        return [constants[slot] for slot in slots]
    # Some of the values are computed, so run the part of the code that needs no arguments.
    fixed = tuple(i for i in program.instructions if i not in varying)
    program = dataclasses.replace(program, instructions=fixed, inputs=())
    return dataclasses.replace(function, program=program).returning(slots)()
