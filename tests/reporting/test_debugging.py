"""`jax.debug.print` and `jax.debug.callback` in a user's functions fire for three paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth

import srcv_jax as sj

GBM = sj.models.gbm(0.05, 0.2)


def printing_call(x):
    jax.debug.print("spot {}", x[0])
    return jnp.maximum(x[0] - 100, 0)


CALL = sj.Problem(GBM, printing_call, 100, 1, 0.05)
ENTRY_POINTS = {
    "solve": lambda key: sj.solve(key, CALL).mean,
    "greeks": lambda key: sj.greeks(key, CALL, paths=2**13).price.value,
    "estimate": jax.jit(lambda key: sj.estimate(key, CALL, method=sj.methods.sobol()).mean),
}


@pytest.mark.core
@pytest.mark.smoke
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_a_payoff_prints_three_paths_and_is_priced_as_usual(key, name, capsys):
    assert ENTRY_POINTS[name](key) == pytest.approx(float(truth.call()), rel=5e-3)
    jax.effects_barrier()
    spots = {float(line.removeprefix("spot ")) for line in capsys.readouterr().out.splitlines()}
    assert len(spots) == 3 and all(30 < spot < 300 for spot in spots)


def test_an_update_is_seen_on_its_dates_with_what_it_carried(key):
    seen = []

    def update(t, weight, x, total, _):
        jax.debug.callback(lambda *row: seen.append(np.hstack(row)), t, x, total, ordered=True)
        return total + x[0]

    payoff = sj.payoffs.path_dependent(lambda *_: 0, update, lambda t, x, s, _: s, [0, 0.3, 0.8])
    assert sj.solve(key, sj.Problem(GBM, payoff, 100, 1)).converged
    times, spots, totals = np.reshape(seen, (3, 3, 3)).transpose(2, 0, 1)
    np.testing.assert_allclose(times, [[0, 0.3, 0.8]] * 3)
    np.testing.assert_allclose(totals, spots.cumsum(axis=1) - spots, atol=1e-9)


def test_a_print_inside_a_branch_of_a_drift_that_varies_in_time(key, capsys):
    def drift(t, x, _):
        jax.lax.cond(t == 0, lambda: jax.debug.print("start {}", x[0]), lambda: None)
        return t * x

    problem = sj.Problem(sj.SDE(drift, lambda t, x, _: 0.2 * x), lambda x: x[0], 1, 1)
    found = sj.solve(key, problem, rtol=0.01)
    assert abs(found.mean - np.exp(0.5)) < 2.5 * found.error
    assert capsys.readouterr().out.splitlines() == ["start 1.0"] * 3
