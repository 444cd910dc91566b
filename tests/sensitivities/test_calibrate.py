"""`calibrate`."""

import common
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import truth

import srcv_jax as sj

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
