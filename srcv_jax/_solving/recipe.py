"""A way to draw paths on any grid, and the work that it takes.

Work is counted in plain steps of one coordinate of one path, a few nanoseconds each.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from srcv_jax._engine import phases
from srcv_jax._engine.plan import Plan, weak_order
from srcv_jax._paths import devices
from srcv_jax._paths.bridge import most_coarse_variables
from srcv_jax._problem.grid import Grid, Landmarks
from srcv_jax._problem.task import Task
from srcv_jax._solving.martingales import Martingales
from srcv_jax._solving.mixture import Mixture
from srcv_jax._solving.stencil import Stencil
from srcv_jax._tracing.settings import cache_key
from srcv_jax.methods._method import Smc

# The work of a step under a control, and of one of a training path.
_CONTROLLED_STEP, _TRAINING_STEP = 4, 40
# That of a path's start and end, of each coarse variable, and of its payoff at each strike.
_PATH, _COARSE_VARIABLE, _STRIKE = 10, 1.5, 3
_MARTINGALES, _JUMP = 25, 3
# The points of a line share their noise, so they cost as much as this many paths.
_LINE = 4
# That of an inner draw, and the factor on the training of early exercise; and the draws at first.
_INNER_DRAW, _EXERCISE_TRAINING, _FIRST_DRAWS = 5, 5, 64
# In steps under a control: the average over a last one.
_LAST_STEP = 8
# That of a steered path's weight, for each drift of the mixture and each coarse variable.
_DRIFT, _PRODUCT = 0.5, 0.01
# The numbers that the training states may hold.
_MAX_STATES = 2**27
_FEWEST_TRAIN_PATHS = 1000
# Grids of up to a capacity share one compilation. Only a control pays for room that is not used.
_PLAIN_CAPACITY, _CONTROL_CAPACITY, _CAPACITY_GROWTH = 4096, 1024, 4
# A block cannot be interrupted, so it has at most this much work, which is a fraction of a second;
# but it has at least 16 points of each scramble.
_BLOCK_WORK, _LEAST_BLOCK = 2**27, 256
_GROWTH = 1.5 + math.sqrt(5) / 2


def cuts(rung: int) -> int:
    """1, 2, 5, 13, 34, …: each about 2.6 times the last, and coprime to the two before it.

    So no grid of a ladder is nested in another, and a cycle cannot fool them all alike.
    """
    return round(_GROWTH ** (rung + 0.5) / math.sqrt(5))


@dataclasses.dataclass(frozen=True)
class Recipe:
    task: Task
    marks: Landmarks
    base: int  # the steps of rung 0
    plan: Plan
    mesh: Mesh | None
    mixture: Mixture
    # A guess at each strike's value. Only the payoff's distance from it is reweighted.
    centres: np.ndarray
    jumps: float  # how many a path is likely to make
    # The steps that a sharp switch and a barrier need; see `sharp_events`.
    switch_steps: float = 0.0
    barrier_steps: float = 0.0
    # Whether some coordinate has no noise to speak of, so that its steps may all round one way.
    rounds_one_way: bool = False
    martingales: Martingales | None = None
    # The one strike that it was steered or trained for, if it was.
    owner: int | None = None
    # The inner draws of early exercise. Without any there is a rule, but no martingale.
    draws: int = _FIRST_DRAWS
    # A finite difference to solve for, in place of the price.
    stencil: Stencil | None = None
    # The controls and rotations that are kept for other recipes of the same problem.
    common: dict[Hashable, Any] = dataclasses.field(default_factory=dict)

    @property
    def gain(self) -> float:
        return self.stencil.gain if self.stencil else 1.0

    @property
    def order(self) -> float:
        return weak_order(self.plan.scheme, self.task)

    @property
    def has_control(self) -> bool:
        return not isinstance(self.plan.method, Smc)

    @property
    def exercises(self) -> bool:
        """Whether its control holds an exercise rule. It serves every strike, and the scouts."""
        return self.plan.method.exercises

    @property
    def sobol(self) -> bool:
        """Whether the paths are Sobol points, as they are unless plain Monte Carlo is asked for."""
        return self.has_control or self.plan.method.is_sobol

    @property
    def name(self) -> str:
        return self.plan.method.choice(self.plan.scheme.law(self.task.m), self.task.size).name

    def controlled(self, plan: Plan, strike: int) -> "Recipe":
        """With a control, which serves one strike alone."""
        row = self.row(strike)
        one = self.transformed(lambda x: dataclasses.replace(x, strike=np.ravel(x.strike)[row]))
        assert one is not None
        stencil = one.stencil and dataclasses.replace(one.stencil, prices=one.stencil.prices[[row]])
        new: dict[str, Any] = {"plan": plan, "centres": self.centres[[row]], "owner": strike}
        return dataclasses.replace(one, martingales=None, stencil=stencil, **new)

    def transformed(self, change: Callable[[Task], Task | None]) -> "Recipe | None":
        """With each of its tasks changed, unless that gives None for one."""
        task = change(self.task)
        stencil = task and self.stencil and self.stencil.transformed(change)
        if task is None or (self.stencil and not stencil):
            return None
        return dataclasses.replace(self, task=task, stencil=stencil or None)

    def row(self, strike: int) -> int:
        """Where a strike of the problem is in the outcomes."""
        return 0 if self.has_control and not self.exercises else strike

    def steps(self, rung: int) -> int:
        """Below rung 0 they fall as they would rise above it."""
        return self.base * cuts(rung) if rung >= 0 else round(self.base * _GROWTH**rung)

    def grid(self, rung: int, edges: np.ndarray | None = None) -> Grid:
        layout = (self.base, cuts(rung)) if rung >= 0 else (self.steps(rung), 1)
        return self.marks.refined(*layout, self._capacity(rung), edges)

    def rung(self, steps: float) -> int:
        """The first with at least `steps` steps."""
        return next(rung for rung in itertools.count() if self.steps(rung) >= steps)

    def path_cost(self, rung: int) -> float:
        steps, drifts = (
            float(self.steps(rung)),
            len(self.mixture.shares) * (not self.mixture.is_idle),
        )
        if self.task.jumps is not None:
            # A block goes on jumping until its last path is done.
            each = self.jumps / steps
            steps *= 1 + _JUMP * (1 + each + 4 * math.sqrt(each)) / self.task.size
        if self.exercises:
            steps *= _INNER_DRAW * (1 + self.draws) * len(self.centres)
        elif self.has_control:
            steps = _CONTROLLED_STEP * (steps + _LAST_STEP)
        coarse = most_coarse_variables(self.plan.scheme.law(self.task.m), self._capacity(rung))
        ends = _PATH + _COARSE_VARIABLE * coarse + _STRIKE * len(self.centres)
        ends += _MARTINGALES * (self.martingales is not None)
        copies = _LINE * len(self.stencil.lines) if self.stencil else 1
        return copies * (steps * self.task.size + ends + drifts * (_DRIFT + _PRODUCT * coarse))

    def training_cost(self, rung: int) -> float:
        paths = self.plan_for(rung).train_paths if self.has_control else 0
        if self.exercises:
            known = ("control", self.plan_for(rung), rung) in self.common
            paths *= _EXERCISE_TRAINING * len(self.centres) * (not known)
        return _TRAINING_STEP * paths * self.steps(rung) * self.task.size

    def fits_in_memory(self, rung: int) -> bool:
        return self._stored(self.plan_for(rung)) <= _MAX_STATES

    def plan_for(self, rung: int) -> Plan:
        """The plan with room for the rung's steps, and as many training paths as then fit."""
        plan = dataclasses.replace(self.plan, steps=self._capacity(rung))
        while self._stored(plan) > _MAX_STATES and plan.train_paths >= 2 * _FEWEST_TRAIN_PATHS:
            plan = dataclasses.replace(plan, train_paths=plan.train_paths // 2)
        return plan

    def block(self, rung: int) -> int:
        """The paths that one call of the compiled program runs."""
        law, method = self.plan.scheme.law(self.task.m), self.plan.method
        usual = phases.bridged_block_size(
            law, self.task.size, self._capacity(rung), method, self.mesh
        )
        affordable = 2 ** math.floor(math.log2(_BLOCK_WORK / self.path_cost(rung)))
        return min(usual, max(affordable, _LEAST_BLOCK)) if devices.is_cpu(self.mesh) else usual

    def program(self, rung: int) -> int:
        """Equal for the recipes and rungs that run the same compiled code."""
        leaves, structure = jax.tree.flatten(self.task)
        shapes = ((x.shape, x.dtype) for x in map(np.asarray, leaves))
        return hash(
            (
                structure,
                *shapes,
                self.plan_for(rung),
                self.block(rung),
                self.mesh,
                cache_key(),
                self.stencil and self.stencil.follows,
            )
        )

    def _capacity(self, rung: int) -> int:
        if self.exercises and self.order == math.inf:
            capacity = self.marks.most_spans
        elif self.has_control:
            capacity = max(_CONTROL_CAPACITY >> (self.task.size - 1).bit_length(), 64)
        else:
            capacity = self.marks.most_spans if self.order == math.inf else _PLAIN_CAPACITY
        while capacity < self.steps(rung):
            capacity *= _CAPACITY_GROWTH
        return capacity

    def _stored(self, plan: Plan) -> int:
        paths = plan.method.stored_paths(plan.train_paths) if self.has_control else 0
        return plan.steps * self.task.size * paths
