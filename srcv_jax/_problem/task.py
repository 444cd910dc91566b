"""A problem with its functions traced and its numbers checked: what compiled code receives."""

import dataclasses
from collections.abc import Hashable
from typing import Any

from jax import Array

from srcv_jax._problem.feature import Events, Feature
from srcv_jax._tracing.program import Function
from srcv_jax._tracing.tree import node, static
from srcv_jax.schemes._dynamics import Dynamics


@node
class Task:
    """A problem on the joint state z, which is the SDE's x followed by what the payoff carries.

    A task has one output or a vector of them. Each output is `final` at one entry of `outputs`,
    which is whatever tells it from the others: a strike, or an index into an array.
    """

    sde: Dynamics
    final: Function  # (an entry of `outputs`, z) -> ()
    outputs: Array  # Of shape () or (outputs,).
    init: Function  # x0 -> z
    update: Function | None  # (t, weight, z) -> z
    x0: Array
    maturity: Array
    discounting: Array  # The integral of the discount rate up to maturity.
    forward: Array | None  # The mean of coordinate 0 at maturity, if the model knows it.
    dates: Array | None
    knots: Array  # The times of the breaks of the step functions in the coefficients.
    valid: Array  # False if a traced input is out of range.
    features: tuple[Feature, ...]
    size: int = static()  # The length of z.
    # What messages call an entry of `outputs`.
    output_name: str = static(default="output")
    # A user's own step, (sde, t, x, dt, noise) -> x, and the fingerprint of their own basis.
    own_step: Function | None = None
    own_basis: Hashable = static(default=None)

    @property
    def payoff(self) -> Function:
        """The payoff of z, for the first output."""
        return self.final.partial(self.outputs[0] if self.outputs.ndim else self.outputs)

    def with_outputs(self, outputs: Any) -> "Task":
        return dataclasses.replace(self, outputs=outputs)

    @property
    def events(self) -> list[Events]:
        """The features that move the state at random times."""
        return [feature for feature in self.features if isinstance(feature, Events)]

    @property
    def updates_every_step(self) -> bool:
        return self.update is not None and self.dates is None

    @property
    def monitors_between_nodes(self) -> bool:
        return any(feature.monitors_between_nodes for feature in self.features)

    @property
    def is_paid_as_written(self) -> bool:
        """Whether no feature changes what `final` says that a path is paid."""
        return all(feature.keeps_payoff for feature in self.features)

    @property
    def coefficients(self) -> list[Function]:
        """The functions of the SDE and of its features. Each takes t first and x last."""
        more = [function for feature in self.features for function in feature.functions.values()]
        return [self.sde.drift, self.sde.diffusion, *more]

    @property
    def stepwise_updates(self) -> list[Function]:
        """The payoff's update in a list, if it is called at every step, or else an empty list."""
        return [self.update] if self.update and self.updates_every_step else []

    @property
    def stepwise_functions(self) -> list[Function]:
        """Every function that is called at every step."""
        return [*self.coefficients, *self.stepwise_updates]

    @property
    def is_path_dependent(self) -> bool:
        return self.size > self.d

    @property
    def d(self) -> int:
        """The length of x."""
        return self.x0.shape[0]

    @property
    def m(self) -> int:
        """The length of a step's ξ: one for each Brownian motion, then those of the features."""
        return self.sde.m + sum(feature.step_variables for feature in self.features)

    @property
    def path_variables(self) -> int:
        """How many normal variables the features draw once for a whole path."""
        return sum(feature.path_variables for feature in self.features)

    @property
    def dimensions(self) -> tuple[int, int, int]:
        """The lengths of x, of a step's ξ and of what the payoff carries."""
        return self.d, self.m, self.size - self.d
