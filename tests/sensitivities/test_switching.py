"""Plain autodiff through payoffs that compare on their dates, against quadrature."""

import dataclasses
from pathlib import Path

import contracts
import dated_payoffs
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import truth
from checking import assert_mean_near
from dated_payoffs import DATES, ON_LEVELS

import srcv_jax as sj

SMC = sj.methods.smc()
POINT = np.array([100.0, 0.25, 95.0, 115.0])  # The spot, the vol and two levels.
# The bias that the manual states.
BIAS = 0.01


def slopes(build, point, key, keys=16, **settings):
    settings = {"method": SMC, "steps": len(DATES), "paths": 2**14} | settings
    gradient = jax.jit(jax.grad(lambda p, key: sj.estimate(key, build(p), **settings).mean))
    return np.array([gradient(point, each) for each in jax.random.split(key, keys)])


def on(contract):
    return lambda p: dated_payoffs.problem(contract, p)


@pytest.mark.parametrize("name", ON_LEVELS)
def test_the_gradient_through_carried_outcomes(key, name):
    exact = dated_payoffs.gradient(ON_LEVELS[name], POINT)
    stderr = assert_mean_near(slopes(on(ON_LEVELS[name]), POINT, key), exact, BIAS)
    assert stderr[2] < 0.03 * abs(exact[2])


@pytest.mark.many_paths
def test_a_level_just_beside_one_for_a_running_maximum(key):
    point = np.array([100.0, 0.25, 105.0, 106.0])
    found = slopes(on(dated_payoffs.capped), point, key, paths=2**17)
    exact = dated_payoffs.gradient(dated_payoffs.capped, point)
    assert assert_mean_near(found, exact, BIAS)[2] < 0.045 * abs(exact[2])


def test_two_equal_levels_each_get_their_own_derivative(key):
    def contract(a, b):
        def flow(t, x, paid, _):
            return paid * (x[0] > a).astype(float) + 5 * (x[0] > b).astype(float), paid

        return sj.payoffs.cash_flows(flow, DATES, lambda x0, _: 1.0)

    def value(p):
        return sum(
            truth.digital(p[0], level, 0.0, p[1], t) * size
            for level, size in ((p[2], 1), (p[3], 5))
            for t in DATES
        )

    point = np.array([100.0, 0.25, 105.0, 105.0])
    assert_mean_near(slopes(on(contract), point, key), jax.grad(value)(point), BIAS)


@pytest.mark.core
@pytest.mark.smoke
def test_an_autocallable_with_a_memory_coupon_and_its_untouched_price(key):
    cases = contracts.read(Path(contracts.__file__).with_name("desk_prices.json"))
    (case,) = (each for each in cases if each["id"] == "phoenix_memory_a")

    def price(p, key):
        sde = sj.models.gbm(0.03, p[1], 0.015)
        problem = dataclasses.replace(contracts.problem(case), sde=sde, x0=p[0])
        return sj.estimate(key, problem, method=sj.methods.sobol(), paths=2**14).mean

    point, both = jnp.array([100.0, 0.25]), jax.jit(jax.value_and_grad(price))
    keys = jax.random.split(key, 16)
    values, found = zip(*(both(point, each) for each in keys), strict=True)
    exact = np.array([case["greeks"]["delta"], case["greeks"]["vega"]])
    assert np.all(assert_mean_near(found, exact, BIAS) < 0.1 * np.abs(exact))
    assert values[0] == pytest.approx(float(price(point, keys[0])), rel=1e-6)


