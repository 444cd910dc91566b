"""The entry points under settings of JAX's that the rest of the suite does not use."""

import common
import jax
import pytest
import truth
from checking import assert_near

import srcv_jax as sj


@pytest.mark.smoke
def test_without_jit(key):
    def run(spot):
        return sj.estimate(key, common.black_scholes(spot=spot), steps=1, paths=4000)

    with jax.disable_jit():
        found, delta = run(100.0), jax.grad(lambda spot: run(spot).mean)(100.0)
        solution = sj.solve(key, common.black_scholes(), atol=0.05)
        greeks = sj.greeks(key, common.black_scholes(), steps=1, paths=2**13)
    assert_near(found, truth.call())
    assert found.mean == run(100.0).mean
    assert delta == jax.grad(lambda spot: run(spot).mean)(100.0)
    assert solution.converged and abs(solution.mean - truth.call()) < 3 * solution.error
    assert abs(greeks["x0"].value - jax.grad(truth.call)(100.0)) < 6 * greeks["x0"].stderr
