"""The margins on a sample's standard error, on made-up paths whose law is known."""

import functools

import jax
import numpy as np
import pytest
import scipy.stats

from srcv_jax._running.tally import Measurements, Tally
from srcv_jax._solving.sample import Sample
from srcv_jax._solving.summands import DISTANCE, GAP, HITS, ROUNDING_GAIN

PATHS = 1024
ZEROS = np.zeros(PATHS)


@jax.jit
def tally_of(payoffs, gaps=ZEROS, gains=ZEROS, number=0):
    """Tallies unweighted paths. Each sixteenth of them stands for one scramble."""
    rows = {DISTANCE: payoffs, ROUNDING_GAIN: gains, GAP: gaps, HITS: payoffs != 0}
    block = Measurements({name: row[None] for name, row in rows.items()}, ranked=2, groups=16)
    return Tally.of(block, number)


def sample_of(*rows):
    return Sample(jax.device_get(tally_of(*rows)), PATHS, 0, 0.0)


def test_a_lone_path_that_rounding_would_flip_does_not_set_the_rounding_gain():
    def gain(*largest):
        blocks = [np.append(np.ones(PATHS - 1), each) for each in largest]
        tallies = [tally_of(ZEROS, ZEROS, gains, i) for i, gains in enumerate(blocks)]
        total = functools.reduce(Tally.merge, jax.device_get(tallies))
        return Sample(total, PATHS * len(blocks), 0, 0.0).rounding_gain

    assert gain(1e6, 1, 1, 1) == pytest.approx(1, rel=1e-3)
    assert gain(*[1e6] * 30) > 800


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
