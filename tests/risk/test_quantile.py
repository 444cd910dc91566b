"""Quantiles and shortfalls, against laws that are known in closed form."""

import math

import common
import jax
import jax.numpy as jnp
import market_truth
import numpy as np
import pytest
import risk_families
from checking import assert_bars_cover
from families import black
from scipy.optimize import brentq
from scipy.stats import norm

import srcv_jax as sj

DISCOUNT = math.exp(-0.05)


def spot_at(level):
    return 100 * np.exp(0.03 + 0.2 * norm.ppf(level))


def assert_found(found, value):
    assert np.all(found.converged)
    assert np.all(np.abs(found.mean - value) <= 2.5 * found.error)


@pytest.mark.core
def test_each_output_gets_each_level_from_one_tail_to_the_other(key):
    """Below the strike the call has an atom, so there its quantile is exactly 0."""
    levels, strikes = np.array([0.001, 0.7, 0.9999]), np.array([0.0, 100.0])
    found = sj.quantile(key, common.black_scholes(sj.payoffs.call(strikes)), levels)
    exact = DISCOUNT * np.maximum(spot_at(levels) - strikes[:, None], 0)
    assert_found(found, exact)
    assert found.mean[1, 0] == found.error[1, 0] == 0
    assert found.paths.max() < 2**21, "Plain sampling would need 1e9 paths in the far tail."


def test_the_shortfall_of_a_call_with_its_quantile_on_the_atom_and_off_it(key):
    levels = np.array([0.1, 0.999])
    quantiles = np.maximum(spot_at(levels), 100)
    excess = [black(100 / DISCOUNT, each, 0.04) for each in quantiles]
    exact = DISCOUNT * (quantiles - 100 + excess / (1 - levels))
    assert_found(sj.shortfall(key, common.black_scholes(), levels), exact)


@pytest.mark.parametrize("family", ["quantile_with_atoms", "shortfall_with_atoms"])
def test_the_errors_cover_payoffs_with_atoms_and_gaps(key, rng, family):
    misses = []
    for own in jax.random.split(key, 5):
        problem, value, statistic = risk_families.RISK_FAMILIES[family](rng)
        found = statistic(own, problem, rtol=0.01)
        misses.append(abs(found.mean - value) / found.error)
    assert_bars_cover(misses)


def test_the_error_includes_the_bias_of_the_time_step(key):
    """On 34 of Euler's steps this quantile would be 1.5% too low."""
    sde = sj.SDE(lambda t, x, _: x, lambda t, x, _: 0.05 * x)
    euler = sj.schemes.gaussian(sj.schemes.weak_euler())
    found = sj.quantile(key, sj.Problem(sde, lambda x: x[0], 1, 1), 0.9, rtol=4e-3, scheme=euler)
    assert_found(found, math.exp(1 - 0.05**2 / 2 + 0.05 * norm.ppf(0.9)))


def test_a_level_at_the_edge_of_a_gap_gets_an_error_that_spans_it(key):
    problem = common.black_scholes(sj.payoffs.digital_call(float(spot_at(0.5)), 10.0))
    with pytest.warns(RuntimeWarning, match="quantile stopped at .* max_paths"):
        found = sj.quantile(key, problem, 0.5, max_paths=1e5)
    assert not found.converged and found.mean - found.error <= 0


def test_a_barrier_without_dates_has_the_law_of_its_touches(key):
    """Its mean pays each path the chance of survival, which has another quantile."""

    def chance_above(spot):
        z, depth = math.log(spot / 100) / 0.2, math.log(0.95) / 0.2
        return norm.sf(z - 0.15) - math.exp(0.3 * depth) * norm.sf(z - 2 * depth - 0.15)

    problem = common.black_scholes(sj.payoffs.barrier(100.0, 95.0))
    exact = DISCOUNT * (brentq(lambda spot: chance_above(spot) - 0.15, 100, 200) - 100)
    assert_found(sj.quantile(key, problem, [0.7, 0.85], atol=0.2), [0, exact])


