"""Importance sampling under a mixture of drifts."""

import jax
import numpy as np
from checking import assert_mean_near

from srcv_jax._paths.bridge import Bridge, Layout
from srcv_jax._paths.importance import gaussian_log_ratios
from srcv_jax._solving.drifts import Drifts


def test_a_mixture_that_is_aimed_at_one_far_event_still_samples_the_rest_well(rng):
    """No weight is large, so no payoff has many times the mean square that it has unweighted."""
    shifts, shares = np.array([[0.0], [-6.0], [6.0], [0.0]]), np.full(4, 0.25)
    times = np.array([0.0, 1.0])
    start, layout = Drifts(times, 1, shifts, shares), Layout((Bridge.of(times, 1, 1, 1),), 0)
    aimed = start.refitted(layout, np.array([[5.9, 6.3]]), np.full(2, 1e-9), np.ones(2))
    sampler = jax.device_put(aimed.on(layout))
    words = rng.integers(2**32, size=20_000, dtype=np.uint32)
    noise = rng.normal(size=(1, 20_000)) + sampler.choose(words)
    logs = sampler.log_weights(gaussian_log_ratios(sampler.drifts, noise))
    z, weights = np.asarray(noise[0]), np.exp(np.asarray(logs))
    assert np.mean(z > 4) > 0.5 and weights.max() < 10
    assert_mean_near(np.transpose([weights, weights * z**2]), [1, 1], slack=0)
