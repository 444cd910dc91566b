"""The true values behind the error-bar benchmark reduce to known ones, and its verdict is right."""

import math

import error_bars
import mixed_families
import numpy as np
import pytest
import truth
from families import black
from scipy.stats import norm

import srcv_jax as sj


def test_an_independent_trigger_multiplies_the_call_by_its_chance():
    found = mixed_families.triggered_call(100, 120, variance=10, z=0.7, rho=0)
    assert found == pytest.approx(black(100, 120, 10) * norm.sf(0.7), rel=1e-8)


def test_a_barrier_out_of_reach_changes_nothing():
    single = mixed_families.up_and_out_call(90, 1000, growth=0.03, variance=0.04)
    assert single == pytest.approx(black(100 * math.exp(0.03), 90, 0.04), rel=1e-8)
    double = mixed_families.double_knock_out_call(90, lower=10, upper=115, variance=0.04)
    assert double == pytest.approx(mixed_families.up_and_out_call(90, 115, 0, 0.04), rel=1e-8)


def test_the_lookback_at_the_money_has_its_closed_form():
    spread = 3.0
    d = spread / 2
    expected = black(100, 100, spread**2) + 100 * spread * (norm.pdf(d) + d * norm.cdf(d))
    assert mixed_families.lookback_call(100, spread**2) == pytest.approx(expected, rel=1e-8)


def test_both_transforms_agree_with_mertons_series():
    year, half = (truth.log_return(0.05 * t, 0.04 * t, t, -0.1, 0.2) for t in (1, 0.5))
    call, discount = truth.merton_call(), math.exp(-0.05)
    assert discount * truth.fourier_call(year, 100, 100) == pytest.approx(call, rel=1e-8)
    # A first date on which exercise pays nothing leaves a European put.
    put = truth.bermudan_put([half, half], np.array([0, discount]), 100, 100)
    assert put == pytest.approx(call - 100 + 100 * discount, rel=1e-6)


def test_the_grid_widens_with_the_volatility():
    # Early exercise is worth nothing at no interest, and here the log price drifts by -12.
    put = truth.bermudan_put([truth.log_return(0, 6)] * 4, np.ones(4), 100, 1)
    assert put == pytest.approx(black(1, 100, 24), rel=1e-6)


def outcome(mean, error, converged=True):
    return error_bars.Outcome(sj.Solution(mean, error, 0.0, 0.0, converged, 1, 1, 0.0), 1.0)


@pytest.mark.parametrize(
    ("others", "passes"),
    [
        ([outcome(3.0, 1.0)], True),
        ([outcome(3.0, 1.0)] * 2, False),
        ([outcome(4.0, 1.0)], False),
        ([outcome(4.0, 1.0, converged=False)], True),
        ([outcome(1.5, 0.0)], False),
        ([outcome(math.nan, 1.0)], False),
        ([outcome(1.0, math.nan, converged=False)] * 2, False),
        ([outcome(9.0, math.inf, converged=False)] * 2, True),
    ],
)
def test_the_benchmark_fails_on_low_coverage_or_one_gross_miss(others, passes):
    assert error_bars.passes([outcome(1.5, 1.0)] * (20 - len(others)) + others) == passes
