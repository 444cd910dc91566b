"""`over_paths` against `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from srcv_jax._tracing.capture import capture
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.program import trace
from srcv_jax._tracing.split_rules import RULES


@pytest.mark.smoke
@pytest.mark.parametrize("size", [3, 14])
@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.outer(x, x[:2]).T @ jnp.cos(x) + x[::-1][:2],
        lambda x: jnp.where(x > 0, x.max(), jnp.clip(x[1], -0.5, 0.5)) * jnp.sort(x),
        lambda x: jax.jvp(lambda y: y * y[0] + y, (jnp.stack([1.0, x[0]]),), (jnp.ones(2),))[1],
        lambda x: jnp.diag(x).at[0, 1].set(x.sum()).reshape(-1)[1::2] ** 2,
        lambda x: jnp.concatenate(
            [jnp.stack([x[0], 1.0]), x[0] - jnp.arange(15.0), jax.nn.softmax(x)]
        ),
    ],
)
def test_over_paths_is_vmap_with_the_same_gradient(rng, function, size):
    x = rng.normal(size=(size, 5))
    ours, plain = lambda x: over_paths(function, Lanes.of(x)).array, jax.vmap(function, 1, -1)

    def both(f):
        return jax.jit(lambda x: (f(x), jax.grad(lambda x: jnp.sin(f(x)).sum())(x)))(x)

    for found, wanted in zip(both(ours), both(plain), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-12)


def broadcasts_transpose():
    try:
        jax.eval_shape(lambda x: lax.broadcast_in_dim(x, (1, 1), (1, 0)), np.ones((1, 1)))
    except TypeError:
        return False
    return True


BROADCASTS_TRANSPOSE = broadcasts_transpose()


def shuffled(rng, x):
    return tuple(rng.permutation(x.ndim).tolist())


def broadcast(rng, x):
    places = rng.permutation(x.ndim + 1)[: x.ndim].tolist()
    places = places if BROADCASTS_TRANSPOSE else sorted(places)
    shape = [x.shape[places.index(i)] if i in places else 2 for i in range(x.ndim + 1)]
    return lax.broadcast_in_dim(x, shape, places).sum(axis=rng.integers(x.ndim + 1))


def dot(rng, x):
    batch, contracted = np.split(np.array(shuffled(rng, x)[1:], int), [rng.integers(x.ndim)])
    other = rng.normal(size=x.shape) if rng.integers(2) else jnp.cos(x)
    return lax.dot_general(other, x, ((contracted.tolist(),) * 2, (batch.tolist(),) * 2))


def piece(rng, x):
    starts = rng.integers(x.shape).tolist()
    return lax.slice(x, starts, x.shape, rng.integers(1, 3, x.ndim).tolist())


def reduction(combine, of=lambda x: x):
    return lambda rng, x: combine(of(x), axis=rng.integers(x.ndim), keepdims=True).astype(float)


# Each takes and returns an array with at least one axis.
MOVES = [
    *(broadcast, dot, piece, *map(reduction, (jnp.sum, jnp.prod, jnp.max, jnp.min))),
    *(reduction(combine, lambda x: x > 0) for combine in (jnp.any, jnp.all)),
    lambda rng, x: jnp.dot(2.0, x) + jnp.dot(x, 3),
    lambda rng, x: lax.reshape(x, x.shape[::-1], shuffled(rng, x)),
    lambda rng, x: lax.transpose(x, shuffled(rng, x)),
    lambda rng, x: lax.rev(x, shuffled(rng, x)[:2]),
    lambda rng, x: jnp.concatenate([x, rng.normal(size=x.shape)], rng.integers(x.ndim)),
    lambda rng, x: jnp.stack([y**2 for y in jnp.unstack(x, axis=rng.integers(x.ndim))], -1),
    lambda rng, x: lax.dynamic_slice(x, rng.integers(5, size=x.ndim).tolist(), (1,) * x.ndim),
    lambda rng, x: x[..., -1][None] * jnp.squeeze(x[:1], 0).sum(),
]


def assert_is_vmap(function, x):
    ours = jax.jit(lambda x: over_paths(lambda x: capture(function, x)(x), Lanes.of(x)).array)
    np.testing.assert_allclose(ours(x), jax.jit(jax.vmap(function, -1, -1))(x), atol=1e-12)


@pytest.mark.parametrize("shape", [(2, 3), (2, 1, 3), (3, 4, 2)], ids=str)
@pytest.mark.parametrize("first", range(len(MOVES)))
def test_random_programs(rng, shape, first):
    seed = rng.integers(2**32)

    def program(x):
        choices = np.random.default_rng([seed, first])
        for move in (first, *choices.integers(len(MOVES), size=2)):
            x = MOVES[move](choices, x)
        return x

    assert_is_vmap(program, rng.normal(size=(*shape, 3)))


@pytest.mark.skipif(not BROADCASTS_TRANSPOSE, reason="this JAX refuses such a broadcast")
@pytest.mark.parametrize("shape", [(2, 2), (4, 4)], ids=str)
def test_a_broadcast_may_transpose(rng, shape):
    assert_is_vmap(
        lambda x: lax.broadcast_in_dim(x, (2, *shape), (2, 1)), rng.normal(size=(*shape, 3))
    )


def elementwise(x):
    y, big, odd = x[::-1], x > 0.5, x[0] < x
    unary = """abs cbrt ceil cos cosh erf erf_inv erfc exp exp2 expm1 floor is_finite log log1p
        logistic neg round rsqrt sign sin sinh sqrt square stop_gradient tan tanh"""
    binary = "add atan2 div eq ge gt le lt max min mul ne pow rem sub"
    values = [getattr(lax, name)(x) for name in unary.split()]
    values += [getattr(lax, name)(*pair) for name in binary.split() for pair in ((x, y), (0.3, x))]
    values += [big & odd, big | odd, big ^ odd, ~big, x**3, jnp.copy(x), checkpoint_name(x, "x")]
    values += [lax.clamp(0.2, x, y), lax.select(big, x, y), jax.grad(lambda x: x @ x)(x)]
    return jnp.concatenate([value.astype(float) for value in values])


@pytest.mark.smoke
@pytest.mark.parametrize("size", [2, 13])
def test_every_elementwise_rule(rng, size):
    assert_is_vmap(elementwise, rng.uniform(0.1, 0.9, (size, 3)))


@pytest.mark.smoke
def test_the_programs_reach_every_rule(rng):
    functions = [elementwise, *(lambda x, f=f: f(rng, x.reshape(2, 3)) for f in MOVES * 20)]
    seen = {i.name for f in functions for i in trace(f, np.ones(6)).program.instructions}
    assert RULES.keys() - seen <= ({"stack"} if jax.__version_info__ < (0, 10) else set())
