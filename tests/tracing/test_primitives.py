"""The library knows JAX's primitives by name, so one that is renamed must fail here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from srcv_jax._tracing import roughness
from srcv_jax._tracing.capture import capture
from srcv_jax._tracing.indices import index_out_of_range
from srcv_jax._tracing.program import flatten, trace
from srcv_jax._tracing.roughness import Roughness

pytestmark = pytest.mark.smoke
X = np.array([0.3, 0.5, 0.9])
ROUGH = {
    Roughness.JUMP: {
        "gt": lambda x: x > 0.4,
        "ge": lambda x: x >= 0.4,
        "lt": lambda x: x < 0.4,
        "le": lambda x: x <= 0.4,
        "sign": jnp.sign,
    },
    Roughness.KINK: {
        "max": lambda x: jnp.maximum(x, 0.4),
        "min": lambda x: jnp.minimum(x, 0.4),
        "abs": jnp.abs,
        "clamp": lambda x: lax.clamp(0.1, x, 0.4),
        "reduce_max": jnp.max,
        "reduce_min": jnp.min,
        "relu": jax.nn.relu6,
    },
    Roughness.OPAQUE_JUMP: {
        "floor": jnp.floor,
        "ceil": jnp.ceil,
        "round": jnp.round,
        "rem": lambda x: lax.rem(x, 0.4),
        "argmax": jnp.argmax,
        "argmin": jnp.argmin,
        "searchsorted": lambda x: jnp.searchsorted(X, x),
        "compare_all": lambda x: jnp.searchsorted(X, x, "right", method="compare_all"),
        "signbit": jnp.signbit,
        "convert_element_type": lambda x: x.astype(int),
        "ne": lambda x: jnp.maximum(x, 0.4) != 0.4,
        "interp": lambda x: jnp.interp(x, X, X, left=0.0),
        "scan": lambda x: lax.map(lambda y: y > 0.4, x),
    },
    Roughness.OPAQUE_KINK: {
        "sort": jnp.sort,
        "top_k": lambda x: lax.top_k(x, 2)[0],
        "cummax": lax.cummax,
        "cummin": lax.cummin,
        "jit": lambda x: jnp.interp(x, X, X**2),
    },
}


@pytest.mark.parametrize(("kind", "name"), [(kind, name) for kind in ROUGH for name in ROUGH[kind]])
def test_rough_code_does_not_pass_as_smooth(kind, name):
    found = roughness.switches(trace(ROUGH[kind][name], X))
    assert kind in found.values()
    if name in roughness.PRIMITIVES:
        assert name in {instruction.name for instruction in found}


def test_every_rough_primitive_has_an_example():
    assert roughness.PRIMITIVES.keys() <= {name for examples in ROUGH.values() for name in examples}


def test_smooth_code_is_smooth():
    assert roughness.is_smooth(trace(lambda x: lax.map(jnp.tanh, x) @ jnp.exp(x) + jnp.max(X), X))


def test_smooth_functions_of_jaxs_are_known():
    special, square = jax.scipy.special, np.eye(3) + 0.1

    def function(x):
        matrix = square + jnp.outer(x, x)
        return [
            *(
                jnp.arcsinh(x),
                jnp.cumsum(x),
                x[np.array([2, 0])],
                x.at[1].add(x[0]),
                jnp.tile(x, 2),
            ),
            *(jax.nn.softplus(x), jax.nn.gelu(x), special.erf(x), special.gammaln(x)),
            *(jnp.linalg.solve(matrix, x), jnp.convolve(x, x), jnp.where(x == 0, 1.0, x) ** x),
        ]

    assert roughness.switches(trace(function, X)) == {}


def test_only_what_is_smooth_everywhere_is_entire():
    assert roughness.is_entire(trace(lambda x: jnp.sin(x[0]) * jnp.exp(x / 2) ** 3, X))
    for function in (
        jnp.sqrt,
        jnp.abs,
        jnp.tanh,
        lambda x: 1 / x,
        lambda x: x**-2,
        lambda x: x**0.7,
    ):
        assert not roughness.is_entire(trace(function, X))


def test_nested_calls_are_inlined_and_loops_are_seen_into():
    (loop,) = trace(jax.jit(lambda x: lax.map(jnp.sin, x)), X).program.instructions
    assert [inner.name for inner in flatten(*loop.bodies).program.instructions] == ["sin"]


@pytest.mark.parametrize(("index", "found"), [(3, (3, 3)), (2, None), (-3, None), (-4, (-1, 3))])
def test_an_index_out_of_range_is_found(index, found):
    assert index_out_of_range(capture(lambda x: x[index], X)) == found
