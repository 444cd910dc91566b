"""Which derivatives `greeks` computes, and what its tolerance is relative to."""

import common
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth

import srcv_jax as sj


def test_only_the_names_that_are_asked_for_are_computed(key):
    found = sj.greeks(key, common.black_scholes(), wrt=["vol", "x0", "vol"], paths=2**13)
    assert list(found) == ["vol", "x0"]
    vega = jax.grad(lambda vol: truth.call(vol=vol))(0.2)
    assert abs(found["vol"].value - vega) < 3 * found["vol"].error < 0.05 * vega
    assert list(sj.greeks(key, common.black_scholes(), wrt="strike", paths=2**13)) == ["strike"]
    with pytest.raises(KeyError, match="not among these derivatives"):
        found["strike"]


@pytest.mark.parametrize(
    ("wrt", "error", "message"),
    [(["sigma"], ValueError, "wrt names 'sigma'.* vol"), (0, TypeError, "wrt must be a list")],
)
def test_a_name_that_the_problem_lacks_is_refused(key, wrt, error, message):
    with pytest.raises(error, match=message):
        sj.greeks(key, common.black_scholes(), wrt=wrt)


def two_assets():
    """The second adds only noise, which is a martingale, so its vega is 0."""
    sde = sj.models.gbm(0.0, [0.2, 0.3])
    return sj.Problem(sde, lambda x: jnp.maximum(x[0] - 100, 0) + x[1], [100.0, 100.0], 1.0)


@pytest.mark.usefixtures("either_way")
def test_an_entry_that_is_zero_takes_its_tolerance_from_the_largest(key):
    found = sj.greeks(key, two_assets(), wrt=["vol"], rtol=2e-3)
    vega = jax.grad(lambda vol: truth.call(rate=0.0, vol=vol))(0.2)
    assert found.converged and np.all(found["vol"].error <= 2e-3 * found["vol"].value[0])
    assert np.all(np.abs(found["vol"].value - np.array([vega, 0])) < 3 * found["vol"].error)


@pytest.mark.usefixtures("either_way")
def test_a_derivative_that_is_zero_throughout_does_not_wait_for_the_cap(key):
    forward = sj.Problem(sj.models.gbm(0.0, 0.2), lambda x: x[0], 100.0, 1.0)
    with pytest.warns(RuntimeWarning, match="for vol: .* atol"):
        found = sj.greeks(key, forward, wrt=["vol"], rtol=1e-3, max_seconds=300)
    assert abs(found["vol"].value) < 3 * found["vol"].error < 1
