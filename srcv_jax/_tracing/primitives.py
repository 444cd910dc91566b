"""Makes JAX primitives, for the few functions whose derivative is not that of their code.

A `custom_jvp` would do the same, but JAX drops its rule from a loop that it has already
differentiated once. A primitive keeps its rule, and is also traced as one operation.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def elementwise(
    name: str,
    code: Callable[..., Array],
    *tangents: Callable[..., Array],
    cpu_code: Callable[..., Array] | None = None,
) -> Primitive:
    """Returns a primitive that acts on each entry of some arrays of one shape and dtype.

    Args:
        code: what it compiles to.
        tangents: for each operand, `tangent(change, result, *operands)` returns the change in the
            result for that `change` in the operand.
        cpu_code: what it compiles to on a CPU, if that differs.
    """
    primitive = Primitive(name)
    primitive.def_impl(code)
    primitive.def_abstract_eval(lambda first, *others: first.update(weak_type=False))
    mlir.register_lowering(primitive, mlir.lower_fun(code, multiple_results=False))
    if cpu_code:
        mlir.register_lowering(primitive, mlir.lower_fun(cpu_code, multiple_results=False), "cpu")

    def jvp(primals: Any, changes: Any) -> tuple[Array, Array]:
        result = primitive.bind(*primals)
        moved = (
            pair for pair in zip(tangents, changes, strict=True) if type(pair[1]) is not ad.Zero
        )
        first, *others = (tangent(change, result, *primals) for tangent, change in moved)
        return result, sum(others, first)

    def batch(operands: Any, axes: Any) -> tuple[Array, int]:
        pairs = zip(operands, axes, strict=True)
        moved = (x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs)
        return primitive.bind(*jnp.broadcast_arrays(*moved)), 0

    ad.primitive_jvps[primitive], batching.primitive_batchers[primitive] = jvp, batch
    return primitive
