"""The paper's identities and orders, on trees small enough to enumerate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from srcv_jax._lanes import over_paths
from trees import all_paths, expectation, make_chain

import srcv_jax as sj
from srcv_jax._noise import Law

EULER, TAYLOR = sj.schemes.weak_euler(), sj.schemes.weak_taylor2()
DRIFT = np.array([[0.1, -0.3], [0.2, -0.2]])
# These two do not commute.
NOISE = np.array([[[0.3, 0.4], [0.0, -0.2]], [[0.0, -0.1], [0.5, 0.2]]])
X0 = np.array([1.0, 0.5])


def linear(payoff, maturity=1.0):
    sde = sj.SDE(lambda t, x, _: DRIFT @ x, lambda t, x, _: (NOISE @ x).T)
    return sj.Problem(sde, payoff, X0, maturity)


def kinked(x):
    return jnp.maximum(x[0] * x[1] - 0.4, 0.0)


def control_on_tree(chain, control, states, noises):
    steps = enumerate(zip(states, noises, strict=False))
    return sum(control.method.increment(chain, control.parameters, j, *at) for j, at in steps)


@pytest.mark.parametrize(("scheme", "steps"), [(EULER, 3), (TAYLOR, 2)])
def test_representation_theorems_and_propositions(scheme, steps):
    chain = make_chain(linear(kinked), scheme, steps)
    law, terms = chain.law, chain.law.terms("full")
    p, states, noises = all_paths(chain)
    f, total = np.asarray(chain.payoff(states[-1])), 0.0
    for j, noise in enumerate(noises):
        values = np.asarray(over_paths(lambda y: law.values(terms, y), noise).array)
        # Theorems 1 and 2: a is the mean of payoff × term, given the past.
        given = p.reshape(law.strata**j, -1) / p.reshape(law.strata**j, -1).sum(1, keepdims=True)
        a = ((f * values).reshape(len(terms), *given.shape) * given).sum(axis=2)
        total += (np.repeat(a, given.shape[1], axis=1) * values).sum(axis=0)
        # Propositions 1 and 2: it is also a sum over the strata of the next value function.
        later = p.reshape(law.strata ** (j + 1), -1)
        q = (later * f.reshape(later.shape)).sum(axis=1) / later.sum(axis=1)
        np.testing.assert_allclose(law.project(terms, q.reshape(-1, law.strata).T), a, atol=1e-13)
    np.testing.assert_allclose(f - total, p @ f, atol=1e-13)


@pytest.mark.parametrize("name", ["two_point", "three_point", "gaussian", "gaussian_pairs"])
@pytest.mark.parametrize("m", [1, 3])
def test_terms_are_orthonormal(name, m):
    law = Law(name, m)
    terms = law.terms("full")
    values = over_paths(lambda y: law.values(terms, y), law.noise(law.nodes)).array
    np.testing.assert_allclose(law.project(terms, values.T), np.eye(len(terms)), atol=1e-12)
    np.testing.assert_allclose(values @ law.probabilities, 0, atol=1e-12)


POLYNOMIAL, PIECES = sj.bases.polynomial(1), sj.bases.piecewise_polynomial(1, 2)


@pytest.mark.parametrize(
    ("method", "scheme"),
    [
        (sj.methods.rcv(POLYNOMIAL, "full"), TAYLOR),
        (sj.methods.rcv(PIECES, "simplified", truncate=0.1), EULER),
        (sj.methods.rrcv(POLYNOMIAL, "simplified"), TAYLOR),
        (sj.methods.rrcv(lambda x: jnp.append(jnp.sin(x), 1.0), "full", truncate=0.3), EULER),
        (sj.methods.srcv(POLYNOMIAL, "simplified", truncate=0.3), TAYLOR),
        (sj.methods.srcv(PIECES, "full"), EULER),
        (sj.methods.neural(hidden=4), TAYLOR),
    ],
)
def test_fitted_controls_have_mean_zero(key, method, scheme):
    control = sj.fit(key, linear(kinked), method=method, scheme=scheme, steps=2, paths=400)
    chain = make_chain(linear(kinked), scheme, 2)
    p, states, noises = all_paths(chain)
    total = jax.jit(control_on_tree)(chain, control, states, noises)
    assert p @ total**2 > 1e-4
    assert abs(p @ total) < 1e-13


@pytest.mark.parametrize("scheme", [EULER, TAYLOR])
def test_a_basis_that_holds_the_value_leaves_no_variance(key, scheme):
    problem, method = linear(lambda x: x[0] * x[1]), sj.methods.srcv(sj.bases.polynomial(2), "full")
    found = sj.estimate(key, problem, method=method, scheme=scheme, steps=3, paths=500)
    assert found.variance < 1e-16 * found.plain_variance
    assert found.mean == pytest.approx(expectation(problem, scheme, 3), rel=1e-9)


@pytest.mark.parametrize(("scheme", "order"), [(EULER, 1), (TAYLOR, 2)])
def test_weak_order_with_noise_that_does_not_commute(scheme, order):
    eye = np.eye(2)
    generator = np.kron(DRIFT, eye) + np.kron(eye, DRIFT) + sum(np.kron(b, b) for b in NOISE)
    exact = (scipy.linalg.expm(generator / 4) @ np.kron(X0, X0))[1]
    problem = linear(lambda x: x[0] * x[1], 0.25)
    coarse, fine = (expectation(problem, scheme, steps) - exact for steps in (2, 4))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize(("scheme", "order"), [(EULER, 1), (TAYLOR, 2)])
def test_weak_order_with_time_and_curvature(scheme, order):
    # sinh X is a Brownian motion on the clock t + t²/2.
    sde = sj.SDE(
        lambda t, x, _: -(1 + t) * jnp.tanh(x) / jnp.cosh(x) ** 2 / 2,
        lambda t, x, _: jnp.sqrt(1 + t) / jnp.cosh(x),
    )
    problem = sj.Problem(sde, lambda x: jnp.sinh(x[0]) ** 2, 0.3, 0.1)
    exact = np.sinh(0.3) ** 2 + 0.105
    coarse, fine = (expectation(problem, scheme, steps) - exact for steps in (4, 8))
    assert order - 0.1 < np.log2(coarse / fine) < order + 0.4


def test_truncated_heston_guards_a_plain_square_root():
    def sde(floor):
        return sj.SDE(
            lambda t, x, _: jnp.array([0.0, 0.1 - floor(x[1])]),
            lambda t, x, _: jnp.sqrt(floor(x[1])) * jnp.array([x[0], 2.0]),
        )

    plain, guarded = (sj.Problem(sde(f), kinked, [9, 0.1], 1) for f in (jnp.asarray, jax.nn.relu))
    found = expectation(plain, sj.schemes.truncated_heston(), 3)
    assert found == pytest.approx(expectation(guarded, EULER, 3))
    assert np.isnan(expectation(plain, EULER, 3))


def test_complexity_follows_section_three():
    # With m = 1 there are 3 strata, and the reduced count is 1.5.
    sizes = sj.complexity(1e-4, kappa=4)
    k, n = (0.75e10) ** 0.1, 2 * 3**0.5 * 1e5 * np.log(1e5) ** 0.5
    assert sizes[:4] == (100, 10, np.ceil(n), np.ceil(n * k / 2))
    assert sizes.cost == pytest.approx(100 * n * k**2)
    with pytest.raises(ValueError, match="kappa must exceed 1"):
        sj.complexity(1e-2, kappa=1)
