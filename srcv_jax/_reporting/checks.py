"""Checks of what users pass: an error where the value is known, a flag where it is traced."""

import functools
import math
import operator
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from srcv_jax._tracing.jaxprs import is_traced

# A number or an array, on the host or traced.
Numbers = Any

_MAX_SHOWN = 80

USE_FLOAT64 = 'run jax.config.update("jax_enable_x64", True) first, for float64'


def shown(value: Any) -> str:
    """A wrong value as a message shows it: itself if that is short, and otherwise its type."""
    text = repr(value)
    is_short = len(text) <= _MAX_SHOWN and "\n" not in text
    return text if is_short else f"an object of type {type(value).__name__}"


def require(condition: Numbers, message: str) -> Numbers:
    """Raises if `condition` is known to fail anywhere; otherwise returns whether it holds."""
    if is_traced(condition):
        return jnp.all(condition)
    if not np.all(condition):
        raise ValueError(message)
    return True


def require_all(conditions: Mapping[str, Numbers]) -> Numbers:
    """`require` for each condition, under the message for its failure."""
    flags = [require(condition, message) for message, condition in conditions.items()]
    return functools.reduce(operator.and_, flags, True)


def numbers(name: str, value: Any, max_ndim: int = 0) -> Numbers:
    """`value` as floats. Known values stay in NumPy, where they can be checked under `jit`."""
    try:
        array = (jnp if is_traced(value) else np).asarray(value, dtype=float)
    except (TypeError, ValueError):
        array = None
    if array is None or value is None or isinstance(value, str):
        raise TypeError(
            f"{name} must be a number or a regular array of numbers; got {shown(value)}."
        )
    if array.ndim > max_ndim or array.size == 0:
        wanted = ("one number", "a number or a vector", "a matrix")[max_ndim]
        raise ValueError(f"{name} must be {wanted}; got shape {array.shape}.")
    not_nan(name, array)
    return array


def not_nan(name: str, value: Numbers) -> Numbers:
    value = value if is_traced(value) else np.asarray(value)
    return require(value == value, f"{name} contains NaN; pass real numbers.")


def count(name: str, value: Any, least: int = 1) -> int:
    """`value` as an int, accepting whole floats such as 1e6."""
    if is_traced(value):
        raise TypeError(f"{name} sets array shapes, so it cannot be traced; make it static.")
    try:
        whole = not isinstance(value, bool | str) and value == math.floor(value)
    except (TypeError, ValueError, OverflowError):
        whole = False
    if not whole or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {shown(value)}.")
    return int(value)


def positive(name: str, value: Any) -> float:
    number = float(numbers(name, value))
    require(number > 0, f"{name} must be positive; got {shown(value)}.")
    return number


def choice(name: str, value: Any, options: tuple[Any, ...]) -> Any:
    if value not in options:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, options))}; got {shown(value)}."
        )
    return value


def instance(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {example}; got {shown(value)}.")


def is_factory(function: Any) -> bool:
    """Whether this is one of the library's own functions, passed by mistake for its result."""
    return str(getattr(function, "__module__", "")).startswith("srcv_jax.")


def random_key(key: Any) -> jax.Array:
    """`key` as a typed key, accepting the raw arrays of `jax.random.PRNGKey`."""
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.ndim:
        raise TypeError(f"key must be one random key, such as jax.random.key(0); got {shown(key)}.")
    return key
