"""The library's own functions are traced once, and a user's in every call."""

import functools

import common
import numpy as np

import srcv_jax as sj
from srcv_jax._problem import functions
from srcv_jax._problem.lowering import lower

SCALE = 1.0


def values(task):
    z = np.append(task.x0 * 1.5, np.zeros(task.size - task.d))
    return task.sde.diffusion(task.maturity, task.x0)[0], task.payoff(z)


def test_a_built_in_problem_is_not_traced_again_and_gets_its_own_numbers(monkeypatch):
    lower(common.black_scholes(sj.payoffs.call(100.0)))
    monkeypatch.setattr(functions, "capture", None)
    task = lower(common.black_scholes(sj.payoffs.call(110.0), spot=80.0, vol=0.5))
    np.testing.assert_allclose(values(task), [40, 10])


def test_a_users_function_is_traced_again_even_if_it_looks_like_ours(monkeypatch):
    ours = sj.models.gbm(0.05, 0.2)

    @functools.wraps(ours.diffusion)
    def diffusion(t, x, args):
        return SCALE * x

    payoff = sj.payoffs.cash_flows(lambda t, x, state, args: (SCALE, state), [1.0])
    problem = sj.Problem(sj.SDE(ours.drift, diffusion, ours.args), payoff, 100.0, 1.0)
    for scale in (1.0, 3.0):
        monkeypatch.setitem(globals(), "SCALE", scale)
        task = lower(problem)
        paid = task.update(task.maturity, task.maturity, task.init(task.x0))[-1]
        np.testing.assert_allclose([values(task)[0], paid], [100 * scale, scale])
