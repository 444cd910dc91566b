"""The one interface through which anything beyond a plain diffusion plugs into the pipeline.

Jumps, dividends, early exercise, continuous monitoring, first exits, books, the exact step of a
linear SDE and Heston's deferred noise are each a `Feature`, in a folder of `_features/`. So is what
autodiff adds for a payoff that compares on its dates, and so is a short rate, which `discounting`
beside this holds, since lowering makes it. An SDE or a payoff lists its features, lowering puts
them in the `Task`, and the rest of the code calls the hooks below on whatever it finds there.

A feature overrides only what concerns it. The defaults forbid every shortcut and promise only weak
order 1. But they allow all derivatives and any grid, and take each path's payoff to be a draw from
its law. So the author of a feature must think about `guarded`, `steps_to_resolve`,
`monitors_between_nodes` and `drawn`.
"""

from __future__ import annotations

import abc
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from jax import Array

if TYPE_CHECKING:  # These are built on features, and are needed here only as annotations.
    from srcv_jax._noise.laws import Noise
    from srcv_jax._noise.source import Source
    from srcv_jax._paths.bridged import BridgedSampling
    from srcv_jax._paths.chain import Chain, Move
    from srcv_jax._paths.walk import Observer
    from srcv_jax._problem.definition import Problem
    from srcv_jax._problem.grid import Grid
    from srcv_jax._problem.task import Task
    from srcv_jax._tracing.lanes import Lanes
    from srcv_jax._tracing.program import Function
    from srcv_jax.methods import Method
    from srcv_jax.schemes import Scheme

# Grids are made so that a step expects no more `Events` than this. It must hold four times as many.
EVENTS_PER_STEP = 64
# A conditional mean over one step averages at most this many inner draws.
MAX_INNER_DRAWS = 2**12
# `Events.mean_gain` uses this many first dimensions of the Sobol points. Its `gain` gets the rest.
EVENT_DIMENSIONS = 4

# The edges of some cells in time, and the steps that are needed a unit of time in each.
StepDensity = tuple[np.ndarray, np.ndarray]


class Feature:
    """Something that a problem does besides diffusing and paying at maturity.

    A subclass is a pytree (see `node`): its numbers are leaves, and its options are static.
    """

    # How many standard normal variables it needs in each step, and how many once for a whole path.
    step_variables = 0
    path_variables = 0
    # Whether it reads what the path does between nodes. Discrete noise would then show as a bias.
    monitors_between_nodes = False
    # Whether it integrates over time, so that every node must have seen just the earlier events.
    integrates_over_time = False
    # Whether it is still right if the last step is averaged over draws that no observer sees.
    allows_averaged_last_step = False
    # Whether it is still right if the spot is brought up to date only on the payoff's dates.
    allows_deferred_noise = False
    # Whether a path is still paid `Task.final` of its state, so that the payoff's code bounds it.
    keeps_payoff = False
    # Whether it is also paid at maturity, when the spot's mean is the model's forward.
    allows_parity = False
    # A sentence for the warning about paths that are not finite, if it can be their cause.
    explains_nan = ""
    # As for a `Model`: the pytree paths, in a problem, of the floats that `greeks` must leave out.
    fixed: ClassVar[tuple[str, ...]] = ()

    # Lowering.

    def is_valid(self, maturity: Any) -> Any:
        """Raises for a value that is known to be wrong, and returns a flag for the traced ones."""
        return True

    def drawn(self) -> Feature:
        """Returns the feature as `quantile` needs it, before it is lowered.

        A mean may pay each path a conditional mean, as by a barrier's chance of survival. Under the
        result, each path is paid a draw from the contract's own law.
        """
        return self

    def lowered(self, problem: Problem) -> Feature:
        """Returns the feature with the problem's numbers, and with any of its functions traced.

        `greeks` calls this again on the result, for problems that differ only in their numbers.
        """
        return self

    def adjusted(self, problem: Problem, task: Task) -> Task:
        """Returns the task with any change that the feature makes to its terms."""
        return task

    @property
    def functions(self) -> dict[str, Function]:
        """The user's functions that it calls in every step. Each takes t first and x last."""
        return {}

    @property
    def dated_functions(self) -> list[Function]:
        """The user's functions that it calls on its `stops`. Each takes t first and z or x last."""
        return []

    @property
    def stops(self) -> Any:
        """The times at which it needs a node, with the state up to date there; or None."""
        return None

    def profile(self, t: Array, x: Array, spread: Array) -> list[Array]:
        """Returns values of its `functions`, so that their variation in time can be surveyed.

        Args:
            spread: a typical change in each coordinate, to measure moves of x in.
        """
        return []

    # On the paths.

    def observer(self, chain: Chain, source: Source, variables: Array | None) -> Observer | None:
        """Returns what follows a block of paths on its behalf, if anything does.

        Args:
            variables: its `path_variables`, of shape (variables, paths), if the sampling draws
                such variables. Otherwise any randomness must come from a branch of `source`.
        """
        return None

    def on_grid(self, task: Task, grid: Grid) -> Feature:
        """Returns the feature with anything that it works out once for each grid.

        `greeks` calls this again on the result, with a task and a grid that have derivatives.
        """
        return self

    def diffused(self, chain: Chain, j: Any, move: Move, brownian: Array) -> Array:
        """Returns one path's x after step j, where `move.after` is what the scheme made of it.

        Args:
            brownian: the step's standardised Brownian increments.
        """
        return move.after

    def within_step(self, chain: Chain, move: Move, carried: Array) -> Array:
        """Returns what one path's payoff carries after a step, given both ends of that step.

        Unlike an observer's state, this is part of the Markov state, so the controls see it.

        Args:
            carried: all of z after x. A feature changes only its own entry.
        """
        return carried

    def at_node(self, chain: Chain, node: Any, z: Lanes, noise: Noise | None) -> Lanes:
        """Returns a block's states after any move that it makes at a node, before the payoff looks.

        Args:
            noise: that of the step which has just ended. It is None under deferred noise.
        """
        return z

    def sampling(self, chain: Chain, usual: BridgedSampling) -> BridgedSampling:
        """Returns how to draw paths whose states no control reads."""
        return usual

    def method(self, requested: Method) -> Method:
        """Returns the method to train in place of the one that the user asked for."""
        return requested

    def check_method(self, method: Method) -> None:
        """Raises `ValueError` if a control that was fitted by `method` cannot serve it."""

    def width(self, task: Task) -> int:
        """Returns how many numbers its observer holds for each path, if they are many."""
        return 0

    def loop_counts(self) -> dict[str, float]:
        """Returns how often each of its named loops runs on any grid, for counting operations."""
        return {}

    def without_outputs(self, task: Task, idle: Sequence[int]) -> Task:
        """Returns a task of the same shapes that spares any work on the `idle` outputs."""
        return task

    # For the choice of grids and for the error bound.

    def check_scheme(self, scheme: Scheme, name: str) -> None:
        """Raises `ValueError` if it cannot run on this scheme, which the user knows by `name`."""

    def weak_order(self, task: Task, scheme: Scheme) -> float:
        """Returns the highest weak order that a scheme can have with this feature."""
        return 1

    def steps_to_resolve(self, task: Task) -> tuple[float, str]:
        """Returns the steps below which its bias follows no power law, and the reason."""
        return 0.0, ""

    def step_densities(self, task: Task) -> list[StepDensity]:
        """Returns any demands on the coarsest grid's steps. The densest at each time is met."""
        return []

    def parts(self, task: Task) -> list[Task]:
        """Returns any tasks within it that act at every step."""
        return []

    @property
    def inner_updates(self) -> list[Function]:
        """The code of the updates that its `parts` make at every step."""
        return []

    @property
    def inner_payoffs(self) -> list[Function]:
        """The code of any payoffs within it, and of their updates, as functions of the state."""
        return []

    def tail_drifts(self, reach: float) -> np.ndarray:
        """Returns shifts of its `path_variables`, no longer than `reach`, toward extreme paths."""
        axes = np.eye(self.path_variables)
        return np.vstack([share * reach * axes for share in (-1, -2 / 3, -1 / 3, 1 / 3, 2 / 3, 1)])

    # For derivatives.

    def guarded(self, task: Task, values: Any, weighted: bool) -> Any:
        """Returns `values`, changed only to refuse the derivatives that autodiff would get wrong.

        Args:
            weighted: whether the paths behind the values are weighted by their likelihood.
        """
        return values