def test_a_weighted_book_is_one_position(key):
    """A call less a put is a forward."""
    book = sj.payoffs.book([(sj.payoffs.call(90.0), 1.0), (sj.payoffs.put(90.0), 1.0)], [-1, 1])
    found = sj.quantile(key, common.black_scholes(book), 0.99)
    assert_found(found, DISCOUNT * (90 - spot_at(0.01)))
    with pytest.raises(ValueError, match="method cannot be a control"):
        sj.quantile(key, common.black_scholes(book), 0.99, method=sj.methods.srcv())


def test_the_trades_of_a_book_touch_a_barrier_together(key):
    """A knock-in and a knock-out make the call on every path."""
    trades = [(sj.payoffs.barrier(100.0, 95.0, knock=knock), 1.0) for knock in ("in", "out")]
    found = sj.quantile(key, common.black_scholes(sj.payoffs.book(trades, [1, 1])), 0.7, atol=0.3)
    assert_found(found, DISCOUNT * (spot_at(0.7) - 100))


@pytest.mark.many_paths
def test_an_exposure_profile(key):
    """Each date's expected exposure is a swaption, and the swap's value rises with the rate."""
    curve, dates = ([1.0, 12.0], [0.02, 0.035]), np.arange(1, 41) / 4
    payments = np.arange(1, 42) / 4
    model = sj.models.hull_white(curve[0], zero_rates=curve[1], mean_reversion=0.05, vol=0.01)
    swaption = sj.payoffs.swaption(0.03, payments, "payer", 100.0)
    book = sj.payoffs.book([(swaption, date) for date in dates])

    expected = sj.solve(key, sj.Problem(model, book, 0.0, 10.0, sj.models.short_rate), atol=0.02)
    prices = [
        market_truth.swaption(curve, 0.05, ([99], [0.01]), 0.03, payments, [t]) for t in dates
    ]
    assert np.all(np.abs(expected.mean - 100 * np.array(prices)) < 2.5 * expected.error + 1e-3)

    peak = sj.quantile(key, sj.Problem(model, book, 0.0, 10.0), 0.975, rtol=0.02)
    variances = 0.01**2 * -np.expm1(-0.1 * dates) / 0.1
    covariances = (0.01 * np.expm1(-0.05 * dates) / 0.05) ** 2 / 2
    durations = -np.expm1(-0.05 * np.maximum(payments - dates[:, None], 0)) / 0.05
    rates = norm.ppf(0.975) * variances**0.5 + covariances
    logs = -durations * rates[:, None] - durations**2 * variances[:, None] / 2
    today = (market_truth.discount_factor(*curve, each) for each in (payments, dates[:, None]))
    bonds = np.where(durations > 0, np.divide(*today) * np.exp(logs), 0)
    assert_found(peak, 100 * (1 - bonds[:, -1] - 0.03 / 4 * bonds.sum(axis=1)))


def test_paths_that_are_not_finite_give_nan(key):
    with pytest.warns(RuntimeWarning, match="NaN or infinite"):
        found = sj.quantile(key, common.black_scholes(lambda x: jnp.log(x[0] - 80)), 0.9)
    assert math.isnan(found.mean) and not found.converged


def test_an_infinite_quantile_gets_no_bound(key):
    problem = common.black_scholes(lambda x: jnp.where(x[0] > 100, jnp.inf, x[0]))
    with pytest.warns(RuntimeWarning, match="may be infinite"):
        assert sj.quantile(key, problem, 0.9, max_seconds=None).error == math.inf


@pytest.mark.parametrize("statistic", [sj.quantile, sj.shortfall])
def test_bad_input(key, statistic):
    for level in (0, 1, 99, [0.5, -0.1], [], math.nan):
        with pytest.raises(ValueError, match=r"level (must|contains)"):
            statistic(key, common.black_scholes(), level)
    with pytest.raises(ValueError, match="right of early exercise"):
        statistic(key, common.black_scholes(sj.payoffs.bermudan(lambda x: x[0], [1.0])), 0.9)
    with pytest.raises(TypeError, match=f"{statistic.__name__} cannot run under jit"):
        jax.jit(lambda: statistic(key, common.black_scholes(), 0.9))()
