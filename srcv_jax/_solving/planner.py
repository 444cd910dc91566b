"""The cost model of `solve`.

Every choice compares work, counted as in `Recipe` and never timed, so that a key gives the same
answer on any machine. The work that is left under a recipe is

    paths due × the work of a path on each grid,

where the paths due bring the noise, which is taken to fall as 1 / √paths, within the room that the
bias leaves it. An *upgrade* is another recipe. It is tried when the work that it is expected to
save exceeds that of compiling, training and trying it, and it is kept if the trial bears that out.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from srcv_jax._engine.plan import Plan
from srcv_jax._solving import growth
from srcv_jax._solving.assessment import Assessment
from srcv_jax._solving.ladder import FITTING_PATHS, STEERING_ROUNDS, Ladder, pilot_cost
from srcv_jax._solving.level import Level
from srcv_jax._solving.recipe import Recipe
from srcv_jax._solving.sample import ENOUGH_HITS
from srcv_jax._solving.verdict import Z95

# The work that compiling a control is worth, and that for plain paths.
_COMPILATION, _PLAIN_COMPILATION = 2e9, 4e8
# Sobol points often beat 1 / √paths, so an upgrade waits until this share of its cost is spent.
_PATIENCE = 1 / 16
# The share of the plain variance that a good control leaves under Sobol points, and the share of
# that which a second one leaves, on this many times the training paths.
_CONTROLLED, _RETRAINED, _RETRAINING = 3e-3, 0.75, 4
# The share of the work that a stochastic variance's own martingales leave, and that parity does.
_MARTINGALES, _PARITY = 0.25, 0.5
# On steps longer than this many relaxation times, their bias and the payoff's can cancel by chance.
_RELAXATIONS_PER_STEP = 1.5
# Steering leaves about this many times the squared mean distance of the payoff from its median.
_STEERED = 4
# An upgrade is kept if it leaves this share of the work, or less. Less gain may be noise.
_CLEAR_GAIN = 0.7
# The fewest steps of a control under an exact step.
_CONTROL_STEPS = 8
# A control does nothing for a payoff that has a smaller chance than this of paying.
_RARE = 1e-3
# A sample with a heavy tail is taken to need at least this many times its paths.
_HEAVY_GROWTH = 16
# The counts that a projection chooses from.
_PATH_COUNTS = np.geomspace(1e3, 1e30, 700)


class Upgrade(NamedTuple):
    name: str
    cost: float
    share: float  # of the work that it is expected to leave
    rung: int
    like: Recipe  # one that compiles and costs as it will
    make: Callable[[], Recipe | None]


class Planner:
    """For the ladder's present strike. `control` is the plan of a control, if one may be used."""

    def __init__(self, ladder: Ladder, control: Plan | None) -> None:
        self.ladder, self._control, self._tried = ladder, control, set[str]()

    def require_control(self) -> None:
        ladder = self.ladder
        assert self._control is not None
        recipe = ladder.plain.controlled(self._control, ladder.strike)
        finest = max(ladder.top.rung, recipe.rung(_CONTROL_STEPS))
        ladder.require_room(recipe, finest)
        ladder.rebuild(recipe, finest)

    def paths_due(self, level: Level, found: Assessment, room: float) -> float:
        """The paths a grid, drawn as `level`'s are, that bring noise and tail within `room`."""
        sample, tails = level.sample(self.ladder.strike), self.ladder.tails
        now = max(found.amplification, Z95) * sample.cautious_stderr
        noise = now * np.sqrt(sample.paths / _PATH_COUNTS)
        tail = level.unseen(tails, self.ladder.strike, _PATH_COUNTS)
        paths = _PATH_COUNTS[np.argmax(np.append((noise + tail)[:-1] <= room, True))]
        if sample.hits < ENOUGH_HITS:
            chance = max(sample.hits / sample.paths, tails.hit_chance, 1 / _PATH_COUNTS[-1])
            return max(paths, ENOUGH_HITS / chance)
        return max(paths, sample.is_heavy * _HEAVY_GROWTH * sample.paths)

    def try_an_upgrade(self, found: Assessment, room: float) -> bool:
        """Tries the cheapest upgrade that is worth it, and says whether there was one."""
        ladder, top = self.ladder, self.ladder.top
        done = self._work(top, top.paths)
        left = self._work(top, self.paths_due(top, found, room)) - done
        for upgrade in sorted(self._upgrades(), key=lambda each: each.cost):
            worthwhile = (
                left * (1 - upgrade.share) > upgrade.cost and done > _PATIENCE * upgrade.cost
            )
            if upgrade.name in self._tried or not worthwhile:
                continue
            self._tried.add(upgrade.name)
            rungs = ladder.rungs(upgrade.rung)
            if not upgrade.like.fits_in_memory(upgrade.rung) or ladder.obstacle(
                upgrade.like, rungs
            ):
                continue
            if (recipe := upgrade.make()) is None:
                continue
            trial = ladder.pilot(recipe, upgrade.rung)
            work = self._work(trial, self.paths_due(trial, found, room))
            if not trial.sample(ladder.strike).nonfinite and work < _CLEAR_GAIN * left:
                ladder.adopt(trial)
            return True
        return False

    def _work(self, level: Level, paths: float) -> float:
        return paths * self.ladder.total(level.recipe.path_cost, level.rung)

    def _upgrades(self) -> Iterator[Upgrade]:
        ladder, tails, rung = self.ladder, self.ladder.tails, self.ladder.top.rung
        now = ladder.top.recipe

        def pilots(recipe: Recipe, finest: int) -> float:
            return ladder.total(functools.partial(pilot_cost, recipe), finest)

        if tails.hits and now.plan.scheme.law.has_density:
            cost = STEERING_ROUNDS * ladder.scouting_cost(rung) + pilot_cost(now, rung)
            share = _STEERED * (tails.total / tails.spread) ** 2 if tails.spread else 1.0
            yield Upgrade("steering", cost, share, rung, now, ladder.steered)
        if not now.sobol or (tails.hit_chance < _RARE and now.mixture.is_idle):
            return
        plan, sample = self._control, ladder.samples[-1]
        if now.task.forward is not None and now is ladder.plain and len(now.centres) == 1:
            cost = _PLAIN_COMPILATION + pilots(now, rung)
            make = functools.partial(now.transformed, growth.by_parity)
            yield Upgrade("parity", cost, _PARITY, rung, now, make)
        followed = (
            ladder.scouts.steps_needed.max() <= _RELAXATIONS_PER_STEP * ladder.levels[0].steps
        )
        if ladder.top.simulator.bridges.spans is not None and followed:
            cost = FITTING_PATHS * now.path_cost(rung) + pilots(now, rung)
            # A finer grid can follow more of them.
            share = _MARTINGALES if now.martingales is None else _RETRAINED
            yield Upgrade(f"martingales {rung}", cost, share, rung, now, ladder.with_martingales)
        if plan is None:
            return
        if now.has_control:
            plan = dataclasses.replace(plan, train_paths=_RETRAINING * plan.train_paths)
        recipe = now.controlled(plan, ladder.strike)
        # Under an exact step more steps only serve the control, so a second one gets more.
        finest = max(rung, recipe.rung(_CONTROL_STEPS)) + (now.has_control and ladder.size == 1)
        dearer = ladder.total(recipe.path_cost, finest) / ladder.total(now.path_cost, rung)
        cost = _COMPILATION + pilots(recipe, finest)
        share = _CONTROLLED * (tails.spread / sample.cautious_stderr) ** 2 / sample.paths
        name, share = ("retraining", _RETRAINED) if now.has_control else ("control", dearer * share)
        yield Upgrade(name, cost, share, finest, recipe, lambda: recipe)
