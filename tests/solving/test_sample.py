"""The margins on a sample's standard error, on made-up paths whose law is known."""

import numpy as np
import scipy.stats

from srcv_jax._engine.outcomes import Outcomes
from srcv_jax._solving.sample import Sample

PATHS = 1024


def sample_of(payoffs, gaps=None):
    """Summarises unweighted paths. Each sixteenth of them stands for one scramble."""
    gaps = None if gaps is None else gaps[None]
    paths = Outcomes(payoffs[None], np.zeros((1, PATHS)), None, np.zeros(PATHS), gap=gaps)
    return Sample.of(paths, np.zeros(1), PATHS).at(0)


def test_the_bound_on_the_noise_holds_95_times_in_100_with_only_16_scrambles(rng):
    """Without a margin it would fail 6.9% of the time, as Student's t does beyond 1.96."""
    samples = [sample_of(rng.normal(size=PATHS)) for _ in range(4000)]
    failures = np.mean([abs(x.mean) > 1.96 * x.cautious_stderr for x in samples])
    assert 0.01 < failures < 0.05


def test_a_large_payment_that_was_met_once_may_be_several_times_as_likely(rng):
    """The bound must reach the exact 95% Poisson limit for a count of one, which is 5.57."""
    payoffs, payment = rng.normal(size=PATHS), 1e4
    payoffs[rng.integers(PATHS)] += payment
    sample, limit = sample_of(payoffs), scipy.stats.gamma.ppf(0.975, 2)
    assert sample.mean + 1.96 * sample.cautious_stderr > limit * payment / PATHS


def test_the_gap_of_early_exercise_is_seldom_understated(rng):
    """The two bounds differ on a tenth of the paths, and there by 1 on average."""
    samples = [
        sample_of(np.zeros(PATHS), rng.exponential(size=PATHS) * (rng.random(PATHS) < 0.1))
        for _ in range(1500)
    ]
    gaps = np.array([x.cautious_gap for x in samples])
    assert np.mean(gaps < 0.1) < 0.05 and gaps.mean() < 0.15
