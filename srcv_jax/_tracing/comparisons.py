"""Runs a traced function with some of its comparisons reversed, and reports how close each was.

Every comparison of two floats is decided by whether one or two *gaps* are positive. `a > b` and
`a <= b` both depend on the gap a − b alone, and `a < b` and `a >= b` on b − a. `a == b`, `a != b`
and `sign(a - b)` depend on both gaps. A gap of exactly 0 thus always counts as a negative one does.

To *flip* a gap is to go on as if its sign were the other one, with all else unchanged.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._tracing import roughness
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.program import Function, Instruction

# For each comparison of a with b, the multiples of a − b that are its gaps.
_SIGNS = {
    **dict.fromkeys(("gt", "le"), (1,)),
    **dict.fromkeys(("lt", "ge"), (-1,)),
    **dict.fromkeys(("eq", "ne", "sign"), (1, -1)),
}
# The most gaps that one function may have. It is run once for each, and ties are sought in pairs.
MAX_GAPS = 32
# From the numbers of some gaps, and their values, to whether each is to be flipped.
Flips = Callable[[np.ndarray, Array], Array]


def comparisons(function: Function) -> list[Instruction]:
    """Returns the comparisons of floats that depend on the function's arguments."""
    return [each for each in _discontinuities(function) if each.name in _SIGNS]


def other_discontinuities(function: Function) -> list[Instruction]:
    """Returns the instructions that may be discontinuous, and that have no gap to flip."""
    return [each for each in _discontinuities(function) if each.name not in _SIGNS]


def are_equalities(function: Function) -> np.ndarray:
    """Returns, for each of the function's gaps in order, whether it is one of `==` or `!=`."""
    flags = [
        [each.name in ("eq", "ne")] * len(_SIGNS[each.name]) * math.prod(each.results[0].shape)
        for each in comparisons(function)
    ]
    return np.array([flag for row in flags for flag in row], bool)


def with_gaps(function: Function, z: Array, flips: Flips | None = None) -> tuple[Array, Array]:
    """Returns `function(z)` on one path, with any `flips`, and all its gaps as one vector."""
    compared, gaps = set(comparisons(function)), [jnp.zeros(0)]

    def rule(instruction: Instruction, *operands: Any) -> list[Any]:
        (outcome,) = results = instruction.bind(*operands)
        difference, flipped = jnp.ravel(operands[0] - sum(operands[1:])).astype(float), []
        for sign in _SIGNS[instruction.name]:
            numbers = sum(map(len, gaps)) + np.arange(difference.size, dtype=np.int32)
            gaps.append(sign * difference)
            flipped += [flips(numbers, gaps[-1]).reshape(outcome.shape)] if flips else []
        if len(flipped) < 2:
            return [outcome ^ flipped[0]] if flipped else results
        above, below = (
            (gap > 0).reshape(outcome.shape) ^ flip
            for gap, flip in zip(gaps[-2:], flipped, strict=True)
        )
        if instruction.name == "sign":
            return [above.astype(outcome.dtype) - below.astype(outcome.dtype)]
        differ = above | below
        changed = differ if instruction.name == "ne" else ~differ
        return [jnp.where(flipped[0] | flipped[1], changed, outcome)]

    result = function(
        z, rule=lambda each, *x: rule(each, *x) if each in compared else each.bind(*x)
    )
    return result, jnp.concatenate(gaps)


def on_block(function: Function, z: Lanes) -> tuple[Lanes, Array]:
    """Returns `function(z)` on a block of paths, and its gaps, of shape (gaps, paths)."""
    result, gaps = over_paths(functools.partial(with_gaps, function), z)
    return result, gaps.array


def _discontinuities(function: Function) -> list[Instruction]:
    # A carried state may have been capped on an earlier date, so a test of equality can matter.
    kinds = roughness.switches(function, flat=True)
    return [each for each, kind in kinds.items() if kind in roughness.JUMPS]
