"""`max_seconds` and `max_paths`, on a clock that counts work and compilations and not real time."""

import types

import common
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth

import srcv_jax as sj
from srcv_jax._running import workers
from srcv_jax._running.runner import Runner
from srcv_jax._solving import budget, planner
from srcv_jax._solving.estimator import Estimator
from srcv_jax._solving.simulator import Simulator

COMPILATION = 10.0
LOOKBACK = common.black_scholes(sj.payoffs.floating_lookback(np.arange(1, 9) / 8, "put"))
# The clock's pace is in seconds for each step of a path, which takes about so many operations.
OPERATIONS_PER_STEP = 100


@pytest.fixture
def clock(monkeypatch):
    """A new program takes `COMPILATION` seconds, and a step of a path takes `clock.pace`."""
    clock = types.SimpleNamespace(now=0.0, pace=1e-6, programs={})
    call, summands = Runner._call, Simulator._summands

    def timed_call(self, blocks, tallies):
        repeats = {"steps": int(self.integrand.chain.grid.steps), "importance": 0}
        clock.now += clock.pace * len(blocks) * self.operations.total(repeats) / OPERATIONS_PER_STEP
        return call(self, blocks, tallies)

    def timed_summands(self):
        estimator = self.estimator
        program = estimator.program(self.refinement)
        clock.now += COMPILATION * (program not in clock.programs)
        clock.programs[program] = estimator
        training = estimator.training_work(self.refinement) if estimator.cache else 0
        clock.now += clock.pace * training / OPERATIONS_PER_STEP
        return summands(self)

    monkeypatch.setattr(Runner, "_call", timed_call)
    monkeypatch.setattr(Simulator, "_summands", timed_summands)
    monkeypatch.setattr(workers, "count", lambda mesh: 1)
    monkeypatch.setattr(budget, "_compile_seconds", {})
    monkeypatch.setattr(budget, "time", types.SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def test_no_work_is_started_that_would_overrun_the_cap(key, clock, monkeypatch):
    monkeypatch.setattr(planner, "_COMPILATION", 0)
    with pytest.warns(RuntimeWarning, match="max_seconds=40"):
        found = sj.solve(key, LOOKBACK, atol=1e-4, max_seconds=40)
    assert 30 < found.seconds <= 40
    assert not any(each.has_control for each in clock.programs.values())


@pytest.mark.parametrize("cap", [1, 100])
def test_a_control_for_each_of_many_strikes_keeps_to_the_cap(key, clock, cap):
    strikes, method = np.linspace(80, 120, 20), sj.methods.srcv(sj.bases.polynomial(2))
    problem = common.black_scholes(sj.payoffs.call(strikes))
    with pytest.warns(RuntimeWarning, match=r"max_seconds.*without method=srcv\(\)"):
        found = sj.solve(key, problem, atol=0.1, method=method, max_seconds=cap)
    assert clock.now <= cap + max(COMPILATION + 1, cap / 4)
    assert ("srcv" in found.method) == (cap == 100) and "sobol" in found.method
    np.testing.assert_array_less(np.abs(found.mean - truth.call(strike=strikes)), 3 * found.error)


@pytest.mark.parametrize("entry", [sj.solve, sj.greeks])
def test_a_method_that_finer_grids_cannot_hold_is_not_dropped_in_silence(key, monkeypatch, entry):
    def fits(self, refinement):
        return not self.has_control or self.steps(refinement) <= 34

    monkeypatch.setattr(Estimator, "fits_in_memory", fits)
    # Euler's bias on this equation, which has all but no noise, takes some hundred steps to remove.
    sde = sj.SDE(lambda t, x, _: x, lambda t, x, _: 1e-3 * x)
    settings = {"scheme": sj.schemes.gaussian(sj.schemes.weak_euler()), "max_seconds": None}
    method = sj.methods.srcv(sj.bases.polynomial(1))
    with pytest.warns(RuntimeWarning, match=r"without method=srcv\(\)"):
        found = entry(
            key, sj.Problem(sde, lambda x: x[0], 1, 1), atol=0.02, method=method, **settings
        )
    assert found.converged


def test_the_first_paths_keep_to_the_cap_and_give_an_estimate(key, clock):
    clock.pace = 1e-4
    with pytest.warns(RuntimeWarning, match="max_seconds"):
        found = sj.solve(key, common.general(common.black_scholes()), max_seconds=100)
    assert clock.now <= 125 and found.error == np.inf
    assert found.mean == pytest.approx(float(truth.call()), rel=0.2)


def test_a_cap_leaves_greeks_with_honest_errors(key, clock):
    clock.pace = 1e-8
    with pytest.warns(RuntimeWarning, match="max_seconds"):
        g = sj.greeks(key, common.black_scholes(), rtol=1e-5, max_seconds=1e-3)
    assert not g.converged and clock.now <= 2 * (COMPILATION + 1.1)  # The price, then its slopes.
    delta = jax.grad(truth.call)(100.0)
    assert abs(g["x0"].value - delta) < 3 * g["x0"].error and g["x0"].error < 0.05 * delta


@pytest.mark.parametrize("settings", [{"rtol": 0.01}, {"paths": 2**13}], ids=["tolerance", "fixed"])
def test_a_large_table_neither_overruns_the_cap_nor_starves_delta(key, clock, settings):
    def final(t, x, state, p):
        return jnp.maximum(x[0] - p["strike"], 0) * p["table"][(x[0] / 2).astype(int)]

    clock.pace = 8e-6
    payoff = sj.payoffs.Payoff(final, {"strike": 100.0, "table": np.ones(141)})
    with pytest.warns(RuntimeWarning, match="max_seconds"):
        g = sj.greeks(key, common.black_scholes(payoff), gamma=True, max_seconds=200, **settings)
    assert 200 < clock.now <= 250 and "max_seconds" in g["table"].reason
    assert abs(g["x0"].value - jax.grad(truth.call)(100.0)) < 3 * g["x0"].error < 0.1
    assert abs(g.gamma.value - jax.hessian(truth.call)(100.0)) < 3 * g.gamma.error < 0.02


@pytest.mark.parametrize(("maturity", "within"), [(3, 0.1), (5, 0.9)])
@pytest.mark.many_paths
def test_a_cap_before_the_grids_can_hold_the_jumps_leaves_a_finite_estimate(key, maturity, within):
    births = sj.Jumps(lambda t, x, _: 1.2 * x[0], lambda t, x, z, _: 1.0)
    sde = sj.SDE(lambda t, x, _: 0 * x, lambda t, x, _: 0 * x, jumps=births)
    with pytest.warns(RuntimeWarning, match="max_paths.*more than 256 jumps in one step") as caught:
        found = sj.solve(key, sj.Problem(sde, lambda x: x[0], 1, maturity), max_paths=1e4)
    assert found.mean == pytest.approx(np.exp(1.2 * maturity), rel=within)
    assert found.error == np.inf and "root" not in str(caught[0].message)
