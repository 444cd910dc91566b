"""`implied_vol` against Black's formula in 400 digits, and against QuantLib."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import truth

import srcv_jax as sj

with warnings.catch_warnings(action="ignore"):  # Its types warn that they have no module.
    import QuantLib as ql

TOTAL_VOLS = [1e-7, 1e-4, 0.01, 0.2, 0.99, 1.01, 3.0, 9.0]
DEVIATIONS = [0.0, 1e-6, 0.3, 1.0, 2.9, 3.1, 6.0, 11.0, 30.0]


def black(sign, forward, strike, total):
    """Returns the price and its derivative by the total volatility."""
    forward, strike, total = (mpmath.mpf(float(x)) for x in (forward, strike, total))
    d1 = mpmath.log(forward / strike) / total + total / 2
    price = sign * (forward * mpmath.ncdf(sign * d1) - strike * mpmath.ncdf(sign * (d1 - total)))
    return price, forward * mpmath.npdf(d1)


@pytest.mark.core
@pytest.mark.smoke
@pytest.mark.parametrize("kind", ["call", "put"])
def test_it_is_as_accurate_as_the_rounding_of_the_price_allows(kind):
    dtype, sign, rows = jnp.result_type(float).type, 1 if kind == "call" else -1, []
    limits = np.finfo(dtype)
    with mpmath.workdps(400):
        for total, deviations, side in itertools.product(TOTAL_VOLS, DEVIATIONS, (1, -1)):
            if deviations * total < 60:
                strike = dtype(100 * np.exp(side * deviations * total))
                price, vega = black(sign, 100, strike, total)
                # The share by which one rounding of the price moves the vol.
                rows.append((price, strike, total, price / vega / total * float(limits.eps)))
    prices, strikes, totals, doubts = np.array(rows, float).T
    is_resolved = (prices > 1e3 * limits.tiny) & (doubts < 1e-2)
    found = sj.implied_vol(prices.astype(dtype), 100, strikes, 4, kind)
    misses = np.abs(2 * np.asarray(found, float) / totals - 1) / (limits.eps + doubts)
    assert is_resolved.sum() > 80 and misses[is_resolved].max() < 8


@pytest.mark.parametrize("kind", ["call", "put"])
def test_against_quantlib(rng, kind):
    totals, forwards = np.exp(rng.uniform(-4, 0.5, (2, 200)))
    strikes, option = (
        forwards * np.exp(rng.uniform(-3, 3, 200) * totals),
        getattr(ql.Option, kind.title()),
    )
    terms = list(zip(strikes.tolist(), forwards.tolist(), strict=True))
    prices = [ql.blackFormula(option, *x, s) for x, s in zip(terms, totals.tolist(), strict=True)]
    theirs = [
        ql.blackFormulaImpliedStdDev(option, *x, price, 1.0, 0.0, 0.5, 1e-14, 500)
        for x, price in zip(terms, prices, strict=True)
    ]
    np.testing.assert_allclose(
        sj.implied_vol(prices, forwards, strikes, 1, kind), theirs, rtol=1e-9
    )


def test_the_bounds_of_arbitrage():
    calls = sj.implied_vol([9.99, 10, 100, 100.01, np.nan, -1], 100, 90, 1)
    np.testing.assert_array_equal(calls, [np.nan, 0, np.inf, np.nan, np.nan, np.nan])
    np.testing.assert_array_equal(
        sj.implied_vol([-1e-9, 0, 91], 100, 90, 1, "put"), [np.nan, 0, np.nan]
    )
    assert np.isnan(jax.jit(sj.implied_vol)(5.0, 100.0, 100.0, -1.0))
    total = jax.grad(lambda p, prices: jnp.nansum(sj.implied_vol(prices, p[0], 90, p[1])))
    np.testing.assert_allclose(*(total(np.array([100.0, 2]), x) for x in ([15, np.nan], [15])))


@pytest.mark.parametrize("kind", ["call", "put"])
def test_it_undoes_blacks_formula_in_its_first_and_second_derivatives(kind):
    def round_trip(p):
        forward, strike, vol, maturity = p
        price = truth.call(forward, strike, 0.0, vol, maturity) - float(kind == "put") * (
            forward - strike
        )
        return sj.implied_vol(price, forward, strike, maturity, kind)

    points = jnp.array([[100, strike, 0.3, 2] for strike in (30.0, 100.0, 420.0)])
    both = jax.jit(jax.vmap(lambda p: (jax.grad(round_trip)(p), jax.hessian(round_trip)(p))))
    slopes, curvatures = both(points)
    np.testing.assert_allclose(slopes, np.tile([0, 0, 1, 0], (3, 1)), atol=1e-11)
    np.testing.assert_allclose(curvatures, 0, atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((5, -100, 100, 1), "forward must be positive"),
        ((5, 100, 100, 0), "maturity must be positive"),
        (([5, 6], 100, [90, 100, 110], 1), "broadcast together"),
        ((5, 100, 100, 1, "straddle"), "kind must be one of"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        sj.implied_vol(*arguments)
