"""What a method is: a way to train a martingale, and then to evaluate it along fresh paths.

`train` runs once and returns parameters. The hooks `start`, `before_step`, `after_step` and
`settle` then follow each block of testing paths, for one output at a time; see `_hedge.py`.
"""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from srcv_jax._noise.laws import Law, Noise
from srcv_jax._noise.source import Source
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.importance import Mixture
from srcv_jax._paths.independent import IndependentSampling, Sampling
from srcv_jax._paths.training import Training
from srcv_jax._paths.walk import Driver, Ending, Observer, Step, walk
from srcv_jax._problem.task import Task
from srcv_jax._tracing.lanes import Lanes
from srcv_jax.methods._hedge import VALUES, Hedge

# A tree of dicts of arrays, with plain string keys so that it can be saved.
Parameters = dict[str, Any]
# From a block of states, or several such blocks in a row, to how much the value has changed.
Gain = Callable[[Lanes], Array]

# The mean of what a step's events gain is estimated from this many inner draws.
EVENT_DRAWS = 4


class Bounds(NamedTuple):
    """What a method that fits a rule knows of the best rule's value, on each path of a block."""

    gap: Array  # The upper bound's summand less the lower one's.
    to_middle: Array  # What takes the fitted rule's summand to halfway between those.
    option_value: Array  # What the right to decide has added, for the side that holds it.


class Values(NamedTuple):
    """The discounted values on each path of a block."""

    bare: Array  # The payoff.
    averaged: Array  # The payoff, averaged over any last noise that can be integrated out.
    control: Array
    bounds: Bounds | None = None  # Unless `averaged` − `control` gives the value itself.


