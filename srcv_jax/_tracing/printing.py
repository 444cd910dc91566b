"""Removes `jax.debug.print` and `jax.debug.callback` from captured functions.

A print on every path would never finish, so `_problem/lowering.py` removes them from a problem's
functions, also inside loops and branches. If there were any, `_engine/debugging.py` runs the
functions as they were written on a few paths, so that the user still sees some output.
"""

import dataclasses
from typing import Any, TypeVar

import jax

from srcv_jax._tracing.capture import Nested
from srcv_jax._tracing.program import Function, Instruction

Tree = TypeVar("Tree")

# The names of the primitives that `jax.debug.callback` and `jax.debug.print` are traced to.
_PRINTS = ("debug_callback", "debug_print")


def silenced(tree: Tree) -> Tree:
    """Returns `tree` with the prints removed from every captured function in it."""
    return jax.tree.map(_silenced, tree, is_leaf=_is_function) if _has_prints(tree) else tree


def was_silenced(tree: Any) -> bool:
    """Returns whether `silenced` has removed a print from any function in `tree`."""
    return any(function.program.was_silenced for function in _functions(tree))


def _is_function(value: Any) -> bool:
    return isinstance(value, Function)


def _functions(tree: Any) -> list[Function]:
    return list(filter(_is_function, jax.tree.leaves(tree, is_leaf=_is_function)))


def _has_prints(tree: Any) -> bool:
    instructions = (each for f in _functions(tree) for each in f.program.instructions)
    return any(
        each.name in _PRINTS
        or (isinstance(each, Nested) and each.equation.effects and _has_prints(_call(each)))
        for each in instructions
    )


def _call(instruction: Nested) -> Any:
    """Returns the code inside a nested instruction, with placeholders for its numbers."""
    return instruction.call.unflatten(range(instruction.call.num_leaves))


def _silenced(value: Any) -> Any:
    """Returns a `Function` without its prints, and any other value unchanged."""
    if not (_is_function(value) and _has_prints(value)):
        return value
    program = value.program
    kept = tuple(_inside(each) for each in program.instructions if each.name not in _PRINTS)
    program = dataclasses.replace(program, instructions=kept, was_silenced=True)
    # Also drop the code whose results were only printed.
    return dataclasses.replace(value, program=program.returning(program.outputs))


def _inside(instruction: Instruction) -> Instruction:
    """Returns `instruction` with the prints removed from its inner code, if it has any."""
    if not isinstance(instruction, Nested):
        return instruction
    return dataclasses.replace(instruction, call=jax.tree.structure(silenced(_call(instruction))))
