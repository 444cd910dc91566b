"""Finds fixed indices that JAX would silently clamp."""

from collections.abc import Callable
from typing import Any

import numpy as np

from srcv_jax._tracing.program import Function

# What JAX does to an index: it counts a negative one from the end, and may wrap it in a vector.
_INDEX_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "lt": np.less,
    "add": np.add,
    "select_n": lambda which, *cases: cases[int(which)],
    "convert_element_type": lambda index: index,
    "broadcast_in_dim": lambda index: index,
}


def index_out_of_range(function: Function) -> tuple[int, int] | None:
    """The first fixed index that is past the end of an array, and that array's length."""
    known = dict(function.program.literals)
    for instruction in function.program.instructions:
        if instruction.name in _INDEX_ARITHMETIC and known.keys() >= set(instruction.inputs):
            operands = (np.asarray(known[slot]) for slot in instruction.inputs)
            known[instruction.outputs[0]] = _INDEX_ARITHMETIC[instruction.name](*operands)
        elif instruction.name in ("dynamic_slice", "gather"):
            sizes = instruction.operands[0].shape
            if instruction.name == "gather":
                sizes = [sizes[i] for i in instruction.params["dimension_numbers"].start_index_map]
            for slot, size in zip(instruction.inputs[1:], sizes, strict=False):
                if slot in known and not 0 <= known[slot] < size:
                    return int(known[slot]), size
    return None
