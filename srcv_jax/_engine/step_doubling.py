"""Chooses the default steps of `simulate`, by running pilot paths on a grid and on its halves.

There is no payoff to judge a grid by, so the test is on the law itself. The two grids share their
noise, and halving every step must leave the mean and the standard deviation of each coordinate as
they were, at each of the times. Where it does not, the steps up to that time are shortened.
"""

import dataclasses
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._engine.plan import DEFAULT_STEPS
from srcv_jax._engine.sharp_events import steps_for_switches
from srcv_jax._engine.step_checks import slope_rates
from srcv_jax._noise.normal import normal
from srcv_jax._noise.source import Branch, Phase
from srcv_jax._noise.threefry import Threefry
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.walk import Driver, Observer, Step, Walker, walk
from srcv_jax._problem.grid import Grid, Landmarks
from srcv_jax._running import devices
from srcv_jax._tracing.compiling import compiled
from srcv_jax._tracing.jaxprs import is_known, known, outside_traces
from srcv_jax._tracing.lanes import Lanes
from srcv_jax._tracing.workarounds import any_of

# Halving the steps may move a mean or a standard deviation by this many standard deviations, beyond
# the pilot's noise. The bias is at most twice that move, for a scheme of order 1 or more.
_TOLERANCE = 2e-3
# The mean of a coordinate with little noise is held to this share of how far it has moved instead.
_OF_THE_MOVE = 0.1
# A change must also exceed this many of the pilot's standard errors, since there are many to test.
_STDERRS = 3.5
# The pilot is too noisy to show a bias unless its paths on the two grids are close, so on average
# they must be within this many standard deviations. That takes a step or two to a relaxation time.
_MAX_PATHWISE_GAP = 0.1
# A built-in model's own step follows the law and not the noise, so its paths need not be close. It
# takes this many steps to a relaxation time instead. At 3.4, Heston's log-spot spreads 0.5% short.
_STEPS_PER_RELAXATION = 8
# The default is at most this many steps,
_MAX_STEPS = 2**13
# or this many for each span if that is more.
_MAX_STEPS_PER_SPAN = 4


def default_grid(chain: Chain, marks: Landmarks, paths: int) -> Grid:
    """Returns a grid on which the law is right at each date, and warns if it finds none.

    Args:
        chain: on the grid that `estimate` would use up to the last date.
        paths: how many are asked for.
    """
    steps = chain.grid.capacity
    if not is_known(marks):
        _check_when_run(chain, marks, steps, paths)
        return chain.grid
    plain, most = jax.tree.map(known, marks), max(_MAX_STEPS, _MAX_STEPS_PER_SPAN * marks.spans())
    dates, first = plain.dates.astype(float), plain.grid(steps).times.astype(float)
    # Each date starts with the steps that it would get as a maturity.
    longest = np.where(dates > 0, dates / DEFAULT_STEPS, np.inf)
    needed = 0.0
    if is_known(chain) and not chain.scheme.model_only:
        needed = steps_for_switches(jax.tree.map(known, chain.task))
        longest = np.minimum(longest, dates[-1] / np.clip(needed, 1, most) or np.inf)
    while True:
        cells, steps = _cells(plain, first, longest, most)
        marks, plain = _warped(marks, cells), _warped(plain, cells)
        if needed > most:
            _warn_of_a_switch()
            break
        if not is_known(chain):
            _check_when_run(chain, marks, steps, paths)
            break
        with outside_traces():
            pilots = _pilots(jax.tree.map(known, chain), plain, steps, most)
            excess = np.asarray(_excess(pilots, _pilot_paths(chain)))
        if np.all(excess <= 1):
            break
        if steps == most:
            _warn(steps, dates, excess)
            break
        longest = _shortened(longest, dates, plain.grid(steps), excess)
    return marks.grid(steps)


def _warped(marks: Landmarks, cells: np.ndarray) -> Landmarks:
    return dataclasses.replace(marks, timeline=dataclasses.replace(marks.timeline, cells=cells))


