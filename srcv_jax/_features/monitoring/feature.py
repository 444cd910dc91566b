"""The features of payoffs that see the spot at all times. `crossing` has their formulas."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from srcv_jax._features.monitoring.crossing import BridgeStep
from srcv_jax._features.monitoring.interpolation import Approach, interpolated
from srcv_jax._noise.source import Source
from srcv_jax._paths.chain import Chain, Move
from srcv_jax._paths.walk import Observer, Step
from srcv_jax._problem.definition import Problem, is_float
from srcv_jax._problem.feature import Feature
from srcv_jax._problem.functions import floats, value_at
from srcv_jax._problem.task import Task
from srcv_jax._tracing import kernels
from srcv_jax._tracing.jaxprs import is_traced, known
from srcv_jax._tracing.tree import node, static
from srcv_jax.schemes import Scheme

# The slope of σ² at a barrier is a difference over this share of the way to the spot.
_NEAR = 1e-4


class Monitoring(Feature):
    """What is common to the features that follow a path between its nodes."""

    monitors_between_nodes = True
    keeps_payoff = True
    allows_averaged_last_step = True

    def weak_order(self, task: Task, scheme: Scheme) -> float:
        """The bridge is exact only for a lognormal spot."""
        return math.inf if scheme.is_lognormal else 1

    def guarded(self, task: Task, values: Any, weighted: bool) -> Any:
        why = "what a path does between nodes has kinks"
        return jax.tree.map(lambda x: kernels.once_only(why, x), values)


@node
class Barriers(Monitoring):
    """The payoff carries the chance that the path has touched neither of two barriers so far."""

    # The names of the lower and the upper barrier in the payoff's `args`. Either may be None.
    names: tuple[str | None, str | None] = static()
    levels: tuple[Any, ...] = ()

    def lowered(self, problem: Problem) -> "Barriers":
        levels = tuple(name and floats(problem.payoff.args[name]) for name in self.names)
        return dataclasses.replace(self, levels=levels)

    def drawn(self) -> "Barriers":
        return DrawnBarriers(self.names)

    def within_step(self, chain: Chain, move: Move, carried: Array) -> Array:
        return _with_last(carried, carried[-1:] * _bridge(chain, move).survival(self.levels))

    def observer(self, chain: Chain, source: Source, variables: Array | None) -> Observer | None:
        return _InterpolatingBarriers(chain, self.levels)

    def guarded(self, task: Task, values: Any, weighted: bool) -> Any:
        values = unless_noiseless(task, lambda x: x[:1], values)
        return super().guarded(task, values, weighted)

    def steps_to_resolve(self, task: Task) -> tuple[float, str]:
        """Asks for enough steps that the diffusion changes little within one's reach of a barrier.

        Beside a zero of σ² whose slope is s, a drift μ gives the chance of a touch a bias of order
        |2μ / s − 1|. That is near 0 for a square-root process that is close to Feller's condition.
        The error bound assumes an order of at least ½, so only lower orders matter here.
        """
        needed = 0.0
        for level in (float(x) for x in self.levels if x is not None and np.isfinite(x)):
            shift = _NEAR * (float(task.x0[0]) - level)
            (drift, at_level), (_, beside) = (_first_row(task, level + each) for each in (0, shift))
            with np.errstate(all="ignore"):
                slope = (beside - at_level) / shift
                if abs(2 * drift / slope - 1) < 0.5:
                    needed = max(needed, float(task.maturity) * slope**2 / (4 * at_level))
        return needed, "the diffusion fades at the barrier"


@node
class DrawnBarriers(Barriers):
    """Draws whether each step touches a barrier, so that the carried chance is 0 or 1."""

    step_variables = 1

    def within_step(self, chain: Chain, move: Move, carried: Array) -> Array:
        chance = 1 - _bridge(chain, move).survival(self.levels)
        return _with_last(carried, carried[-1:] * drawn_survival(chance, move.variables[0]))

    def observer(self, chain: Chain, source: Source, variables: Array | None) -> None:
        return None

    def check_scheme(self, scheme: Scheme, name: str) -> None:
        require_normal_noise(scheme, name, "a barrier without dates cannot draw its touches")


class _InterpolatingBarriers(Observer):
    """Where grids are coupled, it watches the barriers at the other grids' nodes too."""

    def __init__(self, chain: Chain, levels: tuple[Any, ...]) -> None:
        self._chain, self._levels = chain, levels

    def step(self, own: None, step: Step) -> tuple[None, Step]:
        task, grid = self._chain.task, self._chain.grid
        times = grid.start(step.j), grid.lengths[step.j]

        def approaches(before: Array, after: Array) -> list[Approach]:
            bridge = BridgeStep(task, *times, before[: task.d], after[: task.d], self._chain.scheme)
            return bridge.approaches(self._levels)

        def amend(before: Array, after: Array, end: Array, factor: Array) -> Array:
            return _with_last(end, end[-1:] * factor)

        return own, interpolated(step, approaches, amend)


