"""`Estimator`: everything that decides how paths are drawn and valued, on a grid of any refinement.

`solve` starts with the plainest estimator, and may replace it by one with importance sampling, a
control variate or another payoff of the same value. It compares them by their *work*, which is the
number of operations in their compiled programs; see `_tracing/operations.py`.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from srcv_jax._engine import phases
from srcv_jax._engine.plan import Plan, weak_order
from srcv_jax._noise.sobol import SCRAMBLES
from srcv_jax._problem.definition import DATE_TOLERANCE
from srcv_jax._problem.grid import Grid, Landmarks
from srcv_jax._problem.task import Task
from srcv_jax._running import devices
from srcv_jax._solving.drifts import Drifts
from srcv_jax._solving.stencil import POINTS, Stencil
from srcv_jax._tracing.operations import Operations
from srcv_jax._tracing.settings import cache_key
from srcv_jax.methods._method import EVENT_DRAWS, Smc
from srcv_jax.schemes import Scheme

# Until a control has been compiled and counted, a step under it is taken to be this many plain
# ones.
_CONTROLLED_STEP = 4
# A step of a training path is taken to be this many plain ones.
_TRAINING_STEP = 40
# The training states may hold this many numbers, which is 0.5 GB in float32.
_MAX_STATES = 2**27
# To keep within that, the training paths are halved, but not below this.
_FEWEST_TRAIN_PATHS = 1000
# A grid's arrays have room for this many steps, so that all shorter grids share one compilation.
# For a longer grid the room grows fourfold, and the program is compiled again.
_PLAIN_CAPACITY = 4096
# A control stores its training states for all that room, so it starts with less: this many steps,
# divided by the length of the state.
_CONTROL_CAPACITY = 1024
# A block cannot be interrupted, so on a CPU it steps at most this many coordinates, in under a
# second.
_BLOCK_STEPS = 2**26
# However long its paths, it has this many, which is 16 points of each scramble.
_LEAST_BLOCK = 256
# The square of the golden ratio, by which alternate Fibonacci numbers grow.
_GROWTH = 1.5 + math.sqrt(5) / 2


def multiple(refinement: int) -> int:
    """Returns 1, 2, 5, 13, 34, …: each about 2.6 times the last, and coprime to the two before it.

    So from the multiple 2 on, no grid of three is nested in another. Even at 1, 2 and 5 the two
    finer ones are not, so a cycle in time cannot fool them all alike.
    """
    return round(_GROWTH ** (refinement + 0.5) / math.sqrt(5))


class Counted(NamedTuple):
    """The operations of a compiled program."""

    operations: Operations  # Those of one block.
    block: int
    repeats: Callable[[int], dict[str, float]]  # Those of its sampling, given the steps.


@dataclasses.dataclass(frozen=True)
class Estimator:
    """A task, with a choice of how to sample it and of what to subtract from its payoff."""

    task: Task
    marks: Landmarks
    base: int  # The steps at refinement 0.
    plan: Plan
    mesh: Mesh | None
    drifts: Drifts  # Those of importance sampling.
    centres: np.ndarray  # A guess at each output's value; see `summands`.
    events: float  # How many a path is likely to have.
    # The inner draws of each step, if the method takes any. A finite difference needs none.
    draws: int = 0
    # Numbers of steps below which the bias follows no power law, each with its reason.
    steps_to_resolve: tuple[tuple[float, str], ...] = ()
    # Its grids have room for at least this many steps, so that they share the finest one's program.
    least_capacity: int = 0
    # A scheme of a higher order that may replace its own.
    higher_scheme: Scheme | None = None
    # Whether some coordinate has no noise to speak of, so that its steps may all round one way.
    rounds_one_way: bool = False
    # The coefficients of the control that the sampling offers, once they have been fitted.
    sampling_control: Any = None
    # The one output that its drifts or its control were fitted to, if they were.
    focus: int | None = None
    # Whether its task has been narrowed to that output.
    is_narrowed: bool = False
    # A finite difference to solve for, in place of the price.
    stencil: Stencil | None = None
    # The most lines of any stencil in the call. All have room for them, and so share one program.
    most_lines: int = 1
    # What the estimators of one call share: controls, rotations and counts of operations.
    cache: dict[Hashable, Any] = dataclasses.field(default_factory=dict)

    @property
    def gain(self) -> float:
        """How much it magnifies an error in the payoff."""
        return self.stencil.gain if self.stencil else 1.0

    @property
    def order(self) -> float:
        return weak_order(self.plan.scheme, self.task)

    @property
    def has_control(self) -> bool:
        return not isinstance(self.plan.method, Smc)

    @property
    def is_sobol(self) -> bool:
        """Whether the paths are Sobol points, as they are unless plain Monte Carlo is asked for."""
        return self.has_control or self.plan.method.is_sobol

    @property
    def name(self) -> str:
        return self.plan.method.choice(self.plan.scheme.law(self.task.m), self.task.size).name

    def controlled(self, plan: Plan, output: int, finest: int) -> "Estimator":
        """Returns the estimator of one output alone, with the control that `plan` describes.

        All its grids up to the refinement `finest` share one compilation.
        """
        row = self.row(output)
        one = self.transformed(lambda task: task.with_output(np.ravel(task.outputs)[row]))
        assert one is not None
        stencil = one.stencil and dataclasses.replace(one.stencil, prices=one.stencil.prices[[row]])
        return dataclasses.replace(
            one,
            plan=plan,
            centres=self.centres[[row]],
            sampling_control=None,
            focus=output,
            is_narrowed=True,
            stencil=stencil,
            least_capacity=self.steps(finest),
        )

    def of_a_higher_order(self) -> "Estimator | None":
        """Returns the estimator on its `higher_scheme`, if it has one."""
        if self.higher_scheme is None:
            return None
        plan = dataclasses.replace(self.plan, scheme=self.higher_scheme)
        return dataclasses.replace(self, plan=plan, higher_scheme=None)

    def transformed(self, change: Callable[[Task], Task | None]) -> "Estimator | None":
        """Returns the estimator with each of its tasks changed, unless that gives None for one."""
        task = change(self.task)
        stencil = task and self.stencil and self.stencil.transformed(change)
        if task is None or (self.stencil and not stencil):
            return None
        return dataclasses.replace(self, task=task, stencil=stencil or None)

    def row(self, output: int) -> int:
        """Returns where one of the problem's outputs is among its own."""
        return 0 if self.is_narrowed else output

    # Its grids.

    def steps(self, refinement: int) -> int:
        """Below refinement 0 the steps fall as they would rise above it."""
        if refinement < 0:
            return round(self.base * _GROWTH**refinement)
        return self.base * multiple(refinement)

    def refinement(self, steps: float) -> int:
        """Returns the first refinement with at least so many `steps`."""
        return next(each for each in itertools.count() if self.steps(each) >= steps)

    def grid(self, refinement: int, edges: np.ndarray | None = None) -> Grid:
        return self.marks.refined(*self.layout(refinement), self.capacity(refinement), edges)

    def layout(self, refinement: int) -> tuple[int, int]:
        """Returns the steps that are shared among the spans, and the multiple of each span's."""
        return (self.base, multiple(refinement)) if refinement >= 0 else (self.steps(refinement), 1)

    def all_nodes(self, refinements: range) -> np.ndarray | None:
        """Returns the nodes of these grids together, if they can be coupled.

        The nodes must fit in the grids' capacity, or coupling would need a compilation. And the
        grids must have one program, so that their blocks hold the same paths.
        """
        first, last, nodes = refinements[0], refinements[-1], self.nodes_of(refinements)
        is_alike = self.program(first) == self.program(last)
        return nodes if is_alike and self.steps(last) < len(nodes) <= self.capacity(first) else None

    def nodes_of(self, refinements: range) -> np.ndarray:
        nodes = np.unique(np.concatenate([self.grid(each).times for each in refinements]))
        return nodes[np.diff(nodes, append=np.inf) > DATE_TOLERANCE * nodes / 2]

    # Its programs.

    def plan_for(self, refinement: int) -> Plan:
        """Returns the plan with room for these steps, and as many training paths as then fit."""
        plan = dataclasses.replace(self.plan, steps=self.capacity(refinement))
        while self._stored(plan) > _MAX_STATES and plan.train_paths >= 2 * _FEWEST_TRAIN_PATHS:
            plan = dataclasses.replace(plan, train_paths=plan.train_paths // 2)
        return plan

    def fits_in_memory(self, refinement: int) -> bool:
        return self._stored(self.plan_for(refinement)) <= _MAX_STATES

    def block(self, refinement: int) -> int:
        """Returns how many paths are simulated together. It is needed before any count exists."""
        law, size, method = self.plan.scheme.law(self.task.m), self.task.size, self.plan.method
        usual = phases.bridged_block_size(
            law, self.task, self.capacity(refinement), method, self.mesh
        )
        copies = (1 + self.draws * len(self.centres)) * (POINTS * self._lines or 1)
        affordable = _BLOCK_STEPS / ((self.steps(refinement) + self.events) * size * copies)
        least = max(2 ** math.floor(math.log2(affordable)), _LEAST_BLOCK)
        return min(usual, least) if devices.is_cpu(self.mesh) else usual

    @property
    def line_capacity(self) -> int:
        """How many lines of a stencil its program has room for, which is 0 if it has no stencil."""
        return max(self._lines, self.most_lines) if self.stencil else 0

    def program(self, refinement: int) -> int:
        """Returns a number that is equal for estimators and grids that run the same code."""
        leaves, structure = jax.tree.flatten(self.task)
        shapes = ((x.shape, x.dtype) for x in map(np.asarray, leaves))
        sizes = self.plan_for(refinement), self.block(refinement), self.line_capacity
        return hash((structure, *shapes, *sizes, self.mesh, cache_key()))

    def key(self, name: str, refinement: int) -> Hashable:
        """Returns the key in `cache` of something that is fitted to its price on one grid."""
        output = self.focus if self.is_narrowed else None
        return name, self.plan_for(refinement), refinement, output, self.task.forward is None

    # Its work.

    def record(self, counted: Counted) -> None:
        """Notes the operations of its program, for all the estimators that run one like it."""
        self.cache.setdefault("operations", {}).setdefault(self._kind, counted)

    def repeats(self, refinement: int, nodes: np.ndarray | None = None) -> dict[str, float]:
        """Returns how often each named loop or branch of its program runs on one grid.

        Args:
            nodes: the times between which the noise is drawn, if they are not the grid's own.
        """
        steps = self.steps(refinement)
        repeats = {
            "steps": float(steps),
            "substeps": 1.0 if nodes is None else (len(nodes) - 1) / steps,
            "coupling": float(nodes is not None),
            "lines": float(self._lines),
            "importance": 0.0 if self.drifts.is_idle else float(SCRAMBLES),
            "sampling_control": float(self.sampling_control is not None),
            "inner_pairs": max(self.draws, EVENT_DRAWS) / 2,
        }
        for events in self.task.events:
            repeats |= events.repeats(self.events / steps)
        for feature in self.task.features:
            repeats |= feature.loop_counts()
        return repeats | self._counted.repeats(steps)

    def path_work(self, refinement: int, nodes: np.ndarray | None = None) -> float:
        """Returns the operations of one path. The call's first program must have been compiled."""
        repeats = self.repeats(refinement, nodes)
        if self.is_narrowed and self._kind not in self.cache["operations"]:
            repeats["steps"] *= _CONTROLLED_STEP
        return self._counted.operations.total(repeats) / self._counted.block

    def training_work(self, refinement: int) -> float:
        """Returns a guess at the operations of training, which is 0 if none is left to do."""
        if not self.has_control or self.key("control", refinement) in self.cache:
            return 0.0
        first, repeats = self._first_counted, self.repeats(refinement) | {"inner_pairs": 0.0}
        steps = first.operations.total(repeats) - first.operations.total(repeats | {"steps": 0.0})
        return _TRAINING_STEP * self.plan_for(refinement).train_paths * steps / first.block

    @property
    def _lines(self) -> int:
        return len(self.stencil.lines) if self.stencil else 0

    @property
    def _kind(self) -> Hashable:
        return self.plan.method, self.plan.scheme, self._lines

    @property
    def _first_counted(self) -> Counted:
        return next(iter(self.cache["operations"].values()))

    @property
    def _counted(self) -> Counted:
        """Its own count if it has been compiled, and else that of the call's first program."""
        return self.cache["operations"].get(self._kind) or self._first_counted

    def capacity(self, refinement: int) -> int:
        """Returns how many steps the arrays of a grid have room for."""
        if self.order == math.inf and not (self.has_control and self.plan.method.needs_short_steps):
            capacity = self.marks.most_spans
        elif self.has_control:
            capacity = max(_CONTROL_CAPACITY >> (self.task.size - 1).bit_length(), 64)
        else:
            capacity = _PLAIN_CAPACITY
        while capacity < max(self.steps(refinement), self.least_capacity):
            capacity *= 4
        return capacity

    def _stored(self, plan: Plan) -> int:
        paths = plan.method.stored_paths(plan.train_paths) if self.has_control else 0
        return plan.steps * self.task.size * paths