class Events(Feature, abc.ABC):
    """A feature that moves the state at random times, which all come at the start of a step.

    A control variate can remove their variance too, and the grids must be fine enough for them. A
    task has at most one such feature, since the controls take all of a step's events as one move.
    """

    # What the SDE does, to complete the sentence "the SDE … so fast that it takes many steps".
    verb: ClassVar[str]

    @abc.abstractmethod
    def expected(self, task: Task) -> float:
        """Returns how many a path that stays at x0 would have, or 0 if that is not known yet."""

    @abc.abstractmethod
    def rate(self, t: Array, x: Array) -> Array:
        """Returns how many one path has in a unit of time."""

    @abc.abstractmethod
    def repeats(self, events_per_step: float) -> dict[str, float]:
        """Returns how often each of its named loops runs, for counting operations."""

    @abc.abstractmethod
    def probe(self, variables: np.ndarray, events: float) -> tuple[np.ndarray, float]:
        """Returns the row of its `path_variables` that can make a random event's size extreme.

        It also returns how many events that one is picked from, if a path has so many `events`.
        Importance sampling cannot make the others extreme.
        """

    @abc.abstractmethod
    def mean_gain(
        self,
        chain: Chain,
        j: Any,
        z: Lanes,
        source: Source,
        draws: Any,
        gain: Callable[[Lanes, Any], Array],
    ) -> Array:
        """Returns an unbiased estimate of the mean of `gain` over step j's events from state `z`.

        Args:
            draws: how many inner draws to average. They come in antithetic pairs.
            gain: `gain(states, k)` gets the states of pair k, as two blocks in a row. It must be 0
                where no event has moved the state.
        """

    @abc.abstractmethod
    def replayed(self, chain: Chain, j: Any, z: Lanes, source: Source) -> Lanes:
        """Returns the states after the events that the training paths had in step j.

        `z` may be several blocks in a row, and reverse mode must go through the result.
        """

    @abc.abstractmethod
    def scattered(self, chain: Chain, x: Lanes, source: Source) -> Lanes:
        """Returns starting points for training, some of which have had an event however rare."""


class Declaration(abc.ABC):
    """What a user writes to give an SDE a feature. It stays apart to keep the hooks private."""

    _field: ClassVar[str]  # The field of an SDE that takes it.

    @abc.abstractmethod
    def _feature(self) -> Feature:
        """Returns the feature, before it is lowered."""

    @abc.abstractmethod
    def _is_valid(self) -> Any:
        """Raises for a value that is known to be wrong, and returns a flag for the traced ones."""
