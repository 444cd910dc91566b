"""What `calibrate` says of a parameter that ends near a bound."""

import common
import jax.numpy as jnp
import numpy as np
import pytest
import truth

import srcv_jax as sj
from srcv_jax._sensitivities.bounds import make_box


def build(p):
    return [common.black_scholes(sj.payoffs.digital_call(k, p["cash"])) for k in (90.0, 110.0)]


@pytest.mark.parametrize("cash", [3e-3, 1e-7])
@pytest.mark.parametrize("misfit", [0.0, 0.05])
def test_a_parameter_that_ends_far_below_its_start_is_not_on_a_bound(key, cash, misfit):
    chances = np.asarray(truth.digital(strike=np.array([90.0, 110.0])))
    quotes = cash * chances * (1 + misfit * np.array([1, -1]))
    found = sj.calibrate(key, build, {"cash": 1.0}, quotes, bounds={"cash": (0, None)}, paths=2**14)
    assert found.converged
    assert found.params["cash"] == pytest.approx(quotes @ chances / (chances @ chances), rel=5e-3)


def test_a_bound_of_zero_that_does_hold_the_fit_is_named(key):
    with pytest.warns(RuntimeWarning, match="cash ended on a bound"):
        sj.calibrate(key, build, {"cash": 1.0}, [-0.1, -0.1], bounds={"cash": (0, 9)}, paths=2**14)


@pytest.mark.core
@pytest.mark.parametrize("bounds", [(0, None), (None, 3), (-1, 3), (0.5, 1e6)])
def test_free_values_map_smoothly_into_the_open_bounds(bounds):
    free = jnp.array([-1e3, -20, -1, -1e-3, 0, 1e-3, 1, 20, 1e3])
    values = np.asarray(make_box({"a": np.ones(9)}, {"a": bounds})({"a": free})["a"])
    low, high = (s * np.inf if x is None else x for s, x in zip((-1, 1), bounds, strict=True))
    assert low < values[0] and values[-1] < high and np.all(np.diff(values) >= 0)
    assert values[4] == pytest.approx(1) and values[3] + values[5] == pytest.approx(2, abs=1e-5)
