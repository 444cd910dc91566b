"""Early exercise: one backward regression gives the rule, and the martingale of both bounds.

Let C̃ⱼ be the fitted value of going on from node j, and Ṽⱼ the larger of that and the value of
stopping on a date, or else C̃ⱼ. Step j adds to M the next Ṽ, less its mean over some *inner draws*
of that step. So M is a martingale however poor C̃ is, and

    E[stopping − M at the first date where stopping > C̃] ≤ value ≤ E max over dates (stopping − M).

The right-hand bound is that of Rogers (2002) and of Haugh and Kogan (2004). `terms` says what
stopping is worth. The regression's target is (C̃ − accrued) / exp(−∫ r dt), for any short rate r.
That depends neither on the amounts already paid nor on the past of the short rate.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from srcv_jax._features.exercise.terms import (
    ExerciseTerms,
    deterministic_factor,
    path_factor,
    terms_of,
)
from srcv_jax._noise import sobol
from srcv_jax._noise.laws import Law, Noise
from srcv_jax._noise.normal import normal
from srcv_jax._noise.source import Branch, Source
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.training import Training
from srcv_jax._paths.walk import Ending, Step
from srcv_jax._problem.feature import EVENT_DIMENSIONS, MAX_INNER_DRAWS
from srcv_jax._problem.task import Task
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.operations import repeated
from srcv_jax.bases import Basis
from srcv_jax.bases._basis import combine_block, design_of, standardiser
from srcv_jax.bases._least_squares import least_squares
from srcv_jax.methods._expansion import MAX_FEATURES, every_stratum
from srcv_jax.methods._method import Bounds, Method, Parameters, Values, at_step, like

NEEDS_ITS_RULE = (
    "control has {} exercise rule, which a bermudan or cancellable payoff needs and no other can "
    "use. Fit a new one."
)
# Noise that takes at most this many values is summed over exactly.
_MAX_STRATA = 64
# The inner draws behind each target of a regression.
_TRAINING_DRAWS = 16
# Knots crowd where the payoff is within this many spreads of the value of going on.
_NEAR = 0.1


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

    name = "srcv"
    decides_payoff = True
    needs_short_steps = False
    first_draws = 64

    basis: Basis
    # Under `solve` the inner draws are `parameters["draws"]` instead, so that they can change.
    draws: int = 8
    skipped: tuple[int, ...] = ()  # The entries of z that the basis does not get.

    def default_paths(self, law: Law, size: int) -> int:
        return 2**13 if size - len(self.skipped) == 1 else 2**14

    def resolve(self, law: Law, size: int, paths: int) -> Method:
        if (features := self.basis.size(size - len(self.skipped), paths)) > min(
            paths, MAX_FEATURES
        ):
            raise ValueError(
                f"basis has {features:,} features, and may have no more than {MAX_FEATURES:,}, or "
                f"than the {paths:,} training paths. Use a smaller basis, or more train_paths."
            )
        return self

    def width(self, law: Law, size: int) -> int:
        return 512 + 32 * size

    def check_task(self, task: Task) -> None:
        if terms_of(task) is None:
            raise ValueError(NEEDS_ITS_RULE.format("an"))

    def with_draws(self, parameters: Parameters, draws: Any) -> Parameters:
        return parameters | {"draws": draws}

    def train(self, training: Training) -> Parameters:
        training = dataclasses.replace(training, chain=training.chain.frozen())
        # On a lattice, scattered starts would put the paths where no other path can go.
        paths = training.simulate(self.basis.wants_cloud and training.chain.scheme.has_density)
        chain, source = training.chain, training.source

        def fitted(j: Any, states: Array, targets: Array) -> Parameters:
            terms, z, states = _terms(chain), Lanes.of(states), self._regressors(states)
            amount = terms.amount(chain, j, z)
            targets = (targets - terms.accrued(z)) / path_factor(chain.task, z)
            scaling = standardiser(jnp.stack([targets, jnp.abs(targets)]))
            distance = (targets - deterministic_factor(chain, j) * amount) * scaling["gain"][0]
            near = 1 / (1 + (jnp.nan_to_num(distance) / _NEAR) ** 2)
            near = jnp.where(amount > terms.floor, near, 0) + 3 / z.paths
            # An amount that is the same on all paths cannot show which variables matter.
            ranked_by = jnp.where(jnp.ptp(amount) == 0, targets, amount)
            layout = self.basis.adapt(states, near / near.sum(), ranked_by, z.paths)
            design = design_of(self.basis.on_block(layout, states, amount))
            # A few huge values would otherwise decide the fit.
            sizes = jnp.abs(targets) / scaling["centre"][1]
            root = jnp.nan_to_num(lax.rsqrt(1 + sizes), nan=1.0)[None]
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
        return _decide(chain, holding, 0, z, *self._choices(chain, _at(chain, parameters, 0), 0, z))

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
        return _decide(chain, holding, j + 1, moved, taken, going_on)

    def settle(self, chain: Chain, own: Holding, ending: Ending) -> Values:
        sound = over_paths(lambda z: jnp.isfinite(z).all(), lax.stop_gradient(ending.state)).array
        terms, paid = _terms(chain), own.paid + jnp.where(sound, 0.0, jnp.nan)
        bounds = None
        if chain.unbumped is None:
            gap = own.best - (paid - own.hedge)
            bounds = Bounds(gap, terms.sign * gap / 2, paid - terms.accrued(ending.state))
        return Values(terms.sign * paid, terms.sign * paid, terms.sign * own.hedge, bounds)

    def increment(self, *_: Any) -> Array:  # type: ignore[override]
        raise TypeError("The martingale of early exercise needs inner draws; use `after_step`.")

    def trial(self, chain: Chain, parameters: Parameters, z: Lanes, noise: Noise) -> Array:
        return self.continuation(at_step(parameters["steps"], 0), z.array, jnp.zeros(z.paths))

    def continuation(self, step: Parameters, z: Array, amount: Array) -> Array:
        """Returns one step's regression on a block of states (size, paths)."""
        features = self.basis.on_block(step["layout"], self._regressors(z), amount)
        return combine_block(step["coefficients"], features)

    def _regressors(self, z: Array) -> Array:
        skipped = [i % len(z) for i in self.skipped]
        return jnp.stack([x for i, x in enumerate(z) if i not in skipped]) if skipped else z

    def _choices(
        self, chain: Chain, step: Parameters, node: Any, z: Lanes, is_open: Any = None
    ) -> tuple[Array, Array]:
        """Returns the value of stopping, or −∞ off the dates; and C̃."""
        terms = _terms(chain)
        amount = terms.amount(chain, node, z)
        fitted = self.continuation(step, z.array, amount)
        # A fit that is NaN gives way to the floor, or to 0 where there is none.
        fitted = jnp.where(fitted > terms.floor, fitted, max(terms.floor, 0.0))
        to_come = jnp.where(node < chain.grid.steps, fitted, 0.0) * path_factor(chain.task, z)
        is_open = terms.is_open(chain, node) if is_open is None else is_open
        taken = jnp.where(is_open, terms.stopping(chain, node, z, amount), -jnp.inf)
        return taken, terms.accrued(z) + to_come

    def _bumped(
        self, chain: Chain, step: Parameters, holding: Holding, node: Any, z: Lanes
    ) -> Holding:
        """Decides by the rule of the unbumped chain. A derivative gains nothing from M."""
        terms, last, judge = _terms(chain), node == chain.grid.steps, chain.unbumped or chain
        is_open = _terms(judge).is_open(judge, node)

        def decide() -> Holding:
            taken, going_on = self._choices(judge, step, node, lax.stop_gradient(z), is_open)
            own = terms.stopping(chain, node, z, terms.amount(chain, node, z))
            # At maturity the best rule is known, whatever the bump.
            best = jnp.maximum(jnp.where(is_open, own, -jnp.inf), terms.accrued(z))
            stops = holding.alive & (last | (taken > going_on))
            paid = jnp.where(stops, jnp.where(last, best, own), holding.paid)
            return holding._replace(alive=holding.alive & ~stops, paid=paid)

        return lax.cond(is_open | last, decide, lambda: holding)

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


def _terms(chain: Chain) -> ExerciseTerms:
    terms = terms_of(chain.task)
    assert terms is not None
    return terms


def _at(chain: Chain, parameters: Parameters, node: Any) -> Parameters:
    return at_step(parameters["steps"], jnp.minimum(node, chain.grid.steps - 1))


def _decide(
    chain: Chain, holding: Holding, node: Any, z: Lanes, taken: Array, going_on: Array
) -> Holding:
    """Stops where that beats going on, and updates the maximum of the upper bound.

    A date on which an option pays nothing is never better than the last, so that bound omits it.
    """
    last = node == chain.grid.steps
    stops = holding.alive & (last | ~(taken <= going_on))
    # The fit is only compared here, so a basis that has no derivative at x0 does no harm.
    taken = jnp.where(last, jnp.maximum(taken, _terms(chain).accrued(z)), taken)
    is_offered = ~(taken <= _terms(chain).floor) | last
    offered = jnp.where(is_offered, taken - holding.martingale, -jnp.inf)
    paid, best = jnp.where(stops, taken, holding.paid), jnp.maximum(holding.best, offered)
    return holding._replace(alive=holding.alive & ~stops, paid=paid, best=best)
