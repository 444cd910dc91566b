"""The paper's Section 3."""

import numpy as np
import pytest

import srcv_jax as sj


def test_complexity_follows_section_three():
    # With m = 1 there are 3 strata, and the reduced count is 1.5.
    sizes = sj.complexity(1e-4, kappa=4)
    k, n = (0.75e10) ** 0.1, 2 * 3**0.5 * 1e5 * np.log(1e5) ** 0.5
    assert sizes[:4] == (100, 10, np.ceil(n), np.ceil(n * k / 2))
    assert sizes.cost == pytest.approx(100 * n * k**2)
    with pytest.raises(ValueError, match="kappa must exceed 1"):
        sj.complexity(1e-2, kappa=1)
