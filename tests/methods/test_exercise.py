"""Early exercise, against enumerated trees and quadrature."""

import dataclasses
from pathlib import Path

import common
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import trees
import truth
from checking import assert_near

import srcv_jax as sj
from srcv_jax._engine import archive
from srcv_jax._paths.walk import Ending, Step

DATES = [0.15, 0.4, 0.7]
# Small, so that it compiles quickly.
PLAIN = sj.methods.srcv(lambda x: jnp.log(x / 100) ** jnp.arange(6.0))


def put(strike=105.0, dates=DATES, **market):
    return common.black_scholes(sj.payoffs.bermudan(sj.payoffs.put(strike), dates), **market)


def exact(strike=105.0, dates=DATES, **market):
    return truth.bermudan(lambda x: np.maximum(strike - x, 0), dates, **market)


def assert_brackets(found, value):
    assert np.all(found.converged) and np.all(np.abs(found.mean - value) < 3 * found.error)
    assert np.all((found.mean - found.error < found.lower) & (found.lower <= found.upper))
    assert np.all(found.upper < found.mean + found.error)


@pytest.mark.parametrize("complete", [True, False])
def test_the_bounds_on_a_tree(key, complete):
    def payoff(x):
        return 1.05 - x[0]

    sde = sj.SDE(lambda t, x, _: 0.1 * x, lambda t, x, _: 0.4 * x)
    problem = sj.Problem(sde, sj.payoffs.bermudan(payoff, [0.25, 0.75, 1.0]), 1.0, 1.0, 0.1)
    basis = sj.bases.polynomial(3 if complete else 0, with_payoff=False)
    scheme = sj.schemes.weak_euler()
    control = sj.fit(key, problem, method=sj.methods.srcv(basis), scheme=scheme, steps=4, paths=500)
    chain = trees.make_chain(problem, scheme, 4)
    chances, states, noises = trees.all_paths(chain)

    value = np.zeros(16)
    for node in (4, 3, 2, 1):
        if node != 2:
            value = np.maximum(value, np.exp(-0.025 * node) * payoff(states[node].array))
        value = value.reshape(2 ** (node - 1), -1).mean(axis=1).repeat(2 ** (5 - node))

    method, parameters = control.method, control.parameters
    chain = jax.tree.map(jnp.asarray, chain)
    holding = method.start(chain, parameters, states[0])
    for j, noise in enumerate(noises):
        step = Step(j, states[j], states[j], noise, end=states[j + 1])
        holding = method.after_step(chain, parameters, holding, step, None)
    paid, _, hedge, (gap, *_) = method.settle(chain, holding, Ending(None, states[-1], {}, None))
    lower, upper = chances @ (paid - hedge), chances @ (paid - hedge + gap)
    assert abs(chances @ hedge) < 1e-14 and lower - 1e-14 <= value[0] <= upper + 1e-14
    assert (upper - lower < 1e-10) if complete else (upper - lower > 1e-3)
    if complete:
        found = sj.evaluate(key, problem, control, paths=100)
        assert found.mean == pytest.approx(value[0], abs=1e-10) and found.stderr < 1e-10


@pytest.mark.core
@pytest.mark.many_paths
def test_solve_brackets_the_value(key):
    """All of these share one compilation."""
    for market in ({}, {"spot": 80.0, "vol": 0.1}, {"dates": [0.0, 0.5, 1.0], "spot": 70.0}):
        assert_brackets(sj.solve(key, put(**market), rtol=3e-4), exact(**market))
    once = sj.solve(key, put(dates=[1.0, 1.0, 1.0]))
    assert_brackets(once, truth.call(strike=105.0) - 100 + 105 * np.exp(-0.05))
    assert once.method == "srcv"


@pytest.mark.core
@pytest.mark.many_paths
def test_a_far_strike_gets_a_finite_bound(key):
    """These share the compilation of the test above."""
    for strike in np.arange(48.0, 66.0, 2):
        found = sj.solve(key, put(strike), atol=0.02, max_paths=2e5)
        assert found.converged and abs(found.mean - exact(strike)) < 3 * found.error


