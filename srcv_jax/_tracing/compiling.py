"""Compiles the library's programs, under the settings and the XLA options that they need.

`compiled` is for code that may be called inside a user's trace. `ahead_of_time` is for the programs
that worker threads share, and `in_background` lets two programs compile at the same time.
"""

import contextlib
import functools
import gc
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np

from srcv_jax._tracing import settings

F = TypeVar("F", bound=Callable[..., Any])

# An option that this version of XLA does not know is dropped when it is first refused.
_cpu_options: dict[str, Any] = {
    # A loop over one block is too short to gain from being shared among threads. And a scalar that
    # is hoisted out of a loop gets a kernel of its own, which costs more to compile than it saves.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,while-loop-invariant-code-motion",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_prefer_vector_width": 512,
    # Without it, a loop copies each coordinate that a control reads before the step overwrites it.
    "xla_cpu_copy_insertion_use_region_analysis": True,
}
_programs: dict[Hashable, Any] = {}
_MAX_PROGRAMS = 512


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
    """Returns `jax.jit` under `as_compiled`, given the names of the static arguments."""

    def decorate(function: F) -> F:
        return cast(F, as_compiled(jax.jit(function, static_argnames=static)))

    return decorate


def ahead_of_time(function: Callable[..., Any], *args: Any, **static: Any) -> Callable[..., Any]:
    """Returns `function` compiled for arguments like `args`, to be called from any thread.

    JAX's settings can belong to a thread, so a jitted function might be traced anew in another,
    and even in another precision. Each call keeps to one core.
    """
    return once_for_shapes(_compiled_for, *args, function=function, **static)


class Pending(NamedTuple):
    """A program that is being compiled on another thread. Calling it waits for that."""

    results: Any  # Their shapes and dtypes.
    program: "Future[Any]"

    def __call__(self, *args: Any) -> Any:
        return as_compiled(self.program.result())(*args)


def in_background(function: Callable[..., Any], *args: Any, **static: Any) -> Pending:
    """Traces `function` for arguments like `args`, and returns while XLA is still compiling it.

    Unlike a program of `ahead_of_time`, this one may use several cores in a call.
    """
    return once_for_shapes(_started_for, *args, function=function, **static)


def _started_for(*args: Any, function: Callable[..., Any], **static: Any) -> Pending:
    lowered = _lowered(function, *args, **static)
    thread = ThreadPoolExecutor(1, "srcv_jax_compiler")
    program = thread.submit(settings.carried(lowered.compile))
    thread.shutdown(wait=False)
    return Pending(lowered.out_info, program)


def once_for_shapes(make: Callable[..., Any], *args: Any, **static: Any) -> Any:
    """Returns `make(*args, **static)`, cached for arguments of the same structure and shapes."""
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple(map(_kind_of, leaves))
    key = make, structure, shapes, *static.items(), settings.cache_key()
    if (found := _programs.get(key)) is None:
        with _without_collection():
            found = _programs[key] = make(*args, **static)
        while len(_programs) > _MAX_PROGRAMS:
            _programs.pop(next(iter(_programs)))
    return found


def _kind_of(leaf: Any) -> Hashable:
    """Returns all that a compiled program assumes of one input."""
    if isinstance(leaf, np.ndarray | np.generic):  # This is ten times quicker than asking JAX.
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False, False
    kind = jax.typeof(leaf)
    return (
        kind.shape,
        kind.dtype,
        kind.weak_type,
        getattr(leaf, "committed", False) and leaf.sharding,
    )


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Pauses Python's collection of cycles, and then puts it back as it was.

    Tracing makes many objects and frees few, which sets off full collections that find nothing.
    They take about a tenth of a first call.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _compiled_for(*args: Any, function: Callable[..., Any], **static: Any) -> Callable[..., Any]:
    return as_compiled(_compile(_lowered(function, *args, **static)))


@as_compiled
def _lowered(function: Callable[..., Any], *args: Any, **static: Any) -> Any:
    return jax.jit(functools.partial(function, **static)).lower(*args)


def _compile(lowered: Any) -> Callable[..., Any]:
    while settings.platform() == "cpu" and _cpu_options:
        try:
            return lowered.compile(dict(_cpu_options))
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in _cpu_options if name in str(error)]
            if not unknown:
                raise
            _cpu_options.pop(unknown[0], None)
    return lowered.compile()
