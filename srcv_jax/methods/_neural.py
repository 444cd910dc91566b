"""A neural control: a small network corrects the hedge of `adjoint()`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from srcv_jax._noise.laws import Law, Noise
from srcv_jax._noise.source import Branch, Source
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.training import Training
from srcv_jax._paths.walk import Driver, Ending, Observer, Step, walk
from srcv_jax._reporting import checks
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.workarounds import unbroadcast
from srcv_jax.methods._adjoint import RANKING, Adjoint, finite, hedge
from srcv_jax.methods._method import Gain, Method, Parameters, at_step
from srcv_jax.schemes._dynamics import safe_sqrt

# The paths behind each update of the weights.
_BATCH = 96
# The network sees this many numbers of each coordinate, and weighs this many terms; see `_observe`.
_INPUTS = 8
_HEADS = 4


@dataclasses.dataclass(frozen=True)
class Neural(Method):
    name = "neural"
    tilted = True
    guarded = True

    hidden: int
    learning_rate: float

    def default_paths(self, law: Law, size: int) -> int:
        return 1000 * _BATCH

    def stored_paths(self, paths: int) -> int:
        return min(paths, 8000)

    def width(self, law: Law, size: int) -> int:
        return super().width(law, size) + 2 * self.hidden * size

    def train(self, training: Training) -> Parameters:
        chain, source = training.chain.frozen(), training.source
        first = source.branch(Branch.FIRST_FIT).first(self.stored_paths(source.paths))
        paths = dataclasses.replace(training, source=first).simulate()
        sizes = jnp.mean(finite(jnp.abs(paths.terminal.array)), axis=1)
        base = Adjoint().fit(paths)
        slopes = jnp.abs(base["steps"]["coefficients"]).max(axis=(0, 2))
        fixed = {**base, "sizes": jnp.where(sizes > 0, sizes, 1.0), "slopes": slopes}
        updates = -(-source.paths // _BATCH)
        schedule = optax.warmup_cosine_decay_schedule(
            0, self.learning_rate, updates // 20, updates + 1
        )
        optimiser = optax.chain(optax.zero_nans(), optax.adam(schedule, eps=1e-20))

        def update(carry: Any, i: Array) -> tuple[Any, None]:
            batch = dataclasses.replace(
                training, chain=chain, source=source.branch(int(Branch.BATCHES) + i).first(_BATCH)
            )
            gradient = jax.grad(_loss(batch, fixed))(carry[0])
            with jax.numpy_dtype_promotion("standard"):  # optax's schedule mixes dtypes.
                change, state = optimiser.update(gradient, carry[1])
            return (optax.apply_updates(carry[0], change), state), None

        key = jax.random.wrap_key_data(
            source.branch(Branch.WEIGHTS).first(2).words(0), impl="threefry2x32"
        )
        network = _initial(key, chain.task.d, chain.task.size, self.hidden)
        (network, _), _ = lax.scan(update, (network, optimiser.init(network)), jnp.arange(updates))
        return {**fixed, "network": network}

    def increment(
        self, chain: Chain, parameters: Parameters, j: Any, z: Lanes, noise: Noise
    ) -> Array:
        base, inputs, terms = _observe(chain, parameters, j, z, noise)
        return base + _correction(parameters["network"], inputs, terms)

    def gains(self, chain: Chain, parameters: Parameters, j: Any, z: Lanes) -> Gain:
        return Adjoint().gains(chain, parameters, j, z)


def _observe(chain: Chain, fixed: Parameters, j: Any, z: Lanes, noise: Noise) -> tuple[Any, ...]:
    """Returns the regression's increment, the network's inputs, and the terms that it weighs.

    Each coordinate has four terms of mean zero, scaled so that outputs of size 1 suit them:
    its surprise in units of its usual slope, fading where it dwarfs the other coordinates; its
    shock in units of the whole hedge, for a coordinate, like a variance, that scales the rest;
    and, for the value's curvature, its shock times itself and times the whole hedge's.
    """
    task, step, t = chain.task, at_step(fixed["steps"], j), chain.grid.start(j)
    dt, states = chain.grid.lengths[j], z.array
    (g, own), slopes = hedge(fixed[RANKING], step, states), fixed["slopes"][:, None]
    surprise = over_paths(lambda *path: chain.surprise(j, *path), z, noise).array

    sigma = finite(over_paths(lambda z: task.sde.matrix(t, z[: task.d]), z).array)
    scale = jnp.sqrt(sum(column**2 for column in sigma.swapaxes(0, 1)))
    unit = sigma / jnp.where(scale > 0, scale, 1.0)[:, None]
    columns = unit.swapaxes(0, 1)
    draws = noise.xi.array[: task.sde.m, None]
    shock = sum(column * xi for column, xi in zip(columns, draws, strict=True))
    exposure = g * scale
    whole = jnp.abs(exposure).sum(axis=0, keepdims=True)
    share = exposure / jnp.where(whole > 0, whole, 1.0)
    loading: Any = sum(row * weight for row, weight in zip(unit, share[:, None], strict=True))
    covariance = sum(column * x for column, x in zip(columns, loading[:, None], strict=True))
    left = jnp.maximum(task.maturity - t, dt)
    curved = exposure * dt / jnp.sqrt(left) / 4
    terms = [
        slopes * surprise * (1.05 - own[0]) / 10,
        whole * shock * jnp.sqrt(dt) / 100,
        curved * (1.05 - share**2) * (shock**2 - (scale > 0).astype(float)),
        curved
        * (shock * jnp.sum(share * shock, axis=0)[None] - covariance - share * (shock**2 - 1)),
    ]

    # Every input is bounded, so the network never has to extrapolate far.
    state = states / (jnp.abs(states) + fixed["sizes"][:, None])
    clock = left / task.maturity
    inputs = jnp.stack(jnp.broadcast_arrays(*own, share, state[: task.d], clock, jnp.sqrt(clock)))
    context = jnp.concatenate([(4 * state - 2) / len(state), jnp.ones_like(state[:1])])
    seen = inputs.astype(jnp.float32), context.astype(jnp.float32)
    return jnp.sum(g * surprise, axis=0), seen, jnp.stack(terms)


def _initial(key: Array, d: int, size: int, hidden: int) -> Parameters:
    """Returns weights whose output is zero, so training starts from the regression's control."""
    first, second = jax.random.split(key)
    he = jax.nn.initializers.he_normal()
    shapes = {"context": (hidden, d, size + 1), "bias": (hidden, 1), "last": (_HEADS, hidden)}
    return {
        "first": he(first, (_INPUTS, hidden), jnp.float32).T,
        "second": he(second, (hidden, hidden), jnp.float32).T,
        **{name: jnp.zeros(shape, jnp.float32) for name, shape in shapes.items()},
    }


