"""The Hull–White model against its curve, listed prices and its linear Gauss–Markov form."""

import dataclasses

import contracts
import jax
import jax.numpy as jnp
import market_truth
import numpy as np
import pytest
import scipy.stats
from checking import assert_mean_near

import srcv_jax as sj
from srcv_jax.models import bond_price, short_rate
from srcv_jax.schemes._hull_white import rate_integral

CASES = {case["id"]: case for case in contracts.read(contracts.DESK_FILE)}
# It is negative at first, and inverted at the end.
TIMES, RATES = np.array([1.0, 3.0, 7.0, 20.0]), np.array([-0.005, 0.01, 0.03, 0.025])
VOL = np.array([2.0, 4.0, 30.0]), np.array([0.012, 0.007, 0.01])


def model(rates=RATES, mean_reversion=0.05, vols=VOL[1]):
    vol = sj.piecewise(VOL[0], vols)
    return sj.models.hull_white(TIMES, zero_rates=rates, mean_reversion=mean_reversion, vol=vol)


def priced(payoff, maturity, sde=None, discount=short_rate):
    return sj.Problem(sde or model(), payoff, 0.0, maturity, discount)


def assert_solved(key, problem, value, **settings):
    found = sj.solve(key, problem, max_seconds=None, **settings)
    assert np.all(found.converged)
    np.testing.assert_array_less(np.abs(found.mean - value), 2.5 * found.error)
    return found


