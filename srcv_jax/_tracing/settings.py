"""JAX's settings that belong to a thread, such as those of `with jax.enable_x64(True):`.

A worker thread does not inherit them, and what was traced under some must not be reused under
others.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import jax
import jax.experimental
import numpy as np

from srcv_jax._tracing.jaxprs import outside_traces

F = TypeVar("F", bound=Callable[..., Any])

# Each function gives a setting's value in the calling thread, and each context manager sets it.
# JAX exports nearly all of them as objects of one class, so new ones are found too.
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
# These report on compilations, so they must not cause any.
_OBSERVERS = ("log_compiles", "explain_cache_misses", "no_tracing")


def carried(function: F) -> F:
    """`function`, to be run in any thread under the settings that this thread has now.

    NumPy's handling of floating-point errors belongs to a thread too, and goes with them.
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
    """This thread's settings, for the key of any cache of traced or compiled code."""
    values = [read() for name, (read, _) in _SETTINGS.items() if name not in _OBSERVERS]
    with outside_traces():
        return _new_token.eval_shape(), *values


@jax.tree_util.register_static
class _Token:
    """An object that equals only itself, and that a jitted function can return."""


@jax.jit
def _new_token() -> _Token:
    """JAX runs this anew whenever a setting that tracing depends on has a new value.

    The token therefore stands for all such settings, even those that JAX does not export.
    """
    return _Token()


def platform() -> str:
    """The kind of device, such as "cpu", on which this thread's work runs unless it has a mesh."""
    device: Any = jax.default_device.value
    return jax.default_backend() if device is None else getattr(device, "platform", device)
