"""The tolerance and the caps of a `solve`, and what has been spent against them.

`max_seconds` is kept in two ways. Work whose time can be foretold is not started if it would end
after the cap: see `Budget.obstacle`. All work, the first estimate included, is cut off at a
deadline a little later: see `Budget.check`.
"""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Generator, Iterator
from typing import Any, TypeVar

import jax
from jax.experimental import multihost_utils

from srcv_jax._reporting import checks

Result = TypeVar("Result")

# The deadline is this multiple of the cap. That leaves 15% of the cap to finish the running
# blocks and to report, within the quarter by which a call may overrun.
_DEADLINE = 1.1
# However small the cap, a first estimate gets this many seconds after its compilation.
_LEAST_SECONDS = 1.0
# How long each program took to compile in this process, by its hash.
_compile_seconds: dict[int, float] = {}


class StoppedError(Exception):
    """The search cannot go on, for the reason given."""


class CapError(StoppedError):
    """The reason is `max_seconds` or `max_paths`, and not a fault of the problem."""


@dataclasses.dataclass(frozen=True)
class Tolerance:
    """Calling it with a value gives the error that is allowed."""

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
    """Guesses the wait for a program: none if it is compiled, or else `times` that for another."""
    return 0.0 if program in _compile_seconds else times * _compile_seconds.get(like, 0.0)


@dataclasses.dataclass
class Budget:
    """The caps of one call, and the time and the paths that it has used."""

    max_seconds: float
    max_paths: float
    shared: bool  # Whether several processes must come to the same decisions.
    started: float = dataclasses.field(default_factory=lambda: time.monotonic())
    paths: int = 0
    seconds_per_work: float = 0.0  # The latest pace. Some work is timed before any is foretold.
    # In seconds from the start. It is set once the first program is compiled.
    _deadline: float = math.inf
    _seconds_compiling: float = 0.0

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    @contextlib.contextmanager
    def timing(self, work: Callable[[], float]) -> Iterator[None]:
        """Learns the pace from some `work`, which is counted after it. Compilation is left out."""
        before = self.seconds - self._seconds_compiling
        yield
        self.seconds_per_work = (self.seconds - self._seconds_compiling - before) / work()

    @contextlib.contextmanager
    def compiling(self, program: int) -> Iterator[None]:
        """Times a program's compilation. After the cap it refuses any new one but the first."""
        start, is_new = self.seconds, program not in _compile_seconds
        is_first = self._deadline == math.inf
        if not is_first:
            self._require_time(min(self.max_seconds if is_new else math.inf, self._deadline))
        yield
        if is_new:
            _compile_seconds[program] = self.seconds - start
            self._seconds_compiling += self.seconds - start
        if is_first:
            self._deadline = max(
                _DEADLINE * self.max_seconds,
                self.max_seconds + self._seconds_compiling,
                self.seconds + _LEAST_SECONDS,
            )

    def allow_a_program(self) -> None:
        """Treats the next program as the first, since a first estimate of something needs it."""
        self._deadline = math.inf

    @property
    def is_spent(self) -> bool:
        """Whether a cap has been passed already."""
        return bool(self.obstacle(0, 0))

    def share(self, among: int) -> Callable[[], bool]:
        """Returns a test of whether one of so many even shares of what is left has been used."""
        seconds = self.seconds + (self.max_seconds - self.seconds) / among
        paths = self.paths + (self.max_paths - self.paths) / among
        return lambda: among > 1 and (self._is_after(seconds) or self.paths >= paths)

    def check(self) -> None:
        """Raises `CapError` once the deadline has passed."""
        self._require_time(self._deadline)

    def until_deadline(
        self, results: Generator[Result, None, None], count: int
    ) -> Iterator[Result]:
        """Yields one or more of `count` results. At the deadline it drops the rest and raises."""
        with contextlib.closing(results):
            before = self.seconds
            for done, result in enumerate(results, 1):
                yield result
                # If the next would take as long as this one and end too late, the time is up now.
                took, before = self.seconds - before, self.seconds
                if done < count and self._is_after(self._deadline - took):
                    self._deadline = -math.inf
                    raise CapError(self._out_of_time)

    def obstacle(self, paths: float, work: float, waiting: float = 0.0) -> str:
        """Returns the cap that so much more would overrun, as a reason to stop; or else ""."""
        if self._is_after(self.max_seconds - work * self.seconds_per_work - waiting):
            return self._out_of_time
        if self.paths + paths > self.max_paths:
            return f"it reached max_paths={self.max_paths:,}. Raise that or the tolerance."
        return ""

    @property
    def _out_of_time(self) -> str:
        return f"it would overrun max_seconds={self.max_seconds:g}. Raise that or the tolerance."

    def _require_time(self, limit: float) -> None:
        if self._is_after(limit):
            raise CapError(self._out_of_time)

    def _is_after(self, limit: float) -> bool:
        late = self.seconds > limit
        if self.shared and jax.process_count() > 1 and self.max_seconds < math.inf:
            return bool(multihost_utils.broadcast_one_to_all(late))
        return late