@pytest.mark.core
@pytest.mark.parametrize("mean_reversion", [0.0, 1e-6, 0.03, 0.2, 3.0, -0.02])
def test_one_step_of_any_length_reprices_the_curve_by_quadrature(mean_reversion):
    """The discounted bond at the step's end has the mean that the curve gives, to rounding."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    a, weights = mean_reversion, weights / weights.sum()
    sde = sj.models.hull_white(TIMES, zero_rates=RATES, mean_reversion=a, vol=0.01)
    ends = 0.01 * nodes * (-np.expm1(-50 * a) / (2 * a) if a else 25) ** 0.5

    def value(end, xi):
        integral = rate_integral(jnp.zeros(()), jnp.asarray(25.0), 0.0, end, xi, sde.args)
        return jnp.exp(-integral) * bond_price(25, end, [25, 30], sde)

    values = jax.jit(jax.vmap(jax.vmap(value, (None, 0)), (0, None)))(ends, nodes)
    exact = market_truth.discount_factor(TIMES, RATES, [25, 30])
    found = np.einsum("i,j,ijk->k", weights, weights, values)
    np.testing.assert_allclose(found, exact, rtol=100 * np.finfo(values.dtype).eps)


@pytest.mark.core
@pytest.mark.smoke
@pytest.mark.parametrize(("name", "steps"), [("hw_zero_bond_a", 1), ("hw_swaption_a", 2)])
def test_a_listed_price_takes_a_step_for_each_date_and_piece_of_vol(key, name, steps):
    found = assert_solved(key, contracts.problem(CASES[name]), CASES[name]["value"], rtol=3e-4)
    assert found.steps == steps and found.bias == 0


@pytest.mark.parametrize("name", ["hw_bermudan_10y_a", "hw_callable_bond_a"])
def test_early_exercise_has_both_bounds(key, name):
    found = assert_solved(key, contracts.problem(CASES[name]), CASES[name]["value"], rtol=2e-2)
    assert found.lower < found.upper


def test_the_greeks_of_a_book_follow_the_curve_and_the_vol_into_its_payoffs(key, monkeypatch):
    """A cap is a strip of swaptions of one period. A jitted part must not keep an old curve."""
    monkeypatch.setattr("srcv_jax._sensitivities.bumping.Bumper.derivative", None)
    bond = jax.jit(bond_price)

    def caplet(t, x, state, args):
        return jnp.maximum(1 - 1.02 * bond(t, x, t + 1), 0), state

    def value(rates, vols):
        terms = (TIMES, rates), 0.05, (VOL[0], vols), 0.02
        cap = [market_truth.swaption(*terms, [t + 1], [t]) for t in (1, 2)]
        return np.array([sum(cap), market_truth.swaption(*terms, [6, 7, 8], [5], -1)])

    option = sj.payoffs.swaption(0.02, [6, 7, 8], "receiver")
    book = sj.payoffs.book([(sj.payoffs.cash_flows(caplet, [1, 2]), 2), (option, 5)])
    g = sj.greeks(key, priced(book, 5), wrt=["zero_rates", "vol"], paths=2**15)
    deltas = [value(RATES + h, VOL[1]) - value(RATES - h, VOL[1]) for h in 2e-4 * np.eye(4)]
    vegas = [value(RATES, VOL[1] + h) - value(RATES, VOL[1] - h) for h in 2e-4 * np.eye(3)]
    for name, changes in (("zero_rates", deltas), ("vol", vegas)):
        exact = np.transpose(changes) / 4e-4
        slack = 2e-3 * np.abs(exact).max(axis=1, keepdims=True)  # That of these differences.
        assert np.all(np.abs(g[name].value - exact) < 2.5 * g[name].error + slack)
        assert np.all(g[name].error < 10 * slack)


def test_autodiff_by_a_traced_curve_reaches_the_bond_and_the_rate_in_a_payoff(key):
    def price(factors, key):
        sde = sj.models.hull_white(TIMES, discount_factors=factors, mean_reversion=0.1, vol=0.01)
        problem = priced(lambda x: bond_price(2, x, 5) + short_rate(2, x), 2, sde)
        return sj.estimate(key, problem, method=sj.methods.smc(), steps=1, paths=2**12).mean

    def value(p):
        """P(0, 5) + P(0, 2) f(0, 2). Each time is halfway between two nodes."""
        return (p[1] * p[2]) ** 0.5 + (p[0] * p[1]) ** 0.5 * jnp.log(p[0] / p[1]) / 2

    factors, slopes = np.exp(-TIMES * RATES), jax.jit(jax.grad(price))
    found = [slopes(factors, each) for each in jax.random.split(key, 16)]
    assert_mean_near(found, jax.grad(value)(factors), 0)


def test_a_spread_is_integrated_along_the_path_and_the_rate_is_normal(key):
    def flow(t, x, state, args):
        return jnp.where(x[0] > jnp.array([-jnp.inf, 0.01]), 1.0, 0.0), state

    sde = sj.models.hull_white([5], zero_rates=[0.03], mean_reversion=0.0, vol=0.02)
    spread = priced(sj.payoffs.cash_flows(flow, [4]), 4, sde, lambda *p: short_rate(*p) + 0.01)
    # Under the forward measure x has the mean −σ² t² / 2.
    chance = scipy.stats.norm(-(0.02**2) * 8, 0.04).sf(0.01)
    assert_solved(key, spread, np.exp(-0.16) * np.array([1, chance]), rtol=1e-3)


def test_calibration_to_coterminal_swaptions(key):
    expiries, dates = [2.0, 4.0, 6.0], np.arange(3.0, 9.0)
    terms = (TIMES, RATES), 0.05, VOL, 0.035, dates
    quotes = [market_truth.swaption(*terms, [t]) for t in expiries]

    def build(p):
        return [
            priced(sj.payoffs.swaption(0.035, dates), t, model(vols=p["vols"])) for t in expiries
        ]

    found = sj.calibrate(key, build, {"vols": np.full(3, 0.02)}, quotes, paths=2**15)
    np.testing.assert_allclose(found.params["vols"], VOL[1], rtol=0.02)


def test_a_saved_control_keeps_its_step(key, tmp_path):
    problem = priced(sj.payoffs.swaption(0.03, [4, 5]), 3)
    control = sj.fit(key, problem, method=sj.methods.smc(), steps=2)
    sj.save(tmp_path / "rates.npz", control)
    assert sj.load(tmp_path / "rates.npz", problem).scheme == control.scheme


def curve(**changes):
    terms = {"times": [1, 2], "zero_rates": [0.01, 0.02], "mean_reversion": 0.1, "vol": 0.01}
    return sj.models.hull_white(**terms | changes)


def solved(problem):
    return sj.solve(jax.random.key(0), problem)


SWAPTION = priced(sj.payoffs.swaption(0.03, [2]), 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: curve(discount_factors=[0.9, 0.8]), "either zero_rates or discount_factors"),
        (lambda: curve(zero_rates=None, discount_factors=[0.9, 0]), "must be positive"),
        (lambda: curve(times=[0, 1]), "Leave time 0 out"),
        (lambda: curve(times=[2, 1]), "times must be in increasing order"),
        (lambda: curve(times=[1, 2, 3]), "zero_rates must have an entry for each of 3"),
        (lambda: curve(vol=-0.01), "vol must not be negative"),
        (lambda: dataclasses.replace(SWAPTION, x0=0.03), "x0 must be 0"),
        (lambda: solved(priced(lambda x: 1, 1, discount=lambda t, x, _: x[0])), "not its short"),
        (lambda: solved(priced(lambda x: bond_price(1, x, 2, curve()), 1)), "takes no sde"),
        (lambda: solved(sj.Problem(sj.models.gbm(0, 0.2), SWAPTION.payoff, 1, 1)), "has bond"),
        (
            lambda: solved(sj.Problem(sj.models.gbm(0, 0.2), jnp.sum, 1, 1, short_rate)),
            "needs that",
        ),
        (lambda: solved(priced(sj.payoffs.zero_bond(), 1, discount=0)), "it is neither"),
        (lambda: solved(priced(sj.payoffs.call(0.03), 1)), "it is neither"),
        (lambda: sj.models.with_dividends(curve(), [1], [0.01]), "not a model of interest rates"),
        (lambda: solved(priced(lambda x: short_rate(1, x, curve().args), 1)), "takes no args"),
        (lambda: curve(zero_rates=[2, 3]), "in percent"),
        (lambda: bond_price(0, 0, 1), "needs the model as sde"),
        (lambda: sj.payoffs.swaption(0.03, [2, 1]), "payment_dates must be in increasing"),
        (lambda: sj.greeks(jax.random.key(0), SWAPTION, gamma=True), "x0, which cannot move"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
