"""JAX's tracers and intermediate language, with what differs between the versions we support."""

import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

# Older versions have this in `jax.core`, where newer ones deprecate it.
_take_current_trace = vars(core).get("take_current_trace") or vars(jax.core)["take_current_trace"]


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_moved(tangent: Any) -> bool:
    """Whether a tangent in a custom rule belongs to a number that is being differentiated."""
    return not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, jnp.floating)


def jvp_of_the_moved(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Does what `jax.jvp` does, for the tangents of a custom rule, which may be symbolic zeros."""
    (leaves, structure), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    moved = {i: change for i, change in enumerate(changes) if is_moved(change)}

    def at(values: dict[int, Any]) -> Any:
        return function(*jax.tree.unflatten(structure, [values.get(*x) for x in enumerate(leaves)]))

    return jax.jvp(at, ({i: leaves[i] for i in moved},), (moved,))


def is_tracing() -> bool:
    """Whether this code runs under `jit`, `vmap` or `grad`, whatever its arguments."""
    current = _current_trace()
    with outside_traces():
        return current is not _current_trace()


def _current_trace() -> Any:
    with _take_current_trace() as trace:
        return trace


def namespace(*trees: Any) -> Any:
    """NumPy if every value is known, which needs no compilation, and otherwise `jax.numpy`."""
    return jnp if is_traced(trees) else np


def known(value: Any) -> np.ndarray | None:
    """The value, if it is known now. Under `grad` it is, but not under `jit` or `vmap`."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def is_known(tree: Any) -> bool:
    return all(known(leaf) is not None for leaf in jax.tree.leaves(tree))


def has_escaped(value: Any) -> bool:
    """Whether this is a tracer whose trace has ended."""
    if not isinstance(value, jax.core.Tracer):
        return False
    trace = _current_trace()
    while trace is not None and trace is not value._trace:
        trace = getattr(trace, "parent_trace", None)
    return trace is None


def outside_traces() -> Any:
    """A context in which code on known values runs at once, even under `jit`."""
    return jax.core.eval_context()


def bind(equation: core.JaxprEqn, *operands: Any) -> list[Any]:
    """Applies an equation's primitive to new operands."""
    primitive = equation.primitive
    params: Any = primitive.get_bind_params(equation.params)
    # Older versions pass a primitive's inner functions apart, ahead of the operands.
    functions, params = params if isinstance(params, tuple) else ((), params)
    out = primitive.bind(*functions, *operands, **params)
    return list(out) if primitive.multiple_results else [out]


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def closed(jaxpr: Any) -> Any:
    """A jaxpr together with its constants. In newer versions every jaxpr has them."""
    return jaxpr if hasattr(jaxpr, "consts") else core.ClosedJaxpr(jaxpr, ())


def is_jaxs_own(jaxpr: Any) -> bool:
    """Whether it was traced from a function in JAX's own source."""
    source = closed(jaxpr).jaxpr.debug_info.func_filename
    return (source or "").startswith(os.path.dirname(jax.__file__) + os.sep)


def bodies(equation: core.JaxprEqn) -> Iterator[Any]:
    """The jaxprs of a loop, a branch or a call."""
    for value in equation.params.values():
        yield from filter(is_jaxpr, value if isinstance(value, tuple) else (value,))
