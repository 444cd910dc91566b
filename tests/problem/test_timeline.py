"""Coefficients that vary in time: finding their detail, and `piecewise`."""

import common
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from checking import assert_mean_near, assert_near
from families import scalar_sde
from jax import lax

import srcv_jax as sj
from srcv_jax._engine.plan import default_steps
from srcv_jax._problem.curves import MESH
from srcv_jax._problem.grid import Landmarks
from srcv_jax._problem.lowering import lower
from srcv_jax._problem.timeline import EVEN, survey

SMC = sj.methods.smc()
PILLARS = np.array([0.13, 0.4, 0.77])


def marks_of(diffusion, maturity=1.0):
    task = lower(sj.Problem(scalar_sde(lambda t, x: 0, diffusion), lambda x: x[0], 1, maturity))
    return Landmarks.of(task, survey(task))


BREAKS = {
    "where": (lambda t, x: jnp.where(t < 0.22, 0.4, 0.2), [0.22]),
    "cond": (lambda t, x: lax.cond(t <= 0.22, lambda: x, lambda: 2 * x), [0.22]),
    "an hour": (lambda t, x: jnp.where((t > 0.3) & (t < 0.3001), 9.0, 1.0), [0.3, 0.3001]),
    "minutes": (lambda t, x: jnp.where(jnp.abs(t - 0.6) < 1e-5, 9.0, 1.0), [0.59999, 0.60001]),
    "narrow and periodic": (
        lambda t, x: jnp.where((t + 0.1) % 0.4 < 1e-4, 3.0, 1.0),
        [0.3, 0.3001, 0.7, 0.7001],
    ),
    "floor": (lambda t, x: 1 + jnp.floor(3.5 * t), np.arange(1, 4) / 3.5),
    "interp": (lambda t, x: jnp.interp(t, PILLARS, x * np.array([3.0, 1, 2])), PILLARS),
    "far from x0": (lambda t, x: 0.3 * x * jnp.where((x < 0.6) & (t > 0.5), 2.0, 1.0), [0.5]),
    "in a band of states": (
        lambda t, x: jnp.where((abs(x - 1.3) < 0.05) & (t > 0.3) & (t < 0.31), 9.0, 1.0),
        [0.3, 0.31],
    ),
    "on a slope": (lambda t, x: jnp.exp(2 * t) + jnp.where(t > 0.9, 0.01, 0), [0.9]),
    "smooth": (lambda t, x: jnp.exp(-t) * x + jnp.sin(9 * t), []),
}


@pytest.mark.core
@pytest.mark.parametrize("name", BREAKS)
def test_breaks_are_found_and_no_others(name):
    diffusion, breaks = BREAKS[name]
    found = np.sort(marks_of(diffusion).timeline.breaks)
    # In float32, rounding hides a kink from a bracket much narrower than the mesh.
    np.testing.assert_allclose(found, breaks, atol=1 / MESH if name == "interp" else 5e-7)


@pytest.mark.core
@pytest.mark.parametrize(
    ("curve", "maturity", "integral"),
    [
        (lambda t: (1 + 0.8 * jnp.cos(2 * np.pi * t)) ** 2, 32.0, 42.24),
        (lambda t: 1 + 50 * jnp.exp(-(((t - 0.41) / 2e-3) ** 2)), 1.0, 1 + 0.1 * np.pi**0.5),
        (lambda t: 1 + 1e4 * jnp.exp(-(((t - 0.41) / 2e-5) ** 2)), 1.0, 1 + 0.2 * np.pi**0.5),
        (lambda t: jnp.exp(-200 * t), 1.0, 1 / 200),
    ],
)
def test_the_default_grid_resolves_bumps_and_cycles(curve, maturity, integral):
    marks = marks_of(lambda t, x: curve(t) ** 0.5, maturity)
    grid = marks.grid(default_steps(marks))
    assert curve(grid.times[1:] - grid.lengths / 2) @ grid.lengths == pytest.approx(
        integral, rel=5e-3
    )


def test_a_bump_that_only_some_states_feel_is_resolved():
    def bump(t):
        return jnp.exp(-(((t - 0.41) / 2e-3) ** 2))

    marks = marks_of(lambda t, x: 1 + bump(t) * jnp.maximum(0.05 - abs(x - 1.3), 0))
    grid = marks.grid(default_steps(marks))
    area = bump(grid.times[1:] - grid.lengths / 2) @ grid.lengths
    assert area == pytest.approx(2e-3 * np.pi**0.5, rel=5e-3)


