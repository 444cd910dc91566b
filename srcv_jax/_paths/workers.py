"""Threads that keep every core of a CPU busy, with no setting of JAX's changed."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

Job = TypeVar("Job")
Result = TypeVar("Result")


def count(mesh: Mesh | None) -> int:
    """How many calls may run at once. A mesh, or an accelerator, is busy enough with one."""
    if mesh is not None or jax.default_backend() != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_all(
    function: Callable[[Job], Result], jobs: Sequence[Job], mesh: Mesh | None
) -> list[Result]:
    """The results in the order of the jobs. An error or Ctrl-C cancels those not yet started."""
    if min(count(mesh), len(jobs)) < 2:
        return list(map(function, jobs))
    # Each thread has its own handling of floating-point errors.
    alike = np.errstate(**np.geterr())(function)
    return list(_pool(count(mesh), os.getpid()).map(alike, jobs))


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """A forked process inherits no threads, so it gets a pool of its own."""
    return ThreadPoolExecutor(threads, "srcv_jax")