def _cells(
    marks: Landmarks, first: np.ndarray, longest: np.ndarray, most: int
) -> tuple[np.ndarray, int]:
    """Returns the `Timeline.cells` and the steps of a grid no coarser than the `first` nodes.

    Args:
        longest: for each date, the longest that a step may be on the way to it.
    """
    edges = np.unique(np.concatenate([first, marks.dates]))
    if len(edges) < 2:
        return np.zeros(0), 1
    allowed = np.append(np.minimum.accumulate(longest[::-1])[::-1], longest[-1])
    middles = (edges[1:] + edges[:-1]) / 2
    before = np.diff(first)[np.searchsorted(first, middles).clip(1, len(first) - 1) - 1]
    lengths = np.minimum(before, allowed[np.searchsorted(marks.dates, middles)])
    cumulative = np.append(0, np.cumsum(np.diff(edges) / lengths))
    # Each span rounds up on its own, but not for an excess that is only rounding.
    wanted = np.ceil(
        np.diff(np.interp(np.unique(marks.edges()), edges, cumulative)) * (1 - 1e-4)
    ).sum()
    # Rounded up to three binary digits, so that nearby numbers share a compilation.
    unit = 2 ** max(int(wanted).bit_length() - 3, 0)
    steps = min(unit * math.ceil(wanted / unit), most)
    # Four cells to a step keep a short interval's density from spilling into its neighbour.
    return np.interp(np.linspace(0, cumulative[-1], 4 * steps + 1), cumulative, edges), steps


def _shortened(longest: np.ndarray, dates: np.ndarray, grid: Grid, excess: Any) -> np.ndarray:
    """Halves or quarters the longest step that is allowed on the way to each date that failed."""
    reached = np.searchsorted(grid.times[1:], dates).clip(max=grid.capacity - 1)
    taken = np.minimum(np.maximum.accumulate(grid.lengths)[reached], longest)
    return np.where(excess <= 1, longest, taken / np.where(excess <= 4, 2, 4))


def _pilots(chain: Chain, marks: Landmarks, steps: int, capacity: int) -> list[Chain]:
    """Returns the chain on a grid of `steps` and on its halves. One `capacity` compiles once."""
    return [dataclasses.replace(chain, grid=marks.refined(steps, k, k * capacity)) for k in (1, 2)]


def _pilot_paths(chain: Chain) -> int:
    return devices.block_size(32 * chain.task.d, None)


def _check_when_run(chain: Chain, marks: Landmarks, steps: int, paths: int) -> None:
    """Traced numbers cannot choose a shape, so the pilot runs beside the paths and only warns."""
    chain, marks = lax.stop_gradient((chain, marks))
    excess = _excess(_pilots(chain, marks, steps, steps), min(_pilot_paths(chain), max(paths, 256)))
    failed = any_of(~(excess <= 1) & chain.task.valid)
    lax.cond(failed, lambda: jax.debug.callback(lambda: _warn_traced(steps)), lambda: None)


def _warn(steps: int, dates: np.ndarray, excess: np.ndarray) -> None:
    worst = int(np.argmax(np.nan_to_num(excess, nan=np.inf)))
    what = "halving them still changes the paths"
    if not np.isfinite(excess[worst]):
        what = "some paths are not finite, as under a stiff drift or a root of a negative number"
    warnings.warn(
        f"simulate stopped at its default limit of {steps:,} steps, which may be too few: at "
        f"t = {dates[worst]:g}, {what}. Pass steps to choose for yourself.",
        RuntimeWarning,
        stacklevel=5,
    )


def _warn_of_a_switch() -> None:
    warnings.warn(
        "simulate cannot time a jump along a coordinate without noise to better than one step. "
        "Write it as a comparison with t, or pass steps.",
        RuntimeWarning,
        stacklevel=5,
    )


def _warn_traced(steps: int) -> None:
    warnings.warn(
        f"simulate's default of {steps:,} steps is too few for this SDE, and under jit or vmap it "
        "cannot take more. Pass steps.",
        RuntimeWarning,
        stacklevel=1,
    )


