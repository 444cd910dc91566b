"""Finds fixed indices that JAX would silently clamp."""

from srcv_jax._tracing.program import Function


def index_out_of_range(function: Function) -> tuple[int, int] | None:
    """In a captured function, the first fixed index past the end of an array, and its length."""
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
