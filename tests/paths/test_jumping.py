"""Jumps, against Merton's series, birth processes and an enumerated tree."""

import dataclasses
import itertools

import common
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import trees
import truth
from checking import assert_mean_near, assert_near

import srcv_jax as sj
from srcv_jax._features.jumps.sampling import Jumper
from srcv_jax._noise.threefry import Threefry
from srcv_jax._paths.walk import Step
from srcv_jax._tracing.lanes import Lanes

SOBOL = sj.methods.sobol()


def still(t, x, args):
    return 0 * x


def counting(intensity, size=lambda t, x, z, args: 1.0, x0=1.0):
    return sj.Problem(sj.SDE(still, still, jumps=sj.Jumps(intensity, size)), lambda x: x[0], x0, 1)


def test_the_default_control_removes_the_variance_of_jumps(key):
    found = sj.estimate(key, common.general(common.merton()), train_paths=4000, paths=2e4)
    assert_near(found, truth.merton_call(), slack=0.005)
    assert found.variance < found.plain_variance / 100


def test_the_control_has_mean_zero_on_a_tree(key):
    """A path jumps at most once, up or down, and x[1] says whether it has."""
    jumps = sj.Jumps(
        lambda t, x, _: jnp.where(x[1] > 0, 0.0, x[0]),
        lambda t, x, z, _: jnp.array([jnp.where(z > 0, 0.5, -0.3) * x[0], 1.0]),
    )
    sde = sj.SDE(still, lambda t, x, _: jnp.array([[0.3 * x[0]], [0.0]]), jumps=jumps)
    problem = sj.Problem(sde, lambda x: jnp.maximum(x[0] - 1, 0), [1.0, 0.0], 1.0)
    method, scheme = sj.methods.rrcv(sj.bases.polynomial(2)), sj.schemes.weak_euler()
    control = sj.fit(key, problem, method=method, scheme=scheme, steps=2, paths=2000)
    chain = jax.tree.map(jnp.asarray, trees.make_chain(problem, scheme, 2))

    branches = np.array(list(itertools.product([0, 0.5, -0.3], [1.0, -1.0], repeat=2))).T
    z, chances, terms = chain.start(36), 1.0, 0.0
    source = Threefry.of(key, 0, 36)
    for j, (sizes, xi) in enumerate(branches.reshape(2, 2, -1)):
        spot, done = np.asarray(z.array)
        calm = np.exp(-(0.25, 0.75)[j] * spot * (done == 0))
        chances *= np.where(sizes == 0, calm, (1 - calm) / 2) / 2
        jumped = Lanes.of(jnp.array([spot * (1 + sizes), done + (sizes != 0)]))
        terms += control.method.event_terms(chain, control.parameters, Step(j, z, jumped), source)
        z = chain.advance(j, jumped, chain.law.noise(xi[None]))
    assert chances.sum() == pytest.approx(1) and chances @ terms**2 > 1e-3
    assert abs(chances @ terms) < 1e-14


@pytest.mark.core
@pytest.mark.smoke
def test_many_jumps_in_a_step_at_an_intensity_that_each_one_raises(key):
    def mean(rate, x0, key):
        problem = counting(lambda t, x, _: rate * x[0], x0=x0)
        return sj.estimate(key, problem, method=sj.methods.smc(), steps=1, paths=4000).mean

    slopes = jax.jit(jax.vmap(jax.value_and_grad(mean, (0, 1)), (None, None, 0)))
    found = np.transpose(jax.tree.leaves(slopes(1.5, 2.0, jax.random.split(key, 30))))
    assert_mean_near(found, np.exp(1.5) * np.array([2, 2, 1]), slack=0)
    # No path shows what a first jump would do.
    assert np.isnan(slopes(0.0, 2.0, jax.random.split(key, 30))[1][0]).all()