def test_step_functions_and_constants_need_no_search():
    curve = sj.piecewise([0.3, 0.6, 2], [1, 2, 3])
    assert marks_of(lambda t, x: x).timeline is EVEN
    marks = marks_of(lambda t, x: curve(t) * x)
    assert marks.timeline is EVEN and marks.spans() == 3
    np.testing.assert_allclose(marks_of(lambda t, x: curve(1 - t)).timeline.breaks.min(), 0.4)


def variance(key, diffusion, x0=0.0, **settings):
    """E[X²] with no noise left, since the basis holds the value."""
    problem = sj.Problem(scalar_sde(lambda t, x: 0, diffusion), lambda x: x[0] ** 2, x0, 1)
    method, scheme = sj.methods.srcv(sj.bases.polynomial(2)), sj.schemes.weak_euler()
    settings = {"steps": 3, "train_paths": 100, "paths": 10, **settings}
    return sj.estimate(key, problem, method=method, scheme=scheme, **settings).mean


def test_estimate_lands_on_a_jump_also_under_jit_and_grad(key):
    def run(vol):
        return variance(key, lambda t, x: jnp.where(t <= 0.22, vol, 1.0), paths=1e4)

    assert [run(2.0), jax.jit(run)(2.0)] == pytest.approx([1.66] * 2)
    assert jax.grad(run)(2.0) == pytest.approx(0.88, rel=0.02)


def test_piecewise_with_everything_traced(key):
    def run(times, values):
        curve = sj.piecewise(times, values)
        return variance(key, lambda t, x: curve(t), steps=4)

    run = jax.jit(run)
    assert run(jnp.array([0.1, 0.7]), jnp.array([3.0, 1.0])) == pytest.approx(1.8)
    assert np.isnan(run(jnp.array([0.7, 0.1]), jnp.array([3.0, 1.0])))


def test_a_control_keeps_its_grid_through_a_file_and_under_jit(key, tmp_path):
    sde = sj.models.local_vol(0.0, lambda t, s: jnp.where(t < 0.03, 1.0, 0.1))
    problem, method = sj.Problem(sde, lambda x: x[0], 1, 1), sj.methods.srcv(sj.bases.polynomial(1))
    control = sj.fit(
        key, problem, method=method, scheme=sj.schemes.weak_euler(), steps=4, paths=100
    )
    sj.save(tmp_path / "control", control)
    found = jax.jit(lambda *args: sj.evaluate(key, *args, paths=100))(
        problem, sj.load(tmp_path / "control")
    )
    assert found.variance < 1e-20 * found.plain_variance


def test_a_window_in_a_payoffs_update(key):
    def update(t, weight, x, total, _):
        return total + weight * jnp.where((t > 0.31) & (t < 0.32), 100.0, 0.0)

    payoff = sj.payoffs.path_dependent(lambda *_: 0, update, lambda t, x, total, _: total)
    problem = common.black_scholes(payoff)
    assert sj.estimate(key, problem, method=SMC, steps=3, paths=2).mean == pytest.approx(
        np.exp(-0.05)
    )
    assert sj.solve(key, problem, atol=0.05).converged


def test_greeks_by_each_piece(key):
    def price(vols, rates, maturity):
        vol = jnp.sqrt((0.25 * vols[0] ** 2 + (maturity - 0.25) * vols[1] ** 2) / maturity)
        rate = (0.6 * rates[0] + (maturity - 0.6) * rates[1]) / maturity
        return truth.call(rate=rate, vol=vol, maturity=maturity)

    vols, rates = np.array([0.4, 0.2]), np.array([0.01, 0.06])
    rate = sj.piecewise([0.6, 1], rates)
    sde = sj.models.gbm(rate, sj.piecewise([0.25, 1], vols))
    g = sj.greeks(key, sj.Problem(sde, sj.payoffs.call(100), 100, 1, rate), method=SMC, steps=3)
    exact = jax.grad(price, (0, 1, 2))(vols, rates, 1.0)
    for found, value in zip(
        (g["vol"], g["rate"] + g["discount"], g["maturity"]), exact, strict=True
    ):
        assert np.all(assert_mean_near(found.replicates, value, 0) < 0.01 * value)


def test_heston_takes_step_functions(key):
    rate = sj.piecewise([0.5, 1], [0.1, 0.0])
    sde = sj.models.heston(rate, 2.0, 0.04, 0.3, -0.7)
    found = sj.estimate(
        key, sj.Problem(sde, sj.payoffs.call(100), [100, 0.04], 1, rate), method=SMC
    )
    assert_near(found, truth.heston_call())