@node
class Extreme(Monitoring):
    """The payoff carries the highest spot so far if `side` is 1, or the lowest if it is −1."""

    step_variables = 1

    side: int = static()

    def within_step(self, chain: Chain, move: Move, carried: Array) -> Array:
        reached = _bridge(chain, move).extreme(self.side, move.variables[0])
        further = jnp.maximum if self.side > 0 else jnp.minimum
        return _with_last(carried, further(carried[-1:], reached))

    def check_scheme(self, scheme: Scheme, name: str) -> None:
        require_normal_noise(scheme, name, "a lookback without dates cannot draw its extremes")


def unless_noiseless(task: Task, sides: Callable[[Array], Array], values: Any) -> Any:
    """Returns `values`, with no derivatives if no Brownian motion moves one of some distances.

    A path then either touches that boundary or does not, and no chance in between carries the
    derivative. That is harmless only if nothing at all is random.
    """
    t, x0, sde = lax.stop_gradient((task.maturity / np.pi, task.x0, task.sde))
    # The noise may vanish at x0 alone, so it is read at an arbitrary state too.
    states = x0, 1.37 * x0 + 0.113 * np.arange(1, task.d + 1, dtype=x0.dtype)
    is_still: Any = True
    is_random: Any = bool(task.events or task.dated_functions)
    for x in states:
        sigma = sde.matrix(t, x)
        is_still &= jnp.all(lax.stop_gradient(jax.jacfwd(sides)(x)) @ sigma == 0, axis=1)
        is_random |= jnp.any(sigma != 0)
    is_biased = jnp.any(is_still) & is_random
    if known(is_biased):
        why = "no Brownian motion moves the distance to a boundary, so paths jump from missing it "
        why += "to touching it. Use srcv_jax.greeks."
        return jax.tree.map(lambda x: kernels.never(why, x), values)
    live = sum(jnp.sum(x) for x in jax.tree.leaves(task) if is_float(x) and is_traced(x))
    zero = kernels.undefined(jnp.asarray(live, float), is_biased)
    return jax.tree.map(lambda x: x + zero, values)


def drawn_survival(chance: Array, xi: Array) -> Array:
    """Returns 0 with the `chance` of a touch and otherwise 1, by a normal `xi`. It keeps a NaN."""
    touches = (ndtr(-xi) < chance) | (chance == 1)
    return jnp.where(touches, 0.0, jnp.where(jnp.isnan(chance), chance, 1.0))


def require_normal_noise(scheme: Scheme, name: str, otherwise: str) -> None:
    if not scheme.law.has_density:
        raise ValueError(
            f"{name} has discrete noise, from which {otherwise}. Use schemes.gaussian(scheme), or "
            "leave scheme out."
        )


def _with_last(carried: Array, own: Array) -> Array:
    """Replaces the last entry, which is all that a monitored payoff carries."""
    return own if len(carried) == 1 else jnp.concatenate([carried[:-1], own])


def _bridge(chain: Chain, move: Move) -> BridgeStep:
    return BridgeStep(chain.task, move.t, move.dt, move.before, move.after, chain.scheme)


def _first_row(task: Task, spot: float) -> tuple[np.float64, np.float64]:
    """Returns the drift and the variance rate of coordinate 0 at `spot`, halfway to maturity."""
    t, x = task.maturity / 2, np.append(spot, task.x0[1:])
    return value_at(task.sde.drift, t, x)[0], np.sum(value_at(task.sde.diffusion, t, x)[0] ** 2)
