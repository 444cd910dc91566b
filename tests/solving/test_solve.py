import common
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from checking import assert_bars_cover

import srcv_jax as sj

OWN_CALL = common.general(common.black_scholes(lambda x: jnp.maximum(x[0] - 100, 0)))
CASES = {
    "call": (common.black_scholes(), truth.call()),
    "own call": (OWN_CALL, truth.call()),
    "own digital": (common.general(common.black_scholes(lambda x: x[0] > 100)), truth.digital()),
    "heston": (common.heston(), truth.heston_call()),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.core
def test_the_error_bar_covers_the_truth(key, name):
    problem, value = CASES[name]
    seeds = 8 if name == "heston" else 20
    runs = [sj.solve(k, problem, rtol=3e-3, max_seconds=None) for k in jax.random.split(key, seeds)]
    assert all(run.converged and run.error <= 3e-3 * run.mean for run in runs)
    assert_bars_cover([abs(run.mean - value) / run.error for run in runs])


def test_a_large_bias_is_found_and_removed(key):
    # Euler's mean is 1 + 2/J to the power J, which is 0.4 short of e² even at 32 steps.
    problem = sj.Problem(sj.models.gbm(2.0, 0.1), lambda x: x[0], 1.0, 1.0)
    scheme, method = sj.schemes.smoothed(sj.schemes.weak_euler()), sj.methods.smc()
    found = sj.solve(key, problem, atol=0.01, scheme=scheme, method=method, max_seconds=None)
    assert found.converged and found.steps > 32
    assert abs(found.mean - np.e**2) < 2 * found.error


@pytest.mark.parametrize("cap", [{"max_paths": 1e5}, {"max_seconds": 1e-3}])
def test_a_cap_gives_an_honest_answer(key, cap):
    with pytest.warns(RuntimeWarning, match=next(iter(cap))):
        found = sj.solve(key, OWN_CALL, atol=2e-5, **cap)
    assert not found.converged and "NOT converged" in repr(found)
    assert abs(found.mean - truth.call()) < 2.5 * found.error < 0.1


@pytest.mark.core
def test_rare_events(key):
    found = sj.solve(key, common.black_scholes(sj.payoffs.call(230.0)), rtol=0.02, max_seconds=None)
    assert found.converged and abs(found.mean - truth.call(strike=230.0)) < 2.5 * found.error
    with pytest.warns(RuntimeWarning, match="too rare"):
        unseen = sj.solve(key, common.black_scholes(sj.payoffs.call(900.0)), atol=1.0)
    assert not unseen.converged and unseen.error == np.inf


def test_no_volatility_and_many_strikes(key):
    found = sj.solve(key, common.black_scholes(sj.payoffs.call([90, 200]), vol=0.0), atol=1e-3)
    assert found.converged.all()
    np.testing.assert_allclose(found.mean, [100 - 90 * np.exp(-0.05), 0], atol=1e-9)


def test_grids_too_coarse_for_a_stiff_drift_are_left_behind(key):
    sde = sj.SDE(lambda t, x, _: -80 * x, lambda t, x, _: 4 + 0 * x)
    problem = sj.Problem(sde, lambda x: x[0] ** 2, 1.0, 1.0)
    found = sj.solve(key, problem, atol=0.01, method=sj.methods.smc(), max_seconds=None)
    assert found.converged and abs(found.mean - 16 / 160) < 2.5 * found.error


def test_a_tail_too_heavy_to_sample_gets_no_bound(key):
    with pytest.warns(RuntimeWarning, match="max_paths"):
        found = sj.solve(key, sj.examples.gbm_1d(), method=sj.methods.smc(), max_paths=1e5)
    assert found.error == np.inf and not found.converged


def test_broken_paths_are_reported(key):
    problem = common.black_scholes(lambda x: jnp.log(x[0] - 100))
    with pytest.warns(RuntimeWarning, match="NaN or infinite"):
        found = sj.solve(key, problem, method=sj.methods.smc())
    assert np.isnan(found.mean) and not found.converged


def test_float32_names_the_switch(key, float32):
    with pytest.warns(RuntimeWarning, match="jax_enable_x64"):
        found = sj.solve(key, common.black_scholes(), atol=1e-6)
    assert not found.converged and abs(found.mean - truth.call()) < 2.5 * found.error


def test_an_interrupt_gets_through_between_short_chunks(key, monkeypatch):
    run, sizes = sj._solving.level.Level.run, []

    def interrupted(level, blocks):
        sizes.append(blocks * level.block * level.recipe.steps)
        if len(sizes) == 12:
            raise KeyboardInterrupt
        run(level, blocks)

    monkeypatch.setattr(sj._solving.level.Level, "run", interrupted)
    monkeypatch.setattr(sj._solving.search, "_COMPILATION", np.inf)
    with pytest.raises(KeyboardInterrupt):
        sj.solve(key, common.black_scholes(), atol=2e-5, max_seconds=None)
    assert max(sizes) < 1e7
