"""Early exercise under a rule that is far from the best, where the error bars must say so."""

import common
import jax.numpy as jnp
import numpy as np
import scipy.stats
import truth

import srcv_jax as sj

STRIKE, DATES = 105.0, [0.5, 1.0]
PUT = common.black_scholes(sj.payoffs.bermudan(sj.payoffs.put(STRIKE), DATES))


def best(**market):
    return truth.bermudan(lambda x: np.maximum(STRIKE - x, 0), DATES, **market)


def test_the_lower_bound_is_the_value_of_the_rule(key):
    """A basis of zero sees no value in waiting, so it exercises as soon as that pays anything."""
    z = scipy.stats.norm.ppf((np.arange(10**5) + 0.5) / 10**5)
    spots = 100 * np.exp(0.03 * 0.5 + 0.2 * 0.5**0.5 * z)
    european = truth.call(spots, STRIKE, maturity=0.5) - spots + STRIKE * np.exp(-0.025)
    value = np.exp(-0.025) * np.mean(np.where(spots < STRIKE, STRIKE - spots, european))
    found = sj.solve(key, PUT, method=sj.methods.srcv(lambda x: jnp.zeros(1)), atol=5.0)
    assert abs(found.lower - value) < 5 * found.stderr < (found.upper - found.lower) / 4
    assert found.lower < best() < found.upper


def test_the_error_of_a_greek_allows_for_the_rule(key):
    """A constant basis moves these Greeks by tens of standard errors, which no paths can mend."""
    method = sj.methods.srcv(sj.bases.polynomial(0, with_payoff=False))
    g = sj.greeks(key, PUT, method=method, paths=2**14)
    for found, value in [
        (g["x0"], best(spot=100.5) - best(spot=99.5)),
        (g["vol"], (best(vol=0.201) - best(vol=0.199)) / 0.002),
    ]:
        assert 10 * found.stderr < abs(found.value - value) < 1.3 * found.error < 0.5 * abs(value)
