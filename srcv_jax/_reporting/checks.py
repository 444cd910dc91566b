"""Checks the arguments that users pass to the library's public functions.

A bad value raises an error that names the argument and says what was expected. The `name` that most
functions here take is that argument's name.

Under `jit` or `vmap` a value may be a tracer, whose contents are not known yet, so no error can be
raised for them. `require` then returns a traced flag, with which the caller can mark its result
invalid.
"""

import functools
import math
import operator
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from srcv_jax._tracing.jaxprs import is_traced

# The type of a number or an array, whether it is concrete or traced.
Numbers = Any

# The most characters of a value that an error message quotes: about one line of a terminal.
_MAX_SHOWN = 80

# The advice that messages give when float32 is not precise enough.
USE_FLOAT64 = 'run jax.config.update("jax_enable_x64", True) first, for float64'


def shown(value: Any) -> str:
    """Returns how an error message shows a value: its `repr` if that is short, or else its type."""
    text = repr(value)
    is_short = len(text) <= _MAX_SHOWN and "\n" not in text
    return text if is_short else f"an object of type {type(value).__name__}"


def require(condition: Numbers, message: str) -> Numbers:
    """Returns whether `condition` holds in every entry, as a traced flag if it is traced.

    A concrete condition that fails raises `ValueError(message)` instead of returning False.
    """
    if is_traced(condition):
        return jnp.all(condition)
    if not np.all(condition):
        raise ValueError(message)
    return True


def require_each(condition: Numbers, message: str, values: Numbers) -> Numbers:
    """Does what `require` does for a vector, and quotes the first of the `values` that fails."""
    if not is_traced(condition) and not np.all(condition):
        raise ValueError(f"{message}; got {values[np.argmin(condition)]:.9g}.")
    return require(condition, message)


def require_all(conditions: Mapping[str, Numbers]) -> Numbers:
    """Returns whether all conditions hold, applying `require` to each with its key as message."""
    flags = [require(condition, message) for message, condition in conditions.items()]
    return functools.reduce(operator.and_, flags, True)


def numbers(name: str, value: Any, max_ndim: int | None = 0, may_be_nan: bool = False) -> Numbers:
    """Returns `value` as an array of floats, with at most `max_ndim` axes unless that is None.

    It raises `TypeError` if the value is not numeric, and `ValueError` if it is empty, has too many
    axes or is known to contain NaN. A concrete value becomes a NumPy array, so that it can still be
    checked under `jit`.
    """
    try:
        array = (jnp if is_traced(value) else np).asarray(value, dtype=float)
    except (TypeError, ValueError):
        array = None
    if array is None or value is None or isinstance(value, str):
        raise TypeError(
            f"{name} must be a number or a regular array of numbers; got {shown(value)}."
        )
    if max_ndim is not None and (array.ndim > max_ndim or array.size == 0):
        wanted = ("one number", "a number or a vector", "a matrix")[max_ndim]
        raise ValueError(f"{name} must be {wanted}; got shape {array.shape}.")
    if not may_be_nan:
        not_nan(name, array)
    return array


def not_nan(name: str, value: Numbers) -> Numbers:
    """Returns whether `value` is free of NaN, and raises as `require` does if it is concrete."""
    value = value if is_traced(value) else np.asarray(value)
    return require(value == value, f"{name} contains NaN; pass real numbers.")


def count(name: str, value: Any, least: int = 1) -> int:
    """Returns `value` as an int of at least `least`, accepting whole floats such as 1e6.

    It raises `TypeError` for a traced value, and `ValueError` for any other that does not qualify.
    """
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
    """Returns `value` as a float, and raises unless it is one positive number."""
    number = float(numbers(name, value))
    require(number > 0, f"{name} must be positive; got {shown(value)}.")
    return number


def choice(name: str, value: Any, options: tuple[Any, ...]) -> Any:
    """Returns `value`, and raises `ValueError` unless it is one of `options`."""
    if value not in options:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, options))}; got {shown(value)}."
        )
    return value


def instance(name: str, value: Any, kind: type, example: str) -> None:
    """Raises `TypeError` unless `value` is a `kind`, which the message describes as `example`."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {example}; got {shown(value)}.")


def is_factory(function: Any) -> bool:
    """Returns whether `function` is defined in this library.

    Callers use it to catch a factory that was passed in place of its result, such as `bases.auto`
    for `bases.auto()`.
    """
    return str(getattr(function, "__module__", "")).startswith("srcv_jax.")


def random_key(key: Any) -> jax.Array:
    """Returns `key` as a typed JAX key, accepting the raw arrays of `jax.random.PRNGKey`.

    It raises `TypeError` for what is not a key, and for a batch of keys.
    """
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.ndim:
        raise TypeError(f"key must be one random key, such as jax.random.key(0); got {shown(key)}.")
    return key
