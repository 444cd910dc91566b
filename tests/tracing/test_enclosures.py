"""Interval arithmetic must enclose every value, and be tight enough to prove something."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from srcv_jax._tracing.capture import capture
from srcv_jax._tracing.enclosures import Enclosure, enclose

KNOTS = np.array([-1.0, 0.5, 2.0])
FUNCTIONS = {
    "call": lambda x: jnp.maximum(x[0] - 1, 0),
    "trigger": lambda x: jnp.maximum(x[0] - 1, 0) * (x[1] > 0.5).astype(float),
    "logic": lambda x: jnp.where(~(x[0] <= 1) & (x[1] < 0) | (x[2] >= 1), x[0], -x[1]),
    "basket": lambda x: jnp.array([1.0, -2.0, 0.0]) @ x,
    "extremes": lambda x: x.max() - 2 * x.min() + abs(x[0]) + jnp.clip(x[1], -1, 1),
    "products": lambda x: jnp.prod(x) - jnp.sum(x**2) + x[0] ** 3,
    "quotient": lambda x: x[0] / x[1] + x[2] ** -2,
    "powers": lambda x: abs(x[0]) ** 1.3 - jnp.sqrt(abs(x[1])) + jnp.log1p(x[2] ** 2),
    "smooth": lambda x: jnp.exp(x[0]) * jnp.sin(x[1]) + jnp.tanh(x[2]) * jax.nn.sigmoid(x[0]),
    "tables": lambda x: jnp.interp(x[0], KNOTS, KNOTS**2) + jnp.asarray(KNOTS)[x[1].astype(int)],
    "filled": lambda x: jnp.asarray(KNOTS).at[x[:1].astype(int)].get(mode="fill", fill_value=9)[0],
    "not a number": lambda x: jnp.where(jnp.sqrt(x[0]) >= 0, 0, x[0] ** 2),
    "moves": lambda x: jnp.concatenate([x[::-1], x[1:]]).reshape(1, 5).T[3, 0] + x[-1],
    "unknown": lambda x: jnp.sort(x)[1] + jax.lax.cond(x[0] > 0, lambda: x[1], lambda: x[2]),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_value_is_enclosed(rng, name):
    function, many = capture(FUNCTIONS[name], np.zeros(3)), jax.jit(jax.vmap(FUNCTIONS[name]))
    for follows in [0.0, 1.0] * 15:
        low, high = np.sort(rng.normal(0, 2, (2, 3)), axis=0)
        high[1] = rng.choice([low[1], high[1]])
        points = low + (high - low) * rng.uniform(-0.1, 1.1, (400, 3)).clip(0, 1)
        slopes = follows * np.eye(3)[0]
        states = Enclosure(low * (1 - slopes), high * (1 - slopes), slopes)
        found = enclose(function, states, span=(low[0], high[0]))
        rest = many(points) - found.slope * points[:, 0]
        slack = 1e-9 * (1 + np.abs(rest))
        assert np.all((found.low - slack <= rest) & (rest <= found.high + slack))


def test_a_call_is_proved_linear_and_one_with_a_trigger_is_not():
    states = Enclosure([0, -np.inf, -np.inf], [0, np.inf, np.inf], [1, 0, 0])
    call, trigger = (
        enclose(capture(FUNCTIONS[name], np.zeros(3)), states, span=(10, np.inf))
        for name in ("call", "trigger")
    )
    assert tuple(call) == (-1, -1, 1) and tuple(trigger) == (0, np.inf, 0)
