"""Levels that follow one Brownian path, beside a bulk of paths on the coarsest grid."""

import common
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import srcv_jax as sj
from srcv_jax._paths.bridge import Substeps
from srcv_jax._problem.grid import Landmarks
from srcv_jax._problem.lowering import lower
from srcv_jax._solving.budget import Budget, CapError
from srcv_jax._solving.extrapolation import extrapolate
from srcv_jax._solving.first_estimator import first_estimator
from srcv_jax._solving.hierarchy import Hierarchy
from srcv_jax._solving.means import means_of

DATES = np.arange(1, 25) / 12


def range_accrual(vol=0.5, low=90.0, high=120.0):
    """It pays 1 on each date with the spot in a range. Sobol points do little for that."""
    sde = sj.SDE(lambda t, x, _: 0 * x, lambda t, x, vol: vol * x, vol)
    payoff = sj.payoffs.cash_flows(lambda t, x, s, _: ((x[0] > low) & (x[0] < high), s), DATES)
    spreads = vol * np.sqrt(DATES)
    below = [scipy.stats.norm.cdf(np.log(x / 100) / spreads + spreads / 2) for x in (low, high)]
    return sj.Problem(sde, payoff, 100.0, 2.0), np.sum(below[1] - below[0])


def coupled(rng, problem, max_paths=np.inf, scheme=None):
    task = lower(problem)
    first, _ = first_estimator(problem, task, Landmarks.of(task), None, scheme, None)
    grids = Hierarchy(rng, first, Budget(np.inf, max_paths, False), lambda: None)
    finest = first.refinement(4) + 2
    grids.survey_tails(finest)
    grids.start(finest)
    grids.replace_levels(grids.coupled_pilots(first.all_nodes(grids.refinements(finest))))
    return grids


def test_the_substeps_of_a_step_sum_to_its_brownian_increment(rng):
    nodes = np.append(0, np.cumsum(rng.uniform(size=9)))
    own = [0, 1, 4, 5, 9]
    times, padded = (np.pad(x, (0, 13 - len(x)), "edge") for x in (nodes[own], nodes))
    substeps, draws = Substeps.of(times + 1e-12, padded, 9), rng.normal(size=9)
    path = np.append(0, np.cumsum(draws * np.diff(nodes) ** 0.5))
    found = np.add.reduceat(substeps.weights[:9] * draws, substeps.firsts[:4])
    np.testing.assert_array_equal(substeps.firsts[:5], own)
    np.testing.assert_allclose(found, np.diff(path[own]) / np.diff(nodes[own]) ** 0.5, atol=1e-6)


def test_coupled_levels_have_one_brownian_path(rng):
    """Each grid steps the first coordinate exactly, so a function of it is the same on all."""
    sde = sj.SDE(lambda t, x, _: jnp.array([0.0, 1.0]) * jnp.sin(x[0]), lambda *_: jnp.eye(2))
    payoff = sj.payoffs.cash_flows(lambda t, x, s, _: (jnp.cos(9 * x[0]), s), [0.3, 0.55, 1.0])
    grids = coupled(rng, sj.Problem(sde, payoff, [0.0, 0.0], 1.0))
    scrambles, sample = np.array([each.scrambles for each in grids.samples]), grids.samples[-1]
    assert np.ptp(scrambles, axis=0).max() < 1e-3 * sample.stderr
    assert abs(sample.mean - np.exp(-40.5 * np.array([0.3, 0.55, 1])).sum()) < 7 * sample.stderr


def test_coupled_levels_share_the_noise_that_heston_defers(rng):
    payoff = sj.payoffs.cash_flows(lambda t, x, s, _: (jnp.cos(x[0] / 10), s), DATES)
    grids = coupled(rng, sj.Problem(common.heston().sde, payoff, [100.0, 0.04], 2.0))
    finest, uncoupled = grids.samples[-1], grids.finest.uncoupled.sample(0)
    assert np.std(finest.scrambles - grids.samples[0].scrambles) < np.std(finest.scrambles) / 3
    assert abs(finest.mean - uncoupled.mean) < 7 * np.hypot(finest.stderr, uncoupled.stderr)


def test_a_cap_leaves_coupled_levels_with_the_same_paths(rng):
    grids = coupled(rng, range_accrual()[0], max_paths=250_000)
    with pytest.raises(CapError):
        grids.extend(2**20)
    (paths,) = {level.paths for level in grids.levels}
    assert paths > 2**15


