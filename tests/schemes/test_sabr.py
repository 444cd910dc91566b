"""One step of SABR, by quadrature over its noise; and derivatives beside absorption."""

import common
import families
import jax
import numpy as np
import pytest
import scipy.stats
import trees
import truth
from checking import assert_mean_near

import srcv_jax as sj
from srcv_jax._tracing.lanes import Lanes


def one_step(beta, rho, nu, alpha, dt):
    """The chances and the ends of a step from F = 1."""
    problem = sj.Problem(sj.models.sabr(beta, rho, nu), lambda x: x[0], [1.0, alpha], dt)
    chain = trees.make_chain(problem, problem.sde._model.scheme, 1)
    xi = np.stack(np.meshgrid(*[np.linspace(-8, 8, 321)] * 2)).reshape(2, -1)
    chances = scipy.stats.norm.pdf(xi).prod(axis=0)
    return chances / chances.sum(), np.asarray(advance(chain, xi))


@jax.jit
def advance(chain, xi):
    z = Lanes.of(chain.start(xi.shape[1]).array)
    return chain.advance(0, z, chain.law.noise(xi)).array


@pytest.mark.parametrize("beta", [0.0, 0.3, 0.9, 1.0])
@pytest.mark.parametrize("alpha", [0.0, 0.5, 3.0, 20.0])
def test_the_forward_is_a_martingale_that_stays_above_zero(beta, alpha):
    chances, (forward, vol) = one_step(beta, -0.6, 0.8, alpha, 0.01)
    assert forward.min() >= 0 and chances @ forward == pytest.approx(1, abs=3e-4)
    assert chances @ vol == pytest.approx(alpha)


@pytest.mark.parametrize("beta", [0.1, 0.3, 0.7])
def test_the_moment_that_matters_near_zero_is_exact(beta):
    chances, (forward, _) = one_step(beta, 0.0, 0.0, 2.0, 1.0)
    power = 3 - 2 * beta
    assert chances @ forward**power == pytest.approx(1 + 4 * power * (1 - beta), rel=0.01)


@pytest.mark.parametrize("own", [False, True])
def test_a_shift_allows_a_negative_forward(key, own):
    """With beta 1 and nu 0 the shifted forward is lognormal."""
    sde = sj.models.sabr(1.0, -0.3, 0.0, shift=0.03)
    problem = sj.Problem(sde, sj.payoffs.call(-0.002), [-0.005, 0.2], 1.0)
    found = sj.solve(key, common.general(problem) if own else problem, rtol=0.01)
    assert found.converged and abs(found.mean - truth.call(0.025, 0.028, 0.0)) < 2.5 * found.error


def test_a_shifted_forward_is_absorbed_at_minus_the_shift(key):
    sde = sj.models.sabr(0.3, -0.3, 0.5, shift=0.02)
    ends = np.asarray(sj.simulate(key, sde, [-0.01, 0.05], [2.0], paths=4000, steps=8))[:, 0, 0]
    assert ends.min() == -0.02 and np.mean(ends == -0.02) > 0.1
    assert_mean_near(ends, -0.01)


@pytest.mark.parametrize("name", ["sabr", "cev"])
def test_a_path_that_is_all_but_absorbed_has_finite_derivatives(key, float32, name):
    def end(beta, spot):
        sde = sj.models.sabr(beta, -0.3, 0.6) if name == "sabr" else sj.models.cev(0.0, 0.4, beta)
        return sj.simulate(key, sde, [spot, 0.4][: 1 + (name == "sabr")], [0.03], steps=1).mean()

    betas, spots = np.meshgrid([0.0, 0.3, 1.0], [0, *np.geomspace(1e-30, 1, 13)])
    assert np.isfinite(jax.vmap(jax.grad(end, (0, 1)))(betas.ravel(), spots.ravel())).all()


@pytest.mark.parametrize("beta", [-2.5, -1.5, 0.4])
@pytest.mark.many_paths
def test_the_bias_of_cev_is_small_on_a_fine_grid(key, beta):
    """A step with the wrong skew and the wrong chance of absorption leaves over 1% for β < −1."""
    problem, value = families.cev_call(0.4, beta, 1.1, 2.0)
    found = sj.estimate(key, problem, method=sj.methods.sobol(), steps=89, paths=2**16)
    assert abs(found.mean - value) < 2e-3 * value + 5 * found.stderr < 0.01 * value


@pytest.mark.parametrize("spot", [1.0, 1e-4])
def test_cev_with_a_drift_in_any_units(key, spot):
    """It is a driftless process on another clock, times its growth."""
    clock = -np.expm1(-2 * 0.2 * 1.5 * 2) / (2 * 0.2 * 1.5)
    sde = sj.models.cev(0.2, 0.4 * spot**1.5, -0.5)
    problem = sj.Problem(sde, sj.payoffs.call(spot * np.exp(0.4)), spot, 2.0, discount=0.2)
    found = sj.solve(key, problem, rtol=3e-3)
    value = spot * families.cev_call(0.4, -0.5, 1.0, clock)[1]
    assert found.converged and abs(found.mean - value) < 2.5 * found.error
