"""Many jumps, whose counts and sums are drawn first, against the laws of a Poisson process."""

import dataclasses
import warnings

import cliffs
import common
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
import truth

import srcv_jax as sj
from srcv_jax._features.jumps.coarse import CoarseJumps
from srcv_jax._features.jumps.segments import Segments


@pytest.mark.parametrize("length", [0.25, 3.0, 250.0, 60_000.0])
def test_the_counts_are_poisson_quantiles_far_into_both_tails(length, rng):
    normals = rng.uniform(-15, 15, 2000).astype(np.float32)
    counts = np.asarray(Segments.of(1, length).count(normals)).astype(int)
    law, z = scipy.stats.poisson(length), normals.astype(float)

    def threshold(k):
        low, high = law.cdf(k), law.sf(k)
        return np.where(low < high, scipy.stats.norm.ppf(low), scipy.stats.norm.isf(high))

    assert np.all((threshold(counts - 1) < z + 1e-4) & (z - 1e-4 < threshold(counts)))


@pytest.mark.parametrize("are_many", [False, True])
@pytest.mark.parametrize(("number", "expected"), [(1, 5.0), (5, 3.0), (5, 14.0)])
def test_the_waits_and_the_marks_are_independent_and_have_their_laws(
    are_many, number, expected, rng
):
    """Short segments are often empty, and the last arrivals come after them all."""
    paths = 40_000
    seeds = rng.integers(2**32, size=(2, paths), dtype=np.uint32)
    coarse = CoarseJumps(are_many, Segments.of(number, expected), np.uint32(1))
    first = coarse.arrivals(seeds, jnp.asarray(rng.normal(size=(12, paths))))

    def step(arrivals, _):
        return arrivals.passing(jnp.ones(paths, bool)), jnp.stack([arrivals.wait, arrivals.mark])

    waits, marks = np.swapaxes(jax.lax.scan(step, first, length=20)[1], 0, 1)
    rows = np.vstack([scipy.stats.norm.isf(np.exp(-waits.clip(1e-9))), marks])
    assert min(scipy.stats.kstest(row, "norm").pvalue for row in rows) > 1e-7
    assert np.abs(np.corrcoef(rows) - np.eye(40)).max() < 6 / paths**0.5
    extremes = np.sum(np.abs(marks[coarse.listed]) > 3)
    assert scipy.stats.binomtest(extremes, paths, 2 * scipy.stats.norm.sf(3)).pvalue > 1e-6


@pytest.mark.core
@pytest.mark.many_paths
def test_a_call_under_very_many_jumps_needs_few_paths(key):
    problem, value = cliffs.many_jumps()
    found = sj.solve(key, problem)
    assert found.converged and abs(found.mean - value) < 3 * found.error
    assert found.paths < 100_000


@pytest.mark.many_paths
def test_an_intensity_may_outrun_the_segments_or_fall_short_of_them(key):
    """Each individual gives birth at the rate b, so their mean number grows as exp(b t)."""
    for change in (1.0, -1.0):
        jumps = sj.Jumps(lambda t, x, _: x[0], lambda t, x, z, change: change)
        sde = sj.SDE(lambda t, x, _: 0 * x, lambda t, x, _: 0 * x, change, jumps=jumps)
        payoff = sj.payoffs.cash_flows(lambda t, x, s, _: (x[0], s), [0.4, 1.0])
        found = sj.solve(key, sj.Problem(sde, payoff, 20.0, 1.0), rtol=3e-3)
        assert abs(found.mean - 20 * np.exp(change * np.array([0.4, 1])).sum()) < 3 * found.error


@pytest.mark.many_paths
def test_the_derivative_by_a_large_intensity(key):
    terms = {"jump_mean": -0.02, "jump_vol": 0.03}
    problem = common.merton(intensity=30.0, **terms)
    slope = (truth.merton_call(30.01, **terms) - truth.merton_call(29.99, **terms)) / 0.02

    def price(sde, key):
        changed = dataclasses.replace(problem, sde=sde)
        return sj.estimate(key, changed, method=sj.methods.sobol(), paths=2**14).mean

    keys = jax.random.split(key, 8)
    found = [jax.grad(price)(problem.sde, each).args["intensity"] for each in keys]
    assert abs(np.mean(found) - slope) < 8 * scipy.stats.sem(found) < slope / 2


@pytest.mark.parametrize("intensity", [0.5, 4.0, 20.0])
@pytest.mark.many_paths
def test_a_huge_jump_on_a_rare_mark_is_allowed_for_whichever_jump_it_is(key, intensity):
    """The size is smooth, and four fifths of its mean come from marks of a chance of 2e-8."""

    def size(t, x, z, _):
        return 0.05 + 1e7 * jax.scipy.stats.norm.cdf(10 * (z - 5.5))

    sde = sj.SDE(lambda t, x, _: 0 * x, lambda t, x, _: 0 * x, jumps=sj.Jumps(intensity, size))
    value = intensity * (0.05 + 1e7 * scipy.stats.norm.sf(5.5 / 1.01**0.5))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        found = sj.solve(key, sj.Problem(sde, lambda x: x[0], 0, 1), rtol=0.02, max_paths=5e5)
    assert abs(found.mean - value) < 3 * found.error < 30 * value


@pytest.mark.parametrize("intensity", [10.0, 30.0])
@pytest.mark.many_paths
def test_a_rare_mark_that_matters_only_late_is_allowed_for(key, intensity):
    def size(t, x, z, _):
        return 0.1 + jnp.where((z > 5) & (t > 0.7), 1e6, 0.0)

    sde = sj.SDE(lambda t, x, _: 0 * x, lambda t, x, _: 0 * x, jumps=sj.Jumps(intensity, size))
    value = intensity * (0.1 + 0.3e6 * scipy.stats.norm.sf(5))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        found = sj.solve(key, sj.Problem(sde, lambda x: x[0], 0, 1), rtol=0.02, max_paths=1e5)
    assert abs(found.mean - value) < 3 * found.error < 50 * value


@pytest.mark.many_paths
def test_a_payment_on_a_rare_number_of_few_jumps_is_found(key):
    jumps = sj.Jumps(8.0, lambda t, x, z, _: 1.0)
    sde = sj.SDE(lambda t, x, _: 0 * x, lambda t, x, _: 0 * x, jumps=jumps)
    problem = sj.Problem(sde, lambda x: x[0] + 1e6 * jnp.maximum(x[0] - 24, 0), 0, 1)
    value = 8 + 1e6 * scipy.stats.poisson(8).sf(np.arange(24, 80)).sum()
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        found = sj.solve(key, problem, rtol=0.02, max_paths=3e5)
    assert abs(found.mean - value) < 3 * found.error < 10 * value
