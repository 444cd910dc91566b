"""Remembers the traces of the library's own models and payoffs, so that a later call skips them.

Tracing takes a third of a short `solve`. A user's function must be traced in every call, since it
may read a global that has changed. The library's own functions read nothing but their arguments.
"""

import dataclasses
import types
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from srcv_jax._problem.definition import is_float
from srcv_jax._tracing import settings
from srcv_jax._tracing.jaxprs import is_tracing
from srcv_jax.schemes._piecewise import Piecewise

T = TypeVar("T")

# The oldest traces are dropped beyond this many.
_MAX_TRACES = 256
_PACKAGE = __name__.partition(".")[0] + "."
_traces: dict[Hashable, Any] = {}


def traced_once(trace: Callable[[], T], code: tuple[Any, ...], numbers: tuple[Any, ...]) -> T:
    """Returns `trace()`, or what it gave earlier, into which the caller must put the new numbers.

    Args:
        code: the functions and the options that decide the trace.
        numbers: the arguments, of which only the structure and the shapes decide it.
    """
    if is_tracing() or not (is_ours(code) and all(map(_holds_only_floats, numbers))):
        return trace()
    leaves, structure = jax.tree.flatten(numbers)
    key = code, structure, *map(np.shape, leaves), settings.cache_key()
    if (found := _traces.get(key)) is None:
        found = _traces[key] = trace()
        while len(_traces) > _MAX_TRACES:
            _traces.pop(next(iter(_traces)), None)
    return found


def is_ours(part: Any) -> bool:
    """Whether it is made only of plain values and of the library's functions, with no closure."""
    if isinstance(part, tuple):
        return all(map(is_ours, part))
    if isinstance(part, types.FunctionType):
        return part.__globals__.get("__name__", "").startswith(_PACKAGE) and not part.__closure__
    if dataclasses.is_dataclass(part) and type(part).__module__.startswith(_PACKAGE):
        return is_ours(tuple(vars(part).values()))
    return isinstance(part, int | float | str | None)


def _holds_only_floats(tree: Any) -> bool:
    if type(tree) is dict:
        return all(map(_holds_only_floats, tree.values()))
    return tree is None or type(tree) is Piecewise or is_float(tree)