@compiled("paths")
def _excess(pilots: list[Chain], paths: int) -> Array:
    """Returns, at each date, the largest change in a mean or a spread, in tolerances."""
    # The steps must not depend on the caller's key, so the pilot has one of its own.
    (coarse, fine), source = pilots, Threefry.of(jax.random.key(0), Phase.CHECKING, paths)
    # Both grids get the same variables for their features, and so the same events.
    variables = source.branch(Branch.START_CLOUD).rows(0, coarse.task.path_variables)

    def normals(i: Any) -> Array:
        return normal(source.rows(i, fine.law.m + fine.law.pairs))

    def summed(j: Any) -> Any:
        lengths = fine.grid.lengths[2 * j + jnp.arange(2, dtype=j.dtype)]
        roots = jnp.sqrt(jnp.where(lengths.sum() > 0, lengths / lengths.sum(), 0.5))
        # The variables of a jump on a date belong to the end of the step.
        rows, last = np.arange(fine.law.m + fine.law.pairs)[:, None], normals(2 * j + 1)
        is_a_features = (fine.task.sde.m <= rows) & (rows < fine.law.m)
        return coarse.noise_of(
            j, jnp.where(is_a_features, last, roots[0] * normals(2 * j) + roots[1] * last)
        )

    halves = Driver(fine, source, lambda i: fine.noise_of(i, normals(i)), normal(variables))
    ending = walk(Driver(coarse, source, summed, halves.variables), [_Halves(coarse, halves)])
    return jnp.append(0.0, ending.history["change"])[coarse.nodes_of_dates()]


class _Halves(Observer):
    """Takes two steps of the fine grid for each of the `coarse` one, and records the "change"."""

    def __init__(self, coarse: Chain, fine: Driver) -> None:
        self._coarse, self._walker = coarse, Walker(fine)

    def init(self, z: Lanes) -> Any:
        return self._walker.init(z)

    def step(self, own: Any, step: Step) -> tuple[Any, Step]:
        own = lax.scan(self._walker.step, own, 2 * step.j + jnp.arange(2, dtype=step.j.dtype))[0]
        change = _change(self._coarse, step.j, step.end.array, own[0].array)
        return own, step.recording(change=change)


def _change(chain: Chain, j: Any, coarse: Array, fine: Array) -> Array:
    """Returns the largest change after step j, in tolerances, from the states (d, paths)."""
    mean = fine.mean(1, keepdims=True)
    a, b = coarse - coarse.mean(1, keepdims=True), fine - mean
    limits, steps = jnp.finfo(fine.dtype), jnp.asarray(chain.grid.steps, float)
    rounding = 4 * limits.eps * jnp.sqrt(steps) * jnp.abs(mean) / _TOLERANCE + limits.tiny
    # In a unit of their own, so that the squares stay in range.
    unit = jnp.abs(b).mean(1, keepdims=True) + rounding
    spread = unit * jnp.maximum((b / unit).std(1, keepdims=True), rounding / unit)
    moved = _OF_THE_MOVE * jnp.abs(mean - chain.task.x0[:, None])
    changes = jnp.stack(
        [(coarse - fine) / jnp.maximum(spread, moved), ((a / spread) ** 2 - (b / spread) ** 2) / 2]
    )
    noise = changes.std(-1) / math.sqrt(fine.shape[1])
    excess = jnp.max(jnp.abs(changes.mean(-1)) - _STDERRS * noise) / _TOLERANCE
    if chain.scheme.model_only:
        rate = slope_rates(chain, chain.grid.start(j), mean[:, 0])[0]
        return jnp.maximum(excess, _STEPS_PER_RELAXATION * rate * chain.grid.lengths[j])
    # Discrete noise cannot be shared closely.
    if not chain.law.has_density:
        return excess
    return jnp.maximum(excess, jnp.abs(changes[0]).mean(-1).max() / _MAX_PATHWISE_GAP)
