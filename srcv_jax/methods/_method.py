"""What a method is: a way to train, and then to evaluate, a martingale's increments."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from srcv_jax._noise.laws import Law, Noise
from srcv_jax._noise.source import Source
from srcv_jax._paths.chain import Chain, Transition
from srcv_jax._paths.jumping import mean_gain
from srcv_jax._paths.training import Training
from srcv_jax._tracing.lanes import Lanes

# A tree of dicts of arrays, with plain string keys so that it can be saved.
Parameters = dict[str, Any]
# Of a block of states, or of several such blocks in a row.
Gain = Callable[[Lanes], Array]

# The inner draws behind the mean of what a step's jumps gain.
JUMP_DRAWS = 4


class Settlement(NamedTuple):
    """The discounted values on each path of a block."""

    bare: Array  # the payoff
    averaged: Array  # the payoff, with a smoothed scheme's last step averaged
    control: Array
    # Under early exercise: how far the upper bound's summand is above the lower one's.
    gap: Array | None = None


class Method(abc.ABC):
    """A control variate M = Σⱼ Σₖ aⱼₖ(Xⱼ₋₁) termₖ(ξⱼ).

    Each term has mean zero given the past, so M has mean zero however poor the a are.
    """

    # That of the function which makes it.
    name: ClassVar[str] = "custom"
    # Whether the paths are Sobol points, with one set of parameters for a vector of strikes.
    is_sobol: ClassVar[bool] = False
    # Whether a smoothed scheme's last step is averaged over several draws.
    averages: ClassVar[bool] = True
    # Whether the fitted control is tried on fresh paths, and scaled down if it does not help.
    guarded: ClassVar[bool] = False
    # Whether `evaluate` tilts the paths toward very volatile coordinates, where that helps.
    tilted: ClassVar[bool] = False
    # Whether it holds a rule for early exercise.
    exercises: ClassVar[bool] = False

    def default_paths(self, law: Law, size: int) -> int:
        """The training paths to use where none are given."""
        return 8000

    def stored_paths(self, paths: int) -> int:
        """How many of the training paths are in memory at once."""
        return paths

    def accepts(self, law: Law) -> bool:
        """Whether `law` is a sensible default for this method."""
        return True

    def resolve(self, law: Law, size: int, paths: int) -> "Method":
        """The method with its open choices made for a state of `size`. Raises if it cannot run."""
        return self

    def choice(self, law: Law, size: int) -> "Method":
        """The method that does the work."""
        return self

    def width(self, law: Law, size: int) -> int:
        """Roughly how many numbers a path holds during a step."""
        return 8 * (size + law.m) + law.pairs * size

    @abc.abstractmethod
    def train(self, training: Training) -> Parameters:
        """The training phase."""

    @abc.abstractmethod
    def increment(
        self, chain: Chain, parameters: Parameters, j: Any, z: Lanes, noise: Noise
    ) -> Array:
        """What step j adds to the control, on each path of a block."""

    def gains(self, chain: Chain, parameters: Parameters, j: Any, z: Lanes) -> Gain | None:
        """The value that step j's jumps gain, by the state that they take `z` to, if it knows."""
        return None

    def jump_terms(
        self, chain: Chain, parameters: Parameters, j: Any, z: Lanes, jumped: Lanes, source: Source
    ) -> Any:
        """What step j's jumps add to the control: their gain, less its mean."""
        if chain.task.jumps is None or (gain := self.gains(chain, parameters, j, z)) is None:
            return 0.0
        return gain(jumped) - mean_gain(chain, j, z, source, JUMP_DRAWS, lambda y, _: gain(y))

    def open(self, chain: Chain, parameters: Parameters, z: Lanes) -> Any:
        """What it keeps of each path at the start: its *account*."""
        return jnp.zeros(z.paths)

    def follow(
        self, chain: Chain, parameters: Parameters, account: Any, step: Transition, source: Source
    ) -> Any:
        """The account after a `step`."""
        account += self.jump_terms(chain, parameters, step.j, step.start, step.jumped, source)
        return account + self.increment(chain, parameters, step.j, step.jumped, step.noise)

    def settle(self, chain: Chain, account: Any, z: Lanes, source: Source) -> Settlement:
        """From the last state, or the one before it if the chain `averages_last_step`."""
        if chain.averages_last_step:
            bare, averaged = chain.finish(z, source, chain.draws if self.averages else 1)
        else:
            bare = averaged = chain.payoff(z)
        return Settlement(*(chain.discount_factor * x for x in (bare, averaged, account)))


def like(values: Array, z: Lanes) -> Array:
    """A block's values, repeated for each such block in `z`."""
    return jnp.tile(values, z.paths // values.shape[-1])


def at_step(parameters: Parameters, j: Any) -> Parameters:
    return jax.tree.map(lambda stack: stack[j], parameters)


@dataclasses.dataclass(frozen=True)
class Smc(Method):
    name: ClassVar[str] = "smc"
    averages: ClassVar[bool] = False

    def train(self, training: Training) -> Parameters:
        return {}

    def increment(
        self, chain: Chain, parameters: Parameters, j: Any, z: Lanes, noise: Noise
    ) -> Array:
        return jnp.zeros(z.paths)


def smc() -> Method:
    """Standard Monte Carlo: the control with no terms."""
    return Smc()
