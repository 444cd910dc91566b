"""The derivatives that `greeks` takes by autodiff, and those that it must leave to bumps."""

import common
import dated_payoffs
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import truth

import srcv_jax as sj
from srcv_jax._noise.sobol import SCRAMBLES, Sobol, SobolInTurn
from srcv_jax._noise.threefry import Threefry
from srcv_jax._sensitivities.autodiff import differentiator, gamma, program, scope
from srcv_jax._sensitivities.autodiff.search import Search
from srcv_jax._sensitivities.autodiff.unseen import Unseen
from srcv_jax._sensitivities.bumping import Bumper
from srcv_jax._tracing import loops

GBM = sj.models.gbm(0.0, 0.2)


@pytest.fixture
def bumped(monkeypatch):
    """The names that have had a finite difference of their own, with "gamma" for a second one."""
    names, derivative = set(), Bumper.derivative

    def noting(bumper, order, move, goal):
        names.update(move if order == 1 else ["gamma"])
        return derivative(bumper, order, move, goal)

    monkeypatch.setattr(Bumper, "derivative", noting)
    return names


def assert_matches(found, value, within):
    np.testing.assert_array_less(np.abs(found.value - value), 2.5 * found.error)
    np.testing.assert_array_less(found.error, within * np.abs(value).max())


@pytest.mark.core
@pytest.mark.smoke
def test_a_note_gets_every_greek_from_autodiff(key, bumped, monkeypatch):
    monkeypatch.setattr(gamma, "_SLOW", np.inf)
    point, contract = np.array([100.0, 0.25, 95.0, 115.0]), dated_payoffs.memory_coupon
    g = sj.greeks(key, dated_payoffs.problem(contract, point), gamma=True, paths=2**16)
    gradient, curvature = dated_payoffs.derivatives(contract, point)
    for name, exact in zip(("x0", "vol", "a", "b"), gradient, strict=True):
        assert_matches(g[name], exact, 0.2)
    assert_matches(g.gamma, curvature, 0.5)
    assert not bumped


def test_the_bias_of_a_kernel_is_bounded_and_then_narrowed_away(key, bumped, monkeypatch):
    """What crossing the level is worth ripples within the kernel's first reach.

    That does not bias the derivative by the cash, which therefore keeps its first estimate.
    """

    def final(t, x, state, p):
        return p["cash"] + jnp.where(x[0] > p["level"], jnp.cos(3 * (x[0] - 0.3)), 0)

    def noting(search, levels, scale):
        settled.append(search._is_settled.tolist())
        start_again(search, levels, scale)

    settled, start_again = [], Search._start_again
    monkeypatch.setattr(Search, "_start_again", noting)
    ripples = sj.payoffs.Payoff(final, {"cash": 1.0, "level": 0.3})
    problem = sj.Problem(sj.SDE(lambda t, x, _: 0 * x, lambda t, x, _: 1 + 0 * x), ripples, 0, 1)
    scheme = sj.schemes.gaussian(sj.schemes.weak_euler())
    g = sj.greeks(key, problem, wrt=["cash", "level"], rtol=3e-3, scheme=scheme, max_seconds=None)
    assert_matches(g["level"], -scipy.stats.norm.pdf(0.3), 3.1e-3)
    assert_matches(g["cash"], 1.0, 3.1e-3)
    assert g.converged and not bumped and settled[0] == [[True, False]]


def test_a_kink_that_flips_with_an_earlier_comparison_biases_no_derivative(key):
    """The flag changes nothing. A symmetric kernel would give it a derivative all the same."""

    def price(level):
        def update(t, weight, x, state, _):
            return jax.tree.map(
                lambda *both: jnp.where(t < 0.75, *both), (x[0], x[0] > level), state
            )

        def final(t, x, state, _):
            return jnp.where(state[1], jnp.maximum(state[0] - 100, 0), 0)

        payoff = sj.payoffs.path_dependent(lambda *_: (0.0, False), update, final, [0.5, 1])
        problem = sj.Problem(GBM, payoff, 100.0, 1.0)
        return sj.estimate(key, problem, method=sj.methods.sobol(), paths=2**15).mean

    # That of a symmetric kernel would be 0.019.
    assert abs(jax.jit(jax.grad(price))(100.0)) < 0.004


