"""Square roots of correlation matrices, checked by their products."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import srcv_jax as sj
from srcv_jax._problem.correlation import correlation_factor


def smooth(size, length=10):
    index = np.arange(size)
    return np.exp(-((np.subtract.outer(index, index) / length) ** 2))


def low_rank(rng, size):
    rows = rng.normal(size=(size, 3))
    return np.corrcoef(rows)


@pytest.mark.core
@pytest.mark.parametrize(
    "factor", [correlation_factor, jax.jit(correlation_factor)], ids=["known", "traced"]
)
@pytest.mark.parametrize("size", [3, 20, 40])
def test_the_product_is_right_however_ill_conditioned(rng, factor, size):
    eps = np.finfo(jnp.result_type(float)).eps
    for corr in (
        smooth(size),
        smooth(size, 3),
        smooth(size, 100),
        low_rank(rng, size),
        np.ones((size, size)),
    ):
        found = np.asarray(factor(corr), float)
        np.testing.assert_allclose(found @ found.T, corr, atol=16 * size * eps)
        assert not np.triu(found, 1).any()


def test_a_regular_matrix_keeps_its_cholesky_factor():
    corr = 0.3 + 0.7 * np.eye(5)
    np.testing.assert_allclose(correlation_factor(corr), np.linalg.cholesky(corr), atol=1e-15)


def test_the_derivative_survives_an_ill_conditioned_matrix():
    def product(share):
        factor = correlation_factor((1 - share) * smooth(40) + share * np.eye(40))
        return factor @ factor.T

    np.testing.assert_allclose(jax.jacfwd(product)(0.0), np.eye(40) - smooth(40), atol=0.05)


def test_a_rounded_matrix_gets_its_eigenvalue_and_a_repair_that_works():
    corr = smooth(20).round(2)
    with pytest.raises(ValueError, match=f"eigenvalue {np.linalg.eigvalsh(corr)[0]:.3g}") as caught:
        sj.models.gbm(0, 0.2, corr=corr)
    repaired = eval(re.search(r"identity: (.*)\.$", str(caught.value))[1])
    assert np.abs(sj.models.gbm(0, 0.2, corr=repaired).corr - corr).max() < 0.05
