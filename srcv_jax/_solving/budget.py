"""The caps of a `solve`, and what has been spent against them."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator

import jax
from jax.experimental import multihost_utils

# Until some work has been timed, a unit of it is taken to last this long.
_SECONDS_PER_WORK = 1e-8


@dataclasses.dataclass
class Budget:
    max_seconds: float
    max_paths: float
    shared: bool  # whether several processes must come to the same decisions
    started: float = dataclasses.field(default_factory=time.monotonic)
    paths: int = 0
    # The longest wait for a compilation so far, and the latest pace of the paths.
    compile_seconds: float = 0.0
    seconds_per_work: float = _SECONDS_PER_WORK

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    @contextlib.contextmanager
    def timing(self, work: float, may_compile: bool) -> Iterator[None]:
        start = time.monotonic()
        yield
        seconds = time.monotonic() - start
        if may_compile:
            self.compile_seconds = max(self.compile_seconds, seconds - work * self.seconds_per_work)
        else:
            self.seconds_per_work = seconds / work

    def obstacle(self, paths: float, work: float, compilations: float = 0) -> str:
        """The cap that so much more would overrun, as a reason to stop; or else ""."""
        needed = work * self.seconds_per_work + compilations * self.compile_seconds
        overdue = self.seconds + needed > self.max_seconds
        if self.shared and jax.process_count() > 1:
            overdue = bool(multihost_utils.broadcast_one_to_all(overdue))
        if overdue:
            return (
                f"it would overrun max_seconds={self.max_seconds:g}. Raise that or the tolerance."
            )
        if self.paths + paths > self.max_paths:
            return f"it reached max_paths={self.max_paths:,}. Raise that or the tolerance."
        return ""
