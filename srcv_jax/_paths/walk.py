"""The one forward loop. Every path that the library simulates is simulated by `walk`.

The loop itself only calls *observers*, each with a state of its own. The first is the `Driver`,
which supplies the noise and diffuses the paths. Next come those of the task's features, and last
those of the caller: a control variate, a check on the steps, a recorder of the states.

Each step has two halves. First every observer's `before_step` runs, in that order, and may move the
state. Then every observer's `step` runs, so all but the driver see the step completed.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from srcv_jax._noise.laws import Sampler
from srcv_jax._noise.source import Source
from srcv_jax._paths.chain import Chain
from srcv_jax._tracing.lanes import Lanes
from srcv_jax._tracing.workarounds import any_of

# The note of how many steps each path took before it stopped, if paths can stop.
STEPS_RUN = "steps_run"


class InnerNodes(NamedTuple):
    """The nodes of other grids that lie within a step, where grids share one Brownian path."""

    count: Any
    # `fold(body, carry)` calls `body(carry, start, end, bridge)` for each substep in turn. It gets
    # the shares of the step that it lies between, and the step's standard Brownian bridge at `end`,
    # with a row for each variable of the noise.
    fold: Callable[[Callable[..., Any], Any], Any]


class Step(NamedTuple):
    """Step j on a block of paths, as far as it has got."""

    j: Any
    start: Lanes  # The state at node j.
    before: Lanes  # The state that diffuses, which is `start` as moved by any `before_step`.
    noise: Any = None  # The driver sets this and the next two.
    diffused: Any = None  # The state after the diffusion.
    end: Any = None  # The state at node j + 1, after any jump on that date and the payoff's update.
    inner_nodes: InnerNodes | None = None  # The driver sets this too, if the step may have any.
    # What is to be stacked over the steps into `Ending.history`, by name.
    records: dict[str, Any] = {}  # noqa: RUF012

    def before_update(self, first: int) -> Lanes:
        """Returns the state that the payoff's update got, whose own entries start at `first`."""
        return Lanes.of(jnp.concatenate([self.end.array[:first], self.before.array[first:]]))

    def recording(self, **records: Any) -> "Step":
        return self._replace(records=self.records | records)


class Fault(NamedTuple):
    """A way in which a grid that is too coarse makes a path's state NaN or infinite."""

    explanation: str
    # Whether the mean of the other paths is still worth reporting, as a first estimate.
    spares_the_rest: bool = False


class Ending(NamedTuple):
    """A block of paths at maturity. Each observer's `finish` may amend it."""

    driver: "Driver"
    state: Lanes
    history: dict[str, Any]
    # From the chain of one output to its undiscounted payoff on each path, twice: as it was drawn,
    # and averaged over any last noise that can be integrated out.
    payoffs: Callable[[Chain], tuple[Array, Array]]
    # The logarithm of each path's importance weight, or None if the paths are not weighted.
    log_weight: Any = None
    # Zeros whose derivatives are those of the log-likelihood of whatever autodiff holds fixed.
    score: Any = None
    faults: dict[Fault, Array] = {}  # noqa: RUF012
    # Anything else that an observer reports of each path, by name.
    notes: dict[str, Any] = {}  # noqa: RUF012
    # From the chain of one output to its `Chain.rounding_gain`, if `state` cannot show that.
    rounding_gain: Callable[[Chain], Array] | None = None
    # Whether `state` is still to diffuse through the last step, which `payoffs` averages over.
    lacks_last_step: bool = False

    def noting(self, **notes: Any) -> "Ending":
        return self._replace(notes=self.notes | notes)


class Observer:
    """Follows a block of paths through a walk. Its own state may be any pytree."""

    # If a caller of `walk` passes it: whether it has no use for steps after all paths have stopped.
    allows_early_end = False

    def init(self, z: Lanes) -> Any:
        """Returns its state, given the paths' state at time 0."""
        return None

    def before_step(self, own: Any, step: Step) -> tuple[Any, Step]:
        """Acts before the paths diffuse. It may move them, by replacing `step.before`."""
        return own, step

    def step(self, own: Any, step: Step) -> tuple[Any, Step]:
        """Acts after the paths have diffused."""
        return own, step

    def finish(self, own: Any, ending: Ending) -> Ending:
        return ending

    def is_running(self, z: Lanes) -> Array | None:
        """Returns whether further steps could change each path's payoff, if it knows."""
        return None


