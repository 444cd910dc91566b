"""Cash flows, a short rate as the discount, and jumps on dates."""

import dataclasses

import common
import contracts
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
import truth

import srcv_jax as sj

CASES = {case["id"]: case for case in contracts.read(contracts.DESK_FILE)}
SOBOL = sj.methods.sobol()


def assert_solves(key, problem, value, **settings):
    found = sj.solve(key, problem, **settings)
    assert np.all(found.converged) and np.all(np.abs(found.mean - value) < 2.5 * found.error)


def one_path(key, problem, steps):
    return sj.estimate(key, problem, method=sj.methods.smc(), steps=steps, paths=2).mean


@pytest.mark.parametrize("name", ["worst_of_autocall_a", "forward_start_heston_a"])
def test_notes_match_their_listed_values(key, name):
    assert_solves(key, contracts.problem(CASES[name]), CASES[name]["value"], rtol=3e-3)


@pytest.mark.parametrize(
    "discount",
    [sj.piecewise([0.4, 9], [0.1, 0.3]), lambda t, x, _: jnp.where(t < 0.4, 0.1, 0.3)],
    ids=["curve", "function"],
)
def test_each_amount_is_discounted_from_its_own_date(key, discount):
    def flow(t, x, count, args):
        return {"fixed": args["coupon"], "floating": x * count}, count + 1

    payoff = sj.payoffs.cash_flows(flow, [0, 1, 2], lambda *_: 1.0, {"coupon": 5.0})
    found = one_path(key, sj.Problem(sj.models.gbm(np.log(2), 0), payoff, 1, 2.5, discount), 5)
    factors = np.exp([0, -0.22, -0.52])
    assert found["fixed"] == pytest.approx(5 * factors.sum())
    assert found["floating"] == pytest.approx(np.array([factors @ [1, 4, 12]]))


def vasicek_bond(t, r=0.03, kappa=0.5, theta=0.04, vol=0.05):
    b = -jnp.expm1(-kappa * t) / kappa
    return jnp.exp((theta - vol**2 / 2 / kappa**2) * (b - t) - (vol * b) ** 2 / 4 / kappa - b * r)


def coupon_bond(r=0.03, rate=lambda t, x, _: x[0]):
    bond = sj.payoffs.cash_flows(lambda *_: (1.0, None), [1, 2, 4])
    return sj.Problem(sj.models.vasicek(0.5, 0.04, 0.05), bond, r, 4.0, rate)


@pytest.mark.core
def test_a_short_rate_discounts_along_the_path(key):
    def value(r):
        return vasicek_bond(np.array([1.0, 2, 4]), r).sum()

    def mean(r, *rate):
        return sj.estimate(key, coupon_bond(r, *rate), method=SOBOL, paths=2**12).mean

    assert_solves(key, coupon_bond(), value(0.03), rtol=2e-4)
    assert jax.grad(mean)(0.03) == pytest.approx(float(jax.grad(value)(0.03)), rel=2e-3)
    with pytest.raises(sj.NotDifferentiableError, match="discount compares x"):
        jax.eval_shape(jax.grad(lambda r: mean(r, lambda t, x, _: jnp.where(x > 0, 0.1, 0))), 0.03)


@pytest.mark.parametrize("payoff", [sj.payoffs.barrier(100, 90), sj.payoffs.fixed_lookback(100)])
def test_a_constant_function_discounts_a_monitored_payoff_as_the_number_does(key, payoff):
    problem = common.black_scholes(payoff)
    as_function = dataclasses.replace(problem, discount=lambda t, x, args: args["rate"])
    assert one_path(key, as_function, 3) == pytest.approx(one_path(key, problem, 3))


def call_after_a_dividend(amount, strike=100.0):
    """Integrates Black's formula over the spot just after a dividend at 0.4."""
    normal = scipy.stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)
    spots = jnp.maximum(100 * np.exp(0.03 * 0.4 + 0.2 * 0.4**0.5 * normal) - amount, 1e-9)
    return np.exp(-0.02) * truth.call(spots, strike=strike, maturity=0.6).mean()


