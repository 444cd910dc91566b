"""Dupire's model against its own quotes, by a forward equation and on paths."""

import dataclasses

import contracts
import jax
import market_truth
import numpy as np
import pytest
import repricing
import truth
from checking import assert_near

import srcv_jax as sj
from srcv_jax._problem.definition import coefficient_args

CASES = {case["id"]: case for case in contracts.read(contracts.DESK_FILE)}
EXPIRIES = np.array([1 / 12, 0.25, 0.5, 1.0, 2.0, 5.0])
STRIKES = np.array([50.0, 65, 80, 90, 95, 100, 105, 110, 120, 140, 170])
RATE, DIVIDEND = sj.piecewise([0.4, 5.0], [0.05, 0.02]), 0.01


def forwards(t):
    return 100 * np.exp(RATE.integral(t) - DIVIDEND * t)


def quotes(expiries=EXPIRIES, strikes=STRIKES):
    return market_truth.ssvi(expiries, strikes, forwards(expiries))


def model(vols, expiries=EXPIRIES, strikes=STRIKES):
    return sj.models.dupire(100, RATE, expiries, strikes, vols, DIVIDEND)


def worst_miss(vols, expiries=EXPIRIES, strikes=STRIKES):
    return np.nanmax(np.abs(repricing.misses(model(vols, expiries, strikes))))


def with_gaps():
    """Short expiries lack their wings, one has a hole, one a single quote, and one has none."""
    vols = quotes()
    vols[0, :3] = vols[0, -3:] = vols[1, :2] = vols[3, 5] = vols[4] = vols[5, 1:] = np.nan
    return vols


@pytest.mark.parametrize(
    "vols", [quotes(), quotes().round(3), with_gaps()], ids=["exact", "rounded", "gaps"]
)
def test_it_reprices_its_quotes(vols):
    assert worst_miss(vols) < 0.05


def test_rounded_quotes_on_close_strikes_are_smoothed_within_a_tick():
    expiries, strikes = np.array([0.25, 1.0, 1.02, 3.0]), np.arange(70.0, 131.0)
    vols = quotes(expiries, strikes).round(3)
    calls = truth.call(forwards(3.0), strikes, 0.0, vols[-1], 3.0)
    assert np.diff(calls, 2).min() < 0  # As they stand, they have an arbitrage.
    assert worst_miss(vols, expiries, strikes) < 0.1


def test_a_lone_quote_just_before_a_skewed_smile_is_no_calendar_arbitrage():
    vols = quotes(expiries := np.array([0.9, 1.0]))
    vols[0, STRIKES != 100] = np.nan
    assert worst_miss(vols, expiries) < 0.05


def test_a_smile_of_rare_large_jumps_whose_density_has_a_deep_dip():
    """These are Merton's, at a vol of 0.12, with 0.1 jumps a year of mean −0.2 and spread 0.15."""
    vols = [
        [0.2732, 0.2393, 0.2035, 0.1685, 0.1428, 0.1307, 0.1259, 0.1239, 0.1232, 0.1234, 0.1261]
    ]
    sde = sj.models.dupire(100, 0, [1 / 12], np.arange(85, 111, 2.5), vols)
    assert np.nanmax(np.abs(repricing.misses(sde))) < 0.05


def test_a_forward_that_moves_far_within_a_cell():
    expiries, strikes = np.array([1.0, 5.0]), np.array([100.0, 140, 200, 300, 400, 500, 700])
    vols = market_truth.ssvi(expiries, strikes, 100 * np.exp(0.3 * expiries))
    assert (
        np.nanmax(np.abs(repricing.misses(sj.models.dupire(100, 0.3, expiries, strikes, vols))))
        < 0.05
    )


def test_rounded_quotes_leave_no_ripples_that_all_the_grids_would_miss_alike():
    expiries, strikes = np.array([1 / 52, 1 / 12, 0.25, 1.0]), np.arange(70.0, 131.0)
    vols = quotes(expiries, strikes)
    vols[np.abs(np.log(strikes / 100)) > 3 * vols * expiries[:, None] ** 0.5] = np.nan
    rounded, exact = (
        coefficient_args(model(x, expiries, strikes))["table"] for x in (vols.round(3), vols)
    )
    spots = np.log(np.linspace(85, 110, 200))
    ratios = np.array([rounded(t, spots) / exact(t, spots) for t in (0.15, 0.24, 0.6, 0.99)])
    assert np.mean((ratios - 1) ** 2) < 0.04**2


def test_strikes_that_are_shares_of_the_spot_are_refused():
    with pytest.raises(ValueError, match="units of the spot"):
        model(np.full((2, 3), 0.2), [0.5, 1.0], [0.9, 1.0, 1.1])


def test_the_local_volatility_is_positive_and_bounded_everywhere():
    for vols in (quotes(), with_gaps()):
        sde = model(vols)
        spots = 10.0 ** np.linspace(-20, 20, 401)[:, None]
        local = jax.vmap(jax.vmap(sde.diffusion, (None, 0, None)), (0, None, None))
        found = jax.jit(local)(np.array([0.0, 0.1, 3.0, 50.0]), spots, coefficient_args(sde))
        assert np.all((found / spots[None] > 0.02) & (found / spots[None] < 3))


