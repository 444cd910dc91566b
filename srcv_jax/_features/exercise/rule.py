"""Early exercise: one backward regression gives the rule, and the martingale of both bounds.

Let C̃ⱼ be the fitted value of going on from node j, and Ṽⱼ the larger of that and the discounted
payoff on a date, or else C̃ⱼ. Step j adds to M the next Ṽ, less its mean over some *inner draws* of
that step. So M is a martingale however poor C̃ is, and

    E[payoff − M at the first date where payoff > C̃] ≤ value ≤ E max over dates of (payoff − M).

The right-hand bound is that of Rogers (2002) and of Haugh and Kogan (2004).
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from srcv_jax._noise import sobol
from srcv_jax._noise.laws import Law, Noise
from srcv_jax._noise.normal import normal
from srcv_jax._noise.source import Branch, Source
from srcv_jax._paths.bumps import at_the_first_point
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.training import Training
from srcv_jax._paths.walk import Ending, Step
from srcv_jax._problem.feature import EVENT_DIMENSIONS, MAX_INNER_DRAWS, Feature
from srcv_jax._problem.task import Task
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.operations import repeated
from srcv_jax._tracing.tree import node
from srcv_jax.bases import Basis
from srcv_jax.bases._basis import combine_block, design_of
from srcv_jax.bases._least_squares import least_squares
from srcv_jax.methods._expansion import MAX_FEATURES, every_stratum
from srcv_jax.methods._method import Method, Parameters, Values, at_step, like

NEEDS_ITS_RULE = (
    "control has {} exercise rule, which a bermudan payoff needs and no other can use. "
    "Fit a new one."
)
# Noise that takes at most this many values is summed over exactly.
_MAX_STRATA = 64
# The inner draws behind each target of a regression.
_TRAINING_DRAWS = 16
# Knots crowd where the payoff is within this many spreads of the value of going on.
_NEAR = 0.1


@node
class ExerciseDates(Feature):
    """What the rule reads of a task's `EarlyExercise`."""

    discounting: Any = None  # The integral of the discount rate up to each date, once lowered.


class Holding(NamedTuple):
    """What has happened on each path so far, in money of time 0."""

    martingale: Array
    alive: Array
    paid: Array
    hedge: Array  # The martingale, stopped at exercise.
    best: Array  # The largest payoff less martingale, over the dates.


