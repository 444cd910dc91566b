"""Decides whether another estimator would need less work than the present one.

Every choice compares counted operations and measured noise, and never times, so that a key gives
the same answer on any machine. `projection` predicts the work that is left. An *upgrade* is another
estimator. It is tried when the work that it is expected to save exceeds that of compiling, training
and trying it. It is kept only if the trial bears that out, so a wrong expectation costs time and
nothing else. Coupling the levels is tried in the same way, before a control and once no upgrade is
left to try; see `means`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

from srcv_jax._engine.plan import Plan
from srcv_jax._solving import growth, steps
from srcv_jax._solving.error_bound import ErrorBound, bound_error
from srcv_jax._solving.estimator import Estimator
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
from srcv_jax._solving.means import one_mismatch
from srcv_jax._solving.projection import Projection
from srcv_jax._solving.sample import stderr_of

# Two cores do this many operations in the 1.3 s that a plain program takes to compile. Both were
# measured on the contracts of benchmarks/reference_prices.py.
_COMPILATION = 6.5e10
# A pilot may miss the rare paths that make most of an estimator's noise. So a trial goes on until
# its paths have taken this share of the work that is at stake.
_TRIAL = 1 / 16
# Sobol points often beat 1 / √paths, so an upgrade waits until this share of its cost is spent.
_PATIENCE = 1 / 16
# Under Sobol points, a good control is expected to leave this share of the plain variance.
_CONTROLLED = 3e-3
# But its standard deviation is at least this many times that of the difference between two coupled
# levels. The ratio was from 1.3 to 1.7 on `sabr_20y` and `heston_barrier` of benchmarks/cliffs.py,
# and this allows for the margin of a cautious standard error too.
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
# An upgrade is kept if it leaves less than this share of the work. A smaller gain may be noise.
CLEAR_GAIN = 0.7
# A control needs at least this many steps, even where one step would be exact.
_CONTROL_STEPS = 8
# A control does nothing for a payoff that has a smaller chance than this of paying.
_RARE = 1e-3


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
        self.projection, self._tried = Projection(grids), set[Hashable]()

    def require_control(self) -> None:
        """Brings in the control whether it pays or not."""
        grids = self.grids
        assert self._control is not None
        finest = max(grids.finest.refinement, grids.plain.refinement(_CONTROL_STEPS))
        estimator = grids.plain.controlled(self._control, grids.output, finest)
        grids.require_room(estimator, finest)
        grids.rebuild(estimator, finest)

    def try_an_upgrade(self, bound: ErrorBound, room: float) -> bool:
        """Tries the cheapest upgrade that is worth it, and returns whether there was one."""
        grids, left = self.grids, self.projection.work_left(bound, room)
        for upgrade in sorted(self._upgrades(), key=lambda each: each.cost):
            # Coupling saves about as much under any estimator, except one with a control.
            if upgrade.like.has_control and self._try_coupling(bound, room, left):
                return True
            loses_coupling = grids.bulk and upgrade.like.has_control and not grids.plain.has_control
            whole = (
                self.projection.work_alone(grids.finest, bound, room) if loses_coupling else left
            )
            saving = left / (1 if upgrade.serves_all else self._sharers) - whole * upgrade.share
            if not self._is_worth_trying(upgrade.name, upgrade.cost, saving):
                continue
            if not self._is_affordable(upgrade) or (estimator := upgrade.make()) is None:
                continue
            # A trial is not coupled, so it is compared with the present levels as if they were not.
            trial, rival = grids.pilot(estimator, upgrade.refinement), grids.finest
            grids.extend_trial([trial], _TRIAL * upgrade.cost)
            work, before = (self.projection.work_alone(x, bound, room) for x in (trial, rival))
            before -= 0 if grids.bulk else grids.work  # Coupled paths were not run for that.
            before = left if loses_coupling else before
            if not trial.sample(grids.output).nonfinite and work < CLEAR_GAIN * before:
                grids.adopt(trial)
            return True
        return self._try_coupling(bound, room, left)

    def try_a_higher_order(self, bound: ErrorBound, excess: float, room: float, least: int) -> bool:
        """Starts again with a step of order 2 if that should save work. Returns whether it did.

        Args:
            excess: the bias, over what it is allowed to be.
            least: the lowest refinement that the finest grid may have.
        """
        grids, plain = self.grids, self.grids.plain
        if (higher := plain.of_a_higher_order()) is None:
            return False
        # Euler's bias falls as 1 / steps. Any new level also costs its tail paths and its pilot.
        euler_steps = min(excess * grids.finest.steps, MAX_STEPS)
        euler_finest = plain.refinement(euler_steps)
        finest = max(plain.refinement(steps.at_order_two(euler_steps)), least)
        paths = self.projection.paths_alone(grids.finest, bound, room) + 2 * PILOT_PATHS
        euler_work = paths * grids.total(plain.path_work, euler_finest)
        euler_work += _COMPILATION * (plain.program(euler_finest) != plain.program(finest))
        compilations = steps.compilations(plain.task)
        compilations += CONTROL_COMPILATIONS * grids.finest.estimator.has_control
        work = _COMPILATION * compilations + paths * grids.total(plain.path_work, finest)
        if work > euler_work:  # This spares tracing the new step.
            return False
        extra = steps.extra_work(plain, higher.plan.scheme)
        work += paths * extra * grids.total(plain.steps, finest)
        if work > euler_work or grids.obstacle(higher, grids.refinements(finest)):
            return False
        grids.start_again(higher, finest)
        self._tried.clear()  # The new levels have none of the upgrades that the old ones had.
        return True

    def try_coupling(self, bound: ErrorBound, room: float) -> bool:
        """Tries coupled levels if they are worth it, and returns whether it did."""
        return self._try_coupling(bound, room, self.projection.work_left(bound, room))

    def _try_coupling(self, bound: ErrorBound, room: float, left: float) -> bool:
        """Does what `try_coupling` does, given the work that is `left` on the present levels."""
        grids, levels, finest = self.grids, self.grids.levels, self.grids.finest
        if grids.size == 1 or grids.bulk or bound.doubt:
            return False
        sample, estimator = grids.samples[-1], finest.estimator
        share = max(_COUPLED, (one_mismatch(sample) / sample.cautious_stderr) ** 2)
        # Coupled levels draw up to three times as much noise, so they cost about twice as much.
        cost = max(2 * self.projection.work(finest, pilot_paths(estimator)), _TRIAL * grids.work)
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
        if not (
            is_sound and self.projection.work_left(bound_error(grids), room) < CLEAR_GAIN * left
        ):
            grids.replace_levels(levels)
        return True

    def _is_worth_trying(self, name: Hashable, cost: float, saving: float) -> bool:
        """Whether a trial is expected to pay, and is the first of its `name` that was."""
        if name in self._tried or not (saving > cost and self.grids.work > _PATIENCE * cost):
            return False
        self._tried.add(name)
        return True

    def _is_affordable(self, upgrade: Upgrade) -> bool:
        refinements = self.grids.refinements(upgrade.refinement)
        fits = upgrade.like.fits_in_memory(upgrade.refinement)
        return fits and not self.grids.obstacle(upgrade.like, refinements)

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
        if plan.scheme.step is not now.plan.scheme.step:  # It has gone to a higher order.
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
        variance = (residual / self.projection.spread(grids.finest)) ** 2
        return Upgrade("control", cost, dearer * variance, finest, estimator, lambda: estimator)
