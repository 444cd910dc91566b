"""`calibrate`."""

import common
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import truth
from checking import assert_bars_cover

import srcv_jax as sj
from srcv_jax._sensitivities import descent

STRIKES = np.array([90.0, 100.0, 110.0])
QUOTES = truth.call(strike=STRIKES, vol=0.27)


def build(p):
    return common.black_scholes(sj.payoffs.call(STRIKES), vol=p["vol"])


@pytest.mark.parametrize(
    "optimizer", [pytest.param(None, marks=pytest.mark.core), optax.adam(0.05)]
)
def test_calibrate_finds_a_volatility_and_obeys_weights(key, optimizer):
    settings = {
        "weights": [1, 1, 0],
        "bounds": {"vol": (0, 1)},
        "paths": 2**12 if optimizer else 2**15,
    }
    quotes = QUOTES + np.array([0, 0, 5.0])
    found = sj.calibrate(key, build, {"vol": 0.15}, quotes, optimizer=optimizer, **settings)
    assert found.params["vol"] == pytest.approx(0.27, abs=1e-3) and found.converged
    assert found.losses[-1] < 1e-3 * found.losses[0]


@pytest.mark.many_paths
def test_prices_residuals_and_standard_errors_describe_the_fitted_model(key):
    """The last quote is 5 too high and has no weight, so its residual must show that."""
    quotes, misses = QUOTES + np.array([0, 0, 5.0]), []
    for each in jax.random.split(key, 12):
        found = sj.calibrate(each, build, {"vol": 0.15}, quotes, weights=[1, 1, 0], paths=2**15)
        np.testing.assert_allclose(found.residuals, [0, 0, -5], atol=0.01)
        np.testing.assert_allclose(found.residuals, found.prices - quotes, atol=1e-12)
        assert np.all(found.stderr > 0)
        exact = truth.call(strike=STRIKES, vol=found.params["vol"])
        misses.append((found.prices - exact) / found.stderr)
    assert 0.1 < np.mean(np.square(misses)) < 5


@pytest.mark.many_paths
def test_the_fit_is_as_accurate_as_all_its_paths_allow(key):
    """The optimiser sees a 32nd of the paths, which alone would miss by 5.7 standard errors."""
    misses = []
    for each in jax.random.split(key, 4):
        found = sj.calibrate(each, build, {"vol": 0.15}, QUOTES, weights=[0, 1, 0], paths=2**19)
        misses.append((truth.call(vol=found.params["vol"]) - QUOTES[1]) / found.stderr[1])
    assert_bars_cover(np.abs(misses) / 1.96)


def test_a_fit_that_falls_short_says_why(key):
    def run(why, quotes=QUOTES, **settings):
        with pytest.warns(RuntimeWarning, match=why):
            found = sj.calibrate(key, build, {"vol": 0.15}, quotes, paths=2**14, **settings)
        assert not found.converged and why in repr(found)
        return found.params["vol"]

    assert 0.199 < run("vol ended on a bound", bounds={"vol": (0, 0.2)}) < 0.2
    run("all 1 iterations", iterations=1, bounds={"vol": (0, 0.3)})
    run("stalled", optimizer=optax.sgd(0.0))


def test_prices_that_ignore_the_parameters_are_reported(key):
    with pytest.warns(RuntimeWarning, match="do not move"):
        sj.calibrate(key, lambda p: build({"vol": 0.2}), {"vol": 0.15}, QUOTES, paths=2**14)


def test_a_payoff_that_autodiff_cannot_see_through(key):
    def digital(p):
        return common.black_scholes(lambda x: jnp.clip(jnp.floor(x[0] / 130), 0, 1), vol=p["vol"])

    found = sj.calibrate(key, digital, {"vol": 0.15}, [truth.digital(strike=130.0, vol=0.25)])
    assert found.params["vol"] == pytest.approx(0.25, abs=1e-3)


def test_many_parameters_take_their_jacobian_from_autodiff(key, monkeypatch):
    monkeypatch.delattr(descent, "differences")
    weights = np.linspace(1, 2, 14)

    def scaled_calls(p):
        return common.black_scholes(lambda x: p["sizes"] * jnp.maximum(x[0] - 100, 0))

    quotes = weights * truth.call()
    found = sj.calibrate(key, scaled_calls, {"sizes": np.ones(14)}, quotes, paths=2**14)
    np.testing.assert_allclose(found.params["sizes"], weights, rtol=2e-3)
    assert found.converged and len(found.losses) < 15