class Method(abc.ABC):
    """A control variate M = Σⱼ Σₖ aⱼₖ(Xⱼ₋₁) termₖ(ξⱼ).

    Each term has mean zero given the past, so M has mean zero however poor the a are.
    """

    # The name of the function that makes it.
    name = "custom"
    # Whether the paths are Sobol points. One set of parameters then serves all the outputs.
    is_sobol = False
    # Whether the fitted control is tried on fresh paths, and scaled down if it does not help.
    guarded = False
    # Whether `evaluate` samples very volatile coordinates by importance, where that helps.
    tilted = False
    # Whether what a path pays depends on the fitted parameters, so that no path can do without
    # them.
    decides_payoff = False
    # Whether it needs short steps even where long ones are exact, as a hedge does.
    needs_short_steps = True
    # Whether a block may end once all its paths have stopped. A control would then depend on the
    # other paths of its block.
    allows_early_end = False
    # The inner draws of each step that `solve` starts with, if the method takes any.
    first_draws = 0

    # Planning.

    def default_paths(self, law: Law, size: int) -> int:
        """Returns the training paths to use where none are given."""
        return 8000

    def stored_paths(self, paths: int) -> int:
        """Returns how many of the training paths are in memory at once."""
        return paths

    def accepts(self, law: Law) -> bool:
        """Whether `law` is a sensible default for this method."""
        return True

    def resolve(self, law: Law, size: int, paths: int) -> "Method":
        """Makes its open choices for a state of `size`, or raises if it cannot run."""
        return self

    def choice(self, law: Law, size: int) -> "Method":
        """Returns the method that does the work."""
        return self

    def width(self, law: Law, size: int) -> int:
        """Returns roughly how many numbers a path holds during a step."""
        return 8 * (size + law.m) + law.pairs * size

    def check_task(self, task: Task) -> None:
        """Raises `ValueError` if a control that it has fitted cannot serve this task."""
        for feature in task.features:
            feature.check_method(self)

    def plainest(self) -> "Method":
        """Returns the method without any control that the payoff can do without."""
        return self

    # Training.

    def train_outputs(self, training: Training) -> tuple[Parameters, Array]:
        """Returns the parameters and the weight of a control, with a first axis for any outputs."""

        def one(chain: Chain) -> tuple[Parameters, Array]:
            pooled = training.chain if training.chain.task.outputs.ndim else None
            return self.train(dataclasses.replace(training, chain=chain, pooled=pooled)), jnp.ones(
                ()
            )

        return training.chain.each_output(one)

    @abc.abstractmethod
    def train(self, training: Training) -> Parameters:
        """Runs the training phase."""

    def with_draws(self, parameters: Parameters, draws: Any) -> Parameters:
        """Returns parameters under which it takes this many inner draws, if it takes any."""
        return parameters

    # Testing.

    def sampling(self, chain: Chain, parameters: Parameters, mixture: Mixture | None) -> Sampling:
        """Returns how `evaluate` draws the testing paths."""
        return IndependentSampling(mixture)

    def value_paths(
        self, driver: Driver, parameters: Parameters, weight: Array, observers: Sequence[Observer]
    ) -> tuple[Values, Ending]:
        """Walks a block of paths with the control, which is multiplied by its `weight`."""
        hedge, draws = Hedge(driver, self, parameters, weight), self.last_step_draws(driver.chain)
        ending = walk(driver, [hedge, *observers], last_step_draws=draws)
        notes = dict(ending.notes)
        return notes.pop(VALUES), ending._replace(notes=notes)

    def last_step_draws(self, chain: Chain) -> int:
        """Returns how many draws the last step is averaged over, or 0 if it is like the others."""
        may = all(feature.allows_averaged_last_step for feature in chain.task.features)
        return chain.last_step_draws if chain.scheme.smoothed and may else 0

    @abc.abstractmethod
    def increment(
        self, chain: Chain, parameters: Parameters, j: Any, z: Lanes, noise: Noise
    ) -> Array:
        """Returns what the diffusion of step j adds to the control, on each path of a block."""

    def gains(self, chain: Chain, parameters: Parameters, j: Any, z: Lanes) -> Gain | None:
        """Returns how the value changes if step j's events move the state `z`, if it knows."""
        return None

    def event_terms(self, chain: Chain, parameters: Parameters, step: Step, source: Source) -> Any:
        """Returns what a step's events add to the control: their gain, less its mean."""
        if not chain.task.events:
            return 0.0
        if (gain := self.gains(chain, parameters, step.j, step.start)) is None:
            return 0.0
        mean = chain.mean_gain(step.j, step.start, source, EVENT_DRAWS, lambda y, _: gain(y))
        return gain(step.before) - mean

    def start(self, chain: Chain, parameters: Parameters, z: Lanes) -> Any:
        """Returns what it keeps of each path at time 0. By default that is the control so far."""
        return jnp.zeros(z.paths)

    def before_step(
        self, chain: Chain, parameters: Parameters, own: Any, step: Step, source: Source
    ) -> Any:
        """Returns what it keeps of each path after a step's events."""
        return own + self.event_terms(chain, parameters, step, source)

    def after_step(
        self, chain: Chain, parameters: Parameters, own: Any, step: Step, source: Source
    ) -> Any:
        """Returns what it keeps of each path after a step's diffusion."""
        return own + self.increment(chain, parameters, step.j, step.before, step.noise)

    def settle(self, chain: Chain, own: Any, ending: Ending) -> Values:
        """Returns each path's values at maturity."""
        bare, averaged, control = (chain.discount_factor * x for x in (*ending.payoffs(chain), own))
        return Values(bare, averaged, control)

    def trial(self, chain: Chain, parameters: Parameters, z: Lanes, noise: Noise) -> Array:
        """Evaluates the parameters of step 0 on a block, so that `load` can check their shapes."""
        return self.increment(chain, parameters, 0, z, noise)


def like(values: Array, z: Lanes) -> Array:
    """Repeats a block's values for each such block in `z`."""
    return jnp.tile(values, z.paths // values.shape[-1])


def at_step(parameters: Parameters, j: Any) -> Parameters:
    return jax.tree.map(lambda stack: stack[j], parameters)


@dataclasses.dataclass(frozen=True)
class Smc(Method):
    name = "smc"
    allows_early_end = True

    def train(self, training: Training) -> Parameters:
        return {}

    def last_step_draws(self, chain: Chain) -> int:
        return min(super().last_step_draws(chain), 1)

    def increment(
        self, chain: Chain, parameters: Parameters, j: Any, z: Lanes, noise: Noise
    ) -> Array:
        return jnp.zeros(z.paths)


def smc() -> Method:
    """Returns standard Monte Carlo: pseudorandom paths, and no control variate.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> model = sj.models.gbm(0.05, 0.2)
        >>> problem = sj.Problem(model, sj.payoffs.call(100.0), 100.0, 1.0, 0.05)
        >>> key = jax.random.key(0)
        >>> found = sj.estimate(key, problem, method=sj.methods.smc(), paths=1e4)
        >>> round(float(found.stderr), 1)
        0.1
    """
    return Smc()
