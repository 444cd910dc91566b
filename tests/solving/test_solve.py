import dataclasses

import common
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from checking import assert_bars_cover
from families import scalar_sde

import srcv_jax as sj
from srcv_jax._running import workers
from srcv_jax._solving import estimator, planner

GAUSSIAN_EULER = sj.schemes.gaussian(sj.schemes.weak_euler())
OWN_CALL = common.general(common.black_scholes(lambda x: jnp.maximum(x[0] - 100, 0)))
CASES = {
    "call": (common.black_scholes(), truth.call()),
    "own call": (OWN_CALL, truth.call()),
    "own digital": (common.general(common.black_scholes(lambda x: x[0] > 100)), truth.digital()),
    "heston": (common.heston(), truth.heston_call()),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.core
@pytest.mark.many_paths
def test_the_error_bar_covers_the_truth(key, name, pytestconfig):
    problem, value = CASES[name]
    # Sampling is many times slower with XLA's optimiser off.
    keys = jax.random.split(key, 40 if pytestconfig.getoption("--as-shipped") else 8)
    runs = [sj.solve(k, problem, rtol=0.05, max_seconds=None) for k in keys]
    assert all(run.converged and run.error <= 0.05 * run.mean for run in runs)
    assert_bars_cover([abs(run.mean - value) / run.error for run in runs])


@pytest.mark.core
def test_sobol_points_alone_serve_a_smooth_problem(key):
    found = sj.solve(key, common.heston(), atol=5e-3, max_seconds=None)
    # Plain paths would need 150 × (2 / 0.005)² = 2.4e7 on each grid.
    assert found.converged and found.method == "sobol" and found.paths < 2e6
    assert abs(found.mean - truth.heston_call()) < 2.5 * found.error


LOOKBACK = common.black_scholes(sj.payoffs.floating_lookback(np.arange(1, 9) / 8, "put"))


def test_a_control_is_brought_in_where_it_pays(key, monkeypatch):
    alone = sj.solve(key, LOOKBACK, atol=4e-3, max_seconds=None)
    # As if compiling and training were free, and paths under a control were cheap.
    work = estimator.Estimator.path_work
    monkeypatch.setattr(planner, "_COMPILATION", 0)
    monkeypatch.setattr(estimator, "_TRAINING_STEP", 0)
    monkeypatch.setattr(
        estimator.Estimator, "path_work", lambda x, *a: work(x, *a) / (40 if x.has_control else 1)
    )
    helped = sj.solve(key, LOOKBACK, atol=4e-3, max_seconds=None)
    assert (alone.method, helped.method) == ("sobol", "srcv") and helped.converged
    assert abs(alone.mean - helped.mean) < 2.5 * np.hypot(alone.error, helped.error)


@pytest.mark.parametrize("name", ["smc", "sobol", "adjoint"])
def test_a_method_that_is_asked_for_is_used(key, name):
    method, strikes = getattr(sj.methods, name)(), [95.0, 105.0]
    found = sj.solve(key, common.black_scholes(sj.payoffs.call(strikes)), atol=0.1, method=method)
    assert found.converged.all() and list(found.method) == [name] * 2
    values = [truth.call(strike=strike) for strike in strikes]
    np.testing.assert_array_less(np.abs(found.mean - values), 2.5 * found.error)


@pytest.mark.core
def test_strikes_share_their_paths_and_an_exact_step_takes_one_a_date(key):
    strikes = np.linspace(70, 130, 21)
    one, many = (
        sj.solve(key, common.black_scholes(sj.payoffs.call(k)), atol=5e-3) for k in (70, strikes)
    )
    assert many.converged.all() and set(many.steps) == {1} and many.paths.max() <= 2 * one.paths
    values = [truth.call(strike=strike) for strike in strikes]
    np.testing.assert_array_less(np.abs(many.mean - values), 2.5 * many.error)
    assert sj.solve(key, LOOKBACK, atol=0.1).steps == 8


def test_a_hopeless_strike_does_not_hold_up_the_others(key):
    problem = common.black_scholes(sj.payoffs.call([1e5, 230.0, 100.0]))
    with pytest.warns(RuntimeWarning, match="too rare"):
        found = sj.solve(key, problem, rtol=0.02, max_paths=1e6)
    assert list(found.converged) == [False, True, True]
    values = [truth.call(strike=strike) for strike in (230.0, 100.0)]
    np.testing.assert_array_less(np.abs(found.mean[1:] - values), 2.5 * found.error[1:])


def test_the_answer_does_not_depend_on_the_number_of_cores(key, monkeypatch):
    def answers(cores):
        monkeypatch.setattr(workers, "count", lambda mesh: cores)
        solution = sj.solve(key, common.black_scholes(), atol=5e-4, max_seconds=None)
        run = sj.estimate(key, LOOKBACK, method=sj.methods.smc(), steps=64, paths=5e4)
        return solution.mean, solution.error, solution.paths, float(run.mean), float(run.stderr)

    assert answers(1) == answers(2) == answers(7)


def test_threads_keep_a_precision_that_is_set_for_the_caller_alone(key, float32):
    with jax.enable_x64(True) if hasattr(jax, "enable_x64") else jax.experimental.enable_x64():
        problem = sj.Problem(sj.models.gbm(0.0, 1e-9), lambda x: ((x[0] - 1) * 1e9) ** 2, 1.0, 1.0)
        found = sj.estimate(key, problem, method=sj.methods.smc(), steps=128, paths=2e4)
        assert abs(found.mean - 1) < 5 * found.stderr < 0.1


def test_a_large_bias_is_found_and_removed(key):
    # Euler's mean is 1 + 2/J to the power J, which is 0.4 short of e² even at 32 steps.
    problem = sj.Problem(sj.models.gbm(2.0, 0.1), lambda x: x[0], 1.0, 1.0)
    scheme, method = sj.schemes.smoothed(sj.schemes.weak_euler()), sj.methods.smc()
    found = sj.solve(key, problem, atol=0.25, scheme=scheme, method=method, max_seconds=None)
    assert found.converged and found.steps > 34
    assert abs(found.mean - np.e**2) < 2 * found.error


@pytest.mark.parametrize("cap", [{"max_paths": 1e5}, {"max_seconds": 1e-3}])
def test_a_cap_gives_an_honest_answer(key, cap):
    with pytest.warns(RuntimeWarning, match=next(iter(cap))):
        found = sj.solve(key, OWN_CALL, atol=1e-4, **cap)
    assert not found.converged and "NOT converged" in repr(found)
    assert abs(found.mean - truth.call()) < 2.5 * found.error < 3


def test_no_volatility_and_many_strikes(key):
    found = sj.solve(key, common.black_scholes(sj.payoffs.call([90, 200]), vol=0.0), atol=1e-3)
    assert found.converged.all()
    np.testing.assert_allclose(found.mean, [100 - 90 * np.exp(-0.05), 0], atol=1e-9)


def test_maturity_zero(key):
    problem = dataclasses.replace(common.heston(), maturity=0, x0=[110, 0.04])
    found = sj.solve(key, problem)
    assert found.converged and found.mean == pytest.approx(10, abs=1e-9)


@pytest.mark.many_paths
def test_an_explicit_scheme_leaves_unstable_grids_behind(key):
    problem = sj.Problem(
        scalar_sde(lambda t, x: -(x**3), lambda t, x: 0.0), lambda x: x[0], 12.0, 1.0
    )
    found = sj.solve(key, problem, atol=0.01, scheme=GAUSSIAN_EULER, max_seconds=None)
    assert found.converged and abs(found.mean - (2 + 1 / 144) ** -0.5) < found.error


BROKEN = {
    "Look in the payoff": common.black_scholes(lambda x: jnp.log(x[0] - 100)),
    "Look in the drift and the diffusion": sj.Problem(
        scalar_sde(lambda t, x: 0, lambda t, x: 2 * jnp.sqrt(x)), sj.payoffs.digital_put(1), 1, 1
    ),
    "the SDE explodes": sj.Problem(
        scalar_sde(lambda t, x: x**2, lambda t, x: 0.1), lambda x: x[0], 2, 1
    ),
}


@pytest.mark.parametrize("cause", BROKEN)
def test_broken_paths_get_their_true_cause(key, cause):
    with pytest.warns(RuntimeWarning, match=f"NaN or infinite.*{cause}"):
        found = sj.solve(key, BROKEN[cause], max_paths=5e4)
    assert np.isnan(found.mean) and not found.converged


def test_float32_names_the_switch(key, float32):
    with pytest.warns(RuntimeWarning, match="jax_enable_x64"):
        found = sj.solve(key, common.black_scholes(), atol=1e-6, method=sj.methods.smc())
    assert not found.converged and abs(found.mean - truth.call()) < 2.5 * found.error


def test_a_count_on_its_threshold_is_not_taken_for_rounding(key, float32):
    payoff = sj.payoffs.path_dependent(
        init=lambda x, _: jnp.zeros(1),
        update=lambda t, weight, x, count, _: count + jnp.where(x[0] > 100, 1.0, 0.0),
        final=lambda t, x, count, _: count[0] >= 3,
        dates=[0.25, 0.5, 0.75, 1.0],
    )
    found = sj.solve(key, sj.Problem(sj.models.gbm(0.02, 0.2), payoff, 100.0, 1.0), atol=2e-3)
    # The logarithm is a symmetric walk, whose positive terms follow the discrete arcsine law.
    assert found.converged and abs(found.mean - 55 / 128) < 2 * found.error