def test_gaps_that_no_path_has_shown_are_allowed_for(rng):
    """Under a tiny drift in x the grids all but agree, and a sample has no path that flips."""
    sde = sj.SDE(lambda t, x, _: 1e-9 * jnp.sin(x), lambda t, x, _: jnp.ones(1))
    payoff = sj.payoffs.cash_flows(lambda t, x, s, _: (x[0] > 0, s), DATES)
    grids = coupled(rng, sj.Problem(sde, payoff, 0.0, 2.0))
    means = means_of(grids.levels, 0)
    assert means.finest_stderr > 1 / grids.finest.paths > 10 * np.abs(means.of_levels).max()


def test_an_error_that_all_grids_share_is_not_magnified():
    steps, zeros = [5, 13, 34], np.zeros(3)
    assert extrapolate(steps, zeros, np.ones((1, 3)), 2).error == pytest.approx(1.96)
    assert extrapolate(steps, zeros, np.eye(3), 2).error > 2.9


def test_a_price_from_coupled_levels_is_right(key, monkeypatch):
    bulks, extend = [], Hierarchy.extend

    def spy(grids, paths, only=None):
        bulks.append(only)
        extend(grids, paths, only)

    monkeypatch.setattr(Hierarchy, "extend", spy)
    monkeypatch.setattr("srcv_jax._solving.planner._COMPILATION", np.inf)  # No control is tried.
    problem, value = range_accrual()
    found = sj.solve(key, problem, atol=0.01, max_seconds=None)
    assert any(bulks), "The tolerance is too loose to bring in a bulk."
    assert found.converged and abs(found.mean - value) < 2.5 * found.error


def test_the_bulk_and_the_differences_give_the_mean_on_each_grid(rng):
    """Euler's steps have a mean in closed form, and a large bias."""
    sde = sj.SDE(lambda t, x, _: x, lambda t, x, _: 0.3 * x)
    euler = sj.schemes.gaussian(sj.schemes.weak_euler())
    grids = coupled(rng, sj.Problem(sde, lambda x: x[0], 1.0, 1.0), scheme=euler)
    grids.extend(2**15, grids.bulk)
    means, steps = means_of(grids.levels, 0), np.array([level.steps for level in grids.levels])
    stderrs = np.linalg.norm(means.errors, axis=0)
    assert np.all(np.abs(means.scrambles.mean(axis=1) - (1 + 1 / steps) ** steps) < 6 * stderrs)
    assert stderrs.max() < 0.01 and grids.bulk.paths > grids.finest.paths


def test_coupled_grids_watch_a_barrier_at_the_same_times(rng):
    """A Brownian motion's bridge is exact, so the grids then agree on every path."""
    sde = sj.SDE(lambda t, x, _: 0 * x, lambda t, x, _: 1 + 0 * x)
    payoff = sj.payoffs.barrier(1e9, 0.7, direction="up", rebate=1.0)
    grids = coupled(rng, sj.Problem(sde, payoff, 0.0, 1.0))
    scrambles, sample = np.array([each.scrambles for each in grids.samples]), grids.samples[-1]
    assert np.ptp(scrambles, axis=0).max() < 1e-3 * sample.stderr
    assert abs(sample.mean - 2 * scipy.stats.norm.sf(0.7)) < 7 * sample.stderr


def test_watching_at_the_other_grids_nodes_changes_no_mean(rng):
    """The bridges are far from exact here, and each step sees two barriers and two noises."""
    sde = sj.SDE(
        lambda t, x, _: -x,
        lambda t, x, _: jnp.array([[2 + jnp.sin(3 * x[0]), -1.0], [0.0, 1.0]]) / 2,
    )
    payoff = sj.payoffs.double_barrier(1e9, -0.6, 0.8, rebate=1.0)
    grids = coupled(rng, sj.Problem(sde, payoff, [0.0, 0.0], 1.0))
    for level in (grids.levels[0], grids.bulk):
        grids.extend(2**16, level if level is grids.bulk else None)
    own, alone = grids.samples[0], grids.bulk.sample(0)
    assert abs(own.mean - alone.mean) < 6 * np.hypot(own.stderr, alone.stderr) < 0.01
