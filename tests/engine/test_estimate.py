"""`fit`, `evaluate` and `estimate`."""

import chex
import common
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from checking import assert_near
from families import scalar_sde

import srcv_jax as sj

SMC, EULER = sj.methods.smc(), sj.schemes.weak_euler()


CHEAP = {"method": sj.methods.srcv(sj.bases.polynomial(1)), "scheme": EULER, "steps": 4}


@pytest.mark.core
@pytest.mark.smoke
def test_many_strikes_and_a_reused_control(key):
    strikes = np.array([80.0, 100.0, 120.0])
    problem = common.general(common.black_scholes(sj.payoffs.digital_call(strikes)))
    control = sj.fit(key, problem)
    assert_near(sj.evaluate(key, problem, control, paths=5e4), truth.digital(strike=strikes), 2e-4)
    moved = common.general(common.black_scholes(problem.payoff, 103.0, 0.22))
    found = sj.evaluate(key, moved, control, paths=5e4)
    assert_near(found, truth.digital(103.0, strikes, vol=0.22), 2e-4)
    assert np.all(found.plain_variance > 5 * found.variance)


def test_untidy_input_and_samples(key):
    sde = sj.SDE(lambda t, x, a: [a * x[0]], lambda t, x, a: [[x[0], 1]], 1)
    problem = sj.Problem(sde, lambda x: x, x0=2, maturity=np.int32(1))
    old_key = jax.random.PRNGKey(3)
    found = sj.estimate(old_key, problem, train_paths=1e3, paths=9001.0, samples=True, **CHEAP)
    assert found.samples.shape == (9001,)
    assert found.mean == pytest.approx(found.samples.mean()) == pytest.approx(2 * 1.25**4, rel=0.02)
    assert found.variance == pytest.approx(found.samples.var(ddof=1))


def test_testing_paths_are_fresh_under_the_same_key(key):
    # With as many features as paths, the fit is perfect on the training paths alone.
    method = sj.methods.rcv(lambda x: jnp.ones(1))
    problem = common.black_scholes(lambda x: x[0])
    settings = {"method": method, "scheme": sj.schemes.gaussian(EULER), "steps": 1}
    control = sj.fit(key, problem, paths=1, **settings)
    trained = float(control.parameters["coefficients"][0, 0, 0])
    xi = (sj.evaluate(key, problem, control, paths=1).plain_mean * np.exp(0.05) - 105) / 20
    assert trained != pytest.approx(float((105 + 20 * xi) * xi), rel=1e-6)


@pytest.mark.core
def test_jit_traces_once_and_flags_what_it_cannot_check(key):
    @jax.jit
    @chex.assert_max_traces(1)
    def run(maturity, rho, vol):
        sde = sj.models.gbm(0.0, vol, corr=jnp.array([[1, rho], [rho, 1]]))
        problem = sj.Problem(sde, sj.payoffs.max_call(1.0), [1, 1], maturity)
        return sj.estimate(key, problem, method=SMC, steps=1, paths=100)

    assert run(1.0, 1.0, 0.2).valid
    for bad in [(-1.0, 0.5, 0.2), (1.0, 1.5, 0.2), (1.0, 0.5, np.nan)]:
        found = run(*bad)
        assert not found.valid and np.isnan(found.mean) and "invalid" in repr(found)


@pytest.mark.core
def test_broken_paths_are_counted_even_under_a_digital(key):
    sde = sj.SDE(lambda t, x, _: 0 * x, lambda t, x, _: 2 * jnp.sqrt(x))
    problem = sj.Problem(sde, lambda x: x[0] > 1, 1.0, 1.0)
    with pytest.warns(RuntimeWarning, match="NaN or infinite"):
        found = sj.estimate(key, problem, method=SMC, scheme=EULER, steps=2, paths=4000)
    # The first step down ends below zero.
    assert abs(found.nonfinite - 2000) < 5 * 1000**0.5
    assert np.isnan(found.mean)


def test_degenerate_problems_in_float32(key, float32):
    calm = sj.estimate(key, common.black_scholes(vol=0.0))
    assert calm.mean.dtype == np.float32
    assert calm.mean == pytest.approx(100 - 100 * np.exp(-0.05), rel=1e-4)
    never = sj.estimate(key, common.black_scholes(sj.payoffs.call(1e4)))
    assert never.mean == never.variance == 0
    usual = sj.estimate(key, common.black_scholes())
    assert_near(usual, truth.call(), 1e-4)
    assert usual.plain_variance > 1000 * usual.variance


@pytest.mark.core
def test_your_own_step_and_carried_state(key):
    def exact(sde, t, x, dt, noise):
        return x + sde.shock(t, x, noise.xi) * jnp.sqrt(dt)

    # The product of a Brownian motion at two dates has the earlier date as its mean.
    product = sj.payoffs.path_dependent(
        lambda x0, _: 1.0, lambda t, w, x, p, _: p * x[0], lambda t, x, p, _: p, dates=[0.37, 0.9]
    )
    problem = sj.Problem(sj.SDE(lambda t, x, _: 0 * x, lambda t, x, _: 1 + 0 * x), product, 0, 1)
    assert_near(sj.estimate(key, problem, method=SMC, scheme=exact, steps=5, paths=1e5), 0.37)


def test_a_state_that_breaks_in_the_smoothed_last_step_is_counted(key):
    problem = sj.Problem(
        scalar_sde(lambda t, x: 0, lambda t, x: 2 * jnp.sqrt(x)), sj.payoffs.digital_put(1), 1, 1
    )
    with pytest.warns(RuntimeWarning, match="NaN or infinite"):
        assert not sj.estimate(key, problem, method=SMC, steps=2, paths=4000).valid


@pytest.mark.parametrize("spot", [1e-10, 1e10])
def test_the_standard_error_does_not_depend_on_units_in_float32(key, float32, spot):
    def run(spot):
        problem = common.black_scholes(lambda x: x[0] ** 2, spot)
        return sj.merge(
            *(
                sj.estimate(k, problem, method=SMC, steps=1, paths=9000)
                for k in jax.random.split(key)
            )
        )

    assert float(run(spot).stderr) / spot**2 == pytest.approx(float(run(1.0).stderr), rel=1e-3)
