"""Books: each trade against the same trade alone, on the same paths, and against closed forms."""

import dataclasses
import math

import common
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from checking import assert_near

import srcv_jax as sj
from srcv_jax import payoffs
from srcv_jax._sensitivities.grouping import groups_of
from srcv_jax._tracing import compiling

SMC, SOBOL = sj.methods.smc(), sj.methods.sobol()
EXACT = sj.models.gbm(0, 0)._model.scheme
QUARTERS = np.arange(1, 5) / 4


def booked(trades, weights=None, **settings):
    return common.black_scholes(payoffs.book(trades, weights), **settings)


def calls(strikes, maturities, weights=None, **settings):
    return booked(
        [(payoffs.call(k), t) for k, t in zip(strikes, maturities, strict=True)],
        weights,
        **settings,
    )


def black(strikes, maturities, **settings):
    return truth.call(
        strike=jnp.asarray(strikes, float), maturity=np.asarray(maturities, float), **settings
    )


def test_each_trade_is_paid_what_it_would_be_alone_on_the_same_path(key):
    coupons = payoffs.cash_flows(
        lambda t, x, n, _: (x[0] * n, n + 1), [0, 0.25, 0.5], lambda *_: 1.0
    )
    trades = [
        (lambda x: x[0] ** 2, 0.5),
        (payoffs.asian(90, [0, 0.25, 0.25, 0.75]), 0.75),
        (payoffs.asian(95, [0.5]), 1.0),
        (payoffs.asian(90), 0.5),
        (payoffs.barrier(90, 85), 0.75),
        (payoffs.barrier(90, 85), 0.0),
        (coupons, 0.75),
    ]
    sde = sj.models.with_dividends(sj.models.gbm(0.05, 0.2), [0.5], [3.0])

    def samples(payoff, maturity):
        problem = sj.Problem(sde, payoff, 100, maturity, lambda t, x, _: x[0] / 1000)
        steps = max(round(4 * maturity), 1)
        return sj.estimate(
            key, problem, method=SMC, scheme=EXACT, steps=steps, paths=64, samples=True
        ).samples

    together = samples(payoffs.book(trades), 1.0)
    np.testing.assert_allclose(together, [samples(*trade) for trade in trades], rtol=1e-9)


@pytest.mark.core
def test_solve_settles_each_trade_and_loses_no_rare_one(key):
    strikes, maturities = [100, 90, 110, 300, 100], [1, 0.5, 0.25, 1, 0.01]
    found = sj.solve(key, calls(strikes, maturities), rtol=1e-3)
    assert found.converged.all() and found.mean.shape == (5,)
    with jax.enable_x64(True):
        assert np.all(abs(found.mean - np.asarray(black(strikes, maturities))) < 2.5 * found.error)


def test_a_trade_that_fails_spoils_no_other(key):
    trades = [(payoffs.call(100), 1), (lambda x: jnp.log(x[0] - 100), 1), (lambda x: 2.0, 0.5)]
    with pytest.warns(RuntimeWarning, match="for trade 1: .* NaN or infinite"):
        found = sj.solve(key, booked(trades))
    assert found.converged.tolist() == [True, False, True] and np.isnan(found.mean[1])
    assert abs(found.mean[0] - truth.call()) < 2.5 * found.error[0]
    assert found.mean[2] == pytest.approx(2 * np.exp(-0.025))


def test_a_settled_trade_is_no_longer_valued(key):
    seen = []

    def watched(x):
        return (
            jax.pure_callback(lambda x: seen.append(x.size) or x, x, x, vmap_method="expand_dims")
            / 1e4
        )

    found = sj.solve(key, booked([(watched, 1), (payoffs.digital_call(100, 100), 1)]), atol=2e-3)
    # It is called three times on each path: once for its value, and twice for its rounding gain.
    assert found.converged.all() and 0 < sum(seen) / 3 < found.paths[1] / 3


def test_offsetting_trades_cancel_path_by_path(key):
    trades = [(payoffs.call(100), 0.5), (payoffs.put(100), 0.5), (lambda x: x[0], 0.5)]
    trades += [(payoffs.floating_lookback(), 1)] * 2
    problem = dataclasses.replace(common.merton(), payoff=payoffs.book(trades, [1, -1, -1, 2, -2]))
    found = sj.estimate(key, problem, method=SMC, steps=4, paths=256, samples=True)
    np.testing.assert_allclose(found.samples, -100 * np.exp(-0.025))


def test_new_strikes_and_dates_compile_nothing(key):
    def solve(strike, count):
        dates = np.arange(1, count + 1) / count
        trades = [(payoffs.asian(strike, dates[:n], average="geometric"), 1) for n in (2, count)]
        trades += [(lambda x, k=k: jnp.maximum(x[0] - k, 0), dates[1]) for k in (strike, 95.0)]
        found = sj.solve(key, booked(trades), atol=0.01)
        assert np.all(abs(found.mean[2:] - black([strike, 95], dates[1])) < 2.5 * found.error[2:])
        return len(compiling._programs)

    assert solve(100.0, 4) == solve(103.0, 7)