@pytest.mark.parametrize("model", ["gbm", "heston"])
def test_a_call_on_a_stock_with_a_dividend(key, model):
    sde, x0 = sj.models.gbm(0.05, 0.2), 100.0
    if model == "heston":
        sde, x0 = sj.models.heston(0.05, 1.0, 0.04, 1e-4, 0.0), [100.0, 0.04]
    sde = sj.models.with_dividends(sde, [0.4, 1.5], [7.0, 50.0])
    problem = sj.Problem(sde, sj.payoffs.call(100.0), x0, 1.0, 0.05)
    assert_solves(key, problem, call_after_a_dividend(7.0), rtol=2e-3)


def test_the_derivatives_by_a_dividend(key):
    def problem(amount):
        sde = sj.models.with_dividends(sj.models.gbm(0.05, 0.2), [0.4], amount)
        return dataclasses.replace(common.black_scholes(), sde=sde)

    slope = float(jax.grad(call_after_a_dividend)(7.0))
    found = jax.grad(lambda x: sj.estimate(key, problem(x), method=SOBOL, paths=2**14).mean)(7.0)
    bumped = sj.greeks(key, problem(7.0), paths=2**13)["cash_dividends"][0]
    assert (
        found == pytest.approx(slope, rel=0.01) and abs(bumped.value - slope) < 2.5 * bumped.error
    )


def test_a_date_sees_the_spot_after_its_dividend_and_zero_absorbs(key):
    # The dividends are on the payoff's dates but for rounding, one on each side.
    sde = sj.models.with_dividends(sj.models.gbm(0, 0), [3 * 0.1, 0.7 - 1e-9, 1], [[1, 3]] * 3)
    seen = sj.payoffs.cash_flows(
        lambda t, x, i, _: (jnp.zeros((3, 2)).at[i].set(x), i + 1), [0.3, 0.7, 1], lambda *_: 0
    )
    found = one_path(key, sj.Problem(sde, seen, [10, 5], 1), 3)
    np.testing.assert_allclose(found, [[9, 2], [8, 0], [7, 0]])


def test_a_dividend_at_maturity_can_touch_a_barrier(key):
    sde = sj.models.with_dividends(sj.models.gbm(0, 0), [1], [20])
    trades = [sj.payoffs.barrier(50, 90, rebate=3), sj.payoffs.fixed_lookback(100, kind="put")]
    assert [one_path(key, sj.Problem(sde, each, 100, 1), 2) for each in trades] == pytest.approx(
        [3, 20]
    )


def test_an_own_sde_jumps_at_random_sizes_on_known_dates(key):
    jumps = sj.DatedJumps([0.25, 0.5], lambda t, x, z, _: x * jnp.expm1(0.1 * z - 0.005))
    problem = common.black_scholes()
    problem = dataclasses.replace(problem, sde=dataclasses.replace(problem.sde, dated_jumps=jumps))
    assert_solves(key, problem, truth.call(vol=0.06**0.5), rtol=2e-3)
    with pytest.raises(ValueError, match="dated jumps cannot draw"):
        sj.fit(key, problem, scheme=sj.schemes.weak_euler())


def test_an_integer_in_the_state_is_exact_or_the_path_is_lost(key, float32):
    def problem(dates):
        def flow(t, x, bits, args):
            return bits & 1, 2 * bits + 1

        payoff = sj.payoffs.cash_flows(flow, np.arange(1, dates + 1) / dates, lambda *_: 0)
        return sj.Problem(sj.models.gbm(0.0, 0.2), payoff, 100.0, 1.0)

    assert one_path(key, problem(24), 24) == 23
    with pytest.warns(RuntimeWarning, match=r"integer in the payoff's state has reached 2\*\*24"):
        assert np.isnan(sj.solve(key, problem(30)).mean)


def test_a_time_just_before_a_dividend_comes_before_it_or_is_warned_of(key):
    stock = sj.models.with_dividends(sj.models.gbm(0.0, 0.0), [0.5], [10.0])

    def spot_at(date):
        payoff = sj.payoffs.cash_flows(lambda t, x, state, args: (x[0], state), [date])
        return one_path(key, sj.Problem(stock, payoff, 100.0, 30.0), 4)

    assert spot_at(0.5 - 1e-5) == 100 and spot_at(np.nextafter(0.5, 0)) == 90
    with pytest.warns(UserWarning, match=r"0\.4999999 is within a millionth"):
        assert spot_at(0.5 - 1e-7) == 90
