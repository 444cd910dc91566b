"""Assertions with tolerances in standard errors, wide enough for any seed."""

import numpy as np
import scipy.stats


def assert_near(found, value, slack=0.0):
    np.testing.assert_array_less(np.abs(found.mean - value), 5 * found.stderr + slack)


def assert_mean_near(replicates, value, slack=0.005):
    stderr = np.std(replicates, axis=0, ddof=1) / len(replicates) ** 0.5
    miss = np.abs(np.mean(replicates, axis=0) - value)
    np.testing.assert_array_less(miss, 5.5 * stderr + slack * np.abs(value) + 1e-12)
    return stderr


def assert_bars_cover(misses):
    """`misses` are distances from the truth, in units of 95% bounds that were each run's own."""
    misses, rare = np.ravel(misses), 1e-5
    assert np.sum(misses > 1) <= scipy.stats.binom.isf(rare, len(misses), 0.05)
    assert np.sum((1.96 * misses) ** 2) <= scipy.stats.chi2.isf(rare, len(misses))
    assert misses.max() < 3