def test_the_times_of_jumps_are_right_to_second_order():
    problem = dataclasses.replace(counting(1.0), payoff=sj.payoffs.asian(0, [0.4, 1]))
    for steps in (5, 50):
        chain = trees.make_chain(problem, sj.schemes.weak_euler(), steps)
        exposures = np.asarray(Jumper(chain, None, None, None).exposure(np.arange(steps)))
        assert exposures[: steps * 2 // 5].sum() == pytest.approx(0.4)
        assert exposures @ chain.grid.times[:-1] == pytest.approx(0.5 - 1 / steps**2)


def test_a_jump_across_a_barrier_counts(key):
    """Each jump is to nothing, which is like a higher rate until it comes."""
    sde, rate = sj.models.merton(0.05, 0.2, 0.3, -30.0, 0.0), 0.35
    problem = sj.Problem(sde, sj.payoffs.barrier(100, 90), 100, 1, 0.05)
    value = truth.call(rate=rate) - 0.9 ** (2 * rate / 0.04 - 1) * truth.call(81.0, rate=rate)
    assert_near(sj.estimate(key, problem, method=SOBOL, steps=3), value)


def test_solve_finds_a_jump_that_no_sample_would_meet(key):
    sde = sj.models.merton(0.05, 0.2, 1e-8, -3.0, 0.1)
    found = sj.solve(key, sj.Problem(sde, sj.payoffs.put(20.0), 100, 1, 0.05), rtol=0.05)
    value = 1e-8 * (20 * np.exp(-0.05) - 100 * np.exp(-3 + 0.1**2 / 2))
    assert found.converged and abs(found.mean - value) < 2.5 * found.error


@pytest.mark.many_paths
def test_greeks(key):
    found = sj.greeks(key, common.merton(), rtol=0.1, max_seconds=None)
    for name in ("intensity", "jump_mean"):
        up, down = (truth.merton_call(**{name: common.JUMPS[name] + h}) for h in (1e-4, -1e-4))
        assert abs(found[name].value - (up - down) / 2e-4) < 2.5 * found[name].error


def test_a_call_is_not_worth_exercising_early(key):
    problem = common.merton(sj.payoffs.bermudan(sj.payoffs.call(100.0), [0.5, 1.0]))
    found = sj.solve(key, problem, rtol=5e-3, max_seconds=None)
    assert found.converged and abs(found.mean - truth.merton_call()) < 2.5 * found.error


def test_an_intensity_that_goes_negative_is_named(key):
    problem = counting(lambda t, x, _: x[0], lambda t, x, z, _: -2.0)
    with pytest.warns(RuntimeWarning, match="intensity is negative"):
        assert np.isnan(sj.estimate(key, problem, method=sj.methods.smc(), steps=1).mean)


def priced(problem, key):
    return sj.estimate(key, problem, method=sj.methods.smc(), steps=1).mean


def drifting(problem, drift):
    sde = dataclasses.replace(problem.sde, drift=lambda t, x, _: drift * x)
    return dataclasses.replace(problem, sde=sde)


REFUSED = {
    "size compares x, or a number": lambda key: jax.grad(
        lambda c: priced(counting(1.0, lambda t, x, z, _: jnp.where(z < c, 1.0, 0.0)), key)
    ),
    "intensity compares x": lambda key: jax.grad(
        lambda x0: priced(counting(lambda t, x, _: jnp.where(x[0] < 2, 1.0, 0.0), x0=x0), key)
    ),
    "intensity compares x, or": lambda key: jax.grad(
        lambda drift: priced(
            drifting(counting(lambda t, x, _: jnp.where(x[0] < 2, 1.0, 0.0)), drift), key
        )
    ),
    "size has a kink": lambda key: jax.hessian(
        lambda c: priced(counting(1.0, lambda t, x, z, _: jnp.maximum(z, c)), key)
    ),
    "changes when paths jump": lambda key: jax.grad(
        lambda rate: sj.simulate(key, counting(rate).sde, 0.0, [1.0], steps=1).mean()
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_autodiff_refuses_what_it_would_miss(key, message):
    with pytest.raises(sj.NotDifferentiableError, match=message):
        jax.eval_shape(REFUSED[message](key), 0.5)
