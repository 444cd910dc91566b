"""Runs the searches of a problem's portions in turns, so that each has an even share of the caps.

Each portion has random numbers of its own, so the turns change no result unless a cap is met. A
portion that could not start before the time ran out reports NaN.
"""

import collections
import dataclasses
import math
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from srcv_jax._engine.plan import Plan
from srcv_jax._problem.grid import Landmarks
from srcv_jax._problem.timeline import survey
from srcv_jax._reporting.digits import plus_minus
from srcv_jax._solving.budget import Budget, CapError, StoppedError
from srcv_jax._solving.first_estimator import first_estimator
from srcv_jax._solving.hierarchy import Hierarchy
from srcv_jax._solving.portions import Portion
from srcv_jax._solving.report import Report, without_bound
from srcv_jax._solving.sample import ENOUGH_HITS
from srcv_jax._solving.search import Search


class Settings(NamedTuple):
    """What all the portions of one call of `solve` share."""

    tolerance: Callable[[float], float]  # From a value, to the error that is allowed.
    budget: Budget
    method: Any
    scheme: Any
    mesh: Mesh | None
    tick: Callable[[], None]


class Progress(NamedTuple):
    """The latest estimate of the output that is being worked on."""

    mean: float
    error: float
    tolerance: float


# Work that yields after each action, and ends with a report for each of its outputs.
Work = Generator[Progress, None, list[Report]]


def solved(rng: np.random.Generator, portion: Portion, settings: Settings) -> Work:
    """Finds the mean of each of a portion's outputs."""
    tolerance, budget, method, scheme, mesh, tick = settings
    try:
        budget.check()
        problem, task = portion.lowered()
        marks = Landmarks.of(task, survey(task))
        first, control = first_estimator(problem, task, marks, method, scheme, mesh)
        required = method is not None and control is not None
        kind = _BatchSearch if portion.alone else Search
        search = kind(Hierarchy(rng, first, budget, tick), tolerance, budget)
        search.count = len(portion.outputs)
        actions = search.run(control if required or portion.tries_a_control else None, required)
        while True:
            next(actions)
            yield Progress(*search.latest, tolerance(search.latest[0]))
    except StopIteration as end:
        return end.value
    except CapError as stop:
        return [without_bound(math.nan, str(stop))._replace(is_capped=True)] * len(portion.outputs)


@np.errstate(all="ignore")  # Paths that overflow are counted, and reported in words.
def take_turns(
    rng: np.random.Generator,
    portions: Sequence[Portion],
    settings: Settings,
    bar: Any,
    start: Callable[[np.random.Generator, Portion, Settings], Work] = solved,
) -> list[Report]:
    """Returns a report for each output. A turn lasts for an even share of what the caps leave."""
    count, found = sum(len(portion.outputs) for portion in portions), dict[int, Report]()
    streams = [rng] if len(portions) == 1 else rng.spawn(len(portions))
    # A trade that goes on alone gets a stream by its number, whenever its turn comes.
    seed = rng.bit_generator.seed_seq.generate_state(4).tolist()  # type: ignore[attr-defined]
    waiting = collections.deque(
        (portion, start(own, portion, settings))
        for portion, own in zip(portions, streams, strict=True)
    )
    while waiting:
        (portion, work), is_over = waiting[0], settings.budget.share(len(waiting))
        try:
            while True:
                _show(next(work), len(found) / count, len(portion.outputs) / count, bar)
                if is_over():
                    break
            waiting.rotate(-1)
        except StopIteration as end:
            waiting.popleft()
            for output, report in zip(portion.outputs, end.value, strict=True):
                found[output] = _better(found.get(output), report)
                if portion.alone and not (report.solution.converged or report.is_capped):
                    one, own = portion.alone(output), np.random.default_rng([*seed, output])
                    waiting.append((one, start(own, one, settings)))
    return [found[output] for output in range(count)]


def _show(progress: Progress, done: float, share: float, bar: Any) -> None:
    """Moves the progress bar, given the shares of the outputs that are done and in this search."""
    mean, error, tolerance = progress
    bar.n = min(done + share * (1.0 if error <= tolerance else tolerance / error) ** 2, 1.0)
    bar.set_postfix_str(plus_minus(mean, error), refresh=False)


def _better(in_a_batch: Report | None, alone: Report) -> Report:
    """Returns what a trade's own run found, unless a cap cut it short of what its batch had."""
    if in_a_batch and alone.is_capped and not alone.solution.error < in_a_batch.solution.error:
        return in_a_batch._replace(why=alone.why)
    return alone


@dataclasses.dataclass
class _BatchSearch(Search):
    """Stops working on each trade once it is settled, and leaves the unusual ones to run alone."""

    def _settle(
        self, output: int, control: Plan | None, wanted: Plan | None
    ) -> Generator[None, None, Report]:
        self.grids.turn_to(output)
        # What a trade pays where no path has gone can be proved only from its own code.
        if self.grids.tails.hits < ENOUGH_HITS or self.grids.tail_paths.runaway.any():
            self._no_bound = "its payment is rare, or its tail is heavy."
            report = self._report(StoppedError(self._no_bound))
        else:
            report = yield from super()._settle(output, control, wanted)
        self.grids.settled.append(output)
        return report
