"""`over_paths` against `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from srcv_jax._tracing.lanes import Lanes, over_paths

pytestmark = pytest.mark.smoke


@pytest.mark.parametrize("size", [3, 14])
@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.outer(x, x[:2]).T @ jnp.cos(x) + x[::-1][:2],
        lambda x: jnp.where(x > 0, x.max(), jnp.clip(x[1], -0.5, 0.5)) * jnp.sort(x),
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
