"""Finds how a problem varies in time, before any grid is chosen.

Grids can agree with each other and all be wrong, if they straddle the same break, miss the same
bump or sample a cycle at the same phase. So the coefficients are first looked at on a fine mesh of
times, in two ways. Their values at a few states show how much each detail matters. The parts of
their code that depend on t alone show the details that reach the result only at other states.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._problem import curves
from srcv_jax._problem.feature import Feature
from srcv_jax._problem.task import Task
from srcv_jax._tracing.compiling import compiled
from srcv_jax._tracing.jaxprs import is_known, known, outside_traces
from srcv_jax._tracing.program import Function
from srcv_jax._tracing.roughness import time_only_parts
from srcv_jax._tracing.tree import node
from srcv_jax.schemes._piecewise import needs_search

# The states looked at are x0, and x0 moved by these multiples of its spread at maturity.
_MOVES = (0.0, -1.0, 1.0)
# They also include x0 scaled by e to these multiples of its relative spread.
_GROWTHS = (-2.5, -1.0, 1.0, 2.5)
# More coordinates than this are surveyed through as many random sums.
_MAX_SURVEYED = 4
# The problem's own numbers are tried as times, up to this many.
_MAX_SUSPECTS = 2048
# A timeline with uneven steps has this many cells.
_CELLS = 256
# For a price, the kinks after so many of the largest are left to the refinement of the grids.
_MAX_KINKS = 64
# The parts that depend on t alone are surveyed through this many sums. They may break where the
# result does not, as the cell of an interpolation does, so only this many of their breaks are kept.
_MAX_PARTS = 16
_MAX_HIDDEN_BREAKS = 64
# Steps stay even unless that would take this many times more of them.
_WORTH_WARPING = 2.0


@node
class Timeline:
    """Where a grid should put its nodes."""

    breaks: Any  # (n,): the times of discontinuities and kinks, the largest first.
    # (cells + 1,), times between which equally many steps are due; empty for even steps.
    cells: Any
    # The fewest steps that see every bump and cycle.
    resolution: Any


EVEN = Timeline(np.zeros(0), np.zeros(0), np.zeros(()))


class _Parts(NamedTuple):
    """What the survey reads of a task."""

    drift: Function
    diffusion: Function
    init: Function
    updates: list[Function]  # the payoff's, if it is called at every step
    x0: Array
    features: list[Feature]  # those that call functions at every step


def survey(task: Task, otherwise: Timeline | None = None, max_kinks: int = _MAX_KINKS) -> Timeline:
    """Returns the timeline of the SDE's functions, a payoff's `update` and the features.

    If any of their numbers is traced, it is `otherwise` if that is given. If not, the traced
    numbers get stand-ins, which still finds the breaks that do not depend on them.
    """
    tasks = [task] * any(map(needs_search, task.stepwise_functions))
    if any(needs_search(x) for feature in task.features for x in feature.inner_updates):
        tasks += [part for part in task.parts if any(map(needs_search, part.stepwise_updates))]
    meshes = [mesh for feature in task.features for mesh in feature.step_densities(task)]
    inputs = [(_parts_of(each), each.maturity) for each in tasks]
    # A feature whose times are traced cannot say what it needs.
    if otherwise is not None and not is_known((inputs, task.stops)):
        return otherwise
    maturity = known(task.maturity)
    if not (tasks or meshes) or maturity is None or not 0 < maturity < math.inf:
        return EVEN
    breaks = np.zeros(0)
    for parts, _ in inputs:
        more, times, density = _scanned(jax.tree.map(_stand_in, parts), maturity, max_kinks)
        breaks = np.append(breaks, more[are_new(more, breaks, kink_precision(maturity))])
        meshes.append((times, density))
    times, density = _denser(*meshes)
    due = np.append(0, np.cumsum(np.diff(times) * density))
    if density.max() * maturity < _WORTH_WARPING * due[-1]:
        return Timeline(breaks, EVEN.cells, np.asarray(density.max() * maturity))
    cells = np.interp(np.linspace(0, due[-1], _CELLS + 1), due, times)
    return Timeline(breaks, cells, np.asarray(due[-1]))


def _parts_of(task: Task) -> _Parts:
    sde, features = task.sde, [feature for feature in task.features if feature.functions]
    return _Parts(sde.drift, sde.diffusion, task.init, task.stepwise_updates, task.x0, features)


def _scanned(parts: _Parts, maturity: Any, max_kinks: int) -> tuple[Any, Any, Any]:
    """Returns the breaks, the edges of a mesh, and the steps needed a unit of time in its cells."""
    timed = [
        parts.drift,
        parts.diffusion,
        *parts.updates,
        *(function for feature in parts.features for function in feature.functions.values()),
    ]
    hidden = [x for x in map(time_only_parts, filter(needs_search, timed)) if x.program.outputs]

    def signals(which: int, times: np.ndarray) -> np.ndarray:
        with outside_traces():
            both = _signals(parts, hidden, maturity, times.astype(maturity.dtype))
            return np.asarray(both[which], np.float64)

    numbers = np.concatenate([np.ravel(x) for x in jax.tree.leaves(parts) if x.dtype.kind == "f"])
    suspects = np.unique(numbers[(numbers > 0) & (numbers < maturity)])[:_MAX_SUSPECTS]
    settings = float(maturity), suspects, float(np.finfo(maturity.dtype).eps), max_kinks
    with np.errstate(all="ignore"):
        breaks, times, density = curves.scan(functools.partial(signals, 0), *settings)
        if hidden:
            more, *mesh = curves.scan(functools.partial(signals, 1), *settings)
            more = more[are_new(more, breaks, kink_precision(maturity))][:_MAX_HIDDEN_BREAKS]
            breaks, (times, density) = np.append(breaks, more), _denser((times, density), mesh)
    return breaks, times, density


def kink_precision(maturity: Any) -> float:
    """Returns how closely a survey finds a kink, whose bend rounding hides any closer."""
    return float(np.finfo(maturity.dtype).eps ** 0.5 * maturity)


def are_new(times: np.ndarray, others: np.ndarray, within: float) -> np.ndarray:
    """Whether each of the `times` is further than `within` from all the `others`."""
    ends = np.concatenate([[-np.inf], np.sort(others), [np.inf]])
    after = np.searchsorted(ends, times)
    return np.minimum(ends[after] - times, times - ends[after - 1]) > within


def _denser(*meshes: Any) -> tuple[np.ndarray, np.ndarray]:
    """Merges meshes that have a density of steps in each cell, keeping the highest density."""
    times = np.unique(np.concatenate([edges for edges, _ in meshes]))
    densities = [due[np.searchsorted(edges[1:-1], times[:-1], "right")] for edges, due in meshes]
    return times, np.max(densities, axis=0)


def _stand_in(leaf: Any) -> np.ndarray:
    value = known(leaf)
    if value is not None:
        return value
    # Unequal, so that the pieces of a traced curve differ.
    return (0.5 + np.arange(leaf.size) * math.e % 0.5).reshape(leaf.shape).astype(leaf.dtype)


@compiled()
def _signals(parts: _Parts, hidden: list[Function], maturity: Any, times: Any) -> list[Array]:
    """Returns the values at states and the parts in t alone: (functions, curves, times) each."""
    at_states = _at_states(parts, maturity, times)
    if not hidden:
        return [at_states]

    def time_only(t: Array) -> Array:
        values = jnp.concatenate([jnp.real(x).astype(float).ravel() for f in hidden for x in f(t)])
        sums = _mixed(min(len(values), _MAX_PARTS), values)
        # They take the place of a drift, beside no diffusion.
        return jnp.stack([sums, jnp.zeros_like(sums)])

    return [at_states, jax.vmap(time_only, 0, -1)(times)]


def _mixed(width: int, values: Array) -> Array:
    """Returns `width` sums of the entries. No entry is in two, and no two have the same weight."""
    index = np.arange(values.size)
    weights = (1 + index * math.e % 1) * (index % width == np.arange(width)[:, None])
    return jnp.sum(weights * jnp.nan_to_num(values.reshape(1, -1), posinf=0, neginf=0), axis=1)


def _at_states(parts: _Parts, maturity: Any, times: Any) -> Array:
    """Evaluates every stepwise function at a few states: (functions, curves, times)."""
    drift, diffusion, init, updates, x0, features = parts
    d, z0 = len(x0), init(x0)
    spread = jnp.abs(diffusion(maturity / math.pi, x0)).reshape(d, -1).sum(axis=1)
    spread = jnp.nan_to_num(spread * jnp.sqrt(maturity), posinf=0.0)
    spread = jnp.where(spread > 0, spread, jnp.where(x0 == 0, 1.0, jnp.abs(x0) / 2))
    relative = jnp.minimum(spread / jnp.abs(x0), 1.0)
    states = jnp.stack(
        [*(x0 + k * spread for k in _MOVES), *(x0 * jnp.exp(k * relative) for k in _GROWTHS)]
    )
    width = min(max(d, len(z0) - d), _MAX_SURVEYED)

    def at(t: Array, x: Array) -> Array:
        rows = [drift(t, x) / spread, diffusion(t, x).reshape(d, -1) / spread[:, None]]
        # A weight of one half keeps both the old state and the new term in the update.
        rows += [f(t, jnp.asarray(0.5, float), jnp.concatenate([x, z0[d:]]))[d:] for f in updates]
        rows += [row for feature in features for row in feature.profile(t, x, spread)]
        return jnp.stack([_mixed(width, row) for row in rows])

    values = jax.vmap(jax.vmap(at, (None, 0), 1), (0, None), -1)(times, states)
    return values.reshape(len(values), -1, len(times))
