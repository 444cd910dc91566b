"""One step on any grid, by quadrature over its noise."""

import jax
import numpy as np
import pytest
import scipy.stats
from families import scalar_sde

import srcv_jax as sj
from srcv_jax._noise.laws import Noise
from srcv_jax._problem.lowering import lower
from srcv_jax.schemes._square_root import heston_step
from srcv_jax.schemes._taylor import damped_step

NODES = np.linspace(-12, 12, 48_001)
WEIGHTS = scipy.stats.norm.pdf(NODES) * (NODES[1] - NODES[0])


@jax.jit
def heston_forward(sde, x, dt):
    def step(z):
        # The spot is lognormal in its own noise, so two values give its mean over that.
        calm, up = (
            heston_step(sde, 0.0, x, dt, Noise(jax.numpy.stack([w, z])))[0] for w in (0.0, 1.0)
        )
        return calm * jax.numpy.exp(jax.numpy.log(up / calm) ** 2 / 2)

    return WEIGHTS @ jax.vmap(step)(NODES)


def test_the_heston_step_keeps_the_forward(rng):
    for _ in range(40):
        kappa, dt, v = np.exp(rng.uniform([-3, -4, -8], [4, 1.5, 0]))
        sde = sj.models.heston(0.02, kappa, 0.04, rng.uniform(0, 1.5), rng.uniform(-1, 1))
        task = lower(sj.Problem(sde, sj.payoffs.call(1), [1, v], 1))
        assert heston_forward(task.sde, task.x0, dt) == pytest.approx(np.exp(0.02 * dt), rel=2e-6)


@pytest.mark.parametrize("speed", [0.0, 1.0, 1e4])
def test_the_damped_step_is_exact_for_ornstein_uhlenbeck(speed):
    task = lower(
        sj.Problem(scalar_sde(lambda t, x: -speed * x, lambda t, x: 3), lambda x: x[0], 1, 1)
    )
    mean, up = (damped_step(task.sde, 0.0, task.x0, 0.5, Noise(np.array([w]))) for w in (0.0, 1.0))
    variance = 9 * -np.expm1(-speed) / (2 * speed) if speed else 4.5
    np.testing.assert_allclose(
        [mean[0], (up - mean)[0] ** 2], [np.exp(-speed / 2), variance], atol=1e-12
    )


def test_the_damped_step_pulls_a_cubic_drift_in_from_anywhere():
    task = lower(sj.Problem(scalar_sde(lambda t, x: -(x**3), lambda t, x: x), lambda x: x[0], 1, 1))
    starts = np.geomspace(10, 1e9, 9)
    moved = jax.vmap(lambda x: damped_step(task.sde, 0.0, x[None], 1.0, Noise(np.ones(1)))[0])(
        starts
    )
    assert np.all(np.abs(moved) < 0.8 * starts)
