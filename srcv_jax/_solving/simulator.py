"""A recipe's compiled program on one grid, which hands each path's outcome to the host."""

import contextlib
import dataclasses
import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from srcv_jax._engine import phases
from srcv_jax._engine.outcomes import Outcomes, outcomes
from srcv_jax._engine.plan import make_chain
from srcv_jax._noise.sobol import SCRAMBLES, Sobol
from srcv_jax._noise.threefry import Threefry
from srcv_jax._paths import devices, workers
from srcv_jax._paths.bridge import Bridges
from srcv_jax._paths.bumps import Bumps
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.rotation import find_rotation, probes
from srcv_jax._paths.sampling import Sampling
from srcv_jax._problem.task import Task
from srcv_jax._solving.budget import Budget, CapError
from srcv_jax._solving.recipe import Recipe
from srcv_jax._solving.sample import distances, weights_of
from srcv_jax._solving.stencil import Stencil
from srcv_jax._tracing.compiling import ahead_of_time

# The gradients are taken at this many points, unless that is more than this much work.
_PROBED_POINTS, _PROBING_WORK = 256, 2e8
# Bins are about as fine as others if there are this many for each of those.
_AS_FINE = 0.75
# What only the scouts read.
_BULKY = ("coarse", "rates")
# Copying a task's many small arrays takes as long as a pilot, so the grids share one copy.
_tasks_on_devices = weakref.WeakKeyDictionary[Task, Task]()


