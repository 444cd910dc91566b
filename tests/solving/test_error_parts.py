"""Problems on which one part of the error of `solve` has to cover the truth by itself."""

import common
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
import truth

import srcv_jax as sj


def test_an_exact_step_reports_no_bias_and_a_standard_error_that_matches_its_misses(key):
    runs = [sj.solve(k, common.black_scholes(), rtol=0.05) for k in jax.random.split(key, 30)]
    assert all(run.bias == 0 < run.stderr for run in runs)
    squares = [((run.mean - truth.call()) / run.stderr) ** 2 for run in runs]
    assert 0.2 < np.mean(squares) < 4


def test_a_payment_on_a_range_too_narrow_for_any_path_is_within_the_error(key):
    problem = common.black_scholes(lambda x: jnp.abs(x[0] - 1) < 1e-8, spot=1.0)
    value = truth.digital(1.0, 1 - 1e-8) - truth.digital(1.0, 1 + 1e-8)
    found = sj.solve(key, problem, atol=1e-3)
    assert found.converged and abs(found.mean - value) <= found.error


def test_a_huge_payment_on_such_a_range_is_not_taken_for_zero(key):
    problem = common.black_scholes(lambda x: jnp.where(abs(x[0] - 1) < 1e-8, 1e9, 0), spot=1.0)
    value = 1e9 * (truth.digital(1.0, 1 - 1e-8) - truth.digital(1.0, 1 + 1e-8))
    with pytest.warns(RuntimeWarning, match="too rare"):
        found = sj.solve(key, problem, atol=0.01, max_paths=1e5)
    assert abs(found.mean - value) < found.error


def test_a_bonus_beyond_the_reach_of_the_paths_is_within_the_error_at_a_cap(key):
    """The bonus is ten standard deviations out, and makes nearly half of the value."""
    level, bonus = np.exp(0.2 * 10 - 0.02), 1e23
    problem = sj.Problem(
        sj.models.gbm(0, 0.2), lambda x: x[0] + jnp.where(x[0] > level, bonus, 0), 1, 1
    )
    with pytest.warns(RuntimeWarning, match="max_paths"):
        found = sj.solve(key, problem, rtol=1e-3, max_paths=1e3)
    assert abs(found.mean - 1 - bonus * scipy.stats.norm.sf(10)) < 2.5 * found.error < 5


@pytest.mark.parametrize(("rate", "count"), [(2e-6, 256), (0.05, 256), (1e-4, 2048)])
@pytest.mark.many_paths
def test_float32_rounding_that_goes_one_way_at_every_step_is_within_the_error(
    key, float32, rate, count
):
    dates = np.arange(1, count + 1) / count
    gain = sj.payoffs.path_dependent(lambda *_: 0, lambda *_: 0, lambda t, x, *_: x[0] - 100, dates)
    found = sj.solve(key, sj.Problem(sj.models.gbm(rate, 0.0), gain, 100, 1), atol=0.1)
    assert abs(found.mean - 100 * np.expm1(rate)) < found.error
