"""What a function's code shows of how it reads the state, against its Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from srcv_jax._tracing import dependence
from srcv_jax._tracing.program import trace

MATRIX, KNOTS = np.arange(1.0, 10.0).reshape(3, 3), np.array([-5.0, 0.0, 5.0])
# Each function, and whether it is constant, affine and elementwise.
CASES = {
    "constant": (lambda t, x: jnp.exp(t) * jnp.ones_like(x), True, True, True),
    "itself": (lambda t, x: x, False, True, True),
    "scaled": (lambda t, x: (1 - x) / (1 + t), False, True, True),
    "matrix": (lambda t, x: MATRIX @ x + 1, False, True, False),
    "reversed": (lambda t, x: x[::-1], False, True, False),
    "mean": (lambda t, x: x - x.mean(), False, True, False),
    "set": (lambda t, x: x.at[0].add(x[2]), False, True, False),
    "indexed": (lambda t, x: jnp.array([x[1], -x[0], 1.0]), False, True, False),
    "square": (lambda t, x: x * x, False, False, True),
    "inverse": (lambda t, x: 1 / (9 + x), False, False, True),
    "product": (lambda t, x: x * (x @ x), False, False, False),
    "floored": (lambda t, x: jnp.maximum(x, 0), False, False, True),
    "rounded": (lambda t, x: x.astype(int).astype(float), False, False, True),
    "one by one": (lambda t, x: jnp.stack([jnp.sin(y) * y for y in x]), False, False, True),
    "table": (lambda t, x: jnp.interp(x, KNOTS, KNOTS**2), False, False, True),
    "moving table": (lambda t, x: jnp.interp(x, KNOTS, x), False, False, False),
    "one neighbour": (lambda t, x: jnp.array([x[0], x[1] * x[0], x[2]]), False, False, False),
    "switched by another": (lambda t, x: jnp.where(x[2] > 0, x, 0), False, False, False),
}


@pytest.mark.parametrize("name", CASES)
def test_the_code_shows_how_the_state_is_read(name, rng):
    function, *expected = CASES[name]
    traced = trace(function, jnp.zeros(()), jnp.zeros(3))
    found = dependence.is_constant(traced), dependence.is_affine(traced)
    assert [*found, dependence.is_elementwise(traced, 3)] == expected
    first, second = (jax.jacfwd(function, 1)(0.5, rng.normal(size=3)) for _ in range(2))
    assert not expected[1] or np.allclose(first, second)
    assert not expected[2] or np.allclose(first, np.diag(np.diag(first)))