class Simulator:
    """It compiles on creation, and trains if its recipe has a control."""

    rotation: np.ndarray  # once it has been aimed

    def __init__(self, rng: np.random.Generator, recipe: Recipe, rung: int, budget: Budget) -> None:
        self.recipe, self.rung, self._rng, self._budget = recipe, rung, rng, budget
        self.block = recipe.block(rung)
        with budget.compiling(recipe.program(rung)):
            self._compile()
        if recipe.plan.method.guarded:
            self._guard()

    def _compile(self) -> None:
        recipe, rung = self.recipe, self.rung
        plan, mesh = recipe.plan_for(rung), recipe.mesh
        chain = make_chain(recipe.task, recipe.grid(rung), plan)
        control: Any = None
        self.bridges = Bridges.of(chain, may_defer=not recipe.has_control)
        if recipe.has_control:
            key = jax.random.wrap_key_data(self._new_key(), impl="threefry2x32")
            control = self._common("control", lambda: phases.regress(key, chain, plan, mesh))
            self._budget.check()
        if recipe.exercises:
            draws = {"draws": np.full(control.weight.shape, recipe.draws, np.int32)}
            control = dataclasses.replace(control, parameters=control.parameters | draws)
        sampling = Sampling.of(self.bridges, None, recipe.mixture.steering(self.bridges))
        lines = [None] if recipe.stencil is None else self._bumps(chain, recipe.stencil)
        if chain.task not in _tasks_on_devices:
            _tasks_on_devices[chain.task] = devices.put(chain.task, mesh)
        chain = dataclasses.replace(chain, task=_tasks_on_devices[chain.task])
        inputs = devices.put((chain, control, sampling, lines, self._new_source()), mesh)
        self._chain, self._control, self._sampling, self._lines, self._source = inputs
        self._programs = [
            ahead_of_time(outcomes, *inputs[:3], line, self._source, np.int32(0), mesh=mesh)
            for line in self._lines
        ]

    def run(self, blocks: range) -> Outcomes:
        """Some blocks of paths, one after another. Several threads may call this at once."""
        return self._run(blocks, self._sampling, self._source, _BULKY)

    def survey(self, paths: int) -> Outcomes:
        """Everything about `paths` fresh paths or a few more; or about fewer, at the deadline."""
        source = devices.put(self._new_source(), self.recipe.mesh)

        def one_block(number: int) -> Outcomes:
            return self._run(range(number, number + 1), self._sampling, source, ())

        count, parts = -(-paths // self.block), list[Outcomes]()
        blocks = workers.in_order(one_block, range(count), self.recipe.mesh)
        with contextlib.suppress(CapError):
            parts.extend(self._budget.until_deadline(blocks, count))
        return _joined(parts)

    def weights(self, noise: np.ndarray) -> Any:
        """Those that it would give to scouts of this coarse `noise`, if they could be its paths."""
        steps = self.recipe.steps(self.rung)
        return self._sampling.weights(noise, steps) if len(noise) == self.bridges.size else 1.0

    def aim(self, below: "Simulator | None") -> None:
        """Rotates the Sobol points: as on the grid `below`, if its bins are about as fine."""
        recipe = self.recipe
        if below is not None and below.bridges.used.sum() >= _AS_FINE * self.bridges.used.sum():
            rotation = np.linalg.qr(
                self.bridges.covariance(below.bridges) @ below.rotation, "complete"
            )[0]
        elif recipe.mixture.is_idle and recipe.martingales is None:
            rotation = self._common("rotation", self._probe)
        else:
            rotation = self._probe()
        self.rotation = rotation
        shift = np.zeros(1) if self._lines[0] is None else np.asarray(self._lines[0].shifts)[-1]
        if shift.any() and len(shift) > 1:
            # The weights vary along the shift, so it gets the second best coordinate.
            rotation = np.linalg.qr(np.insert(rotation, 1, shift, axis=1))[0]
        rotation = devices.put(rotation.astype(np.float32), recipe.mesh)
        self._sampling = dataclasses.replace(self._sampling, rotation=rotation)

    def _common(self, name: str, make: Callable[[], Any]) -> Any:
        """For differences and for early exercise: what the first simulator of its kind made."""
        recipe = self.recipe
        key: tuple[Any, ...] = name, recipe.plan_for(self.rung), self.rung
        if recipe.exercises:
            key += (recipe.draws > 0,) * (name == "rotation")
        elif recipe.stencil is None:
            return make()
        else:
            key += recipe.owner, recipe.task.forward is None
        if key not in recipe.common:
            recipe.common[key] = make()
        return recipe.common[key]

    def _bumps(self, chain: Chain, stencil: Stencil) -> list[Any]:
        recipe, edges = self.recipe, stencil.lines[0].edges[0]

        def point(task: Task, moved: np.ndarray) -> Chain:
            grid = chain.grid if np.array_equal(moved, edges) else recipe.grid(self.rung, moved)
            return make_chain(task, grid, recipe.plan)

        return [
            Bumps.of(
                list(map(point, line.tasks, line.edges)),
                stencil.shifts(line, self.bridges),
                line.weights,
                stencil.prices,
                stencil.follows,
            )
            for line in stencil.lines
        ]

    def _probe(self) -> np.ndarray:
        recipe, used = self.recipe, self.bridges.used
        rotation = np.eye(len(used))[:, np.argsort(~used, kind="stable")]
        # What inner draws leave is all but noise.
        if used.sum() == 1 or (recipe.exercises and recipe.draws):
            return rotation
        moves = probes(used.sum())
        shifts = np.zeros((len(moves), len(used), SCRAMBLES), np.float32)
        shifts[:, used] = moves
        affordable = _PROBING_WORK / (len(shifts) * self.block * recipe.path_cost(self.rung))
        blocks = range(max(int(min(_PROBED_POINTS * SCRAMBLES / self.block, affordable)), 1))
        source = devices.put(self._new_source(alike=True), recipe.mesh)

        def probe(sampling: Sampling) -> np.ndarray:
            new = self._run(blocks, sampling, source, _BULKY)
            values = distances(new, recipe.centres, weights_of(new))
            values = values if recipe.owner is None else values[[recipe.row(recipe.owner)]]
            by_block = values.reshape(len(values), len(blocks), SCRAMBLES, -1)
            return by_block.swapaxes(1, 2).reshape(len(values), SCRAMBLES, -1)

        found = workers.in_order(probe, list(map(self._sampling.probing, shifts)), recipe.mesh)
        values = list(self._budget.until_deadline(found, len(shifts)))
        rotation[used, : used.sum()] = find_rotation(np.stack(values, axis=1), used[used])
        return rotation

    def _guard(self) -> None:
        """Scales the control toward zero if it does not help on fresh paths."""
        trial = self._run(range(1), self._sampling, self._new_source(), _BULKY)
        weights = np.exp(trial.log_weight)
        payoff = (trial.payoff[0] - self.recipe.centres) * weights
        weight = phases.supported_weight(payoff, trial.control[0] * weights)
        self._control = dataclasses.replace(self._control, weight=weight.astype(trial.payoff.dtype))

    def _run(
        self, blocks: range, sampling: Sampling, source: Any, unread: Sequence[str]
    ) -> Outcomes:
        def one_line(program: Callable[..., Outcomes], line: Any, first: int) -> Outcomes:
            workers.stop_if_cancelled()
            new = program(self._chain, self._control, sampling, line, source, np.int32(first))
            new = new._replace(**dict.fromkeys(unread))
            return Outcomes(*(x if x is None else np.asarray(x) for x in new))

        parts, count = [], devices.count(self.recipe.mesh)
        lines = list(zip(self._programs, self._lines, strict=True))
        for first in blocks[::count]:
            fields = functools.reduce(_summed, (one_line(*each, first) for each in lines))
            for device in range(min(count, blocks.stop - first)):
                parts.append(Outcomes(*(x if x is None else x[device] for x in fields)))
        new, martingales = _joined(parts), self.recipe.martingales
        return new if martingales is None else new._replace(control=martingales(new.driver))

    def _new_key(self) -> Any:
        return self._rng.integers(2**32, size=2, dtype=np.uint32)

    def _new_source(self, alike: bool = False) -> Any:
        source = Threefry(tuple(self._new_key()), self.block)
        return Sobol.of(source, alike) if self.recipe.sobol else source


def _summed(a: Outcomes, b: Outcomes) -> Outcomes:
    summed = "payoff", "control", "diverged", "overflowed", "checks"
    names = [name for name in summed if getattr(a, name) is not None]
    return a._replace(**{name: getattr(a, name) + getattr(b, name) for name in names})


def _joined(parts: Sequence[Outcomes]) -> Outcomes:
    return jax.tree.map(lambda *xs: np.concatenate(xs, -1), *parts) if parts[1:] else parts[0]
