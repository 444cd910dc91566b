"""Time grids, laid out in NumPy and under `jit`."""

import jax
import numpy as np
import pytest

from srcv_jax._problem.grid import Landmarks
from srcv_jax._problem.timeline import EVEN, Timeline

NONE = np.zeros(0)


def both_ways(marks, steps):
    known, traced = marks.grid(steps), jax.jit(lambda marks: marks.grid(steps))(marks)
    for ours, theirs in zip(*map(jax.tree.leaves, (known, traced)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-13)
    np.testing.assert_allclose(np.diff(known.times), known.lengths, atol=1e-14)
    assert (
        known.valid
        and known.times[-1] == marks.maturity
        and known.weights.sum() == pytest.approx(1)
    )
    return known


@pytest.mark.parametrize("case", range(8))
def test_the_grid_lands_on_dates_knots_and_breaks(rng, case):
    dates, knots, breaks = np.sort(rng.uniform(size=(3, 4))) ** 3 * 2
    dates[0], dates[-1] = dates[0] * (case % 2), 2.0 if case % 4 < 2 else dates[-1]
    knots[1], breaks[0] = dates[1], 5.0
    cells = 2 * np.linspace(0, 1, 9) ** 2 if case < 4 else NONE
    grid = both_ways(Landmarks(np.array(2.0), dates, knots, Timeline(breaks, cells, 0.0)), 19)
    np.testing.assert_allclose(grid.times[grid.weights > 0], dates, atol=1e-15)
    assert grid.lengths.min() > 0 and {*knots, *breaks[1:]} <= {*grid.times}


def test_a_repeated_date_has_twice_the_weight():
    grid = both_ways(Landmarks(np.array(1.0), np.array([0.5, 0.5, 1]), NONE, EVEN), 2)
    np.testing.assert_allclose(grid.weights, [0, 2 / 3, 1 / 3])


@pytest.mark.parametrize("dates", [None, np.zeros(2)])
def test_maturity_zero(dates):
    assert both_ways(Landmarks(np.array(0.0), dates, NONE, EVEN), 3).weights[0] == 1


def test_too_few_steps_keep_the_largest_breaks():
    marks = Landmarks(np.array(1.0), None, NONE, Timeline(np.array([0.7, 0.1, 0.4]), NONE, 0.0))
    np.testing.assert_allclose(marks.within(3).grid(3).times, [0, 0.1, 0.7, 1])
