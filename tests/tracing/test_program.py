"""Equal code compiles once, and changed code is never served stale."""

import common
import jax
import pytest

import srcv_jax as sj

SMC, EULER = sj.methods.smc(), sj.schemes.weak_euler()


def test_new_values_do_not_recompile(key, caplog):
    def run(strike, vol):
        sde = sj.SDE(lambda t, x, v: vol / 10 * x, lambda t, x, v: v * x, vol)
        method = sj.methods.srcv(sj.bases.polynomial(1))
        problem = sj.Problem(sde, sj.payoffs.call(strike), 100, 1)
        return sj.estimate(
            key, problem, method=method, scheme=sj.schemes.weak_euler(), steps=4, paths=100
        ).mean.item()

    with jax.log_compiles():
        first = run(100, 0.2)
        assert "Compiling" in caplog.text
        caplog.clear()
        assert run(90.0, 0.3) > first
    assert "Compiling" not in caplog.text


def test_a_changed_global_is_not_served_stale(key):
    level = {"value": 1.0}
    problem = common.black_scholes(lambda x: level["value"] + 0 * x[0])
    first = sj.estimate(key, problem, method=SMC, steps=1, paths=10).mean
    level["value"] = 2.0
    assert sj.estimate(key, problem, method=SMC, steps=1, paths=10).mean == pytest.approx(2 * first)
