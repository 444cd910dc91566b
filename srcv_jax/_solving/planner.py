"""Decides how many paths are needed, and whether another estimator would need less work.

Every choice compares counted operations and measured noise, and never times, so that a key gives
the same answer on any machine. The work that is left under an estimator is

    paths needed × the operations of a path on each level,

where the paths needed bring the noise, which is taken to fall as 1 / √paths, within the room that
the bias leaves it. An *upgrade* is another estimator. It is tried when the work that it is expected
to save exceeds that of compiling, training and trying it. It is kept only if the trial bears that
out, so a wrong expectation costs time and nothing else.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from srcv_jax._engine.plan import Plan
from srcv_jax._solving import growth
from srcv_jax._solving.error_bound import ErrorBound
from srcv_jax._solving.estimator import Estimator
from srcv_jax._solving.hierarchy import (
    CONTROL_COMPILATIONS,
    IMPORTANCE_ROUNDS,
    MOST_GROWTH,
    PILOT_PATHS,
    Hierarchy,
    pilot_work,
)
from srcv_jax._solving.level import Level
from srcv_jax._solving.sample import ENOUGH_HITS, Z95

# Two cores do this many operations in the 1.3 s that a plain program takes to compile. Both were
# measured on the contracts of benchmarks/reference_prices.py.
_COMPILATION = 6.5e10
# Sobol points often beat 1 / √paths, so an upgrade waits until this share of its cost is spent.
_PATIENCE = 1 / 16
# Under Sobol points, a good control is expected to leave this share of the plain variance.
_CONTROLLED = 3e-3
# Fitting a control again, on more paths or a finer grid, is expected to leave this share of the
# work.
_REFITTED = 0.75
# The control that a sampling offers is expected to leave this share.
_SAMPLING_CONTROL = 0.25
# Parity is expected to leave this share.
_PARITY = 0.5
# On steps longer than this many relaxation times, the bias of a sampling's control and that of the
# payoff can cancel by chance.
_RELAXATIONS_PER_STEP = 1.5
# Importance sampling leaves a variance of about this many times the squared mean distance of the
# payoff from its median. With perfect drifts it would be 1 or less.
_IMPORTANCE = 4
# An upgrade is kept if it leaves less than this share of the work. A smaller gain may be noise.
CLEAR_GAIN = 0.7
# A control needs at least this many steps, even where one step would be exact.
_CONTROL_STEPS = 8
# A control does nothing for a payoff that has a smaller chance than this of paying.
_RARE = 1e-3
# The numbers of paths that a projection chooses from.
_PATH_COUNTS = np.geomspace(1e3, 1e30, 700)


class Upgrade(NamedTuple):
    name: str
    cost: float  # The work of making it and trying it.
    share: float  # The share of the remaining work that it is expected to leave.
    refinement: int  # That of its finest level.
    like: Estimator  # One that compiles and costs as it will.
    make: Callable[[], Estimator | None]


class Planner:
    """Plans for the hierarchy's present output. `control` plans a control variate to try."""

    def __init__(self, grids: Hierarchy, control: Plan | None) -> None:
        self.grids, self._control, self._tried = grids, control, set[str]()

    def require_control(self) -> None:
        """Brings in the control whether it pays or not."""
        grids = self.grids
        assert self._control is not None
        estimator = grids.plain.controlled(self._control, grids.output)
        finest = max(grids.finest.refinement, estimator.refinement(_CONTROL_STEPS))
        grids.require_room(estimator, finest)
        grids.rebuild(estimator, finest)

    def paths_needed(self, level: Level, bound: ErrorBound, room: float) -> float:
        """Returns the paths on each level that would bring noise and tail within `room`."""
        sample, tails = level.sample(self.grids.output), self.grids.tails
        now = max(bound.amplification, Z95) * sample.cautious_stderr
        noise = now * np.sqrt(sample.paths / _PATH_COUNTS)
        tail = level.unseen(tails, self.grids.output, _PATH_COUNTS)
        paths = _PATH_COUNTS[np.argmax(np.append((noise + tail)[:-1] <= room, True))]
        if sample.hits < ENOUGH_HITS:
            chance = max(sample.hits / sample.paths, tails.hit_chance, 1 / _PATH_COUNTS[-1])
            return max(paths, ENOUGH_HITS / chance)
        # A sample with a heavy tail is taken to need at least two of the largest extensions.
        return max(paths, sample.is_heavy * MOST_GROWTH**2 * sample.paths)

    def try_an_upgrade(self, bound: ErrorBound, room: float) -> bool:
        """Tries the cheapest upgrade that is worth it, and returns whether there was one."""
        grids, finest = self.grids, self.grids.finest
        done = self._work(finest, finest.paths)
        left = self._work(finest, self.paths_needed(finest, bound, room)) - done
        for upgrade in sorted(self._upgrades(), key=lambda each: each.cost):
            pays = left * (1 - upgrade.share) > upgrade.cost and done > _PATIENCE * upgrade.cost
            if upgrade.name in self._tried or not pays:
                continue
            self._tried.add(upgrade.name)
            if not self._is_affordable(upgrade) or (estimator := upgrade.make()) is None:
                continue
            trial = grids.pilot(estimator, upgrade.refinement)
            work = self._work(trial, self.paths_needed(trial, bound, room))
            if not trial.sample(grids.output).nonfinite and work < CLEAR_GAIN * left:
                grids.adopt(trial)
            return True
        return False

    def _is_affordable(self, upgrade: Upgrade) -> bool:
        refinements = self.grids.refinements(upgrade.refinement)
        fits = upgrade.like.fits_in_memory(upgrade.refinement)
        return fits and not self.grids.obstacle(upgrade.like, refinements)

    def _work(self, level: Level, paths: float) -> float:
        return paths * self.grids.total(level.estimator.path_work, level.refinement)

    def _upgrades(self) -> Iterator[Upgrade]:
        grids, tails = self.grids, self.grids.tails
        now, finest = grids.finest.estimator, grids.finest.refinement
        if tails.hits and now.plan.scheme.law.has_density:
            cost = IMPORTANCE_ROUNDS * grids.tail_work(finest) + pilot_work(now, finest)
            share = _IMPORTANCE * (tails.total / tails.spread) ** 2 if tails.spread else 1.0
            make = grids.with_importance_sampling
            yield Upgrade("importance sampling", cost, share, finest, now, make)
        if not now.is_sobol or (tails.hit_chance < _RARE and now.drifts.is_idle):
            return
        # Parity competes with importance sampling, which may have won its own trial by luck.
        plain, is_controlled = grids.plain, now.has_control or now.sampling_control is not None
        if plain.task.forward is not None and not is_controlled and len(plain.centres) == 1:
            cost = _COMPILATION + grids.pilots_work(plain, finest)
            by_parity = functools.partial(plain.transformed, growth.by_parity)
            yield Upgrade("parity", cost, _PARITY, finest, plain, by_parity)
        relaxations = grids.tail_paths.steps_needed.max() / grids.levels[0].steps
        # That control spans the whole horizon, which shortens as a book's trades are settled.
        is_offered = grids.finest.simulator.sampling.offers_control and not grids.settled
        if is_offered and relaxations <= _RELAXATIONS_PER_STEP:
            cost = 2 * PILOT_PATHS * now.path_work(finest) + grids.pilots_work(now, finest)
            share = _SAMPLING_CONTROL if now.sampling_control is None else _REFITTED
            # It is worth fitting again on each finer grid.
            name = f"sampling's control at {finest}"
            yield Upgrade(name, cost, share, finest, now, grids.with_sampling_control)
        if self._control is not None:
            yield self._control_upgrade(self._control)

    def _control_upgrade(self, plan: Plan) -> Upgrade:
        """Returns a first control, or else a second one that is trained on more paths."""
        grids, sample, now = self.grids, self.grids.samples[-1], self.grids.finest.estimator
        if now.has_control:
            plan = dataclasses.replace(plan, train_paths=MOST_GROWTH * plan.train_paths)
        estimator = now.controlled(plan, grids.output)
        finest = max(grids.finest.refinement, estimator.refinement(_CONTROL_STEPS))
        # Under an exact step more steps only serve the control, so a second one gets more.
        finest += now.has_control and grids.size == 1
        cost = CONTROL_COMPILATIONS * _COMPILATION + grids.pilots_work(estimator, finest)
        if now.has_control:
            return Upgrade("retraining", cost, _REFITTED, finest, estimator, lambda: estimator)
        dearer = grids.total(estimator.path_work, finest) / self._work(grids.finest, 1)
        variance = _CONTROLLED * (grids.tails.spread / sample.cautious_stderr) ** 2 / sample.paths
        return Upgrade("control", cost, dearer * variance, finest, estimator, lambda: estimator)
