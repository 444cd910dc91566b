"""The cost model: how much work is left, and whether another way to draw paths would save some.

`solve` starts with plain Monte Carlo, the cheapest program to compile. It tries another recipe
only when the work that is left exceeds the work of setting that recipe up, and it keeps one that
clearly leaves less. Work is counted as in `Recipe`, never timed, so a key gives the same answer on
any machine and any number of devices.
"""

import dataclasses

import numpy as np

from srcv_jax._engine.plan import Plan
from srcv_jax._solving.assessment import Assessment
from srcv_jax._solving.ladder import STEERING_ROUNDS, Ladder
from srcv_jax._solving.level import Level
from srcv_jax._solving.sample import ENOUGH_HITS
from srcv_jax._solving.verdict import Z95

# The work that compiling a control is worth.
_COMPILATION = 3e8
# Steering and a second control often gain little, so they must cost this many times less than the
# work that is left.
_STEERING_MARGIN, _RETRAINING_MARGIN = 8, 4
# A recipe is adopted if it leaves this share of the work, or less.
_CLEAR_GAIN = 0.7
# A second control has this many times the training paths.
_RETRAINING = 4
# The fewest steps of a control under an exact step.
_CONTROL_STEPS = 8
# A control does nothing for a payoff that has a smaller chance than this of paying.
_RARE = 1e-3
# A sample with a heavy tail is taken to need at least this many times its paths.
_HEAVY_GROWTH = 16
# The counts that a projection chooses from.
_PATH_COUNTS = np.geomspace(1e3, 1e30, 700)


class Planner:
    def __init__(self, ladder: Ladder, control: Plan) -> None:
        self.ladder, self._steering_tried = ladder, False
        retrained = dataclasses.replace(control, train_paths=_RETRAINING * control.train_paths)
        self._untried = [
            dataclasses.replace(ladder.plain, plan=plan, steering=None)
            for plan in (control, retrained)
        ]

    def require_control(self) -> None:
        recipe = self._untried.pop(0)
        self.ladder.rebuild(recipe, max(self.ladder.top.rung, recipe.rung(_CONTROL_STEPS)))

    def paths_due(self, level: Level, found: Assessment, room: float) -> float:
        """The paths a grid, drawn as `level`'s are, that bring noise and tail within `room`."""
        sample, tails = level.sample, self.ladder.tails
        now = max(found.amplification, Z95) * sample.cautious_stderr
        noise = now * np.sqrt(sample.paths / _PATH_COUNTS)
        tail = tails.out_of_reach if level.recipe.is_steered else tails.unseen(_PATH_COUNTS)
        paths = _PATH_COUNTS[np.argmax(np.append((noise + tail)[:-1] <= room, True))]
        if sample.hits < ENOUGH_HITS:
            chance = max(sample.hits / sample.paths, tails.hit_chance, 1 / _PATH_COUNTS[-1])
            return max(paths, ENOUGH_HITS / chance)
        return max(paths, sample.is_heavy * _HEAVY_GROWTH * sample.paths)

    def try_a_recipe(self, found: Assessment, room: float) -> bool:
        """Tries steering or a control if either is worth it, and says whether it did."""
        ladder, left = self.ladder, self._work(self.ladder.top, found, room)
        trial = self._steering_trial(left) or self._control_trial(left, room)
        if trial is None:
            return False
        done = ladder.top.sample.paths * ladder.total(ladder.top.recipe.path_cost, ladder.top.rung)
        if not trial.sample.nonfinite and self._work(trial, found, room) < _CLEAR_GAIN * (
            left - done
        ):
            ladder.rebuild(trial.recipe, trial.rung, [trial])
        elif trial.recipe.has_control:
            self._untried.clear()
        return True

    def _work(self, level: Level, found: Assessment, room: float) -> float:
        each = self.ladder.total(level.recipe.path_cost, level.rung)
        return self.paths_due(level, found, room) * each

    def _steering_trial(self, left: float) -> Level | None:
        ladder, rung = self.ladder, self.ladder.top.rung
        cost = STEERING_ROUNDS * ladder.scouting_cost(rung)
        if self._steering_tried or not ladder.tails.hits or left < _STEERING_MARGIN * cost:
            return None
        self._steering_tried = True
        if ladder.obstacle(ladder.plain, ladder.rungs(rung), cost):
            return None
        return ladder.pilot(ladder.steered(), rung)

    def _control_trial(self, left: float, room: float) -> Level | None:
        ladder, top, tails = self.ladder, self.ladder.top, self.ladder.tails
        if not self._untried or tails.hit_chance < _RARE:
            return None
        recipe = self._untried[0]
        rung = max(top.rung, recipe.rung(_CONTROL_STEPS))
        # Under an exact step more steps only serve the control, so a second one gets more.
        rung += top.recipe.has_control and ladder.size == 1
        setup = _COMPILATION + ladder.total(recipe.training_cost, rung)
        # Its paths are not steered, so it cannot pay if as many as it can afford miss the tail.
        affordable = left / ladder.total(recipe.path_cost, rung)
        if left < setup * (_RETRAINING_MARGIN if top.recipe.has_control else 1):
            return None
        if tails.unseen(affordable) > room:
            return None
        if not recipe.fits_in_memory(rung) or ladder.obstacle(recipe, ladder.rungs(rung)):
            self._untried.clear()
            return None
        return ladder.pilot(self._untried.pop(0), rung)
