"""The paper's identities, on trees small enough to enumerate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from trees import all_paths, expectation, kinked, linear, make_chain

import srcv_jax as sj
from srcv_jax._tracing.lanes import over_paths

EULER, TAYLOR = sj.schemes.weak_euler(), sj.schemes.weak_taylor2()


def control_on_tree(chain, control, states, noises):
    steps = enumerate(zip(states, noises, strict=False))
    return sum(control.method.increment(chain, control.parameters, j, *at) for j, at in steps)


@pytest.mark.parametrize(("scheme", "steps"), [(EULER, 3), (TAYLOR, 2)])
def test_representation_theorems_and_propositions(scheme, steps):
    chain = make_chain(linear(kinked), scheme, steps)
    law, terms = chain.law, chain.law.strata.terms("full")
    p, states, noises = all_paths(chain)
    f, total = np.asarray(chain.payoff(states[-1])), 0.0
    for j, noise in enumerate(noises):
        values = np.asarray(
            over_paths(lambda y: law.strata.values(terms, y.variables), noise).array
        )
        # Theorems 1 and 2: a is the mean of payoff × term, given the past.
        given = p.reshape(law.strata.count**j, -1) / p.reshape(law.strata.count**j, -1).sum(
            1, keepdims=True
        )
        a = ((f * values).reshape(len(terms), *given.shape) * given).sum(axis=2)
        total += (np.repeat(a, given.shape[1], axis=1) * values).sum(axis=0)
        # Propositions 1 and 2: it is also a sum over the strata of the next value function.
        later = p.reshape(law.strata.count ** (j + 1), -1)
        q = (later * f.reshape(later.shape)).sum(axis=1) / later.sum(axis=1)
        np.testing.assert_allclose(
            law.strata.project(terms, q.reshape(-1, law.strata.count).T), a, atol=1e-13
        )
    np.testing.assert_allclose(f - total, p @ f, atol=1e-13)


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
    # A network runs in float32, and vectorised code may round the copies of one state differently.
    assert abs(p @ total) < (1e-9 if method == sj.methods.neural(hidden=4) else 1e-13)


@pytest.mark.parametrize("scheme", [EULER, TAYLOR])
def test_a_basis_that_holds_the_value_leaves_no_variance(key, scheme):
    problem, method = linear(lambda x: x[0] * x[1]), sj.methods.srcv(sj.bases.polynomial(2), "full")
    found = sj.estimate(key, problem, method=method, scheme=scheme, steps=3, paths=500)
    assert found.variance < 1e-16 * found.plain_variance
    assert found.mean == pytest.approx(expectation(problem, scheme, 3), rel=1e-9)