class Driver(Observer):
    """The observer that diffuses the paths. This one takes each step's noise from a `sampler`.

    Attributes:
        source: the block's random numbers.
        variables: the `path_variables` of all the features in a row, of shape (variables, paths),
            or None if the features are to draw what they need step by step.
    """

    def __init__(
        self, chain: Chain, source: Source, sampler: Sampler | None, variables: Array | None = None
    ) -> None:
        self.chain, self.source, self.variables, self._sampler = chain, source, variables, sampler

    def on(self, chain: Chain) -> "Driver":
        """Returns a driver that gives the same noise to another chain, on the same steps."""
        other = copy.copy(self)
        other.chain = chain
        return other

    def step(self, own: Any, step: Step) -> tuple[Any, Step]:
        assert self._sampler is not None
        return own, self.diffused(step, self._sampler(step.j))

    def diffused(self, step: Step, noise: Any) -> Step:
        z = self.chain.diffuse_block(step.j, step.before, noise)
        return step._replace(noise=noise, diffused=z, end=self.chain.arrive(step.j + 1, z, noise))


class Walker:
    """The parts of `walk`, for an observer that steps a second grid beside the first.

    Its carry is the paths' state and a list of the observers' states.
    """

    def __init__(self, driver: Driver, observers: Sequence[Observer] = ()) -> None:
        self.observers: list[Observer] = [driver]
        task, drawn = driver.chain.task, driver.variables
        for feature in task.features:
            variables = None if drawn is None else task.variables_of(feature, drawn)
            self.observers += filter(
                None, [feature.observer(driver.chain, driver.source, variables)]
            )
        self.observers += observers
        self._may_end_early = all(observer.allows_early_end for observer in observers)

    def init(self, z: Lanes) -> tuple[Lanes, list[Any]]:
        return z, [observer.init(z) for observer in self.observers]

    def first_half(self, carry: tuple[Lanes, list[Any]], j: Any) -> tuple[Step, list[Any]]:
        step, states = Step(j, carry[0], carry[0]), list(carry[1])
        for i, observer in enumerate(self.observers):
            states[i], step = observer.before_step(states[i], step)
        return step, states

    def step(self, carry: tuple[Lanes, list[Any]], j: Any) -> tuple[Any, dict[str, Any]]:
        """Takes step j, unless all the paths have stopped."""
        flags = (observer.is_running(carry[0]) for observer in self.observers)
        is_running = next((each for each in flags if each is not None), None)
        if is_running is None or not self._may_end_early:
            return self._step(carry, j)
        return lax.cond(any_of(is_running), self._step, lambda carry, j: (carry, {}), carry, j)

    def _step(self, carry: tuple[Lanes, list[Any]], j: Any) -> tuple[Any, dict[str, Any]]:
        step, states = self.first_half(carry, j)
        for i, observer in enumerate(self.observers):
            states[i], step = observer.step(states[i], step)
        return (step.end, states), step.records


def walk(
    driver: Driver,
    observers: Sequence[Observer] = (),
    *,
    start: Lanes | None = None,
    last_step_draws: int = 0,
) -> Ending:
    """Simulates a block of paths from time 0 to maturity.

    Args:
        start: the paths' first states, if they are not all at x0.
        last_step_draws: unless it is 0, the walk stops halfway through the last step, and the
            payoff is averaged over this many Gaussian draws of the diffusion that remains.
    """
    chain, source, walker = driver.chain, driver.source, Walker(driver, observers)
    carry = walker.init(chain.start(source.paths) if start is None else start)
    (z, states), history = chain.scan(walker.step, carry, skip=int(last_step_draws > 0))
    if last_step_draws:
        step, states = walker.first_half((z, states), chain.grid.steps - 1)
        z = step.before

    def payoffs(one: Chain) -> tuple[Array, Array]:
        if last_step_draws:
            return one.payoff_after_last_step(z, source, last_step_draws)
        return (payoff := one.payoff(z)), payoff

    ending = Ending(driver, z, history, payoffs, lacks_last_step=last_step_draws > 0)
    for observer, own in zip(walker.observers, states, strict=True):
        ending = observer.finish(own, ending)
    return ending


class _Recorder(Observer):
    def step(self, own: None, step: Step) -> tuple[None, Step]:
        return own, step.recording(states=step.end.array)


def record(chain: Chain, source: Source, sampler: Sampler | None = None) -> Array:
    """Returns the state of independent paths at every node, of shape (steps + 1, size, paths)."""
    start = chain.start(source.paths)
    driver = Driver(chain, source, sampler or chain.sampler(source))
    later = walk(driver, [_Recorder()], start=start).history["states"]
    return jnp.concatenate([start.array[None], later])
