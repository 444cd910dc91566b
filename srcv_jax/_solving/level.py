"""One grid of a `solve`: how its paths are drawn, and what they have shown so far."""

import dataclasses
import itertools
import math

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from srcv_jax._engine import phases
from srcv_jax._engine.control import Control
from srcv_jax._engine.outcomes import ROUNDS, Outcomes, outcomes
from srcv_jax._engine.plan import Plan, make_chain
from srcv_jax._noise.source import Phase
from srcv_jax._paths import devices
from srcv_jax._paths.steering import Steering
from srcv_jax._problem.grid import Landmarks
from srcv_jax._problem.task import Task
from srcv_jax._solving.sample import Sample

# Work is counted in plain steps of one coordinate of one path. A step under a control costs more,
# and so does one of a training path.
_CONTROLLED_STEP, _TRAINING_STEP = 3, 30
# In steps: what a path's start and end cost, without and with the average over a last step.
_PLAIN_OVERHEAD, _AVERAGED_OVERHEAD = 3, 8
# What a steered path's weight costs, for each drift of the mixture and for each of its numbers.
_DRIFT, _PRODUCT = 0.1, 0.005
# The numbers that the training states may hold.
_MAX_STATES = 2**27
_FEWEST_TRAIN_PATHS = 1000
# Grids of up to a capacity share one compilation. Only a control pays for room that is not used.
_PLAIN_CAPACITY, _CONTROL_CAPACITY, _CAPACITY_GROWTH = 4096, 1024, 4


def cuts(rung: int) -> int:
    """1, 2, 5, 13, 34, …: each about 2.6 times the last, and coprime to the two before it.

    So no grid of a ladder is nested in another, and a cycle cannot fool them all alike.
    """
    return round((0.5 + math.sqrt(5) / 2) ** (2 * rung + 1) / math.sqrt(5))


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A way to draw paths on any rung: with the plan's control, or else steered."""

    task: Task
    marks: Landmarks
    base: int  # the steps of rung 0
    plan: Plan
    mesh: Mesh | None
    steering: Steering | None = None
    # A guess at the value. Only the payoff's distance from it is reweighted.
    centre: float = 0.0

    @property
    def order(self) -> float:
        """The weak order. Even with exact steps, an average over time is a trapezoid rule."""
        order = self.plan.scheme.order
        return min(order, 2) if self.task.updates_every_step else order

    @property
    def has_control(self) -> bool:
        return self.steering is None

    @property
    def is_steered(self) -> bool:
        return self.steering is not None and self.steering.shares[0] < 1

    def steps(self, rung: int) -> int:
        return self.base * cuts(rung)

    def rung(self, steps: float) -> int:
        """The first with at least `steps` steps."""
        return next(rung for rung in itertools.count() if self.steps(rung) >= steps)

    def path_cost(self, rung: int) -> float:
        if not self.has_control:
            return (self.steps(rung) + _PLAIN_OVERHEAD) * self.task.size + self._weighing_cost
        return _CONTROLLED_STEP * (self.steps(rung) + _AVERAGED_OVERHEAD) * self.task.size

    def training_cost(self, rung: int) -> float:
        paths = self.plan_for(rung).train_paths if self.has_control else 0
        return _TRAINING_STEP * paths * self.steps(rung) * self.task.size

    def fits_in_memory(self, rung: int) -> bool:
        return not self.has_control or self._stored(self.plan_for(rung)) <= _MAX_STATES

    def plan_for(self, rung: int) -> Plan:
        """The plan with room for the rung's steps, and as many training paths as then fit."""
        capacity = max(_CONTROL_CAPACITY >> (self.task.size - 1).bit_length(), 64)
        capacity = capacity if self.has_control else _PLAIN_CAPACITY
        while capacity < self.steps(rung):
            capacity *= _CAPACITY_GROWTH
        plan = dataclasses.replace(self.plan, steps=capacity)
        while self._stored(plan) > _MAX_STATES and plan.train_paths >= 2 * _FEWEST_TRAIN_PATHS:
            plan = dataclasses.replace(plan, train_paths=plan.train_paths // 2)
        return plan

    def program(self, rung: int) -> int:
        """Equal for the recipes and rungs that run the same compiled code."""
        leaves, structure = jax.tree.flatten(self.task)
        return hash(
            (
                structure,
                *((x.shape, x.dtype) for x in map(np.asarray, leaves)),
                self.plan_for(rung),
                self.mesh,
            )
        )

    @property
    def _weighing_cost(self) -> float:
        if self.steering is None or not self.is_steered:
            return 0.0
        return _DRIFT * len(self.steering.shares) + _PRODUCT * self.steering.shifts.size

    def _stored(self, plan: Plan) -> int:
        return plan.steps * self.task.size * plan.method.stored_paths(plan.train_paths)


class Level:
    """Trains on creation, if its recipe has a control."""

    def __init__(self, key: Array, recipe: Recipe, rung: int) -> None:
        self.key, self.recipe, self.rung = key, recipe, rung
        self.steps, self.cost = recipe.steps(rung), recipe.path_cost(rung)
        plan, mesh = recipe.plan_for(rung), recipe.mesh
        grid = recipe.marks.refined(recipe.base, cuts(rung), plan.steps)
        self._chain = jax.tree.map(jax.numpy.asarray, make_chain(recipe.task, grid, plan))
        self._sampler: Control | Steering
        self._sampler = recipe.steering or phases.train(key, self._chain, plan, mesh)
        self.block = phases.block_size(self._chain, plan.method, mesh)
        self.most_blocks = ROUNDS * devices.count(mesh)  # in one call
        self.sample, self._drawn = Sample(recipe.centre), 0

    def draw(self, blocks: int) -> Outcomes:
        """New paths on the host, in arrays with a first axis of blocks."""
        span, phase = (self._drawn, blocks), int(Phase.TESTING)
        new = outcomes(
            self.key, phase, self._chain, self._sampler, *span, self.block, self.recipe.mesh
        )
        self._drawn += blocks
        return jax.tree.map(lambda x: np.asarray(x)[:blocks], new)

    @property
    def rounding(self) -> float:
        """A bound on the rounding that does not average out."""
        limits, sample = np.finfo(self.recipe.task.x0.dtype), self.sample
        drift = (min(self.steps / 8, 4 * self.steps**0.5) + 2) * sample.leverage
        # A weight is the exponential of a number of up to about 100.
        weighting = 100 * abs(sample.mean - sample.centre) * self.recipe.is_steered
        # Normal variables are drawn to float32's precision even in float64.
        drawing = 1e-7 * sample.leverage
        return (
            float(limits.eps) * (drift + weighting + 4 * abs(sample.mean))
            + drawing
            + float(limits.tiny)
        )
