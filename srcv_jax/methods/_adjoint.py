"""A control for many dimensions: Σᵢ gᵢ(t, x) × the step's surprise in xᵢ, with g a gradient."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from srcv_jax._noise.laws import Noise
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.training import Paths, Training
from srcv_jax._problem.task import Task
from srcv_jax._tracing import modes, roughness, switches
from srcv_jax._tracing.kernels import GAUSS_NODES
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax.bases import _wide
from srcv_jax.bases._least_squares import least_squares
from srcv_jax.methods._method import Gain, Method, Parameters, at_step, like

# Over the whole horizon, how many times the paths' own gradients are traded for the fitted ones.
# The former are unbiased but grow noisy; the latter are quiet but carry the basis's error.
_FORGETTING = 10.0
# What saved controls call the ranking of the coordinates.
RANKING = "field"


@dataclasses.dataclass(frozen=True)
class Adjoint(Method):
    name = "adjoint"
    tilted = True

    def train(self, training: Training) -> Parameters:
        return self.fit(training.simulate())

    def fit(self, paths: Paths) -> Parameters:
        if not has_adjoints(paths.training.chain.task):
            raise ValueError(
                "method needs the gradients of the SDE and the payoff, and one of them has none, "
                "as a callback or a while loop does not. Use methods.auto()."
            )
        chain, sample = paths.training.chain.frozen().without_kernels(), paths.training.sampler()
        task, d, terminal = chain.task, chain.task.d, paths.terminal
        slopes = finite(_payoff_gradient(chain, terminal))
        ranking = _wide.rank(terminal.array[:d], slopes[:d])

        def fit_step(j: Any, states: Array, slopes: Array) -> Parameters:
            layout = _wide.adapt(states, slopes, paths.kink_weights)
            own, shared = _wide.features(ranking, layout, states)
            design = jnp.concatenate([jnp.stack(own, 1), jnp.tile(shared, (d, 1, 1))], axis=1)
            scale = jax.vmap(task.sde.scale, (None, 1), 1)(chain.grid.start(j), states[:d])
            # The variance weights by scale², but then a few extreme paths would decide the fit.
            root = finite(scale / jnp.nanmean(scale, axis=1, keepdims=True))[:, None] ** 0.75
            each = jax.vmap(least_squares, (0, 0, None))
            coefficients = each(design * root, slopes[:d, None] * root, 0.01)
            return {"layout": layout, "coefficients": coefficients[:, 0]}

        def regress(carry: tuple[Array, Parameters], j: Any) -> tuple[Any, Parameters]:
            slopes, later = carry
            here = paths.at(j)
            # Each path also takes the opposite step. The two fitted gradients, pulled back, differ
            # by a term of mean zero that cancels most of the noise in the path's own.
            xi, v = sample(j)
            xi = jax.tree.map(lambda row: jnp.concatenate([row, -row], -1), xi)
            noise = Noise(xi, jax.tree.map(lambda row: jnp.tile(row, 2), v))
            there, pull_back = jax.vjp(lambda z: _onward(paths, chain, j, z, noise), here)
            g = jnp.pad(finite(hedge(ranking, later, there)[0]), ((0, task.size - d), (0, 0)))
            taken, opposite = jnp.split(g, 2, axis=1)
            trust = jnp.minimum(_FORGETTING * chain.grid.lengths[j] / task.maturity, 0.5)
            slopes = slopes.at[:d].add(
                jnp.where(j < chain.grid.steps - 1, trust, 0) * (taken - slopes)[:d]
            )
            slopes = finite(*pull_back(jnp.concatenate([slopes - taken / 2, opposite / 2], 1)))
            step = fit_step(j, here, slopes)
            return (slopes, step), step

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(fit_step, 0, terminal.array, slopes))
        return {RANKING: ranking, "steps": paths.backward(regress, (slopes, blank))}

    def increment(
        self, chain: Chain, parameters: Parameters, j: Any, z: Lanes, noise: Noise
    ) -> Array:
        step = at_step(parameters["steps"], j)

        def one_path(z: Array, noise: Noise) -> Array:
            return jnp.sum(hedge(parameters[RANKING], step, z)[0] * chain.surprise(j, z, noise))

        return over_paths(one_path, z, noise).array

    def gains(self, chain: Chain, parameters: Parameters, j: Any, z: Lanes) -> Gain:
        """Integrates g along the event's move, by Gauss's rule of two points."""
        step, before = at_step(parameters["steps"], j), z.array

        def gain(after: Lanes) -> Array:
            start = like(before, after)
            move = after.array - start
            points = jnp.concatenate([start + share * move for share in GAUSS_NODES], axis=1)
            slopes = jnp.split(hedge(parameters[RANKING], step, points)[0], 2, axis=1)
            return jnp.sum((slopes[0] + slopes[1]) * move[: chain.task.d], axis=0) / 2

        return gain


def _onward(paths: Paths, chain: Chain, j: Any, z: Array, noise: Noise) -> Array:
    """Takes the training states of step j to those of the next, twice over for the `noise`."""
    moved = after = chain.advance(j, Lanes.of(jnp.tile(z, 2)), noise)
    if not chain.task.events:
        return moved.array
    for events in chain.task.events:
        after = events.replayed(chain, j + 1, after, paths.training.source)
    return jnp.where(j + 1 < chain.grid.steps, after.array, moved.array)


def hedge(ranking: Parameters, step: Parameters, z: Array) -> tuple[Array, list[Array]]:
    """Returns the fitted gradient and each coordinate's own features.

    `z` is one state, of shape (size,), or many, of shape (size, paths).
    """
    own, shared = _wide.features(ranking, step["layout"], z)
    columns = _wide.per_path(step["coefficients"].T, z)
    mine = sum(column * feature for column, feature in zip(columns, own, strict=False))
    return mine + step["coefficients"][:, len(own) :] @ shared, own


def has_adjoints(task: Task) -> bool:
    """Whether reverse mode goes through all of a problem's functions."""
    t, z = task.maturity, jax.ShapeDtypeStruct((task.size,), task.x0.dtype)
    calls: list[Any] = [
        (task.sde.drift, t, task.x0),
        (task.sde.diffusion, t, task.x0),
        (task.payoff, z),
    ]
    # Any argument between t and x is a number.
    more = [function for feature in task.features for function in feature.functions.values()]
    calls += [(f, *[t] * (len(f.program.inputs) - 1), task.x0) for f in more]
    calls += [] if task.update is None else [(task.update, t, t, z)]
    return all(modes.has_gradient(*call) for call in calls)


def _payoff_gradient(chain: Chain, z: Lanes) -> Array:
    """Returns ∇f on a block, with any discontinuities that can be found spread into kernels."""
    payoff = chain.task.payoff

    def total(z: Lanes) -> Array:
        if not roughness.is_transparent(payoff):
            return over_paths(payoff, z).array.sum()
        return switches.on_block(payoff, (z,), name="payoff", terminal=True).array.sum()

    return jax.grad(total)(z).array


def finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0.0)


def adjoint() -> Method:
    """A regression control that enumerates no strata, for any number of Brownian motions.

    It hedges each step's shock with an estimate g of the value function's gradient, fitted
    coordinate by coordinate to the training paths' own gradients (their adjoints).

    Examples:
        >>> import jax, srcv_jax as sj
        >>> model = sj.models.gbm(0.05, 0.2)
        >>> problem = sj.Problem(model, sj.payoffs.call(100.0), 100.0, 1.0, 0.05)
        >>> method = sj.methods.adjoint()
        >>> key = jax.random.key(0)
        >>> found = sj.estimate(key, problem, method=method, steps=4, paths=1e4)
        >>> bool(found.variance < found.plain_variance / 5)
        True
    """
    return Adjoint()