@dataclasses.dataclass(frozen=True)
class Exercising(Method):
    """The method that replaces the user's for a payoff with early exercise."""

    name: ClassVar[str] = "srcv"
    decides_payoff: ClassVar[bool] = True
    needs_short_steps: ClassVar[bool] = False
    first_draws: ClassVar[int] = 64

    basis: Basis
    # Under `solve` the inner draws are `parameters["draws"]` instead, so that they can change.
    draws: int = 8

    def default_paths(self, law: Law, size: int) -> int:
        return 2**13 if size == 1 else 2**14

    def resolve(self, law: Law, size: int, paths: int) -> Method:
        if (features := self.basis.size(size, paths)) > min(paths, MAX_FEATURES):
            raise ValueError(
                f"basis has {features:,} features, and may have no more than {MAX_FEATURES:,}, or "
                f"than the {paths:,} training paths. Use a smaller basis, or more train_paths."
            )
        return self

    def width(self, law: Law, size: int) -> int:
        return 512 + 32 * size

    def check_task(self, task: Task) -> None:
        if _exercise_dates(task) is None:
            raise ValueError(NEEDS_ITS_RULE.format("an"))

    def with_draws(self, parameters: Parameters, draws: Any) -> Parameters:
        return parameters | {"draws": draws}

    def train(self, training: Training) -> Parameters:
        training = dataclasses.replace(training, chain=training.chain.frozen())
        # On a lattice, scattered starts would put the paths where no other path can go.
        paths = training.simulate(self.basis.wants_cloud and training.chain.scheme.has_density)
        chain, source = training.chain, training.source

        def fitted(j: Any, states: Array, targets: Array) -> Parameters:
            payoff = _payoff(chain, Lanes.of(states))
            distance = jnp.nan_to_num(
                (targets - _discount_factor(chain, j) * payoff) / jnp.nanstd(targets)
            )
            near = jnp.where(payoff > 0, 1 / (1 + (distance / _NEAR) ** 2), 0) + 3 / len(payoff)
            layout = self.basis.adapt(states, near / near.sum(), payoff, len(payoff))
            design = design_of(self.basis.on_block(layout, states, payoff))
            # A few huge values would otherwise decide the fit.
            root = jnp.nan_to_num(lax.rsqrt(1 + jnp.abs(targets / jnp.nanmean(targets))), nan=1.0)[
                None
            ]
            coefficients = least_squares(design * root, targets[None] * root, self.basis.penalty)[0]
            return {"layout": layout, "coefficients": coefficients}

        def regress(later: Parameters, j: Any) -> tuple[Parameters, Parameters]:
            states = paths.at(j)
            targets = self._mean(chain, later, j, Lanes.of(states), source, _TRAINING_DRAWS)
            return (step := fitted(j, states, targets)), step

        shapes = jax.eval_shape(fitted, 0, paths.states[0], paths.kink_weights)
        return {"steps": paths.backward(regress, jax.tree.map(jnp.zeros_like, shapes))}

    def start(self, chain: Chain, parameters: Parameters, z: Lanes) -> Holding:
        zero = jnp.zeros(z.paths)
        holding = Holding(zero, jnp.ones(z.paths, bool), zero, zero, zero - jnp.inf)
        if chain.unbumped is not None:
            return self._bumped(chain, _at(chain, parameters, 0), holding, 0, z)
        return _decide(chain, holding, 0, *self._choices(chain, _at(chain, parameters, 0), 0, z))

    def before_step(
        self, chain: Chain, parameters: Parameters, own: Holding, step: Step, source: Source
    ) -> Holding:
        """The martingale takes a step's events and its diffusion together, in `after_step`."""
        return own

    def after_step(
        self, chain: Chain, parameters: Parameters, own: Holding, step: Step, source: Source
    ) -> Holding:
        holding, j, z, moved = own, step.j, step.start, step.end
        later = _at(chain, parameters, j + 1)
        draws = parameters.get("draws", self.draws)
        if chain.unbumped is not None:
            return self._bumped(chain, later, holding, j + 1, moved)
        taken, going_on = self._choices(chain, later, j + 1, moved)
        change = jnp.maximum(taken, going_on) - self._mean(chain, later, j, z, source, draws)
        hedge = holding.hedge + jnp.where(holding.alive, change, 0.0)
        holding = holding._replace(martingale=holding.martingale + change, hedge=hedge)
        return _decide(chain, holding, j + 1, taken, going_on)

    def settle(self, chain: Chain, own: Holding, ending: Ending) -> Values:
        sound = over_paths(lambda z: jnp.isfinite(z).all(), lax.stop_gradient(ending.state)).array
        paid = own.paid + jnp.where(sound, 0.0, jnp.nan)
        gap = own.best - (paid - own.hedge) if chain.unbumped is None else None
        return Values(paid, paid, own.hedge, gap)

    def increment(self, *_: Any) -> Array:  # type: ignore[override]
        raise TypeError("The martingale of early exercise needs inner draws; use `after_step`.")

    def trial(self, chain: Chain, parameters: Parameters, z: Lanes, noise: Noise) -> Array:
        return self.continuation(at_step(parameters["steps"], 0), z.array, jnp.zeros(z.paths))

    def continuation(self, step: Parameters, z: Array, payoff: Array) -> Array:
        """Returns C̃ on a block of states (size, paths)."""
        return combine_block(step["coefficients"], self.basis.on_block(step["layout"], z, payoff))

    def _choices(self, chain: Chain, step: Parameters, node: Any, z: Lanes) -> tuple[Array, Array]:
        """Returns the discounted payoff, or −∞ off the dates; and C̃, which is at least 0."""
        payoff = _payoff(chain, z)
        going_on = jnp.where(node < chain.grid.steps, self.continuation(step, z.array, payoff), 0.0)
        taken = jnp.where(
            chain.grid.weights[node] > 0, _discount_factor(chain, node) * payoff, -jnp.inf
        )
        return taken, jnp.where(going_on > 0, going_on, 0.0)

    def _bumped(
        self, chain: Chain, step: Parameters, holding: Holding, node: Any, z: Lanes
    ) -> Holding:
        """Decides by the rule of the unbumped task. A finite difference gains nothing from M."""
        weights, last = at_the_first_point(chain.grid.weights), node == chain.grid.steps
        grid = dataclasses.replace(chain.grid, weights=weights)
        judge = dataclasses.replace(chain, task=chain.unbumped or chain.task, grid=grid)

        def decide() -> Holding:
            taken, going_on = self._choices(judge, step, node, seen)
            # On the last date the best rule is known, whatever the bump.
            stops, own = holding.alive & (last | (taken > going_on)), _payoff(chain, z)
            own = _discount_factor(chain, node) * jnp.where(last, jnp.maximum(own, 0.0), own)
            return holding._replace(
                alive=holding.alive & ~stops, paid=jnp.where(stops, own, holding.paid)
            )

        seen = at_the_first_point(z) if chain.shares_decisions else z
        return lax.cond(weights[node] > 0, decide, lambda: holding)

    def _mean(
        self, chain: Chain, later: Parameters, j: Any, z: Lanes, source: Source, draws: Any
    ) -> Array:
        """Estimates the mean of Ṽ after step j without bias, with what any events gain."""
        law = chain.law
        is_summed = not chain.scheme.has_density and law.strata.count <= _MAX_STRATA

        def value(moved: Lanes) -> Array:
            return jnp.maximum(*self._choices(chain, later, j + 1, moved))

        def summed(z: Lanes) -> Array:
            values = value(every_stratum(chain, j, z)).reshape(law.strata.count, -1)
            return jnp.asarray(law.strata.probabilities) @ values

        def drawn(both: Lanes, k: Any, first: int) -> Array:
            """Returns Ṽ on antithetic pair k of Sobol points, from their dimension `first` on."""
            point = jnp.asarray(sobol.first_points(MAX_INNER_DRAWS // 2, first + len(shifts)))[
                k, first:
            ]
            gaussian = normal(shifts ^ point[:, None])
            noise: Noise = chain.noise_of(j, jnp.concatenate([gaussian, -gaussian], axis=1))
            return value(chain.advance(j, both, noise))

        if is_summed:
            diffusing = summed(z)
        else:
            # Each path shifts the points' digits by words of its own.
            shifts = source.branch(Branch.INNER_DRAWS).rows(j, law.m + law.pairs)
            both = jax.tree.map(lambda row: jnp.tile(row, 2), z)
            add = jax.checkpoint(lambda k, x: x + drawn(both, k, 0), prevent_cse=False)
            with repeated("inner_pairs"):
                total = lax.fori_loop(0 * draws, draws // 2, add, jnp.zeros(2 * z.paths))
            diffusing = (total[: z.paths] + total[z.paths :]) / jnp.asarray(draws, float)

        def gain(y: Lanes, k: Any) -> Array:
            return (summed(y) if is_summed else drawn(y, k, EVENT_DIMENSIONS)) - like(diffusing, y)

        return diffusing + chain.mean_gain(j, z, source, draws, gain)


def _exercise_dates(task: Task) -> ExerciseDates | None:
    return next((each for each in task.features if isinstance(each, ExerciseDates)), None)


def _discount_factor(chain: Chain, node: Any) -> Array:
    """Returns the discount factor of the latest date that is not after `node`."""
    dates = _exercise_dates(chain.task)
    assert dates is not None
    passed = jnp.round(jnp.cumsum(chain.grid.weights)[node] * len(dates.discounting)).astype(int)
    return jnp.exp(-jnp.asarray(dates.discounting)[jnp.maximum(passed - 1, 0)])


def _payoff(chain: Chain, z: Lanes) -> Array:
    return over_paths(chain.task.payoff, z).array


def _at(chain: Chain, parameters: Parameters, node: Any) -> Parameters:
    return at_step(parameters["steps"], jnp.minimum(node, chain.grid.steps - 1))


def _decide(chain: Chain, holding: Holding, node: Any, taken: Array, going_on: Array) -> Holding:
    """Exercises where the payoff beats going on, and updates the maximum of the upper bound.

    A date on which nothing is paid is never better than the last, so that bound leaves it out.
    """
    last = node == chain.grid.steps
    stops = holding.alive & ~(taken <= going_on)
    taken = jnp.where(last, jnp.maximum(taken, 0.0), taken)
    offered = jnp.where(~(taken <= 0) | last, taken - holding.martingale, -jnp.inf)
    paid, best = jnp.where(stops, taken, holding.paid), jnp.maximum(holding.best, offered)
    return holding._replace(alive=holding.alive & ~stops, paid=paid, best=best)