def test_calls_without_dividends_are_european(key):
    strikes, rate = np.array([90.0, 120.0]), sj.piecewise([0.3, 1.0], [0.12, 0.02])
    payoff = sj.payoffs.bermudan(sj.payoffs.call(strikes), [0.5, 1.0])
    problem = sj.Problem(sj.models.gbm(rate, 0.2), payoff, 100, 1, rate)
    found = sj.solve(key, problem, method=PLAIN, atol=0.2)
    assert_brackets(found, np.asarray(truth.call(strike=strikes)))


def test_several_assets(key):
    """Their geometric mean is one lognormal asset."""
    vols = np.array([0.2, 0.3, 0.4])
    vol = np.linalg.norm(vols) / 3
    dividend = np.full(3, (vol**2 - np.mean(vols**2)) / 2)
    payoff = sj.payoffs.bermudan(lambda x: 105 - jnp.prod(x) ** (1 / 3), DATES)
    problem = sj.Problem(sj.models.gbm(0.05, vols, dividend), payoff, [100] * 3, 1, 0.05)
    assert_brackets(sj.solve(key, problem), exact(vol=vol))


def test_a_gap_that_cannot_be_closed_is_reported(key, monkeypatch):
    monkeypatch.setattr("srcv_jax._solving.duality_gap._MAX_TRAIN_PATHS", 0)
    with pytest.warns(RuntimeWarning, match="early exercise leaves a doubt"):
        found = sj.solve(key, put(), method=sj.methods.srcv(sj.bases.polynomial(0, False)))
    assert not found.converged and found.lower < exact() < found.upper
    assert found.error > (found.upper - found.lower) / 2


def test_estimate_under_jit_and_grad(key):
    def price(spot):
        return sj.estimate(key, put(spot=spot), method=PLAIN, train_paths=4000, paths=2e4).mean

    value, delta = jax.jit(jax.value_and_grad(price))(100.0)
    assert value == pytest.approx(exact(), rel=5e-3)
    assert delta == pytest.approx(exact(spot=100.5) - exact(spot=99.5), rel=0.03)
    with pytest.raises(sj.NotDifferentiableError, match="exercise date"):
        jax.eval_shape(jax.hessian(price), 100.0)


def test_greeks(key):
    g = sj.greeks(key, put(), gamma=True, paths=2**15)
    up, down = exact(spot=101.0), exact(spot=99.0)
    for found, value in [
        (g.price, exact()),
        (g["x0"], (up - down) / 2),
        (g.gamma, up + down - 2 * exact()),
        (g["vol"], (exact(vol=0.201) - exact(vol=0.199)) / 0.002),
        (g["rate"] + g["discount"], (exact(rate=0.051) - exact(rate=0.049)) / 0.002),
    ]:
        assert abs(found.value - value) < 3 * found.error < 0.5 * abs(value)
    assert g["maturity"].value == 0


def test_a_saved_control_holds_its_rule(key, tmp_path):
    control, path = sj.fit(key, put()), tmp_path / "put.npz"
    sj.save(path, control)
    before, after = (
        sj.evaluate(key, put(), x, paths=4000) for x in (control, sj.load(path, put()))
    )
    assert before.mean == after.mean and archive.read(path)[0]["version"] == 2
    assert_near(after, exact(), slack=2e-3)
    with pytest.raises(ValueError, match="exercise rule"):
        sj.evaluate(key, common.black_scholes(), control)


def test_a_version_2_file_removes_the_variance_that_it_did(key):
    problem = sj.Problem(
        sj.models.gbm(0.05, [0.2, 0.3, 0.4], 0.1),
        sj.payoffs.bermudan(sj.payoffs.max_call(100), [1.0, 2.0]),
        [100] * 3,
        2,
        0.05,
    )
    control = sj.load(Path(__file__).parents[1] / "data/exercise_v2.npz", problem)
    found = sj.evaluate(key, problem, control, paths=8000)
    assert found.plain_variance > 15 * found.variance


def test_what_cannot_be_exercised_is_refused_by_name(key):
    with pytest.raises(ValueError, match=r"payoff of bermudan.*watched at all times"):
        sj.payoffs.bermudan(sj.payoffs.barrier(100, 90), DATES)
    for name in ("smc", "sobol", "rcv", "adjoint", "neural"):
        with pytest.raises(ValueError, match=rf"method {name}\(\)"):
            sj.solve(key, put(), method=getattr(sj.methods, name)())
    with pytest.raises(ValueError, match="dates"):
        dataclasses.replace(put(), maturity=0.5)
