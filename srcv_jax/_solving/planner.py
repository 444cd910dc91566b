"""Decides how many paths are needed, and whether another estimator would need less work.

Every choice compares counted operations and measured noise, and never times, so that a key gives
the same answer on any machine. The work that is left under an estimator is

    paths needed × the operations of a path on each level,

where the paths needed bring the noise, which is taken to fall as 1 / √paths, within the room that
the bias leaves it. An *upgrade* is another estimator. It is tried when the work that it is expected
to save exceeds that of compiling, training and trying it. It is kept only if the trial bears that
out, so a wrong expectation costs time and nothing else. Coupling the levels is tried in the same
way, once no upgrade is left to try; see `means`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from srcv_jax._engine.plan import Plan
from srcv_jax._solving import growth, steps
from srcv_jax._solving.error_bound import ErrorBound, bound_error
from srcv_jax._solving.estimator import Estimator
from srcv_jax._solving.extrapolation import projected_weights
from srcv_jax._solving.hierarchy import (
    CONTROL_COMPILATIONS,
    IMPORTANCE_ROUNDS,
    MAX_STEPS,
    MOST_GROWTH,
    PILOT_PATHS,
    Hierarchy,
    pilot_paths,
    pilot_work,
)
from srcv_jax._solving.level import Level
from srcv_jax._solving.means import one_mismatch
from srcv_jax._solving.sample import ENOUGH_HITS, Z95, stderr_of

# Two cores do this many operations in the 1.3 s that a plain program takes to compile. Both were
# measured on the contracts of benchmarks/reference_prices.py.
_COMPILATION = 6.5e10
# The general order-2 step takes m² over this many times as long to compile.
_SQUARES_PER_COMPILATION = 12
# Where Euler's bias is b / steps, that of order 2 is expected to be this many times b / steps².
_SECOND_ORDER_BIAS = 4
# A pilot may miss the rare paths that make most of an estimator's noise. So a trial goes on until
# its paths have taken this share of the work that is at stake.
_TRIAL = 1 / 16
# Sobol points often beat 1 / √paths, so an upgrade waits until this share of its cost is spent.
_PATIENCE = 1 / 16
# Under Sobol points, a good control is expected to leave this share of the plain variance.
_CONTROLLED = 3e-3
# It is also expected to leave this many times the spread of the gap between two coupled levels.
_WITHIN_STEPS = 2.0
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
# Coupling is expected to leave this share of the work, or more if `one_mismatch` is near the noise.
_COUPLED = 0.25
# Coupled levels and their bulk each get at least this share of the room, as the tail must fit too.
_LEAST_ROOM = 0.3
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
    serves_all: bool = False  # Whether its paths serve every output, and not just the present one.


class Planner:
    """Plans for the hierarchy's present output.

    Args:
        control: the plan of a control variate to try.
        sharers: how many outputs, this one among them, would be served by more of the same paths.
    """

    def __init__(self, grids: Hierarchy, control: Plan | None, sharers: int = 1) -> None:
        self.grids, self._control, self._sharers = grids, control, sharers
        self._tried = set[Hashable]()

    def require_control(self) -> None:
        """Brings in the control whether it pays or not."""
        grids = self.grids
        assert self._control is not None
        finest = max(grids.finest.refinement, grids.plain.refinement(_CONTROL_STEPS))
        estimator = grids.plain.controlled(self._control, grids.output, finest)
        grids.require_room(estimator, finest)
        grids.rebuild(estimator, finest)

    def needs(self, bound: ErrorBound, room: float) -> dict[Level, float]:
        """Returns the paths that would bring noise and tail within `room`, for the least work.

        They are given for the finest level, which stands for all three, and for any bulk. Let the
        noise of one of those be a / √paths, at a work of w a path. With a share s of the squared
        room it needs a² / (s room²) paths, and the total work is least when the shares are in
        proportion to the *costs* a √w (Giles, 2008).
        """
        finest, bulk = self.grids.finest, self.grids.bulk
        if bulk is None:
            return {finest: self._paths_alone(finest, bound, room)}
        noise = functools.partial(bound.means.level_noise, self._weights(bound, room))
        common = Z95 * bound.means.of_bulk
        # On very many paths `one_mismatch` has faded, and the noise that is left is a / √paths.
        many = _PATH_COUNTS[-1]
        cost = noise(many / finest.paths) * math.sqrt(self._work(finest, many))
        bulk_cost = common * math.sqrt(self._work(bulk, bulk.paths))
        share = max(cost / (cost + bulk_cost), _LEAST_ROOM**2)
        projected = noise(_PATH_COUNTS / finest.paths)
        return {
            finest: self._paths_needed(finest, projected, room * math.sqrt(share)),
            bulk: bulk.paths * (common / room) ** 2 / max(1 - share, _LEAST_ROOM**2),
        }

    def try_an_upgrade(self, bound: ErrorBound, room: float) -> bool:
        """Tries the cheapest upgrade that is worth it, and returns whether there was one."""
        grids, left = self.grids, self._work_left(bound, room)
        for upgrade in sorted(self._upgrades(), key=lambda each: each.cost):
            # Coupling saves about as much under any estimator, except one with a control.
            if upgrade.like.has_control and self.try_coupling(bound, room):
                return True
            loses_coupling = grids.bulk and upgrade.like.has_control and not grids.plain.has_control
            whole = self._work_alone(grids.finest, bound, room) if loses_coupling else left
            saving = left / (1 if upgrade.serves_all else self._sharers) - whole * upgrade.share
            if not self._is_worth_trying(upgrade.name, upgrade.cost, saving):
                continue
            if not self._is_affordable(upgrade) or (estimator := upgrade.make()) is None:
                continue
            # A trial is not coupled, so it is compared with the present levels as if they were not.
            trial, rival = grids.pilot(estimator, upgrade.refinement), grids.finest
            grids.extend_trial([trial], _TRIAL * upgrade.cost)
            work, before = (self._work_alone(x, bound, room) for x in (trial, rival))
            before -= 0 if grids.bulk else grids.work  # Coupled paths were not run for that.
            before = left if loses_coupling else before
            if not trial.sample(grids.output).nonfinite and work < CLEAR_GAIN * before:
                grids.adopt(trial)
            return True
        return self.try_coupling(bound, room)

    def try_a_higher_order(self, bound: ErrorBound, excess: float, room: float, least: int) -> bool:
        """Starts again with a step of order 2 if that is expected to save work, and says whether.

        Args:
            excess: how many times too large the bias is.
            least: the lowest refinement that the finest grid may have.
        """
        grids, plain = self.grids, self.grids.plain
        # The bias of the present step is taken to fall as 1 / steps.
        needed = min(excess * grids.finest.steps, MAX_STEPS)
        paths = self._paths_alone(grids.finest, bound, room)
        left = paths * grids.total(plain.path_work, plain.refinement(needed))
        cost = _COMPILATION * plain.task.sde.m**2 / _SQUARES_PER_COMPILATION
        if not (plain.chooses_step and left > cost and "order" not in self._tried):
            return False
        if (scheme := steps.higher_order(plain.task, plain.plan.scheme)) is None:
            self._tried.add("order")
            return False
        finest = max(plain.refinement(math.sqrt(_SECOND_ORDER_BIAS * needed)), least)
        # What Euler's step costs beyond its arithmetic is noise, of which the new step has more.
        old, new = (steps.step_operations(plain.task, x) for x in (plain.plan.scheme, scheme))
        whole = (plain.path_work(1) - plain.path_work(0)) / (plain.steps(1) - plain.steps(0))
        more = new - old + (whole - old) * scheme.law(plain.task.m).pairs / plain.task.m
        work = paths * grids.total(lambda k: plain.path_work(k) + more * plain.steps(k), finest)
        higher = plain.with_scheme(scheme)
        if cost + work > left or grids.obstacle(higher, grids.refinements(finest), cost):
            return False
        grids.start_again(higher, finest)
        return True

    def try_coupling(self, bound: ErrorBound, room: float) -> bool:
        """Tries coupled levels if they are worth it, and returns whether it did."""
        grids, levels, finest = self.grids, self.grids.levels, self.grids.finest
        if grids.size == 1 or grids.bulk or bound.doubt:
            return False
        sample, estimator, left = grids.samples[-1], finest.estimator, self._work_left(bound, room)
        share = max(_COUPLED, (one_mismatch(sample) / sample.cautious_stderr) ** 2)
        # Coupled levels draw up to three times as much noise, so they cost about twice as much.
        cost = max(2 * self._work(finest, pilot_paths(estimator)), _TRIAL * grids.work)
        # A small trial may misjudge it, so it gets another whenever the paths have grown fourfold.
        attempt = finest, finest.paths.bit_length() // 2
        if not self._is_worth_trying(attempt, cost, left * (1 - share)):
            return False
        refinements = grids.refinements(finest.refinement)
        nodes = estimator.all_nodes(refinements)
        if nodes is None or grids.obstacle(estimator, refinements):
            return False
        coupled = grids.coupled_pilots(nodes)
        grids.extend_trial(coupled, cost)
        grids.replace_levels(coupled)
        is_sound = not any(each.nonfinite for each in grids.samples)
        if not (is_sound and self._work_left(bound_error(grids), room) < CLEAR_GAIN * left):
            grids.replace_levels(levels)
        return True

    def _is_worth_trying(self, name: Hashable, cost: float, saving: float) -> bool:
        """Whether a trial is expected to pay, and is the first of its `name` that was."""
        if name in self._tried or not (saving > cost and self.grids.work > _PATIENCE * cost):
            return False
        self._tried.add(name)
        return True

    def _work_left(self, bound: ErrorBound, room: float) -> float:
        needs = self.needs(bound, room).items()
        return sum(self._work(level, max(paths - level.paths, 0)) for level, paths in needs)

    def _work_alone(self, level: Level, bound: ErrorBound, room: float) -> float:
        """Returns the whole work of independent levels, of which the finest is like this one."""
        paths = self._paths_alone(level, bound, room)
        return paths * self.grids.total(level.estimator.path_work, level.refinement)

    def _paths_alone(self, level: Level, bound: ErrorBound, room: float) -> float:
        """Returns the paths that each of those levels would need."""
        slowest = self._weights(bound, room)
        amplification = max(bound.means.level_noise(slowest) / bound.means.finest_stderr, Z95)
        noise = amplification * self._spread(level) / np.sqrt(_PATH_COUNTS)
        return self._paths_needed(level, noise, room)

    def _weights(self, bound: ErrorBound, room: float) -> Sequence[float]:
        """Returns the combination of the grids' means whose noise will have to fit the `room`."""
        grids, found = self.grids, bound.extrapolation
        if grids.size == 1 or not found.noise > room > 0:
            return found.slowest
        steps, means = [level.steps for level in grids.levels], bound.means.scrambles.mean(axis=1)
        order = grids.finest.estimator.order
        return projected_weights(steps, means, bound.means.errors, order, room / found.noise)

    def _spread(self, level: Level) -> float:
        """Returns the standard error of a level times the root of its paths.

        That falls as Sobol points fill in. So a new finest level is judged by the one below it,
        until it has as many paths.
        """
        levels, sample = self.grids.levels, level.sample(self.grids.output)
        if level is levels[-1] and levels[1:] and levels[-2].paths > level.paths:
            sample = levels[-2].sample(self.grids.output)
        return sample.cautious_stderr * math.sqrt(sample.paths)

    def _paths_needed(self, level: Level, noise: np.ndarray, room: float) -> float:
        """Returns the least count at which the `noise` and the tail are within `room`."""
        sample, tails = level.sample(self.grids.output), self.grids.tails
        tail = level.unseen(tails, self.grids.output, _PATH_COUNTS)
        paths = _PATH_COUNTS[np.argmax(np.append((noise + tail)[:-1] <= room, True))]
        if sample.hits < ENOUGH_HITS:
            chance = max(sample.hits / sample.paths, tails.hit_chance, 1 / _PATH_COUNTS[-1])
            return max(paths, ENOUGH_HITS / chance)
        # A sample with a heavy tail is taken to need at least two of the largest extensions.
        return max(paths, sample.is_heavy * MOST_GROWTH**2 * sample.paths)

    def _is_affordable(self, upgrade: Upgrade) -> bool:
        refinements = self.grids.refinements(upgrade.refinement)
        fits = upgrade.like.fits_in_memory(upgrade.refinement)
        return fits and not self.grids.obstacle(upgrade.like, refinements)

    def _work(self, level: Level, paths: float) -> float:
        """Returns the work of so many paths in the bulk, or else on each of the levels."""
        levels = [level] if level is self.grids.bulk else self.grids.levels
        return paths * sum(each.work for each in levels)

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
            yield Upgrade(name, cost, share, finest, now, grids.with_sampling_control, True)
        if self._control is not None:
            yield self._control_upgrade(self._control)

    def _control_upgrade(self, plan: Plan) -> Upgrade:
        """Returns a first control, or else a second one that is trained on more paths."""
        grids, now = self.grids, self.grids.finest.estimator
        if now.chooses_step:
            scheme = dataclasses.replace(now.plan.scheme, smoothed=plan.scheme.smoothed)
            plan = dataclasses.replace(plan, scheme=scheme)
        if now.has_control:
            plan = dataclasses.replace(plan, train_paths=MOST_GROWTH * plan.train_paths)
        finest = max(grids.finest.refinement, now.refinement(_CONTROL_STEPS))
        # Under an exact step more steps only serve the control, so a second one gets more.
        finest += now.has_control and grids.size == 1
        estimator = now.controlled(plan, grids.output, finest)
        cost = CONTROL_COMPILATIONS * _COMPILATION + grids.pilots_work(estimator, finest)
        if now.has_control:
            return Upgrade("retraining", cost, _REFITTED, finest, estimator, lambda: estimator)
        present = grids.total(now.path_work, grids.finest.refinement)
        dearer = grids.total(estimator.path_work, finest) / present
        residual = math.sqrt(_CONTROLLED) * grids.tails.spread
        if coupled := [level.sample(grids.output) for level in grids.coupled]:
            # What sets two grids apart on one path happens within steps, where no control can act.
            gap = stderr_of(coupled[-1].distances - coupled[-2].distances)
            residual = max(residual, _WITHIN_STEPS * gap * math.sqrt(coupled[-1].paths))
        variance = (residual / self._spread(grids.finest)) ** 2
        return Upgrade("control", cost, dearer * variance, finest, estimator, lambda: estimator)
