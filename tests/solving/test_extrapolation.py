"""The error bound, on made-up biases and noise."""

import numpy as np
import pytest
import scipy.stats

from srcv_jax._solving.extrapolation import extrapolate

STEPS = np.array([5, 13, 34])
LENGTHS = STEPS[-1] / STEPS


@pytest.mark.parametrize("promised", [1, 2])
@pytest.mark.parametrize("actual", [0.5, 1, 2])
@pytest.mark.parametrize("bias", [0, 1, 3, 10, 300])
def test_the_error_bound_covers_whatever_the_true_order(rng, promised, actual, bias):
    means = bias * LENGTHS**actual + rng.normal(size=(400, 3))
    bounds = [extrapolate(STEPS, row, np.ones(3), promised) for row in means]
    misses = np.array([abs(found.mean) / found.error for found in bounds])
    assert np.sum(misses > 1) <= scipy.stats.binom.isf(1e-5, len(misses), 0.05) and misses.max() < 3


@pytest.mark.parametrize(("actual", "bias"), [(1, 0), (1, 1), (1, 10), (2, 1), (2, 10), (0.5, 300)])
def test_smooth_coefficients_give_a_narrower_bound_that_still_covers(rng, actual, bias):
    means = bias * LENGTHS**actual + rng.normal(size=(400, 3))
    smooth, rough = (
        [extrapolate(STEPS, row, np.ones(3), 2, flag) for row in means] for flag in (1, 0)
    )
    misses = np.array([abs(found.mean) / found.error for found in smooth])
    assert np.sum(misses > 1) <= scipy.stats.binom.isf(1e-5, len(misses), 0.05) and misses.max() < 3
    assert np.mean([x.error for x in smooth]) <= np.mean([x.error for x in rough])


def test_a_fast_term_may_mask_a_slow_one_of_the_other_sign():
    found = extrapolate(STEPS, LENGTHS**2 - 1.2 * LENGTHS, [1e-3] * 3, 2)
    assert abs(found.mean) < found.error


def test_the_bound_is_not_idle():
    assert extrapolate(STEPS, [0, 0, 0], [1, 1, 1], 2).error < 3.5
    slow = extrapolate(STEPS, LENGTHS**0.5, [0, 0, 0], 2)
    assert abs(slow.mean) < slow.error < 0.6


def test_grids_that_fit_no_order_get_their_whole_range():
    assert extrapolate(STEPS, [0, 1, 0], [1e-3] * 3, 2).error > 1


@pytest.mark.parametrize("first_order", [-0.5, 0.5, 3.0])
def test_a_bias_of_orders_one_half_and_one_together_is_covered(first_order):
    """A barrier that is checked at every step has such a bias. The true value is 0."""
    found = extrapolate(STEPS, STEPS**-0.5 + first_order / STEPS, [1e-6] * 3, 1)
    assert abs(found.mean) < found.error


@pytest.mark.parametrize("size", [2, 4, 8, 16, 40])
def test_terms_with_separate_causes_may_cancel(rng, size):
    """The bias changes sign, as that of a continuous barrier does under a step of order 2."""
    h = STEPS[0] / STEPS
    means = size * (1.3 * h**2 - h) + rng.normal(size=(400, 3))
    bounds = [extrapolate(STEPS, row, np.ones(3), 1, True, separate_causes=True) for row in means]
    misses = np.array([abs(found.mean) / found.error for found in bounds])
    assert np.sum(misses > 1) <= scipy.stats.binom.isf(1e-5, len(misses), 0.05) and misses.max() < 3