def test_the_vegas_of_a_table_cost_one_pass(key, bumped):
    """The variance is the sum of each piece's, so each vega is a share of Black's."""
    vols = np.linspace(0.15, 0.3, 40)
    sde = sj.models.gbm(0.0, sj.piecewise(np.arange(1, 41) / 40, vols))
    g = sj.greeks(key, sj.Problem(sde, sj.payoffs.call(100), 100, 1), wrt="vol", paths=2**17)
    exact = jax.grad(lambda vols: truth.call(rate=0.0, vol=jnp.mean(vols**2) ** 0.5))(vols)
    assert_matches(g["vol"], exact, 0.1)
    assert not bumped


def test_many_outputs_take_forward_mode_and_a_later_maturity_stretches_an_average(key, bumped):
    """The mean of x over all times until T is (exp(rT) − 1) / (rT)."""
    sizes = np.arange(1.0, 6)
    payoff = sj.payoffs.path_dependent(
        lambda *_: 0.0, lambda t, w, x, mean, _: mean + w * x[0], lambda t, x, mean, _: sizes * mean
    )
    problem = sj.Problem(sj.models.gbm(0.3, 0.2), payoff, 1.0, 2.0)
    g = sj.greeks(key, problem, wrt=["rate", "maturity"], steps=13, paths=2**13)
    exact = jax.grad(lambda r, t: jnp.expm1(r * t) / (r * t), (0, 1))(0.3, 2.0)
    for found, value in zip(g.values(), exact, strict=True):
        assert_matches(found, sizes * value, 0.02)
    assert program.is_forward(2, len(sizes)) and not bumped


def test_a_bermudan_that_is_never_exercised_early_has_the_greeks_of_a_european(key, bumped):
    problem = common.black_scholes(sj.payoffs.bermudan(sj.payoffs.call(100.0), [0.5, 1.0]))
    g = sj.greeks(key, problem, wrt=["x0", "maturity"], steps=2, paths=2**14)
    exact = jax.grad(truth.call, (0, 4))(100.0, 100.0, 0.05, 0.2, 1.0)
    for found, value in zip(g.values(), exact, strict=True):
        assert_matches(found, value, 0.1)
    assert not bumped


@pytest.mark.parametrize("hidden", [1.0, 1e-2], ids=["all of it", "a hundredth"])
def test_a_hidden_derivative_fails_the_check_and_spares_the_other_names(
    key, bumped, hidden, monkeypatch
):
    monkeypatch.setattr(scope, "_FEW_ENTRIES", 0)

    def final(t, x, state, p):
        size = (1 - hidden) * p["size"] + hidden * jax.lax.stop_gradient(p["size"])
        return size * x[0] ** 2

    problem = sj.Problem(GBM, sj.payoffs.Payoff(final, {"size": 1.0}), 1, 1)
    g = sj.greeks(key, problem, wrt=["size", "x0"], paths=2**13)
    assert_matches(g["size"], np.exp(0.04), 2e-3)
    assert_matches(g["x0"], 2 * np.exp(0.04), 2e-3)
    assert bumped == {"size"}


def test_a_slope_with_no_variance_is_left_to_finite_differences(key, bumped, monkeypatch):
    # The rules on tails and ramps would catch this payoff too.
    monkeypatch.setattr(Unseen, "__call__", lambda own, paths: 0 * own.of_ramps)
    monkeypatch.setattr(differentiator, "_RAMP_SHARE", np.inf)
    problem = sj.Problem(GBM, lambda x: jnp.maximum(x[0] - 1, 0) ** 0.3, 1, 1)
    law = scipy.stats.norm(-0.02, 0.2)

    def by_likelihood(y):
        return np.expm1(y) ** 0.3 * (y + 0.02) / 0.04 * law.pdf(y)

    found = sj.greeks(key, problem, wrt="x0", paths=2**14)["x0"]
    assert_matches(found, scipy.integrate.quad(by_likelihood, 0, 3)[0], 0.05)
    assert bumped == {"x0"}


