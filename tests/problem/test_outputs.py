"""Payoffs that return, or carry, arrays and pytrees."""

import re

import common
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth

import srcv_jax as sj
from srcv_jax.bases._least_squares import bordered_least_squares, least_squares

POWERS = np.array([[1.0, 2.0], [-1.0, 0.5]])


def moments(x):
    return {"call": jnp.maximum(x[0] - 100, 0), "powers": (x[0] / 100) ** POWERS}


def exact(spot=100.0):
    powers = (spot / 100) ** POWERS * jnp.exp(POWERS * 0.03 + POWERS**2 * 0.02 - 0.05)
    return {"call": truth.call(spot), "powers": powers}


PROBLEM = common.black_scholes(moments)


@pytest.mark.core
def test_solve_gives_each_entry_its_place_and_its_tolerance(key):
    found = sj.solve(key, PROBLEM, rtol=1e-3)
    assert isinstance(found.mean["call"], float) and found.error["powers"].shape == (2, 2)
    for name, value in exact().items():
        assert np.all(found.converged[name]) and np.all(found.error[name] <= 1.001e-3 * value)
        assert np.all(abs(found.mean[name] - value) < 2.5 * found.error[name])
    assert re.search(r"\n  powers\[1, 0\] +0\.94\d+ ± ", repr(found))
    assert "<td>call</td>" in found._repr_html_()


def test_a_control_is_fitted_saved_and_merged_for_each_output(key, tmp_path):
    sj.save(tmp_path / "control", sj.fit(key, PROBLEM, steps=8, paths=2000))
    control = sj.load(tmp_path / "control", PROBLEM)
    runs = [
        sj.evaluate(k, PROBLEM, control, paths=2000, samples=True) for k in jax.random.split(key)
    ]
    found = sj.merge(*runs)
    assert found.samples["powers"].shape == (2, 2, 4000)
    for name, value in exact().items():
        np.testing.assert_allclose(found.samples[name].mean(axis=-1), found.mean[name])
        assert np.all(abs(found.mean[name] - value) < 5 * found.stderr[name] + 2e-3 * value)
        assert np.all(found.plain_variance[name] > 100 * found.variance[name])
    with pytest.raises(ValueError, match="same strikes or outputs"):
        sj.merge(found, jax.tree.map(lambda x: x["call"], found, is_leaf=lambda x: type(x) is dict))


def test_derivatives_have_the_structure_of_the_outputs(key):
    def mean(spot):
        problem = common.black_scholes(moments, spot)
        return sj.estimate(key, problem, method=sj.methods.sobol(), paths=2**14).mean

    slopes, g = jax.jacrev(exact)(100.0), sj.greeks(key, PROBLEM, paths=2**13)
    found, delta = jax.jit(jax.jacrev(mean))(100.0), g["x0"]
    assert delta.value["powers"].shape == (2, 2, 1) and "d/d vol powers[0, 1]" in repr(g)
    for name, slope in slopes.items():
        np.testing.assert_allclose(found[name], slope, rtol=5e-3)
        assert np.all(abs(delta[name].value[..., 0] - slope) < 2.5 * delta.error[name][..., 0])
    rho = (g["rate"] + g["discount"])["powers"][0, 0]
    assert abs(rho.value) < 2.5 * rho.error < 1e-3


def test_a_long_table_shows_only_its_ends():
    values = np.arange(1.0, 101)
    text = repr(sj.Solution(values, values / 100, 0, 0, values < 99, values, values, values))
    assert "2 NOT converged" in text and "… 80 more" in text and len(text.splitlines()) == 23


@pytest.mark.parametrize("method", [sj.methods.srcv(), sj.methods.auto()], ids=["srcv", "auto"])
def test_the_regressions_of_many_outputs_share_one_factorisation(key, method):
    problem = common.black_scholes(sj.payoffs.call(np.linspace(90, 110, 7)))
    code = str(jax.make_jaxpr(lambda: sj.fit(key, problem, method=method, steps=2).parameters)())
    # The factorisation eliminates in a matrix of K rows and 2K columns.
    shapes = [list(map(int, x.split(","))) for x in re.findall(r"\[(\d+,[\d,]+)\] = sub ", code)]
    shapes = [shape for shape in shapes if shape[-1] == 2 * shape[-2] > 2]
    assert shapes and not any(7 in shape[:-2] for shape in shapes)


@pytest.mark.parametrize("penalty", [0.0, 0.5])
def test_bordering_gives_the_same_regression(rng, penalty):
    design, targets = rng.normal(size=(5, 40)), rng.normal(size=(3, 40))
    found = bordered_least_squares(design[:4], design[4:], targets, penalty)
    np.testing.assert_allclose(found, least_squares(design, targets, penalty), atol=1e-10)


def carrying(key, init, update, final):
    """The payoff on the one path 2, 4, 8."""
    payoff = sj.payoffs.path_dependent(lambda x, _: init, update, final, [1, 2, 3])
    problem = sj.Problem(sj.models.gbm(np.log(2), 0.0), payoff, 1.0, 3.0)
    return sj.estimate(key, problem, method=sj.methods.smc(), steps=3, paths=2).mean


def test_a_state_keeps_its_flags_and_counts_and_widens_where_it_must(key):
    def update(t, weight, x, state, _):
        alive, count = state["alive"] & (x[0] < 5), state["seen"][0]
        return {"alive": alive, "seen": (jnp.where(alive, count + 1, count), x[0] / 16)}

    def final(t, x, state, _):
        return jnp.array([10.0, 20, 30, 40])[state["seen"][0]], ~state["alive"], state["seen"][1]

    found = carrying(key, {"alive": True, "seen": (0, 0)}, update, final)
    assert found == pytest.approx((30, 1, 0.5))


def test_a_list_as_the_state_is_still_a_vector(key):
    assert carrying(
        key, [0, 1], lambda t, w, x, s, _: 2 * s + x[0], lambda t, x, s, _: s.sum()
    ) == pytest.approx(56)
