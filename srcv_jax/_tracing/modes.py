"""Finds which modes of automatic differentiation JAX can apply to a user's function.

A scheme of order 2 differentiates the drift and the diffusion twice in forward mode, and the
adjoint method needs reverse mode. Not every function allows those: a callback has no derivatives,
and a `custom_vjp` has only reverse mode. The library asks here before it relies on a derivative.
"""

import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp

from srcv_jax._tracing import settings
from srcv_jax._tracing.jaxprs import outside_traces
from srcv_jax._tracing.program import Function
from srcv_jax._tracing.split_rules import RULES

# The exceptions that JAX raises when a primitive has no derivative rule.
_REFUSALS = (TypeError, ValueError, NotImplementedError)


def has_second_derivatives(function: Function, *args: Any) -> bool:
    """Returns whether forward mode can be applied twice to `function`, at arguments like `args`."""
    return _is_plain(function) or _applies(True, *_signature(function, args))


def has_gradient(function: Function, *args: Any) -> bool:
    """Returns whether reverse mode can be applied to `function`, at arguments like `args`."""
    return _is_plain(function) or _applies(False, *_signature(function, args))


def _is_plain(function: Function) -> bool:
    """Returns whether `function` uses only common primitives, which support both modes."""
    return all(instruction.name in RULES for instruction in function.program.instructions)


def _signature(*trees: Any) -> tuple[Any, tuple[Any, ...], Hashable]:
    """Returns the cache key for `_applies`: the code, the shapes and JAX's settings."""
    leaves, structure = jax.tree.flatten(trees)
    shapes = tuple(jax.ShapeDtypeStruct(jnp.shape(x), x.dtype) for x in leaves)
    return structure, shapes, settings.cache_key()


@functools.lru_cache(256)
def _applies(forward: bool, structure: Any, shapes: tuple[Any, ...], _settings: Hashable) -> bool:
    """Returns whether JAX can lower the derivative: twice in forward mode, or else once in reverse.

    `_settings` is there only to be part of the cache's key.
    """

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
