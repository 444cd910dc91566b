import jax
import numpy as np
import pytest
from checking import assert_near

import srcv_jax as sj
from srcv_jax._noise.laws import Gaussian, ThreePoint, TwoPoint

WORDS = np.arange(2**11, 2**32, 2**12).astype(np.uint32)


@pytest.mark.parametrize("law", [TwoPoint, ThreePoint, Gaussian])
@pytest.mark.parametrize("tilt", [-0.8, 0.0, 0.3])
def test_the_likelihood_undoes_a_tilt(law, tilt):
    xi = np.asarray(law.tilted(WORDS, tilt))
    weights = np.exp(float(law.cumulant(tilt)) - tilt * xi)
    np.testing.assert_allclose([np.mean(weights * xi**k) for k in range(3)], [1, 0, 1], atol=2e-3)


def wide(payoff, vol=1.5):
    return sj.Problem(sj.models.gbm(0.0, vol, corr=0.3 + 0.7 * np.eye(4)), payoff, np.ones(4), 1.0)


@pytest.mark.core
def test_tilts_keep_the_mean_and_the_plain_variance_and_cut_the_variance(key, tmp_path):
    problem = wide(lambda x: x[0] ** 1.25 + x[1] ** 1.25)
    control = sj.fit(key, problem, steps=8)
    sj.save(tmp_path / "tilted.npz", control)
    found = sj.evaluate(key, problem, sj.load(tmp_path / "tilted.npz", problem), paths=1e5)
    assert_near(found, 2 * np.exp(1.25 * 0.25 * 1.5**2 / 2))
    assert found.mean == sj.evaluate(key, problem, control, paths=1e5).mean
    moment = lambda p, q: np.exp(1.5**2 * (p**2 + q**2 + 0.6 * p * q - p - q) / 2)  # noqa: E731
    plain = 2 * moment(2.5, 0) + 2 * moment(1.25, 1.25) - 4 * moment(1.25, 0) ** 2
    assert 0.6 < found.plain_variance / plain < 1.8 and found.variance < plain / 40


def test_tilts_are_exact_for_discrete_noise_with_gaussian_steps_before_dates(key):
    # Every Euler step is a martingale, so the average has mean 1.
    problem, scheme = (
        wide(sj.payoffs.asian([-50.0, -60.0], [0.5, 1.0])),
        sj.schemes.smoothed(sj.schemes.weak_euler()),
    )
    control = sj.fit(key, problem, method=sj.methods.adjoint(), scheme=scheme, steps=6, paths=500)
    control = jax.tree.map(np.array, control)
    control.tilts.shares[:], control.weight[:] = [0.3, 0.4, 0.1, 0.1, 0.1], 0
    assert_near(sj.evaluate(key, problem, control, paths=1e5), np.array([51.0, 61.0]))


def test_calm_problems_are_not_tilted(key):
    assert sj.fit(key, wide(sj.payoffs.max_call(1.0), 0.3), steps=8).tilts.shares[0] == 1
