"""Models and payoffs against published prices, and the script that prices a file of them."""

import json

import contracts
import jax.numpy as jnp
import numpy as np
import pytest
import reference_prices
import scipy.stats
import truth

import srcv_jax as sj

CASES = {case["id"]: case for case in contracts.read(contracts.REFERENCE_FILE)}
# One of each model and payoff that plain Monte Carlo can resolve.
SAMPLE = """dig_cash_put_haug dig_asset_put_haug basket5_call max2_call_haug min2_call_firth
exchange_margrabe heston_broadie_kaya_5y asian_geometric_10 asian_arith_13_k100
asian_arith_continuous barrier_do_95_m25 lookback_float_put_m20 bond_vasicek_5y bond_cir_10y
cev_call_beta05 term_call_2y"""


def plain(key, problem, steps=50):
    return sj.estimate(key, problem, method=sj.methods.smc(), steps=steps, paths=2e5)


@pytest.mark.parametrize("name", SAMPLE.split())
@pytest.mark.core
@pytest.mark.many_paths
def test_published_price(key, name):
    found, value = plain(key, contracts.problem(CASES[name])), CASES[name]["value"]
    assert abs(found.mean - value) < 5 * found.stderr + 3e-4 * value


@pytest.mark.parametrize("name", ["kou_call_1y", "bates_call_broadie_kaya", "sabr_lewis_beta1"])
@pytest.mark.many_paths
def test_published_price_by_solve(key, name):
    found = sj.solve(key, contracts.problem(CASES[name]), rtol=5e-3, max_seconds=None)
    assert found.converged and abs(found.mean - CASES[name]["value"]) < 2.5 * found.error


def test_identities_hold_on_every_path(key):
    dates = [0.2, 0.9, 1.0]

    def samples(payoff):
        problem = sj.Problem(sj.models.gbm(0.0, 0.3), payoff, 100, 1)
        settings = {"method": sj.methods.smc(), "steps": 3, "paths": 2000, "samples": True}
        return np.asarray(sj.estimate(key, problem, **settings).samples)

    spot = samples(sj.payoffs.path_dependent(lambda *_: 0, lambda *_: 0, lambda t, x, *_: x, dates))
    alive, dead = (
        samples(sj.payoffs.barrier(100, 110, dates, "put", "up", k)) for k in ("in", "out")
    )
    assert alive.any() and dead.any() and not (alive * dead).any()
    np.testing.assert_allclose(alive + dead, np.maximum(100 - spot, 0), atol=1e-10)
    # With the strike at spot, the one pays max − 100 and the other max − S.
    fixed = samples(sj.payoffs.fixed_lookback(100, dates))
    floating = samples(sj.payoffs.floating_lookback(dates, "put"))
    np.testing.assert_allclose(fixed - floating, spot - 100, atol=1e-10)


def test_local_volatility_in_time(key):
    sde = sj.models.local_vol(0.05, lambda t, spot: 0.1 + 0.2 * t)
    found = plain(key, sj.Problem(sde, sj.payoffs.call(100), 100, 1, 0.05))
    assert abs(found.mean - truth.call(vol=jnp.sqrt(0.13 / 3))) < 5 * found.stderr


def test_the_semi_analytic_heston_price():
    shape = {"kappa": 4, "theta": 0.25, "xi": 1, "rho": -0.5}
    found = np.exp(-0.02) * truth.heston_call(rate=-0.01, **shape)
    assert found == pytest.approx(CASES["heston_lewis_call100"]["value"], abs=1e-8)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_the_script_needs_no_answers_and_carries_on_past_a_bad_case(tmp_path, capsys, encoding):
    case = CASES["eur_call_haug"]
    bare = {name: case[name] for name in ("id", "model", "payoff", "maturity")}
    path = tmp_path / "cases.json"
    path.write_text(json.dumps([{**bare, "id": "bad", "maturity": -1}, bare]), encoding=encoding)
    assert reference_prices.main([str(path), "--rtol", "2e-3"]) == 1
    out, err = capsys.readouterr()
    row = json.loads(out)
    assert list(row) == ["id", "mean", "error", "converged", "seconds"]
    assert row["converged"] and abs(row["mean"] - case["value"]) < 2.5 * row["error"]
    assert "bad: maturity" in err


@pytest.mark.parametrize("average", ["arithmetic", "geometric"])
def test_past_and_repeated_fixings(key, average):
    def price(dates, past):
        payoff = sj.payoffs.asian(0.0, dates, average=average, past=past)
        return plain(key, sj.Problem(sj.models.gbm(np.log(4), 0.0), payoff, 1, 1), 2).mean

    mean = np.mean if average == "arithmetic" else scipy.stats.gmean
    assert price([0.5, 0.5, 1], [3, 7]) == pytest.approx(mean([2, 2, 4, 3, 7]))
    assert price([0.5, 1], []) == pytest.approx(mean([2, 4]))
    assert price([], [3, 7]) == pytest.approx(mean([3, 7]))


def test_a_spot_beyond_a_barrier_that_does_not_look_at_it_gets_a_warning():
    with pytest.warns(UserWarning, match="already beyond the barrier, 105"):
        sj.Problem(sj.models.gbm(0, 0.2), sj.payoffs.barrier(100, 105, [0.5, 1]), 100, 1)
