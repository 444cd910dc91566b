import dataclasses

import jax
import numpy as np
import pytest
import scipy.stats
from scipy.stats import qmc

from srcv_jax._noise import sobol
from srcv_jax._noise.normal import exponential, floored_exponential
from srcv_jax._noise.sobol import DIMENSIONS, SCRAMBLES, Sobol
from srcv_jax._noise.threefry import Threefry

pytestmark = pytest.mark.smoke


@jax.jit
def words(source, block, positions):
    return source.block(block).words(positions[:, None]).reshape(len(positions), SCRAMBLES, -1)


def uniforms(key, points, positions, block=0):
    source = Sobol.of(Threefry.of(key, 0, SCRAMBLES * points))
    return np.asarray(words(source, block, np.array(positions))) / 2**32


def test_the_table_gives_scipys_points():
    # SciPy's point i is the textbook's point of number i xor i / 2.
    for start in (0, 2**17 - 8):
        engine, index = qmc.Sobol(DIMENSIONS, scramble=False), np.arange(start, start + 16)
        points = (engine.fast_forward(start) if start else engine).random(16).T
        gray = (index ^ index >> 1).astype(np.uint32)
        reversed_ = np.asarray(sobol._unscrambled(np.arange(DIMENSIONS), gray))
        bits = reversed_[..., None] >> np.arange(32, dtype=np.uint32) & 1
        np.testing.assert_array_equal(bits @ 0.5 ** np.arange(1, 33), points)


def test_each_scramble_is_a_net_across_its_blocks(key):
    u = np.concatenate([uniforms(key, 256, [0, 1, 1023], block) for block in range(4)], axis=2)
    for scramble in u.swapaxes(0, 1):
        assert len(set((scramble[2] * 1024).astype(int))) == 1024
        for k in range(11):
            boxes = (scramble[:2] * [[2**k], [2 ** (10 - k)]]).astype(int)
            assert len(set(map(tuple, boxes.T))) == 1024


def test_one_point_is_uniform_and_independent_across_dimensions_and_scrambles(key):
    u = uniforms(key, 4, range(2 * DIMENSIONS))[..., 3]
    assert scipy.stats.kstest(u.ravel(), "uniform").pvalue > 1e-6
    for a, b in ((u[1:], u[:-1]), (u[:, 1:], u[:, :-1]), (u[:DIMENSIONS], u[DIMENSIONS:])):
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 5 / a.size**0.5


def test_the_scramble_is_as_good_as_owens(key):
    # Independent points in the n strata of [0, 1] give the mean of u a variance of 1 / (12 n³).
    errors = (uniforms(key, 256, range(200)).mean(axis=2) - 0.5) * (12 * 256**3) ** 0.5
    assert 0.7 < np.mean(errors**2) < 1.4 and scipy.stats.kurtosis(errors.ravel()) < 3


def test_padding_and_branches_do_not_repeat_a_dimension(key):
    source = Sobol.of(Threefry.of(key, 0, SCRAMBLES * 1024))
    positions = np.array([0, DIMENSIONS, 2 * DIMENSIONS])
    u = np.concatenate([words(each, 0, positions) for each in (source, source.branch(1))])
    for scramble in u.astype(float).swapaxes(0, 1):
        assert np.abs(np.corrcoef(scramble) - np.eye(6)).max() < 6 / 1024**0.5
    alike = words(dataclasses.replace(source, scrambles=0 * source.scrambles), 0, positions)
    assert np.all(alike == alike[:, :1])


def test_the_exponential_of_a_normal_variable():
    z = np.linspace(-1, 13, 500)
    tolerance = np.where(z < 3, 1e-6, 1e-4)
    assert np.all(np.abs(floored_exponential(z) / -scipy.stats.norm.logsf(z) - 1) < tolerance)
    z = np.linspace(-12, 12, 500)
    np.testing.assert_allclose(exponential(z), -scipy.stats.norm.logsf(z), rtol=1e-4)