def test_the_code_does_not_grow_with_the_trades(key):
    def length(count):
        problem = calls(np.linspace(90, 110, count), np.resize(QUARTERS, count))
        return len(
            str(jax.make_jaxpr(lambda: sj.estimate(key, problem, method=SMC).mean)()).splitlines()
        )

    assert length(300) < 1.1 * length(30)


def test_a_book_under_jit_vmap_and_grad(key):
    def mean(spot, strikes):
        problem = calls(strikes, [0.5, 1], spot=spot)
        return sj.estimate(key, problem, method=SOBOL, paths=2**14).mean

    def exact(spot, strikes):
        return black(strikes, [0.5, 1], spot=spot)

    point = jnp.array([95.0, 105.0]), jnp.array([90.0, 110.0])
    found, slopes = (
        jax.jit(jax.vmap(jax.jacrev(f, (0, 1)), (0, None)))(*point) for f in (mean, exact)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=5e-3), found, slopes)
    with pytest.raises(sj.NotDifferentiableError, match="maturities in a book"):
        jax.eval_shape(
            jax.grad(lambda t: sj.estimate(key, calls([100], [t]), method=SOBOL).mean[0]), 0.5
        )


def test_greeks_of_a_weighted_book(key):
    terms, weights = ([90, 110], [0.5, 1]), np.array([2.0, -1.0])
    g = sj.greeks(key, calls(*terms, weights), paths=2**13)
    assert set(g) == {"x0", "rate", "vol", "dividend", "discount"}
    vega = jax.grad(lambda vol: weights @ black(*terms, vol=vol))(0.2)
    assert abs(g["vol"].value - vega) < 2.5 * g["vol"].error < 2


def test_controls_and_exercise_rules_for_each_trade_are_saved(key, tmp_path):
    # Without dividends a call is never exercised early.
    trades = [(payoffs.call(100), 0.5), (payoffs.call(110), 1)]
    trades += [(payoffs.bermudan(payoffs.call(k), QUARTERS[:n]), 1) for k, n in ((95, 3), (105, 2))]
    problem = booked(trades)
    sj.save(tmp_path / "book", sj.fit(key, problem, steps=8, paths=2000))
    control = sj.load(tmp_path / "book", problem)
    found = jax.jit(lambda problem: sj.evaluate(key, problem, control, paths=4000))(problem)
    assert_near(found, black([100, 110, 95, 105], [0.5, 1, 0.75, 0.5]), slack=0.02)
    assert np.all(found.plain_variance > 30 * found.variance)
    with pytest.raises(ValueError, match="book of 4 trades"):
        sj.evaluate(key, booked([*trades[:1], *trades[2:], trades[2]]), control)


def test_a_short_bermudan_has_both_bounds_in_a_weighted_book(key):
    bermudan = payoffs.bermudan(payoffs.put(110), QUARTERS[:2])
    found = sj.solve(key, booked([(payoffs.call(100), 1), (bermudan, 1)], [1, -2]), atol=0.03)
    value = truth.call() - 2 * truth.bermudan(lambda x: np.maximum(110 - x, 0), QUARTERS[:2])
    assert found.converged and found.lower < found.upper
    assert abs(found.mean - value) < 2.5 * found.error


def test_calibrate_shares_paths_only_where_the_markets_are_the_same(key):
    def build(p):
        # The second volatility equals the first at the start, and must not be taken for it.
        terms = ("a", 0.5, [90.0, 110.0]), ("b", 1.0, 100.0), ("a", 1.0, 105.0)
        return [
            sj.Problem(sj.models.gbm(0.05, p[v]), payoffs.call(k), 100, t, 0.05)
            for v, t, k in terms
        ]

    start, vols = {"a": 0.3, "b": 0.3}, np.array([0.2, 0.2, 0.25, 0.2])
    quotes = black([90, 110, 100, 105], [0.5, 0.5, 1, 1], vol=vols)
    assert groups_of(build, start) == [[0, 2], [1]]
    found = sj.calibrate(key, build, start, quotes, paths=2**14, progress=False)
    assert found.params == pytest.approx({"a": 0.2, "b": 0.25}, abs=1e-3)


def test_a_long_trade_does_not_merge_the_dates_of_short_ones(key):
    stock = sj.models.with_dividends(sj.models.gbm(0.0, 0.2), [0.5], [10.0])
    ones = payoffs.cash_flows(lambda t, x, state, args: (1.0, state), [0.01, 0.01 + 2e-5, 0.1])
    trades = [(payoffs.call(100.0), t) for t in (1e-5, 0.5 - 1e-5, 30.0)] + [(ones, 0.1)]
    problem = sj.Problem(stock, payoffs.book(trades), 100.0, 30.0)
    found = sj.estimate(key, problem, method=SOBOL, paths=2**12)
    values = [100 * math.erf(0.1 * (t / 2) ** 0.5) for t in (1e-5, 0.5 - 1e-5)]
    assert np.all(np.abs(found.mean[:2] - np.array(values)) < 7 * found.stderr[:2])
    assert found.mean[3] == pytest.approx(3)
