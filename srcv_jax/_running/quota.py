"""The limits that a container or the user puts on the number of cores."""

import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_VARIABLE = "SRCV_JAX_THREADS"


def of_user() -> float:
    """The most threads that the environment variable allows, or infinity if it is not set."""
    text = os.environ.get(_VARIABLE, "").strip()
    if not text:
        return math.inf
    if not text.isdecimal() or int(text) < 1:
        raise ValueError(
            f"The environment variable {_VARIABLE} must be a whole number of at least 1; "
            f"got {text!r}. Unset it to use every core."
        )
    return int(text)


@functools.cache
def of_container(root: Path = Path("/")) -> float:
    """The process's CPU quota in cores, rounded up, or infinity if it has none.

    Linux keeps quotas in control groups (cgroups), which is how Docker's `--cpus` and Kubernetes'
    limits work. Such a process still sees every core of its host. A group is bound by the quotas
    of its ancestors too, so the smallest one counts.
    """
    return min(map(_cores, _groups(root)), default=math.inf)


def _groups(root: Path) -> Iterator[Path]:
    """The folders that may hold a quota: those of the process's groups and of their ancestors.

    A container often sees its own group at the top, and none of the folders below it exist.
    """
    for line in _read(root / "proc/self/cgroup").splitlines():
        # A line is "0::/group" in version 2, and like "4:cpu,cpuacct:/group" in version 1.
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and "cpu" not in controllers.split(","):
            continue
        path = PurePosixPath(group.lstrip("/"))
        for mount in {controllers, "cpu"} if controllers else {""}:
            yield from (root / "sys/fs/cgroup" / mount / each for each in (path, *path.parents))


def _cores(group: Path) -> float:
    """One group's quota. Version 2 writes "max" for none, and version 1 writes -1."""
    words = _read(group / "cpu.max").split() or [
        _read(group / name) for name in ("cpu.cfs_quota_us", "cpu.cfs_period_us")
    ]
    try:
        quota, period = map(int, words)
    except ValueError:
        return math.inf
    return math.ceil(quota / period) if min(quota, period) > 0 else math.inf


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
