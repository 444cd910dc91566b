"""Weak orders and biases, summed over whole trees."""

import common
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
import scipy.stats
import truth
from trees import DRIFT, NOISE, X0, expectation, kinked, linear

import srcv_jax as sj
from srcv_jax._noise.laws import Noise
from srcv_jax._problem.lowering import lower
from srcv_jax.schemes._taylor import DAMPED_TAYLOR

EULER, TAYLOR = sj.schemes.weak_euler(), sj.schemes.weak_taylor2()


@pytest.mark.parametrize(("scheme", "order"), [(EULER, 1), (TAYLOR, 2), (DAMPED_TAYLOR, 2)])
def test_weak_order_with_noise_that_does_not_commute(scheme, order):
    eye = np.eye(2)
    generator = np.kron(DRIFT, eye) + np.kron(eye, DRIFT) + sum(np.kron(b, b) for b in NOISE)
    exact = (scipy.linalg.expm(generator / 4) @ np.kron(X0, X0))[1]
    problem = linear(lambda x: x[0] * x[1], 0.25)
    coarse, fine = (expectation(problem, scheme, steps) - exact for steps in (2, 4))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize(("scheme", "order"), [(EULER, 1), (TAYLOR, 2), (DAMPED_TAYLOR, 2)])
def test_weak_order_with_time_and_curvature(scheme, order):
    # sinh X is a Brownian motion on the clock t + t²/2.
    sde = sj.SDE(
        lambda t, x, _: -(1 + t) * jnp.tanh(x) / jnp.cosh(x) ** 2 / 2,
        lambda t, x, _: jnp.sqrt(1 + t) / jnp.cosh(x),
    )
    problem = sj.Problem(sde, lambda x: jnp.sinh(x[0]) ** 2, 0.3, 0.1)
    exact = np.sinh(0.3) ** 2 + 0.105
    coarse, fine = (expectation(problem, scheme, steps) - exact for steps in (4, 8))
    assert order - 0.1 < np.log2(coarse / fine) < order + 0.4


def test_truncated_heston_guards_a_plain_square_root():
    def sde(floor):
        return sj.SDE(
            lambda t, x, _: jnp.array([0.0, 0.1 - floor(x[1])]),
            lambda t, x, _: jnp.sqrt(floor(x[1])) * jnp.array([x[0], 2.0]),
        )

    plain, guarded = (sj.Problem(sde(f), kinked, [9, 0.1], 1) for f in (jnp.asarray, jax.nn.relu))
    found = expectation(plain, sj.schemes.truncated_heston(), 3)
    assert found == pytest.approx(expectation(guarded, EULER, 3))
    assert np.isnan(expectation(plain, EULER, 3))


@pytest.mark.parametrize("kind", ["call", "digital"])
def test_smoothing_removes_the_lattice_bias_at_any_strike(kind):
    # The tree recombines here, and the Gaussian last step is summed by quadrature.
    problem, dt = common.general(common.black_scholes()), 1 / 32
    step = sj.schemes.weak_taylor2().step
    sde = lower(problem).sde
    growth = jax.vmap(lambda y: step(sde, 0.0, jnp.ones(1), dt, Noise(y[None]))[0])
    down, level, up = np.asarray(growth(np.sqrt(3) * np.array([-1.0, 0.0, 1.0])))
    i, k = np.array([(i, k) for i in range(32) for k in range(32 - i)]).T
    p = scipy.stats.multinomial.pmf(np.c_[i, k, 31 - i - k], 31, [1 / 6, 1 / 6, 2 / 3])
    last = growth(scipy.stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000))
    ends = np.outer(100 * down**i * up**k * level ** (31 - i - k), last)
    for strike in (80, 93.7, 100, 111.1, 120):
        paid = np.maximum(ends - strike, 0) if kind == "call" else ends > strike
        bias = np.exp(-0.05) * p @ paid.mean(axis=1) - getattr(truth, kind)(strike=strike)
        assert abs(bias) < (1e-3 if kind == "call" else 2e-4)
