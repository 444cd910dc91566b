"""The bound on the time-step bias, where the bias is not of the form that is fitted to it."""

import numpy as np
import pytest

from srcv_jax._solving.extrapolation import extrapolate

STEPS = np.array([5, 13, 34])


@pytest.mark.parametrize("first_order", [-0.5, 0.5, 3.0])
def test_a_bias_of_orders_one_half_and_one_together_is_covered(first_order):
    """A barrier that is checked at every step has such a bias. The true value is 0."""
    verdict = extrapolate(STEPS, STEPS**-0.5 + first_order / STEPS, [1e-6] * 3, 1)
    assert abs(verdict.mean) < verdict.error
