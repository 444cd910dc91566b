"""Finds constant array indices that are out of range in a user's function.

JAX raises no error for `x[2]` on a state of two coordinates: it silently clamps the index, and the
price would be wrong. `_problem/lowering.py` uses this check to raise an error instead.
"""

from srcv_jax._tracing.program import Function


def index_out_of_range(function: Function) -> tuple[int, int] | None:
    """Returns the first constant index that is out of range, and the length of the axis it indexes.

    It returns None if there is none. `function` must come from `capture`, which reduces constant
    indices to literals. The code inside loops and branches is not searched.
    """
    known = function.program.literals
    for instruction in function.program.instructions:
        if instruction.name in ("dynamic_slice", "gather"):
            sizes = instruction.operands[0].shape
            if instruction.name == "gather":
                sizes = [sizes[i] for i in instruction.params["dimension_numbers"].start_index_map]
            for slot, size in zip(instruction.inputs[1:], sizes, strict=False):
                if slot in known and known[slot].size == 1 and not 0 <= known[slot].item() < size:
                    return known[slot].item(), size
    return None
