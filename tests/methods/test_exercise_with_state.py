"""Early exercise of payoffs that carry a state, against values by backward induction on a tree."""

import jax.numpy as jnp
import numpy as np
import pytest

import srcv_jax as sj

STEPS, DT = 6, 0.5
TIMES = DT * np.arange(1, STEPS + 1)
# Under Euler's step with two-point noise, x moves to x (1 ± 0.25 √Δ).
SDE = sj.SDE(lambda t, x, _: 0 * x, lambda t, x, _: 0.25 * x)
TREE = {"scheme": sj.schemes.weak_euler(), "steps": STEPS, "train_paths": 2000, "paths": 4000}


def on_the_tree(stop, flow=lambda path: 0.0, best=max, rate=lambda x: 0.05, path=(100.0,)):
    """The value after the last flow of `path`. `stop(path)` is None where there is no right."""
    going_on = 0.0
    for x in path[-1] * (1 + 0.25 * DT**0.5 * np.array([1, -1])) if len(path) <= STEPS else ():
        later = flow((*path, x)) + on_the_tree(stop, flow, best, rate, (*path, x))
        going_on += np.exp(-DT * (rate(path[-1]) + rate(x)) / 2) * later / 2
    return going_on if stop(path) is None else best(stop(path), going_on)


def assert_nearly_the_best(found, value, never, sign=1):
    """A fitted rule cannot beat the best one, and must get nearly all that the right is worth."""
    shortfall, right = sign * (value - found.mean), sign * (value - never)
    assert right > 20 * found.stderr
    assert -5 * found.stderr - 1e-9 < shortfall < 5 * found.stderr + 0.03 * right


@pytest.mark.parametrize("past", [(), (90.0, 120.0)])
def test_an_asian_pays_on_the_mean_so_far(key, past):
    def stop(path):
        fixings = [*past, *path[2::2]]
        return max(105 - np.mean(fixings), 0) if len(path) > 1 and fixings else None

    payoff = sj.payoffs.bermudan(sj.payoffs.asian(105, TIMES[1::2], "put", past=past), TIMES)
    found = sj.estimate(key, sj.Problem(SDE, payoff, 100, 3, 0.05), **TREE)
    european = on_the_tree(lambda path: stop(path) if len(path) > STEPS else None)
    assert_nearly_the_best(found, on_the_tree(stop), european)


def note_with_memory(by):
    def flow(t, x, missed, _):
        amount = jnp.where(x[0] > 90, 4 * (1 + missed), 0.0) + jnp.where(t > 2.9, 100.0, 0.0)
        return amount, jnp.where(x[0] > 90, 0.0, missed + 1)

    flows = sj.payoffs.cash_flows(flow, TIMES, lambda *_: 0.0)
    # These dates fall just short of the flows', which must still be paid first.
    return sj.payoffs.cancellable(
        flows, TIMES[:-1] - 1e-12, lambda t, x, *_: 95 + t + x[0] / 20, by
    )


@pytest.mark.parametrize("by", ["issuer", "holder"])
def test_a_note_with_memory_is_ended_by_either_side_under_a_short_rate(key, by, tmp_path):
    def flow(path):
        missed = next((i for i, x in enumerate(path[-2:0:-1]) if x > 90), len(path) - 2)
        return 4 * (1 + missed) * (path[-1] > 90) + 100 * (len(path) > STEPS)

    def stop(path):
        return 95 + DT * (len(path) - 1) + path[-1] / 20 if 1 < len(path) <= STEPS else None

    best, sign = (min, -1) if by == "issuer" else (max, 1)
    value = on_the_tree(stop, flow, best, lambda x: x / 2000)
    never = on_the_tree(lambda path: None, flow, best, lambda x: x / 2000)
    problem = sj.Problem(SDE, note_with_memory(by), 100, 3, lambda t, x, _: x[0] / 2000)
    sj.save(tmp_path / "rule", sj.fit(key, problem, scheme=TREE["scheme"], steps=STEPS, paths=2000))
    found = sj.evaluate(key, problem, sj.load(tmp_path / "rule", problem), paths=4000)
    assert_nearly_the_best(found, value, never, sign)


def callable_stock():
    """Its issuer may swap the spot's forward value for 100, so it is the stock less a call."""
    sde, dates = sj.models.gbm(0.05, 0.2, dividend=0.1), [1 / 3, 2 / 3, 1]

    def flow(t, x, state, _):
        return jnp.where(t > 0.9, x[0], 0.0), state

    def amount(t, x, *_):
        return jnp.where(t > 0.9, 0, x[0] * jnp.exp(-0.1 * (1 - t))) - (x[0] - 100)

    note = sj.payoffs.cancellable(sj.payoffs.cash_flows(flow, [1.0]), dates, amount)
    return sj.Problem(sde, note, 100, 1, 0.05), 100 * np.exp(-0.1) - bermudan_call(dates)


def test_both_bounds_of_a_callable_note_hold_a_bermudan_call(key):
    problem, value = callable_stock()
    found = sj.solve(key, problem, atol=0.02)
    assert found.converged and found.lower < found.upper < found.lower + 0.04
    assert abs(found.mean - value) < 2.5 * found.error


def test_an_issuers_poor_rule_is_the_upper_bound(key):
    problem, value = callable_stock()
    constant = sj.methods.srcv(sj.bases.polynomial(0, with_payoff=False))
    with pytest.warns(RuntimeWarning, match="early exercise leaves a doubt"):
        found = sj.solve(key, problem, atol=0.05, method=constant, max_paths=4e5)
    assert found.lower + 5 * found.stderr < value < found.upper - 5 * found.stderr


def bermudan_call(dates):
    """By convolution on a fine mesh of the spot's logarithm."""
    logs, dt = np.linspace(-2, 2, 8001), dates[0]
    kernel = np.exp(-((logs + (0.05 - 0.1 - 0.02) * dt) ** 2) / (2 * 0.04 * dt))
    value = np.zeros_like(logs)
    for _ in dates:
        value = np.maximum(value, 100 * np.exp(logs) - 100)
        value = np.exp(-0.05 * dt) * np.convolve(value, kernel / kernel.sum(), "same")
    return value[4000]
