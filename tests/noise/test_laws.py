"""The noise is white, and its terms are orthonormal."""

import jax.numpy as jnp
import numpy as np
import pytest

from srcv_jax._noise.laws import LAWS, Gaussian, ThreePoint, TwoPoint
from srcv_jax._noise.source import Source
from srcv_jax._noise.threefry import Threefry
from srcv_jax._tracing.lanes import over_paths


@pytest.mark.parametrize("law", [TwoPoint(5), TwoPoint(40), ThreePoint(3), Gaussian(2)], ids=repr)
def test_noise_is_white_across_steps_and_coordinates(key, law):
    paths, sample = 20_000, law.sampler(Threefry.of(key, 0, 20_000), 8)
    rows = np.concatenate([x.array for j in (0, 1, 6, 7) for x in sample(j) if x is not None])
    assert np.abs(rows.mean(axis=1)).max() < 5.5 / paths**0.5
    assert np.abs(rows @ rows.T / paths - np.eye(len(rows))).max() < 5.5 * (2 / paths) ** 0.5


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("m", [1, 3])
def test_terms_are_orthonormal(name, m):
    law = LAWS[name](m)
    terms = law.strata.terms("full")
    values = over_paths(
        lambda y: law.strata.values(terms, y.variables), law.noise(law.strata.nodes)
    ).array
    np.testing.assert_allclose(law.strata.project(terms, values.T), np.eye(len(terms)), atol=1e-12)
    np.testing.assert_allclose(values @ law.strata.probabilities, 0, atol=1e-12)


class Counting(Source):
    """Evenly spaced words: a source that is not random at all."""

    paths = 6000

    def words(self, position):
        even = (np.arange(self.paths) + 0.5) * 2**32 / self.paths
        return jnp.tile(even.astype(np.uint32), (len(position), 1))

    def first(self, paths):
        raise NotImplementedError

    def branch(self, index):
        return self


@pytest.mark.parametrize(("law", "kurtosis"), [(TwoPoint, 1), (ThreePoint, 3), (Gaussian, 3)])
def test_a_law_takes_any_source(law, kurtosis):
    xi = law(1).draw(Counting(), 0, law.quantile).xi.array
    np.testing.assert_allclose(
        [np.mean(xi**k) for k in range(1, 5)], [0, 1, 0, kurtosis], atol=0.01
    )