@pytest.mark.parametrize(
    ("extra", "delta"),
    [
        (lambda x: 0.02 * jnp.clip((x - 105) / 1e-6, 0, 1), 0.02 * 0.018801),
        (lambda x: jax.lax.stop_gradient(jnp.maximum(x - 200, 0)), 3.8236e-4),
    ],
    ids=["a ramp that no path lands on", "a hidden tail"],
)
def test_a_small_part_that_autodiff_misses_is_within_the_error(key, extra, delta):
    problem = sj.Problem(GBM, lambda x: jnp.maximum(x[0] - 100, 0) + extra(x[0]), 100, 1)
    found = sj.greeks(key, problem, wrt="x0")["x0"]
    assert_matches(found, jax.grad(truth.call)(100.0, rate=0.0) + delta, 5e-3)


@pytest.mark.parametrize("jumps", [False, True], ids=["beside a digital", "under jumps"])
def test_a_ramp_is_found_on_paths_that_are_not_continuous(key, bumped, jumps):
    def payoff(x):
        ramp = 0.5 * jnp.clip((x[0] - 105) / 1e-6, 0, 1)
        return x[0] + ramp + (0.0 if jumps else jnp.where(x[0] > 70, 1.0, 0.0))

    # Jumps of no size leave the law of the spot as it is.
    sde = sj.models.merton(0.0, 0.2, 1.0, 0.0, 0.0) if jumps else GBM
    found = sj.greeks(key, sj.Problem(sde, payoff, 100, 1), wrt="x0", paths=2**15)["x0"]
    digitals = [jax.grad(truth.digital)(100.0, level, 0.0) for level in (105.0, 70.0)]
    assert_matches(found, 1 + 0.5 * digitals[0] + (0.0 if jumps else digitals[1]), 3e-3)


def test_the_error_spans_both_slopes_where_two_levels_coincide(key, bumped):
    """Raising one level lowers the price as a digital's strike does, and lowering it does not."""

    def final(t, x, state, p):
        return x[0] / 10 + jnp.where((x[0] > p["a"]) & (x[0] > p["b"]), 1.0, 0.0)

    problem = sj.Problem(GBM, sj.payoffs.Payoff(final, {"a": 100.0, "b": 100.0}), 100, 1)
    g = sj.greeks(key, problem, wrt=["a", "x0"])
    slope = jax.grad(truth.digital, 1)(100.0, 100.0, 0.0)
    for each in (0.0, slope):
        assert abs(g["a"].value - each) < 1.5 * g["a"].error < 2 * abs(slope)
    assert_matches(g["x0"], 0.1 - slope, 0.01)
    assert bumped == {"a"}


def test_blocks_of_one_scramble_hold_the_usual_points_of_that_scramble(key):
    source, dimensions = Threefry.of(key, 0, 64), np.arange(5)[:, None]
    usual, in_turn = Sobol.of(source), SobolInTurn.like(source, False, False)
    blocks = [usual.block(n).words(dimensions).reshape(5, SCRAMBLES, -1) for n in range(32)]
    own = [in_turn.block(n).words(dimensions) for n in (3, 3 + SCRAMBLES)]
    np.testing.assert_array_equal(np.hstack(own), np.concatenate(blocks, axis=2)[:, 3])
    padding = np.hstack([in_turn.branch(1).block(n).words(dimensions) for n in range(32)])
    assert len(np.unique(padding)) > padding.size - 3


@pytest.mark.parametrize("reverse", [False, True])
def test_a_loop_of_any_length_has_the_gradient_of_a_scan(reverse):
    def value(loop, rate, start, count):
        def body(carry, j):
            x = jnp.sin(rate * carry[0]) + j.astype(float)
            return (x, carry[1] + 1), (x**2, j)

        (x, _), (squares, _) = loop(body, (start, 0), count, 6, reverse)
        return x + squares @ jnp.arange(6.0)

    for count in (0, 4):
        ours, scanned = (
            jax.value_and_grad(value, (1, 2))(loop, 0.7, 0.4, np.int32(count))
            for loop in (loops.reverse_mode, loops.either_mode)
        )
        np.testing.assert_allclose(jax.tree.leaves(ours), jax.tree.leaves(scanned), rtol=1e-12)
