"""Importance sampling under a mixture of drifts."""

import jax
import numpy as np
from checking import assert_mean_near

from srcv_jax._paths.steering import Steering
from srcv_jax._solving.mixture import Mixture


def test_a_mixture_that_is_aimed_at_one_far_event_still_samples_the_rest_well(rng):
    """No weight is large, so no payoff has many times the mean square that it has unweighted."""
    shifts, shares = np.array([[0.0], [-6.0], [6.0], [0.0]]), np.full(4, 0.25)
    start = Mixture(np.array([0.0, 1.0]), 1, shifts, shares)
    aimed = start.toward(walks=np.array([[5.9], [6.3]]), mass=np.array([0.5, 0.5]))
    words = rng.integers(2**32, size=20_000, dtype=np.uint32)
    steering = jax.device_put(Steering.of(aimed.shifts, aimed.shares))
    noise, logs = steering.apply(rng.normal(size=(1, 20_000)), words)
    z, weights = np.asarray(noise[0]), np.exp(np.asarray(logs))
    assert np.mean(z > 4) > 0.5 and weights.max() < 10
    assert_mean_near(np.transpose([weights, weights * z**2]), [1, 1], slack=0)
