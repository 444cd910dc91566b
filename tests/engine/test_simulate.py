"""`simulate`."""

import jax
import numpy as np
import pytest
from checking import assert_mean_near

import srcv_jax as sj


@pytest.mark.core
def test_the_law_of_the_paths(key):
    times, vols = np.array([0, 0.1, 0.1, 0.7, 2.0]), np.array([0.2, 0.5])
    sde = sj.models.gbm(0.05, vols, corr=[[1, -0.6], [-0.6, 1]])
    paths = np.asarray(sj.simulate(key, sde, [1.0, 2.0], times, paths=10_000), float)
    assert paths.shape == (10_000, 5, 2) and np.all(paths[:, 0] == [1, 2])
    assert np.array_equal(paths[:, 1], paths[:, 2]) and len(np.unique(paths[:, -1, 0])) > 9900
    walks = (np.log(paths / paths[:, :1]) - np.outer(times, 0.05 - vols**2 / 2)) / vols
    assert_mean_near(walks, 0.0)
    products = walks[:, :, None, 0] * walks[:, None, :, 1]
    assert_mean_near(products, -0.6 * np.minimum.outer(times, times))


def test_your_own_sde_under_jit_and_grad(key):
    def ends(rate, times):
        sde = sj.SDE(lambda t, x, _: -rate * x, lambda t, x, _: 0.3 + 0 * x)
        return sj.simulate(key, sde, 1.0, times, paths=4000, steps=8)[..., 0]

    times, slopes = np.array([0.3, 1.0]), jax.jit(jax.jacfwd(ends))
    assert_mean_near(slopes(2.0, times), -times * np.exp(-2 * times))
    assert np.isnan(slopes(2.0, times[::-1])).all()


@pytest.mark.parametrize(
    ("times", "paths", "message"),
    [
        ([1.0, 0.5], 1, "times must be in increasing order"),
        ([-1.0, 0.5], 1, "times must be finite and not negative"),
        ([0.5, 1.0], 1e15, "paths × times × d would take"),
    ],
)
def test_bad_input(key, times, paths, message):
    with pytest.raises(ValueError, match=message):
        sj.simulate(key, sj.models.gbm(0.05, 0.2), 1.0, times, paths=paths)
