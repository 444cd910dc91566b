"""`calibrate`."""

import common
import numpy as np
import optax
import pytest
import truth

import srcv_jax as sj


@pytest.mark.core
def test_calibrate_finds_a_volatility_and_obeys_weights_and_bounds(key):
    optimizer = optax.adam(0.03)  # The manual's examples run the default one.
    strikes = np.array([90.0, 100.0, 110.0])
    quotes = truth.call(strike=strikes, vol=0.27) + np.array([0, 0, 5.0])

    def run(high):
        return sj.calibrate(
            key,
            lambda p: common.black_scholes(sj.payoffs.call(strikes), vol=p["vol"]),
            {"vol": 0.15},
            quotes,
            weights=[1, 1, 0],
            bounds={"vol": (0, high)},
            optimizer=optimizer,
            steps=8,
            paths=2**14,
        )

    found = run(1.0)
    assert found.params["vol"] == pytest.approx(0.27, abs=1e-3)
    assert found.losses[-1] < 1e-3 * found.losses[0]
    assert 0.19 < run(0.2).params["vol"] < 0.2
