"""Time grids."""

import jax.numpy as jnp
import numpy as np
import pytest

from srcv_jax._problem.grid import Landmarks


@pytest.mark.parametrize("seed", range(8))
def test_the_grid_lands_on_uneven_dates(seed):
    dates = np.sort(np.random.default_rng(seed).uniform(size=4)) ** 3 * 2
    dates[0], dates[-1] = dates[0] * (seed % 2), 2.0 if seed % 4 < 2 else dates[-1]
    grid = make_grid(jnp.asarray(2.0), jnp.array(dates), 9)
    np.testing.assert_allclose(grid.times[grid.weights > 0], dates, atol=1e-15)
    np.testing.assert_allclose(np.diff(grid.times), grid.lengths, atol=1e-15)
    assert grid.valid and grid.times[-1] == 2 and grid.lengths.min() > 0
