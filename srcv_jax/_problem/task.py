"""A problem with its functions traced and its numbers checked: what compiled code receives."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from jax import Array

from srcv_jax._problem.feature import Events, Feature
from srcv_jax._problem.packing import ONE_NUMBER, Packing
from srcv_jax._problem.payoff_tracing import StateForm
from srcv_jax._tracing.program import Function
from srcv_jax._tracing.tree import node, static
from srcv_jax.schemes._dynamics import Dynamics

# A path holds about this many numbers for each output while it is tallied.
_NUMBERS_PER_OUTPUT = 8


@node
class Task:
    """A problem on the joint state z: the SDE's x, the integral of any short rate, and then
    whatever the payoff carries.

    A task has one output or a vector of them. Each output is `final` at one entry of `outputs`,
    which is whatever tells it from the others: a strike, or an index into an array.
    """

    sde: Dynamics
    final: Function  # (t, an entry of `outputs`, z) -> ()
    outputs: Array  # Of shape () or (outputs,).
    init: Function  # x0 -> z
    update: Function | None  # (t, weight, z) -> z
    x0: Array
    maturity: Array
    rate: Any  # The deterministic discount rate: a number, or `piecewise` numbers.
    discounting: Array  # `final` is multiplied by e to minus this.
    forward: Array | None  # The mean of coordinate 0 at maturity, if the model knows it.
    dates: Array | None
    knots: Array  # The times of the breaks of the step functions in the coefficients.
    valid: Array  # False if a traced input is out of range.
    features: tuple[Feature, ...]
    form: StateForm = static()
    packing: Packing = static()  # How the user's results hold the outputs.
    # What messages call an entry of `outputs`.
    output_name: str = static(default="output")
    # A bound on the size of every payoff, if one is known without reading its code.
    largest_payment: float = static(default=math.inf)
    # A user's own step, (sde, t, x, dt, noise) -> x, and the fingerprint of their own basis.
    own_step: Function | None = None
    own_basis: Hashable = static(default=None)

    @property
    def payoff(self) -> Function:
        """The payoff of z, for the first output."""
        return self.payoff_at(self.maturity)

    def payoff_at(self, t: Any) -> Function:
        return self.final.partial(t, self.outputs[0] if self.outputs.ndim else self.outputs)

    def with_output(self, output: Any) -> "Task":
        """Returns the task of one entry of `outputs`."""
        return dataclasses.replace(self, outputs=output, packing=ONE_NUMBER)

    def label(self, output: int) -> str:
        """Returns what messages call the output of this number."""
        if self.outputs.dtype.kind == "f":
            return f"the {self.output_name} {np.ravel(self.outputs)[output]:g}"
        label = self.packing.labels[output]
        return f"{self.output_name} {output if label == f'[{output}]' else label}"

    def without_outputs(self, idle: Sequence[int]) -> "Task":
        """Returns a task of the same shapes that may skip the `idle` outputs, and so end sooner."""
        return functools.reduce(lambda task, x: x.without_outputs(task, idle), self.features, self)

    @property
    def parts(self) -> list["Task"]:
        """The tasks within it that act at every step, and so have a say in its grids."""
        return [part for feature in self.features for part in feature.parts(self)]

    @property
    def width(self) -> int:
        """Roughly how many numbers a path holds for the outputs and the features."""
        return _NUMBERS_PER_OUTPUT * self.outputs.size + sum(x.width(self) for x in self.features)

    @property
    def size(self) -> int:
        """The length of z."""
        return self.form.size

    @property
    def stops(self) -> list[Array]:
        """The times at which the features need a node."""
        return [stops for feature in self.features if (stops := feature.stops) is not None]

    @property
    def events(self) -> list[Events]:
        """The features that move the state at random times."""
        return [feature for feature in self.features if isinstance(feature, Events)]

    @property
    def updates_every_step(self) -> bool:
        return self.update is not None and self.dates is None

    @property
    def integrates_over_time(self) -> bool:
        return self.updates_every_step or any(x.integrates_over_time for x in self.features)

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
    def dated_functions(self) -> list[Function]:
        """The user's functions that the features call on their `stops`."""
        return [function for feature in self.features for function in feature.dated_functions]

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

    def variables_of(self, feature: Feature, variables: Any) -> Any:
        """Returns a feature's own rows of the `path_variables` of all the features."""
        before = itertools.takewhile(lambda each: each is not feature, self.features)
        first = sum(each.path_variables for each in before)
        return variables[first : first + feature.path_variables]

    @property
    def dimensions(self) -> tuple[int, int, int]:
        """The lengths of x, of a step's ξ and of what the payoff carries."""
        return self.d, self.m, self.size - self.d
