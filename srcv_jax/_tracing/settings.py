"""Carries JAX's thread-local settings to worker threads, and into the keys of caches.

A setting such as `with jax.enable_x64(True):` applies only to the thread that made it. The threads
that run blocks of paths do not inherit it, so their jobs are wrapped in `carried`. And code that
was traced under some settings must not be reused under others, so caches of such code include
`cache_key()` in their keys.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import jax
import jax.experimental
import numpy as np

from srcv_jax._tracing.jaxprs import outside_traces

F = TypeVar("F", bound=Callable[..., Any])

# For each setting: a function that reads its value in the calling thread, and a context manager
# that sets it. JAX exports nearly all settings as objects of one class, so searching for that class
# also finds those that later versions add.
_SETTINGS: dict[str, tuple[Callable[[], Any], Callable[[Any], Any]]] = {
    name: (functools.partial(getattr, setting, "value"), setting)
    for name, setting in vars(jax).items()
    if isinstance(setting, type(jax.debug_nans))
}
_SETTINGS["disable_jit"] = (
    functools.partial(getattr, jax.config, "jax_disable_jit"),
    jax.disable_jit,
)
if "enable_x64" not in _SETTINGS:  # Older versions have it in `jax.experimental`.
    _SETTINGS["enable_x64"] = (
        functools.partial(getattr, jax.config, "jax_enable_x64"),
        vars(jax.experimental)["enable_x64"],
    )
# These settings only report on compilations. They are left out of `cache_key`, or turning one on
# would itself cause a compilation.
_DIAGNOSTIC_SETTINGS = ("log_compiles", "explain_cache_misses", "no_tracing")

# JAX traces a jitted function anew whenever this setting has a new value.
_trace_number, _trace_numbers = jax.make_user_context(0), itertools.count(1)


def fresh_traces() -> contextlib.AbstractContextManager[Any]:
    """Returns a context in which no jitted function reuses a trace from before it."""
    return _trace_number(next(_trace_numbers))


def carried(function: F) -> F:
    """Returns `function`, wrapped to run in any thread under the settings this thread has now.

    NumPy's handling of floating-point errors is thread-local too, and is carried with them.
    """
    wanted = [(read, context, read()) for read, context in _SETTINGS.values()]
    float_errors: Any = np.geterr()

    def call(*args: Any) -> Any:
        with np.errstate(**float_errors), contextlib.ExitStack() as stack:
            for read, context, value in wanted:
                if read() != value:
                    stack.enter_context(context(value))
            return function(*args)

    return cast(F, call)


def cache_key() -> Hashable:
    """Returns this thread's settings, for use in the key of a cache of traced or compiled code."""
    values = [read() for name, (read, _) in _SETTINGS.items() if name not in _DIAGNOSTIC_SETTINGS]
    with outside_traces():
        return _new_token.eval_shape(), *values


@jax.tree_util.register_static
class _Token:
    """An object that equals only itself, and that a jitted function can return."""


@jax.jit
def _new_token() -> _Token:
    """Returns a token that stands for all the settings that tracing depends on.

    JAX traces this function anew, and so makes a new token, whenever one of those settings has a
    new value. That covers even the settings that JAX does not export.
    """
    return _Token()


def platform() -> str:
    """Returns the kind of device, such as "cpu", that this thread's work runs on without a mesh."""
    device: Any = jax.default_device.value
    return jax.default_backend() if device is None else getattr(device, "platform", device)
