"""How the library's programs are compiled."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

F = TypeVar("F", bound=Callable[..., Any])


def as_compiled(function: F) -> F:
    """Runs `function` under the two settings that the library's traced code needs.

    GPUs and TPUs default to products of less than full precision. And `jax.disable_jit` would
    unroll every loop, to no one's gain: users' functions see tracers here in any case.
    """

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        with jax.disable_jit(False), jax.default_matmul_precision("highest"):
            return function(*args, **keywords)

    return cast(F, call)


def compiled(*static: str) -> Callable[[F], F]:
    """`jax.jit` under `as_compiled`, given the names of the static arguments."""

    def decorate(function: F) -> F:
        return cast(F, as_compiled(jax.jit(function, static_argnames=static)))

    return decorate


def stored(x: Array) -> Array:
    """`x`, computed only once. XLA recomputes cheap code for each use, but never a division."""
    return x / jnp.where(jnp.isnan(x), 2, 1).astype(x.dtype)
