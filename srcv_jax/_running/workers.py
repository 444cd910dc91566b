"""Threads that keep every core of a CPU busy, with no setting of JAX's changed."""

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from jax.sharding import Mesh

from srcv_jax._running import devices, quota
from srcv_jax._tracing import settings

Job = TypeVar("Job")
Result = TypeVar("Result")


class _Cancelled(BaseException):
    """Ends a job. Like `KeyboardInterrupt`, it passes through the job's `except Exception`."""


class _Worker(threading.local):
    # Tells whether this thread's job has been cancelled. It is None outside a job.
    cancelled: Callable[[], bool] | None = None


_worker = _Worker()


def count(mesh: Mesh | None) -> int:
    """How many calls may run at once. A mesh, or an accelerator, is busy enough with one."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    allowed = int(min(cores or 1, quota.of_container(), quota.of_user()))
    return allowed if mesh is None and devices.is_cpu(None) else 1


def in_order(
    function: Callable[[Job], Result], jobs: Sequence[Job], mesh: Mesh | None
) -> Generator[Result, None, None]:
    """Runs the jobs on several threads, and yields their results in the order of the jobs.

    If a job raises, the results before it are still yielded, and then its error is raised. That
    error, Ctrl-C or closing the generator cancels the jobs that have not started, and stops the
    running ones at their next `stop_if_cancelled`, without waiting for them.

    Leaving a `for` loop closes the generator unless a variable still refers to it, so wrap a
    generator that has a name in `contextlib.closing`.
    """
    threads = count(mesh)
    # A worker that waited for other workers could wait for ever, so it does its own jobs.
    if min(threads, len(jobs)) < 2 or _worker.cancelled is not None:
        for job in jobs:
            stop_if_cancelled()
            yield function(job)
        return

    function = settings.carried(function)
    # The first job whose result nobody will read: one after each job that fails, or else 0.
    cutoffs = [len(jobs)]

    def run(index: int) -> Result:
        _worker.cancelled = lambda: index >= min(cutoffs)
        try:
            stop_if_cancelled()
            return function(jobs[index])
        except Exception:
            cutoffs.append(index + 1)
            raise
        finally:
            _worker.cancelled = None

    pool, futures = _pool(threads, os.getpid()), deque[Future[Result]]()
    try:
        futures.extend(pool.submit(run, index) for index in range(len(jobs)))
        while futures:
            yield futures.popleft().result()
    finally:
        cutoffs.append(0)
        for future in futures:
            future.cancel()


def run_all(
    function: Callable[[Job], Result], jobs: Sequence[Job], mesh: Mesh | None
) -> list[Result]:
    """The results of `in_order`, as a list."""
    return list(in_order(function, jobs, mesh))


def stop_if_cancelled() -> None:
    """Ends the calling job if its result is no longer wanted. Outside a worker it does nothing.

    Ctrl-C reaches only the main thread, so a long job calls this between its blocks.
    """
    if _worker.cancelled is not None and _worker.cancelled():
        raise _Cancelled


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """A forked process inherits no threads, so it gets a pool of its own."""
    return ThreadPoolExecutor(threads, "srcv_jax")
