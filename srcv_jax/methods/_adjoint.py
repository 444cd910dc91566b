"""A control for many dimensions: Σᵢ gᵢ(t, x) (σ ξ)ᵢ √Δ, with g regressed on pathwise gradients."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from srcv_jax import _switches
from srcv_jax._chain import Chain
from srcv_jax._lanes import Lanes, over_paths
from srcv_jax._noise import Noise
from srcv_jax._regression import least_squares
from srcv_jax._training import Training
from srcv_jax.bases import _wide
from srcv_jax.methods._method import Method, Parameters, at_step

# Over the whole horizon, how many times the paths' own gradients are traded for the fitted ones.
# The former are unbiased but grow noisy; the latter are quiet but carry the basis's error.
_FORGETTING = 4.0


@dataclasses.dataclass(frozen=True)
class Adjoint(Method):
    def train(self, training: Training) -> Parameters:
        chain, sample = training.chain.frozen(), training.sampler()
        task, d = chain.task, chain.task.d
        states, terminal = training.simulate()
        focus = training.focus(terminal)
        slopes = _finite(_payoff_gradient(chain, terminal))
        field = _wide.survey(terminal.array[:d], slopes[:d])
        pathwise = chain.without_kernels()

        def regress(slopes: Array, j: Any) -> tuple[Array, Parameters]:
            z = Lanes.of(training.shard(states[j]))
            _, pull_back = jax.vjp(lambda z: pathwise.advance(j, z, sample(j)), z)
            slopes = _finite(pull_back(Lanes.of(slopes))[0].array)
            layout = _wide.adapt(z.array, slopes, focus)

            def one_path(z: Array) -> tuple[Array, Array]:
                own, shared = _wide.features(field, layout, z)
                design = jnp.concatenate([jnp.stack(own, 1), jnp.tile(shared, (d, 1))], axis=1)
                return design, task.sde.scale(chain.grid.times[j], z[:d])

            design, scale = jax.vmap(one_path, -1, -1)(z.array)
            # The variance would weight by scale², but then a few wild paths would decide the fit.
            root = jnp.sqrt(_finite(scale / jnp.nanmean(scale, axis=1, keepdims=True)))[:, None]
            fit = jax.vmap(least_squares, (0, 0, None))
            coefficients = fit(design * root, slopes[:d, None] * root, 0.1)
            fitted = _finite((coefficients @ design)[:, 0])
            trust = jnp.minimum(_FORGETTING * chain.grid.lengths[j] / task.maturity, 0.5)
            slopes = slopes.at[:d].add(trust * (fitted - slopes[:d]))
            return slopes, {"layout": layout, "coefficients": coefficients[:, 0]}

        return {"field": field, "steps": chain.scan(regress, slopes, reverse=True)[1]}

    def increment(self, chain: Chain, parameters: Parameters, j: Any, z: Lanes, noise: Noise) -> Array:
        step = at_step(parameters["steps"], j)

        def one_path(z: Array, noise: Noise) -> Array:
            own, shared = _wide.features(parameters["field"], step["layout"], z)
            return jnp.sum(hedge(step["coefficients"], own, shared) * shock(chain, j, z, noise))

        return over_paths(one_path, z, noise).array


def hedge(coefficients: Array, own: list[Array], shared: Array) -> Array:
    """The regression's g on one path."""
    mine = sum(coefficients[:, k] * feature for k, feature in enumerate(own))
    return mine + coefficients[:, len(own) :] @ shared


def shock(chain: Chain, j: Any, z: Array, noise: Noise) -> Array:
    """σ ξ √Δ on one path: it has mean zero under every law."""
    unit = chain.task.sde.shock(chain.grid.times[j], z[: chain.task.d], noise.xi)
    return unit * jnp.sqrt(chain.grid.lengths[j])


def _payoff_gradient(chain: Chain, z: Lanes) -> Array:
    """∇f on a block, with its jumps spread into kernels wherever they can be found."""
    payoff = chain.task.payoff

    def total(z: Lanes) -> Array:
        if not _switches.is_transparent(payoff):
            return over_paths(payoff, z).array.sum()
        return _switches.on_block(payoff, (z,), name="payoff", terminal=True).array.sum()

    return jax.grad(total)(z).array


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0.0)


def adjoint() -> Method:
    """A regression control that enumerates no strata, for any number of Brownian motions.

    It hedges each step's shock with an estimate g of the value function's gradient, fitted
    coordinate by coordinate to the training paths' own gradients (their adjoints).
    """
    return Adjoint()
