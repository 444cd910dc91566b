"""The two rewrites that speed up a step's derivatives change none of its values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from srcv_jax._tracing.fusion import without_recomputation
from srcv_jax._tracing.interpolation import with_quick_interpolation
from srcv_jax._tracing.program import trace


def sharing(length, results):
    """Returns a function whose results all read one long chain of cheap arithmetic."""

    def function(x):
        for _ in range(length):
            x = jnp.maximum(x * 0.99, -x) + 0.01
        return [jnp.where(x > 1, x * k, -x) for k in range(results)]

    return function


@pytest.mark.parametrize(
    ("length", "results", "stored"), [(30, 8, 1), (30, 1, 0), (1, 2, 0)], ids=str
)
def test_a_value_is_stored_only_if_that_saves_more_than_it_costs(rng, length, results, stored):
    function, x = sharing(length, results), rng.normal(size=64)
    code = jax.make_jaxpr(lambda x: without_recomputation(function, x))(x)
    assert str(code).count(" div ") == stored
    np.testing.assert_array_equal(without_recomputation(function, x), function(jnp.asarray(x)))


@pytest.mark.core
@pytest.mark.parametrize("count", [5, 100])
def test_the_quick_interpolation_is_that_of_jax_with_all_its_derivatives(rng, count):
    knots = np.sort(np.append(rng.uniform(-2, 2, count), [-2, 0.25, 0.25, 2]))  # A cell is empty.
    x = np.concatenate([knots, 3 * rng.normal(size=50), [-np.inf, np.inf, np.nan]])
    inputs = jax.tree.map(jnp.asarray, (x, knots, rng.normal(size=len(knots))))
    finite, tolerance = (inputs[0][:-3], *inputs[1:]), 1000 * np.finfo(inputs[0].dtype).eps

    def quick(*inputs):
        return with_quick_interpolation(trace(jnp.interp, *inputs))(*inputs)

    def derivatives(function):
        return jax.jit(jax.grad(lambda *xs: jnp.sum(function(*xs) ** 2), (0, 1, 2)))(*finite)

    assert "interp" not in str(jax.make_jaxpr(quick)(*inputs))
    np.testing.assert_allclose(jax.jit(quick)(*inputs), jnp.interp(*inputs), atol=tolerance)
    for found, expected in zip(derivatives(quick), derivatives(jnp.interp), strict=True):
        np.testing.assert_allclose(found, expected, atol=tolerance * np.abs(expected).max())
