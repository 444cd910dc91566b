"""The `Feature` of a payoff that is paid when the path first leaves a region.

The payoff carries the chance that the path is still inside, at `StateForm.first` in z, and then the
discounted sum of what has been paid. Each step takes its chance of an exit from the one, and adds
the payment for it to the other. So the estimate is continuous in the path, and has derivatives.

A path that has surely stopped is put back at x0. Otherwise it might wander to where the SDE is not
defined, and make a result NaN that no longer depends on it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from srcv_jax._features.monitoring.feature import (
    Monitoring,
    drawn_survival,
    require_normal_noise,
    unless_noiseless,
)
from srcv_jax._features.monitoring.interpolation import Approach, interpolated
from srcv_jax._features.stopping import time_scales
from srcv_jax._features.stopping.passage import Passage, ratio
from srcv_jax._noise.laws import Noise
from srcv_jax._noise.source import Source
from srcv_jax._paths.chain import Chain, Move
from srcv_jax._paths.walk import STEPS_RUN, Ending, Observer, Step
from srcv_jax._problem.bonds import lending_bonds
from srcv_jax._problem.definition import Problem
from srcv_jax._problem.feature import StepDensity
from srcv_jax._problem.functions import floats, integral, refilled, traced
from srcv_jax._problem.packing import as_outputs, packed
from srcv_jax._problem.payoff_tracing import shared_args
from srcv_jax._problem.task import Task
from srcv_jax._tracing import kernels, roughness
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.program import Function
from srcv_jax._tracing.tree import node, static
from srcv_jax.schemes import Scheme

# An exit is at least this many roundings of its time from either end of its step.
_ROUNDINGS = 8


@node
class FirstExit(Monitoring):
    """Its traced functions are None until the problem is lowered."""

    # `distance(x, args)` and `pays(t, x, args)` as they were written, on the payoff's `args`.
    # Lowering drops them, or else each new lambda would be compiled anew.
    written: tuple[Callable[..., Any], ...] = static()
    distance: Any = None  # x -> a vector, with an entry for each side
    pays: Any = None  # (t, x) -> a vector
    has_bonds: bool = static(default=False)  # Whether `pays` may ask for the model's bond prices.

    def lowered(self, problem: Problem) -> "FirstExit":
        own, bond = shared_args(problem.payoff), problem.sde._model.bond
        both, x0 = (own, problem.sde.args if bond else None), floats(problem.x0)
        if self.distance is not None:
            functions = refilled(self.distance, own), refilled(self.pays, both)
            return type(self)((), *functions, self.has_bonds)

        def pays(t: Array, x: Array, args: Any) -> Array:
            with lending_bonds(bond, args[1]):
                return packed(as_outputs("pays", self.written[1](t, x, args[0])))

        return type(self)(
            (),
            traced("distance", len(x0), self.written[0], own, x0),
            traced("pays", len(x0), pays, both, floats(0.0), x0),
            bond is not None,
        )

    def drawn(self) -> "FirstExit":
        return DrawnExit(self.written)

    @property
    def functions(self) -> dict[str, Function]:
        """The grids then have a node at each break that `pays` has in time."""
        return {"pays": self.pays}

    def profile(self, t: Array, x: Array, spread: Array) -> list[Array]:
        return [self.pays(t, x)]

    def within_step(self, chain: Chain, move: Move, carried: Array) -> Array:
        passage = Passage.of(
            self.distance, chain.task.sde, move.t, move.dt, move.before, move.after
        )
        survival, share = self._outcome(passage, move)
        first = chain.task.form.first - chain.task.d
        alive, paid = carried[first], carried[first + 1 :]
        leaving = jnp.where(alive == 0, 0.0, alive * (1 - survival))
        # Where an exit is all but impossible, its place may be anywhere, and pay NaN.
        is_idle = (alive == 0) | (1 - survival < jnp.finfo(alive.dtype).eps)
        t, x = _exit(chain, move, passage, share)
        pays = refilled(self.pays, chain.task.sde.args if self.has_bonds else None)
        amounts = jnp.where(is_idle, 0.0, pays(t, jnp.where(is_idle, lax.stop_gradient(x), x)))
        of_the_short_rate = (1 - share) * move.carried[:first].sum() + share * carried[:first].sum()
        factor = jnp.exp(-integral(chain.task.rate, t) - of_the_short_rate)
        alive, paid = (
            jnp.where(alive == 0, 0.0, alive * survival),
            paid + jnp.where(is_idle, 0.0, leaving * factor) * amounts,
        )
        return jnp.concatenate([carried[:first], alive[None], paid])

    def _outcome(self, passage: Passage, move: Move) -> tuple[Array, Array]:
        """Returns the chance of staying inside, and the share of the step before any exit."""
        return passage.approach.survival, passage.mean_share

    def at_node(self, chain: Chain, node: Any, z: Lanes, noise: Noise | None) -> Lanes:
        task = chain.task

        def put_back(z: Array) -> Array:
            x = jnp.where(z[task.form.first] == 0, task.x0, z[: task.d])
            return jnp.concatenate([x, z[task.d :]])

        return over_paths(put_back, z)

    def observer(self, chain: Chain, source: Source, variables: Array | None) -> Observer:
        return _Interpolating(chain, self.distance)

    def weak_order(self, task: Task, scheme: Scheme) -> float:
        return 1

    def step_densities(self, task: Task) -> list[StepDensity]:
        return time_scales.step_densities(task, self.distance)

    def guarded(self, task: Task, values: Any, weighted: bool) -> Any:
        if roughness.has_jumps(self.pays) or roughness.has_jumps(self.distance):
            why = "pays or distance of first_exit may jump. Use srcv_jax.greeks."
            values = jax.tree.map(functools.partial(kernels.never, why), values)
        return super().guarded(task, unless_noiseless(task, self.distance, values), weighted)


@node
class DrawnExit(FirstExit):
    """Draws whether and when each path leaves, so that what it is paid has the contract's law."""

    step_variables = 2

    def _outcome(self, passage: Passage, move: Move) -> tuple[Array, Array]:
        uniform, chance = ndtr(-move.variables[0]), 1 - passage.approach.survival
        # Given an exit, the uniform variable over its chance is uniform again.
        share = passage.drawn_share(move.variables[1], uniform / jnp.maximum(chance, uniform))
        return drawn_survival(chance, move.variables[0]), share

    def observer(self, chain: Chain, source: Source, variables: Array | None) -> Observer:
        return _Stopping(chain)

    def check_scheme(self, scheme: Scheme, name: str) -> None:
        require_normal_noise(scheme, name, "first_exit cannot draw its exits")


