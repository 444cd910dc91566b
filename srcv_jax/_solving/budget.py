"""The tolerance and the caps of a `solve`, and what has been spent against them."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator
from typing import Any

import jax
from jax.experimental import multihost_utils

from srcv_jax._reporting import checks

# Until some work has been timed, a unit of it is taken to last this long.
_SECONDS_PER_WORK = 1e-8
# How long each program took to compile in this process, by its hash.
_compile_seconds: dict[int, float] = {}


class StoppedError(Exception):
    """The search cannot go on, for the reason given."""


@dataclasses.dataclass(frozen=True)
class Tolerance:
    atol: float
    rtol: float

    @staticmethod
    def checked(atol: Any, rtol: Any) -> "Tolerance":
        atol = 0.0 if atol is None else float(checks.numbers("atol", atol))
        rtol = 0.0 if rtol is None else float(checks.numbers("rtol", rtol))
        checks.require(
            min(atol, rtol) >= 0 and max(atol, rtol) > 0,
            f"atol and rtol must not be negative, and one must be positive; got {atol}, {rtol}.",
        )
        return Tolerance(atol, rtol)

    def __call__(self, mean: float) -> float:
        return max(self.atol, self.rtol * abs(mean))


def compile_seconds(program: int, like: int, times: float) -> float:
    """A guess at the wait for a program: none if it is compiled, or a multiple of another's."""
    return 0.0 if program in _compile_seconds else times * _compile_seconds.get(like, 0.0)


@dataclasses.dataclass
class Budget:
    max_seconds: float
    max_paths: float
    shared: bool  # whether several processes must come to the same decisions
    started: float = dataclasses.field(default_factory=lambda: time.monotonic())
    paths: int = 0
    seconds_per_work: float = _SECONDS_PER_WORK  # the latest pace

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    @contextlib.contextmanager
    def timing(self, work: float, program: int | None = None) -> Iterator[None]:
        """Learns the pace from some work, or else how long a new `program` took to compile."""
        start = time.monotonic()
        yield
        seconds = time.monotonic() - start
        if program is not None and program not in _compile_seconds:
            _compile_seconds[program] = max(seconds - work * self.seconds_per_work, 0.0)
        else:
            self.seconds_per_work = seconds / work

    def obstacle(self, paths: float, work: float, waiting: float = 0.0) -> str:
        """The cap that so much more would overrun, as a reason to stop; or else ""."""
        needed = work * self.seconds_per_work + waiting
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