def _correction(network: Parameters, inputs: tuple[Array, Array], terms: Array) -> Array:
    """One network serves all coordinates; each has its own bias and its own view of the state.

    It runs in float32 always. Its output is fixed before the noise, so rounding adds no bias.
    """
    network = jax.tree.map(lambda x: x.astype(jnp.float32), network)
    (own, state), hidden = inputs, len(network["first"])
    context = network["context"].reshape(-1, len(state)) @ unbroadcast(state, terms[0, :1])
    layer = network["first"] @ own.reshape(_INPUTS, -1) + context.reshape(hidden, -1)
    layer = jax.nn.relu(network["second"] @ jax.nn.relu(layer) + network["bias"])
    return jnp.sum(
        (network["last"] @ layer).reshape(terms.shape).astype(float) * terms, axis=(0, 1)
    )


class _Examples(Observer):
    """Records what `_observe` finds in each step, and sums the control's terms for any events."""

    def __init__(self, chain: Chain, fixed: Parameters, source: Source) -> None:
        self._chain, self._fixed, self._source = chain, fixed, source

    def init(self, z: Lanes) -> Array:
        return jnp.zeros(z.paths)

    def before_step(self, own: Array, step: Step) -> tuple[Array, Step]:
        return own + finite(
            Adjoint().event_terms(self._chain, self._fixed, step, self._source)
        ), step

    def step(self, own: Array, step: Step) -> tuple[Array, Step]:
        seen = _observe(self._chain, self._fixed, step.j, step.before, step.noise)
        return own, step.recording(examples=seen)

    def finish(self, own: Array, ending: Ending) -> Ending:
        return ending.noting(event_terms=own)


def _loss(batch: Training, fixed: Parameters) -> Any:
    """Returns the standard deviation on a batch of fresh paths, as a function of the weights.

    With the variance itself, one extreme path would swamp Adam's memory of the gradient's size.
    """
    chain, source = batch.chain, batch.source
    driver, draws = Driver(chain, source, chain.sampler(source)), Adjoint().last_step_draws(chain)
    end = walk(driver, [_Examples(chain, fixed, source)], last_step_draws=draws)
    base, inputs, terms = jax.tree.map(finite, end.history["examples"])
    residual = finite(end.payoffs(chain)[1]) - end.notes["event_terms"] - base.sum(axis=0)
    # The steps join the paths, so that each layer is one large product.
    inputs, terms = jax.tree.map(
        lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1), (inputs, terms)
    )

    def loss(network: Parameters) -> Array:
        total = _correction(network, inputs, terms).reshape(-1, _BATCH).sum(axis=0)
        return safe_sqrt(jnp.var(residual - total))

    return loss


def neural(hidden: int = 16, learning_rate: float = 1e-2) -> Method:
    """`adjoint()` plus a two-layer network, trained with Adam to minimise the variance.

    Each training path is used once, in batches of 96, so more paths mean more updates and no more
    memory. It gives the least variance in many dimensions, at several times the cost per path.

    Args:
        hidden: the width of each layer.
        learning_rate: the peak of Adam's schedule.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> model = sj.models.gbm(0.05, 0.2)
        >>> problem = sj.Problem(model, sj.payoffs.call(100.0), 100.0, 1.0, 0.05)
        >>> method = sj.methods.neural(hidden=4)
        >>> key = jax.random.key(0)
        >>> found = sj.estimate(key, problem, method=method, steps=2, train_paths=2e3)
        >>> bool(found.variance < found.plain_variance / 5)
        True
    """
    return Neural(checks.count("hidden", hidden), checks.positive("learning_rate", learning_rate))