def _exit(chain: Chain, move: Move, passage: Passage, share: Array) -> tuple[Array, Array]:
    """Returns the time and the state of an exit. One by a jump has overshot the boundary."""
    is_outside, takes_time = ~(passage.ends[0] > 0), move.dt > 0
    start = move.t - jnp.where(takes_time, chain.grid.nudge, 0.0)
    # An exit within a step is strictly between its nodes, where `pays` may have breaks. The grid's
    # own nudge is a share of the maturity, which may be far longer than an early step.
    margin = jnp.minimum(_ROUNDINGS * jnp.finfo(start.dtype).eps * (start + move.dt), move.dt / 2)
    t = start + jnp.where(is_outside, 0.0, jnp.clip(share * move.dt, margin, move.dt - margin))
    x = jnp.where(takes_time, passage.exit_point(share), move.after)
    return t, jnp.where(is_outside, move.before, x)


class _Stopping(Observer):
    """Ends the walk once every path has stopped. Its state counts the steps that each has run."""

    def __init__(self, chain: Chain) -> None:
        self._chain, self._first = chain, chain.task.form.first

    def init(self, z: Lanes) -> Array:
        return jnp.zeros(z.paths)

    def is_running(self, z: Lanes) -> Array:
        return over_paths(lambda z: z[self._first] != 0, z).array

    def step(self, own: Array, step: Step) -> tuple[Array, Step]:
        return own + jnp.where(self.is_running(step.start), 1.0, 0.0), step

    def finish(self, own: Array, ending: Ending) -> Ending:
        return ending.noting(**{STEPS_RUN: own})


class _Interpolating(_Stopping):
    """Where grids are coupled, it also watches the boundary at the other grids' nodes."""

    def __init__(self, chain: Chain, distance: Function) -> None:
        super().__init__(chain)
        self._distance = distance

    def step(self, own: Array, step: Step) -> tuple[Array, Step]:
        task, grid, first = self._chain.task, self._chain.grid, self._first
        times = grid.start(step.j), grid.lengths[step.j]

        def approaches(before: Array, after: Array) -> list[Approach]:
            ends = before[: task.d], after[: task.d]
            return [Passage.of(self._distance, task.sde, *times, *ends).approach]

        def amend(before: Array, after: Array, end: Array, factor: Array) -> Array:
            """Multiplies the survivors by `factor`, and scales the step's exits to match.

            Let the chance of being inside go from A to A′ in the step. The exits then grow from
            A − A′ to A − A′ factor, and what they have paid grows in proportion.
            """
            factor = jnp.where(after[first] == 0, 1.0, factor)
            growth = ratio(after[first] * (1 - factor), before[first] - after[first])
            by_exits, by_a_jump = ((b - a)[first + 1 :] for a, b in ((before, after), (after, end)))
            paid = after[first + 1 :] + growth * by_exits + factor * by_a_jump
            return jnp.concatenate([end[:first], (factor * end[first])[None], paid])

        return super().step(own, interpolated(step, approaches, amend))
