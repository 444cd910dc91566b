"""Which derivatives JAX can take of a function. A callback has none, a `custom_vjp` one kind."""

import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp

from srcv_jax._tracing import settings
from srcv_jax._tracing.jaxprs import outside_traces
from srcv_jax._tracing.program import Function
from srcv_jax._tracing.split_rules import RULES

# What JAX raises for a missing rule.
_REFUSALS = (TypeError, ValueError, NotImplementedError)


def has_second_derivatives(function: Function, *args: Any) -> bool:
    """Whether forward mode applies twice."""
    return _is_plain(function) or _applies(True, *_signature(function, args))


def has_gradient(function: Function, *args: Any) -> bool:
    """Whether reverse mode applies."""
    return _is_plain(function) or _applies(False, *_signature(function, args))


def _is_plain(function: Function) -> bool:
    return all(instruction.name in RULES for instruction in function.program.instructions)


def _signature(*trees: Any) -> tuple[Any, tuple[Any, ...], Hashable]:
    """All that the answer depends on: the code, the shapes and JAX's settings."""
    leaves, structure = jax.tree.flatten(trees)
    shapes = tuple(jax.ShapeDtypeStruct(jnp.shape(x), x.dtype) for x in leaves)
    return structure, shapes, settings.cache_key()


@functools.lru_cache(256)
def _applies(forward: bool, structure: Any, shapes: tuple[Any, ...], _settings: Hashable) -> bool:
    def attempt(function: Function, args: tuple[Any, ...]) -> Any:
        if not forward:
            return jax.grad(lambda args: function(*args).sum())(args)
        return jax.jvp(lambda *xs: jax.jvp(function, xs, xs)[1], args, args)

    try:
        # A `custom_vjp` refuses forward mode only when it is lowered.
        with outside_traces():
            jax.jit(attempt).lower(*structure.unflatten(shapes))
    except _REFUSALS:
        return False
    return True
