"""`simulate`."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from checking import assert_mean_near

import srcv_jax as sj
from srcv_jax._engine import step_doubling


@pytest.mark.core
def test_the_law_of_the_paths(key):
    times, vols = np.array([0, 0.1, 0.1, 0.7, 2.0]), np.array([0.2, 0.5])
    sde = sj.models.gbm(0.05, vols, corr=[[1, -0.6], [-0.6, 1]])
    paths = np.asarray(sj.simulate(key, sde, [1.0, 2.0], times, paths=10_000), float)
    assert paths.shape == (10_000, 5, 2) and np.all(paths[:, 0] == [1, 2])
    assert np.array_equal(paths[:, 1], paths[:, 2]) and len(np.unique(paths[:, -1, 0])) > 9900
    walks = (np.log(paths / paths[:, :1]) - np.outer(times, 0.05 - vols**2 / 2)) / vols
    assert_mean_near(walks, 0.0)
    products = walks[:, :, None, 0] * walks[:, None, :, 1]
    assert_mean_near(products, -0.6 * np.minimum.outer(times, times))


def test_your_own_sde_under_jit_and_grad(key):
    def ends(rate, times):
        sde = sj.SDE(lambda t, x, _: -rate * x, lambda t, x, _: 0.3 + 0 * x)
        return sj.simulate(key, sde, 1.0, times, paths=4000, steps=8)[..., 0]

    times, slopes = np.array([0.3, 1.0]), jax.jit(jax.jacfwd(ends))
    assert_mean_near(slopes(2.0, times), -times * np.exp(-2 * times))
    assert np.isnan(slopes(2.0, times[::-1])).all()


@pytest.mark.parametrize(
    ("times", "paths", "message"),
    [
        ([1.0, 0.5], 1, "times must be in increasing order"),
        ([-1.0, 0.5], 1, "times must be finite and not negative"),
        ([0.5, 1.0], 1e15, "paths × times × d would take"),
    ],
)
def test_bad_input(key, times, paths, message):
    with pytest.raises(ValueError, match=message):
        sj.simulate(key, sj.models.gbm(0.05, 0.2), 1.0, times, paths=paths)


def reverting(speed):
    return sj.SDE(lambda t, x, _: speed * (1 - x), lambda t, x, _: 0.3 * x)


def moments(speed, t):
    """The first three moments from x = 2, whose equations are linear."""
    powers = np.arange(4)
    rates = np.diag(0.045 * powers * (powers - 1) - speed * powers) + np.diag(
        speed * powers[1:], -1
    )
    return (scipy.linalg.expm(rates * t) @ 2.0**powers)[1:]


@pytest.mark.core
def test_each_interval_gets_the_steps_that_it_needs(key):
    times = [0.01, 1.0, 30.0]
    paths = np.asarray(sj.simulate(key, reverting(3.0), 2.0, times, paths=40_000), float)
    for x, t in zip(paths[..., 0].T, times, strict=True):
        first, second, third = moments(3.0, t)
        assert_mean_near((x - first) ** 2, second - first**2)
        # Steps of several relaxation times get the variance right, but leave out the skew.
        assert_mean_near((x - first) ** 3, third - 3 * first * second + 2 * first**3)


@pytest.mark.many_paths
def test_hestons_spot_spreads_as_it_should_under_fast_reversion(key):
    """From v = θ, log S is −½ ∫v dt + ∫√v dW, whose variance follows from the covariance of v."""
    kappa, theta, xi, rho, maturity = 5.0, 0.04, 1.0, -0.9, 30.0
    sde = sj.models.heston(0, kappa, theta, xi, rho)
    logs = np.log(sj.simulate(key, sde, [1, theta], [maturity], paths=20_000)[:, 0, 0])
    lags = np.linspace(0, maturity, 100_001)
    loading = xi / 2 * -np.expm1(-kappa * lags) / kappa
    variance = theta * np.trapezoid(1 - 2 * rho * loading + loading**2, lags)
    assert_mean_near((logs + theta * maturity / 2) ** 2, variance)


@pytest.mark.many_paths
def test_an_oscillator_keeps_its_phase(key):
    sde = sj.SDE(lambda t, x, _: jnp.array([x[1], -x[0]]), lambda t, x, _: jnp.array([0, 0.01]))
    ends = sj.simulate(key, sde, [1.0, 0.0], [12.0], paths=200)[:, 0]
    assert_mean_near(ends, np.array([np.cos(12), -np.sin(12)]))


def test_a_default_that_cannot_be_afforded_warns(key, monkeypatch):
    monkeypatch.setattr(step_doubling, "_MAX_STEPS", 128)
    with pytest.warns(RuntimeWarning, match="limit of 128 steps.*t = 30"):
        sj.simulate(key, reverting(30.0), 2.0, [0.1, 30.0], paths=10)


def test_traced_numbers_warn_only_where_the_default_is_too_coarse(key):
    run = jax.jit(lambda speed: sj.simulate(key, reverting(speed), 2.0, [1.0, 30.0], paths=500))
    with pytest.warns(RuntimeWarning, match="under jit or vmap"):
        run(30.0).block_until_ready()
        jax.effects_barrier()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_mean_near(run(0.01)[:, 0, 0], moments(0.01, 1.0)[0])
        jax.effects_barrier()
    assert not caught


def test_too_few_steps_are_named_with_the_times(key):
    with pytest.raises(ValueError, match="at least 3, to land on each of the times; got 2"):
        sj.simulate(key, reverting(1.0), 2.0, [1, 2, 3], steps=2)
