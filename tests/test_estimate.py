import chex
import common
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
import truth

import srcv_jax as sj
from srcv_jax._noise.laws import Noise
from srcv_jax._problem.task import lower

SMC, EULER = sj.methods.smc(), sj.schemes.weak_euler()
CHEAP = {"method": sj.methods.srcv(sj.bases.polynomial(1)), "scheme": EULER, "steps": 4}


def assert_near(found, value, slack=0.0):
    np.testing.assert_array_less(np.abs(found.mean - value), 5 * found.stderr + slack)


def test_gbm_1d_is_exact(key):
    found = sj.estimate(key, sj.examples.gbm_1d(), train_paths=1e5, paths=1e6, **common.PAPER)
    assert found.mean == pytest.approx((0.99**2 + 0.16) ** 100, rel=1e-9)
    assert found.variance < 1e-6


@pytest.mark.parametrize(
    ("problem", "gain"), [(common.black_scholes(), 5000), (common.heston(), 1000)]
)
def test_the_default_method_cuts_the_variance(key, problem, gain):
    found = sj.estimate(key, problem, scheme=EULER, steps=50, train_paths=2e4, paths=2e4)
    assert found.plain_variance > gain * found.variance


def test_units_do_not_matter(key):
    runs = [
        sj.estimate(
            key,
            common.black_scholes(sj.payoffs.call(spot), spot),
            scheme=EULER,
            steps=50,
            train_paths=2e4,
            paths=2e4,
        )
        for spot in (1.0, 5000.0)
    ]
    assert runs[1].variance / 5000**2 == pytest.approx(float(runs[0].variance), rel=0.01)


def test_fifty_assets(key):
    found = sj.estimate(key, common.basket(50), train_paths=2000, paths=2000)
    assert found.plain_variance > 50 * found.variance


@pytest.mark.parametrize("kind", ["call", "digital"])
def test_smoothing_removes_the_lattice_bias_at_any_strike(kind):
    # The tree recombines here, and the Gaussian last step is summed by quadrature.
    problem, dt = common.general(common.black_scholes()), 1 / 32
    step = sj.schemes.weak_taylor2().step
    sde = lower(problem).sde
    growth = jax.vmap(lambda y: step(sde, 0.0, jnp.ones(1), dt, Noise(y[None]))[0])
    down, level, up = growth(np.sqrt(3) * np.array([-1.0, 0.0, 1.0]))
    i, k = np.array([(i, k) for i in range(32) for k in range(32 - i)]).T
    p = scipy.stats.multinomial.pmf(np.c_[i, k, 31 - i - k], 31, [1 / 6, 1 / 6, 2 / 3])
    last = growth(scipy.stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000))
    ends = np.outer(100 * down**i * up**k * level ** (31 - i - k), last)
    for strike in (80, 93.7, 100, 111.1, 120):
        paid = np.maximum(ends - strike, 0) if kind == "call" else ends > strike
        bias = np.exp(-0.05) * p @ paid.mean(axis=1) - getattr(truth, kind)(strike=strike)
        assert abs(bias) < (1e-3 if kind == "call" else 2e-4)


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


def test_merge_pools_like_one_sample(key):
    problem = common.black_scholes()
    runs = [
        sj.estimate(k, problem, method=SMC, steps=1, paths=n, samples=True)
        for k, n in zip(jax.random.split(key), (1000, 300), strict=True)
    ]
    pooled = sj.merge(*runs)
    assert pooled.paths == 1300
    assert pooled.mean == pytest.approx(pooled.samples.mean())
    assert pooled.stderr == pytest.approx(pooled.samples.std(ddof=1) / 1300**0.5)


def test_new_values_do_not_recompile(key, caplog):
    def run(strike, vol):
        sde = sj.SDE(lambda t, x, v: 0 * x, lambda t, x, v: v * x, vol)
        method = sj.methods.srcv(sj.bases.polynomial(1))
        problem = sj.Problem(sde, sj.payoffs.call(strike), 100, 1)
        return sj.estimate(
            key, problem, method=method, scheme=sj.schemes.weak_euler(), steps=4, paths=100
        )

    with jax.log_compiles():
        first = run(100, 0.2)
        assert "Compiling" in caplog.text
        caplog.clear()
        assert run(90.0, 0.3).mean > first.mean
    assert "Compiling" not in caplog.text


def test_jit_traces_once_and_flags_what_it_cannot_check(key):
    @jax.jit
    @chex.assert_max_traces(1)
    def run(maturity, rho, vol):
        sde = sj.models.gbm(0.0, vol, corr=jnp.array([[1, rho], [rho, 1]]))
        problem = sj.Problem(sde, sj.payoffs.max_call(1.0), [1, 1], maturity)
        return sj.estimate(key, problem, method=SMC, steps=1, paths=100)

    assert run(1.0, 1.0, 0.2).valid
    for bad in [(0.0, 0.5, 0.2), (1.0, 1.5, 0.2), (1.0, 0.5, np.nan)]:
        found = run(*bad)
        assert not found.valid and np.isnan(found.mean) and "invalid" in repr(found)


def test_a_changed_global_is_not_served_stale(key):
    level = {"value": 1.0}
    problem = common.black_scholes(lambda x: level["value"] + 0 * x[0])
    first = sj.estimate(key, problem, method=SMC, steps=1, paths=10).mean
    level["value"] = 2.0
    assert sj.estimate(key, problem, method=SMC, steps=1, paths=10).mean == pytest.approx(2 * first)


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


def test_a_control_that_hurts_is_scaled_down(key):
    # Nothing smooth can follow this payoff, and 30 paths overfit it.
    problem = common.black_scholes(lambda x: jnp.sin(40 * x[0]))
    found = sj.estimate(
        key, problem, scheme=sj.schemes.gaussian(EULER), steps=8, train_paths=30, paths=8000
    )
    assert found.variance < 1.1 * found.plain_variance


def test_your_own_step_and_carried_state(key):
    def exact(sde, t, x, dt, noise):
        return x + sde.shock(t, x, noise.xi) * jnp.sqrt(dt)

    # The product of a Brownian motion at two dates has the earlier date as its mean.
    product = sj.payoffs.path_dependent(
        lambda x0, _: 1.0, lambda t, w, x, p, _: p * x[0], lambda t, x, p, _: p, dates=[0.37, 0.9]
    )
    problem = sj.Problem(sj.SDE(lambda t, x, _: 0 * x, lambda t, x, _: 1 + 0 * x), product, 0, 1)
    assert_near(sj.estimate(key, problem, method=SMC, scheme=exact, steps=5, paths=1e5), 0.37)