@pytest.mark.core
def test_paths_reprice_a_row_of_quotes(key):
    vols, strikes = quotes()[1, 2:-2], STRIKES[2:-2]
    problem = sj.Problem(model(quotes()), sj.payoffs.put(strikes), 100, 0.25)
    found = sj.solve(key, problem, rtol=1e-2, atol=2e-3, max_seconds=None)
    low, high = (
        truth.call(forwards(0.25), strikes, 0.0, vols + each, 0.25) + strikes - forwards(0.25)
        for each in (-5e-4, 5e-4)
    )
    assert np.all((found.mean + 2.5 * found.error > low) & (found.mean - 2.5 * found.error < high))


def test_a_listed_barrier_on_the_coarsest_grid(key):
    case = CASES["local_vol_up_out_a"]
    found = sj.estimate(key, contracts.problem(case), method=sj.methods.sobol(), steps=28)
    assert_near(found, case["value"], case["abs_tol"])
    assert found.stderr < 0.01


def test_the_table_is_not_taken_for_a_reflected_root_whose_bias_hardly_falls(key):
    """That would make the error about 35 standard errors wide, and not about 5."""
    case = CASES["local_vol_down_out_a"]
    found = sj.solve(key, contracts.problem(case), atol=0.3, rtol=0, max_paths=3e4)
    assert found.converged and abs(found.mean - case["value"]) < 2 * found.error


def test_the_vega_of_a_vanilla_is_blacks_and_falls_on_its_own_quote(key, monkeypatch):
    monkeypatch.setattr("srcv_jax._sensitivities.bumping.Bumper.derivative", None)
    expiries, strikes = np.array([0.5, 1.0]), np.array([70.0, 85, 100, 115, 140])
    vols = quotes(expiries, strikes)
    vols[0, 0] = np.nan
    problem = sj.Problem(model(vols, expiries, strikes), sj.payoffs.call(115), 100, 1)
    g = sj.greeks(key, problem, wrt=["vols", "x0", "spot"], paths=2**15)
    delta, vega = jax.grad(truth.call, (0, 3))(forwards(1.0), 115.0, 0.0, vols[1, 3], 1.0)
    exact = np.zeros(vols.shape)
    exact[1, 3] = vega
    assert np.all(np.abs(g["vols"].value - exact) < 2.5 * g["vols"].error + 0.01 * vega)
    assert g["vols"].error.max() < 0.1 * vega and g["vols"].value[0, 0] == 0
    # If the quotes stay as the spot moves, so does the option's own implied vol.
    sticky = g["x0"] + g["spot"]
    assert abs(sticky.value - delta * forwards(1.0) / 100) < 2.5 * sticky.error + 0.005


def test_traced_quotes_give_the_same_table_and_an_arbitrage_gives_nan():
    @jax.jit
    def table(vols):
        return coefficient_args(model(vols))["table"].precisions(np.array([0.01, 0.3, 1.2, 2.1]))

    vols = quotes()
    vols[0, :2] = np.nan
    np.testing.assert_allclose(table(vols), table.__wrapped__(vols), rtol=1e-8)
    assert np.isnan(table(np.full(vols.shape, 20.0))).all()
    vols[2, 5] += 0.03
    assert np.isnan(table(vols)).all()


def test_with_jumps_added_it_still_has_only_its_own_numbers():
    jumping = dataclasses.replace(model(quotes()), jumps=sj.Jumps(1.0, lambda t, x, z, _: -x / 10))
    with pytest.raises(ValueError, match=r"It has x0, dividend, rate, spot, vols, intensity, "):
        sj.greeks(jax.random.key(0), sj.Problem(jumping, lambda x: x[0], 100, 1), wrt="nothing")


def test_autodiff_refuses_a_second_derivative(key):
    def price(spot):
        problem = sj.Problem(sde, lambda x: x[0] ** 2, spot, 0.05)
        return sj.estimate(key, problem, method=sj.methods.smc(), paths=16).mean

    sde = model(quotes())
    with pytest.raises(sj.NotDifferentiableError, match="table with kinks"):
        jax.eval_shape(jax.hessian(price), 100.0)


def changed(place, by):
    vols = quotes()
    vols[place] += by
    return vols


def test_a_small_arbitrage_is_smoothed_with_a_warning():
    strikes = np.arange(80.0, 121.0, 2.0)
    vols = quotes(strikes=strikes)
    vols[4, 10] += 0.002
    with pytest.warns(UserWarning, match="at expiry 2 and strike 100 by 0.1"):
        model(vols, strikes=strikes)


@pytest.mark.parametrize(
    ("vols", "message"),
    [
        (changed((3, 5), 0.02), "butterfly arbitrage at expiry 1 and strike 100:"),
        (changed((3, 5), -0.03), "butterfly arbitrage at expiry 1 .* 100"),
        (changed((3, 0), -0.13), "calendar arbitrage at expiry 1 and strike 50: .* expiry 0.5"),
        (100 * quotes(), "in percent"),
        (quotes().T, "a row for each of 6 expiries"),
        (changed((0, 0), -1), "vols must be positive"),
        (np.nan * quotes(), "no quotes"),
    ],
)
def test_bad_quotes(vols, message):
    with pytest.raises(ValueError, match=message):
        model(vols)
