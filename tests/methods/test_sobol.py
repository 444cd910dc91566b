import dataclasses
import functools

import common
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
import truth
from checking import assert_near

import srcv_jax as sj

SOBOL = sj.methods.sobol()
estimate = functools.partial(sj.estimate, method=SOBOL, paths=2**14)


@pytest.mark.core
@pytest.mark.smoke
def test_a_call_takes_one_exact_step_and_is_far_more_accurate_than_plain_paths(key):
    control = sj.fit(key, common.black_scholes(), method=SOBOL)
    found = sj.evaluate(key, common.black_scholes(), control, paths=16_380, samples=True)
    assert_near(found, truth.call(), 1e-5)
    assert control.steps == 1 and found.paths == len(found.samples) == 2**14
    assert found.variance == pytest.approx(found.paths * float(found.stderr) ** 2, rel=1e-5)
    assert found.mean == pytest.approx(np.mean(np.asarray(found.samples), dtype=float), rel=1e-5)
    assert found.plain_variance == pytest.approx(216.66, rel=0.02) and found.variance < 0.01


@pytest.mark.core
@pytest.mark.parametrize(
    "kind", [sj.payoffs.call, sj.payoffs.digital_call, sj.payoffs.asset_or_nothing]
)
@pytest.mark.many_paths
def test_the_standard_error_is_honest_wherever_the_strike_lies_in_the_strata(key, kind):
    strikes = np.linspace(80, 130, 50)
    problem = common.black_scholes(kind(strikes))
    d = (np.log(100 / strikes) + 0.03) / 0.2
    cash, asset = np.exp(-0.05) * scipy.stats.norm.cdf(d), 100 * scipy.stats.norm.cdf(d + 0.2)
    values = {"call": asset - strikes * cash, "digital_call": cash}.get(kind.__name__, asset)
    control = sj.fit(key, problem, method=SOBOL)
    runs = [sj.evaluate(k, problem, control, paths=2**12) for k in jax.random.split(key, 40)]
    misses = np.abs([(run.mean - values) / run.stderr for run in runs])
    # Student's t with 15 degrees of freedom is beyond 2.13 in 5% of runs.
    assert np.mean(misses > 2.13) < 0.1 and np.mean(misses > 4, axis=0).max() <= 0.1
    assert 0.6 < np.mean(misses**2) < 2


@pytest.mark.core
def test_the_rotation_pays_on_a_users_own_sde(key):
    problem = common.general(common.black_scholes(lambda x: jnp.maximum(x[0] - 100, 0)))
    control = sj.fit(key, problem, method=SOBOL, steps=60)
    in_time_order = dataclasses.replace(control, parameters={"rotation": np.eye(16)})
    rotated, unrotated = (
        sj.evaluate(key, problem, c, paths=2**14) for c in (control, in_time_order)
    )
    assert_near(rotated, truth.call(), 5e-4)
    assert rotated.variance < unrotated.variance / 30


@pytest.mark.parametrize("dates", [None, [0.0, 0.3, 0.35, 0.8]])
def test_heston_keeps_its_law_when_the_spots_noise_is_drawn_once(key, dates):
    payoff = sj.payoffs.call(100) if dates is None else sj.payoffs.fixed_lookback(105, dates)
    problem = dataclasses.replace(common.heston(), payoff=payoff)
    found, stepped = (
        estimate(key, problem, steps=20),
        sj.estimate(key, problem, steps=20, paths=2e4),
    )
    assert abs(found.mean - stepped.mean) < 5 * np.hypot(found.stderr, stepped.stderr) < 0.1


def test_discrete_noise_keeps_its_law(key):
    # Two Euler steps of ±0.2 √½ leave three states.
    problem = sj.Problem(sj.models.gbm(0.0, 0.2), sj.payoffs.call(1.0), 1.0, 1.0)
    found = estimate(key, problem, scheme=sj.schemes.weak_euler(), steps=2)
    assert_near(found, ((1 + 0.02**0.5) ** 2 - 1) / 4)


@pytest.mark.smoke
def test_under_jit_vmap_and_grad(key):
    def price(spot):
        return estimate(key, common.black_scholes(spot=spot)).mean

    spots = np.array([90.0, 100.0])
    values, deltas = jax.jit(jax.vmap(jax.value_and_grad(price)))(spots)
    np.testing.assert_allclose(values, [price(spot) for spot in spots], rtol=1e-6)
    np.testing.assert_allclose(
        deltas, scipy.stats.norm.cdf((np.log(spots / 100) + 0.07) / 0.2), atol=1e-3
    )


def test_the_gradient_of_a_heston_price(key):
    def price(x0):
        return estimate(key, dataclasses.replace(common.heston(), x0=x0)).mean

    bumps = [{"spot": 100.01}, {"spot": 99.99}, {"v0": 0.0401}, {"v0": 0.0399}]
    values = np.array([truth.heston_call(**bump) for bump in bumps])
    slopes = (values[::2] - values[1::2]) / [0.02, 2e-4]
    np.testing.assert_allclose(jax.grad(price)(np.array([100.0, 0.04])), slopes, rtol=0.02)


def test_merge_pools_the_standard_errors(key):
    problem = common.black_scholes()
    a, b = (estimate(k, problem) for k in jax.random.split(key))
    merged = sj.merge(a, b)
    assert merged.stderr == pytest.approx(np.hypot(a.stderr, b.stderr) / 2, rel=1e-2)
    assert_near(merged, truth.call())


def test_a_saved_rotation_gives_the_same_paths_and_a_damaged_one_is_refused(key, tmp_path):
    problem, path = common.heston(), tmp_path / "sobol.npz"
    control = sj.fit(key, problem, method=SOBOL, steps=20)
    sj.save(path, control)
    before, after = (
        sj.evaluate(key, problem, c, paths=2**14) for c in (control, sj.load(path, problem))
    )
    assert before.mean == after.mean and before.stderr == after.stderr
    sj.save(path, dataclasses.replace(control, parameters={"rotation": 2 * np.eye(21)}))
    with pytest.raises(ValueError, match="damaged"):
        sj.load(path)


def test_a_constant_is_exact_and_broken_paths_are_counted(key):
    found = estimate(key, common.black_scholes(vol=0.0))
    assert (
        found.mean == pytest.approx(100 - 100 * np.exp(-0.05), abs=1e-12) and found.stderr < 1e-12
    )
    with pytest.warns(RuntimeWarning, match="NaN or infinite"):
        found = estimate(key, common.black_scholes(lambda x: jnp.log(x[0] - 80)))
    assert np.isnan(found.mean) and 0 < found.nonfinite < found.paths / 2
