import common
import jax
import numpy as np
import pytest
from trees import make_chain

import srcv_jax as sj
from srcv_jax._paths.bridge import Bridge
from srcv_jax._paths.bridged import BridgedSampling
from srcv_jax._paths.rotation import find_rotation


@pytest.mark.parametrize(("draws", "bins"), [(11, 4), (3, 4), (12, 1), (12, 12)])
def test_a_bridge_gives_independent_draws_that_sum_to_the_coarse_noise(rng, draws, bins):
    times = np.cumsum(rng.uniform(size=13))
    bridge = jax.device_put(Bridge.of(times, draws, bins, 1))
    # Each "path" is one of the independent inputs, so a row holds a draw's loadings on them.
    inputs = np.eye(bins + draws, dtype=np.float32)
    left, rows = inputs[:1] * 0, []
    for j in range(draws):
        left, row = bridge.draw(j, inputs[:bins], left, inputs[bins + j][None])
        rows.append(row[0])
    np.testing.assert_allclose(np.inner(rows, rows), np.eye(draws), atol=1e-6)
    for b in range(min(bins, draws)):
        roots = np.diff(times)[:draws] ** 0.5 * (np.asarray(bridge.bin)[:draws] == b)
        np.testing.assert_allclose(roots / np.linalg.norm(roots) @ rows, inputs[b], atol=1e-6)


@pytest.mark.parametrize(("dates", "draws"), [(None, 1), ([0, 0.25, 0.5], 3), ([0.5, 1, 1], 2)])
def test_heston_draws_the_spots_own_noise_once_between_dates(dates, draws):
    payoff = sj.payoffs.call(100) if dates is None else sj.payoffs.asian(100, dates)
    problem = sj.Problem(common.heston().sde, payoff, [100, 0.04], 1)
    chain = make_chain(problem, problem.sde._model.scheme, 40)
    sampling = BridgedSampling.of(chain, has_control=False)
    assert sampling.layout.bridges[1].used.sum() == np.sum(sampling.spans >= 0) == draws


@pytest.mark.parametrize(("ridge", "least"), [(np.exp, 0.999), (np.sign, 0.97)])
def test_the_rotation_finds_the_one_direction_that_matters(rng, ridge, least):
    direction = rng.normal(size=11)
    direction /= np.linalg.norm(direction)

    def sample(shifts):
        points = rng.normal(size=(11, 1, 4096)) + shifts[..., None]
        return ridge(np.einsum("k,bksp->bsp", direction, points))[None]

    rotation = find_rotation(sample, np.ones(11, bool))
    assert abs(rotation[:, 0] @ direction) > least
    np.testing.assert_allclose(rotation.T @ rotation, np.eye(11), atol=1e-12)


def test_gradients_that_say_nothing_leave_the_order_in_time():
    values = np.full((1, 1, 16, 8), np.nan)
    rotation = find_rotation(lambda shifts: values, np.array([True, False, True]))
    np.testing.assert_allclose(np.abs(rotation), np.eye(3)[:, [0, 2, 1]], atol=1e-12)
