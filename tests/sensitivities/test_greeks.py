"""`greeks`, against closed forms."""

import common
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from checking import assert_mean_near

import srcv_jax as sj

SMC = sj.methods.smc()


def assert_matches(sensitivity, value):
    assert np.all(assert_mean_near(sensitivity.replicates, value) < 0.05 * np.abs(value))


@pytest.mark.core
@pytest.mark.smoke
def test_greeks_of_a_call(key):
    g = sj.greeks(key, common.black_scholes(), gamma=True, steps=8, paths=2**17)
    delta, strike, rho, vega, theta = jax.grad(truth.call, range(5))(100.0, 100.0, 0.05, 0.2, 1.0)
    assert set(g) == {"x0", "rate", "vol", "dividend", "strike", "maturity", "discount"}
    for found, exact in [
        (g.price, truth.call()),
        (g["x0"][0], delta),
        (g["strike"], strike),
        (g["rate"] + g["discount"], rho),
        (g["vol"], vega),
        (g["maturity"], theta),
        (g.gamma[0, 0], jax.hessian(truth.call)(100.0)),
    ]:
        assert_matches(found, exact)
    # A plain path's vega has variance 5,600.
    assert g["vol"].stderr ** 2 * 2**17 < 5600 / 10
    assert "d/d vol" in repr(g)


def test_greeks_by_correlation(key):
    def margrabe(rho):
        return truth.call(1.0, 1.0, 0.0, jnp.sqrt(0.08 - 0.08 * rho))

    sde = sj.models.gbm(0.0, 0.2, corr=[[1, 0.3], [0.3, 1]])
    problem = sj.Problem(sde, sj.payoffs.basket(0, [1, -1]), [1, 1], 1)
    g = sj.greeks(key, problem, method=SMC, steps=1, paths=2**17)
    assert_matches(g["corr"][0, 1], jax.grad(margrabe)(0.3))


def step_in(variable):
    def drift(t, x, p):
        return jnp.where((x if variable == "x" else t) > p["start"], 1.0, 0.0) + 0 * x

    return sj.Problem(
        sj.SDE(drift, lambda t, x, _: 1 + 0 * x, {"start": 0.4}), lambda x: x[0], 0, 1
    )


REFUSALS = {
    "jumps in x": (step_in("x"), "x0"),
    "moves a jump": (step_in("t"), "start"),
    "noise does not move": (
        sj.Problem(sj.models.gbm(0, 0), sj.payoffs.digital_call(1), 1, 1),
        "x0",
    ),
    "floor": (common.black_scholes(lambda x: jnp.floor(x[0])), "x0"),
}


@pytest.mark.parametrize("reason", REFUSALS)
def test_greeks_says_what_it_cannot_estimate(key, reason):
    problem, name = REFUSALS[reason]
    with pytest.warns(RuntimeWarning, match=reason):
        g = sj.greeks(key, problem, method=SMC, steps=4, paths=2**13)
    assert np.isnan(g[name].value).all() and np.isfinite(g.price.value)
    assert "not available" in repr(g)