@pytest.mark.parametrize("capped", [False, True])
def test_a_target_that_ends_the_contract(key, capped):
    """The gains may stand still, so one gap recurs. A Brownian spot on two dates is enough."""

    def build(p):
        def flow(t, x, state, _):
            gains, alive = state
            amount = jnp.where(alive, jnp.where(t > 1.5, 3.0, 0.0), 0.0)
            gains += jnp.maximum(x[0], 0.0) * (t < 1.5).astype(float)
            gains = jnp.minimum(gains, p[1]) if capped else gains
            return amount, (gains, alive & (gains < p[1]))

        note = sj.payoffs.cash_flows(flow, [0.5, 1.0, 1.75, 2.0], lambda x0, _: (0.0, True))
        return sj.Problem(sj.SDE(lambda t, x, _: 0 * x, lambda t, x, _: 1 + 0 * x), note, p[0], 2)

    def value(start, target):
        law = scipy.stats.norm(0, 0.5**0.5)

        def survives(x):
            return law.pdf(x - start) * law.cdf(target - max(x, 0) - x)

        return 6 * scipy.integrate.quad(survives, -8, target, points=[0])[0]

    point = np.array([0.2, 0.9])
    exact = [(value(*point + h) - value(*point - h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    stderr = assert_mean_near(slopes(build, point, key, paths=2**16), exact, BIAS)
    assert np.all(stderr < 0.05 * np.abs(exact))


def test_many_outputs_in_forward_mode_with_the_default_control(key):
    def price(spot, key):
        payoff = sj.payoffs.path_dependent(
            lambda x0, _: False,
            lambda t, w, x, was_above, _: jnp.where(t < 0.75, x[0] > 100, was_above),
            lambda t, x, was_above, _: jnp.stack([was_above, x[0] > 110]),
            [0.5, 1.0],
        )
        problem = sj.Problem(sj.models.gbm(0.0, 0.2), payoff, spot, 1.0)
        return sj.estimate(key, problem, steps=4, train_paths=1000, paths=2**13).mean

    delta = jax.jit(jax.jacfwd(price))
    exact = [jax.grad(truth.digital)(100.0, k, 0.0, 0.2, t) for k, t in ((100, 0.5), (110, 1))]
    found = [delta(100.0, each) for each in jax.random.split(key, 16)]
    assert np.all(assert_mean_near(found, exact, BIAS) < 0.03 * np.array(exact))


def occupation(p, clock=np.inf):
    def update(t, weight, x, state, _):
        counts = (x[0] > p[2]) & (state[1] < clock)
        return state + weight * jnp.stack([counts.astype(float), 1.0])

    payoff = sj.payoffs.path_dependent(lambda x0, _: jnp.zeros(2), update, lambda t, x, s, _: s[0])
    return sj.Problem(sj.models.gbm(0.0, p[1]), payoff, p[0], 1.0)


def test_an_update_that_compares_at_every_step(key):
    def value(p):
        chances = jnp.stack([truth.digital(p[0], p[2], 0.0, p[1], t / 8) for t in range(1, 9)])
        return (chances.sum() - chances[-1] / 2) / 8

    found = slopes(occupation, POINT[:3], key, method=sj.methods.sobol(), steps=8)
    assert_mean_near(found, jax.grad(value)(POINT[:3]), BIAS)


def test_the_level_of_a_carried_clock_has_no_finite_derivative(key):
    point, settings = np.array([100.0, 0.25, 95.0, 0.4]), {"method": sj.methods.sobol(), "steps": 8}
    (found,) = slopes(lambda p: occupation(p, p[3]), point, key, 1, **settings)
    assert np.isfinite(found).tolist() == [True, True, True, False]


def flagged(condition):
    def contract(a, b):
        def flow(t, x, alive, _):
            return alive & condition(x[0], a), alive & condition(x[0], a)

        return sj.payoffs.cash_flows(flow, DATES, lambda x0, _: True)

    return on(contract)


def rescaled(a, b):
    def flow(t, x, state, _):
        highest = jnp.maximum(state[0], x[0])
        alive = state[1] & (t * (highest - b) < 0)
        return alive, (highest, alive)

    return sj.payoffs.cash_flows(flow, DATES, lambda x0, _: (0.0, True))


def test_a_level_far_out_in_a_tail(key):
    def build(spot):
        note = sj.payoffs.cash_flows(lambda t, x, state, _: (x[0] < 50, state), [1.0])
        return sj.Problem(sj.models.gbm(0.0, 0.2), note, spot, 1.0)

    exact = -jax.grad(truth.digital)(100.0, 50.0, 0.0)
    found = slopes(build, 100.0, key, method=sj.methods.sobol(), steps=1, paths=2**18)
    assert assert_mean_near(found, exact, BIAS) < 0.02 * abs(exact)


def test_a_value_that_seldom_leaves_its_floor(key):
    def build(spot):
        def flow(t, x, state, _):
            return jnp.maximum(x[0] - 135, 0) > 0, state

        return sj.Problem(sj.models.gbm(0.0, 0.2), sj.payoffs.cash_flows(flow, [0.2]), spot, 0.2)

    exact = jax.grad(truth.digital)(100.0, 135.0, 0.0, 0.2, 0.2)
    found = slopes(build, 100.0, key, method=sj.methods.sobol(), steps=1, paths=2**18)
    assert assert_mean_near(found, exact, 4 * BIAS) < 0.05 * exact


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (flagged(lambda x, a: jnp.floor(x / a) > 0), "inside `floor`"),
        (flagged(lambda x, a: (x > a + jnp.arange(33.0)).all()), "66 comparisons"),
        (flagged(lambda x, a: (x > a) & (x / a > 1) & (jnp.log(x / a) > 0)), "three different"),
        (flagged(lambda x, a: (x > a) & (x < a + 0.05)), "all but coincide"),
        (on(rescaled), "a new scale"),
        (occupation, "noise is discrete"),
    ],
)
def test_what_it_cannot_follow_is_refused_by_name(key, build, message):
    scheme = sj.schemes.smoothed(sj.schemes.weak_euler())
    settings = {"method": SMC, "scheme": scheme, "steps": len(DATES), "paths": 64}
    with pytest.raises(sj.NotDifferentiableError, match=message):
        jax.grad(lambda p: sj.estimate(key, build(p), **settings).mean)(POINT)


def test_a_second_derivative_is_refused(key):
    def price(p):
        problem = dated_payoffs.problem(dated_payoffs.memory_coupon, p)
        return sj.estimate(key, problem, method=SMC, steps=len(DATES), paths=64).mean

    with pytest.raises(sj.NotDifferentiableError, match="no second derivative"):
        jax.eval_shape(jax.hessian(price), POINT)


def at_maturity(payment):
    return lambda x: payment(x[0])


def on_a_date(payment):
    return sj.payoffs.cash_flows(lambda t, x, state, _: (payment(x[0]), state), [0.5, 1.0])


def from_a_record(payment):
    def update(t, weight, x, state, _):
        return jnp.where((t < 0.75) & (x[0] > 100), x[0], state)

    def final(t, x, state, _):
        return payment(state)

    return sj.payoffs.path_dependent(lambda x0, _: 90.0, update, final, [0.5, 1.0])


def root_above(x):
    return jnp.where(x > 100, jnp.sqrt(jnp.abs(x - 100)), 0.0)


def delta_of(key, payoff):
    def price(spot):
        problem = sj.Problem(sj.models.gbm(0.0, 0.2), payoff, spot, 1.0)
        return sj.estimate(key, problem, method=SMC, steps=2, paths=64).mean

    return jax.grad(price)


@pytest.mark.parametrize(
    "payoff",
    [
        at_maturity(root_above),
        at_maturity(lambda x: (x - 100) * (x - 100) * (x - 100) > 0),
        on_a_date(lambda x: jnp.where(x > 100, jnp.exp(-jnp.abs(x - 100)), 0.0)),
        from_a_record(lambda x: jnp.sqrt(jnp.maximum(x - 100, 1e-9))),
    ],
)
def test_what_is_rough_beside_a_level_is_refused(key, payoff):
    with pytest.raises(sj.NotDifferentiableError, match="too fast beside the level"):
        delta_of(key, payoff)(100.0)


def test_a_rough_payment_is_nan_under_jit_and_curves_that_do_no_harm_are_not(key):
    def harmless(x):
        steep = jnp.tanh(x - 100) + jnp.where((x / 100) ** 16 > 0.3, 5.0, 0.0)
        return jnp.where(jnp.log(x / 100) > 0, 50 * jnp.sqrt(x) + (x - 100) ** 3, 0.0) + 99 * steep

    assert np.isnan(jax.jit(delta_of(key, at_maturity(root_above)))(100.0))
    assert np.isfinite(jax.jit(delta_of(key, at_maturity(harmless)))(100.0))


def test_a_rare_effect_of_a_comparison_is_not_taken_for_a_rough_one(key):
    """A count between close levels seldom reaches 2, so most reversed outcomes change nothing."""

    def price(p, key):
        problem = dated_payoffs.problem(ON_LEVELS["integer_counter"], p)
        return sj.estimate(key, problem, method=SMC, paths=64).mean

    gradient, point = jax.jit(jax.grad(price)), np.array([100.0, 0.4, 70.0, 73.5])
    assert all(np.isfinite(gradient(point, each)).all() for each in jax.random.split(key, 8))
