"""Gamma, as the change in autodiff's delta between two bumps of x0."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from srcv_jax._sensitivities.autodiff.derivatives import WIDER, Derivative, FallbackError
from srcv_jax._sensitivities.autodiff.entries import Entries, Point
from srcv_jax._sensitivities.autodiff.levels import Levels
from srcv_jax._sensitivities.autodiff.simulator import Means, extend
from srcv_jax._sensitivities.differences import Difference, offsets_for
from srcv_jax._sensitivities.goals import NOISY, Goal
from srcv_jax._solving.planner import CLEAR_GAIN
from srcv_jax._solving.sample import Z95, stderr_of
from srcv_jax._solving.simulator import new_key

GAMMA = "gamma"
# Gamma's first bump is this share of the first width of a finite difference, and so a tenth of the
# spread of x by the first date. Its bias is then about 0.2% for a vanilla option.
_GAMMA_WIDTH = 1 / 3
# To stay in the domain, this many widths are tried, each half of the last.
_WIDTHS_TRIED = 4
# It may be this many times as wide as the bump of x0 that was checked. That one moves all the
# coordinates in proportion, so it is compared in the coordinate that limited it.
_MOST_UNCHECKED = 16
# Gamma is slow if its bulk will take this many operations, which is about as long as compiling the
# finite differences would take.
_SLOW = 3e10


@dataclasses.dataclass
class Gamma(Derivative):
    """The second derivatives by x0: row i is a central difference of delta along coordinate i.

    A bump may come with a shift of the noise that undoes it by the first date. The difference then
    falls on the likelihood ratio, whose noise does not grow as the bump shrinks.
    """

    entries: Entries
    smooth: np.ndarray  # (d,): a bump of x0 within which the price has been seen to be smooth.
    are_offset: Sequence[bool]  # For each coordinate: whether its bumps shift the noise.
    # The bias of a central difference grows 4 times. Assuming less overstates it, for a margin.
    most_growth = 3.0

    def __post_init__(self) -> None:
        numbers, self._x0 = self.entries.numbers, self.entries.places["x0"]
        self.places = {GAMMA: slice(0, numbers.task.d**2)}
        axes = [{"x0": axis} for axis in np.eye(numbers.task.d)]
        self._differences = [Difference(numbers, 1, [(1.0, x)], np.zeros(0), 0.0) for x in axes]
        usual = _GAMMA_WIDTH * np.array([each.first_width() for each in self._differences])
        # Beside a kink or a jump of the price, the one-sided differences of `widths` do better.
        if np.all(_MOST_UNCHECKED * self.smooth < usual):
            raise FallbackError
        self._widths = list(map(self._fitting, usual, np.eye(numbers.task.d)))

    def _fitting(self, width: float, axis: np.ndarray) -> float:
        """Returns the `width`, or less if the widest bump that checks it would leave the domain."""
        for _ in range(_WIDTHS_TRIED):
            moves = ({"x0": side * WIDER**2 * width * axis} for side in (1, -1))
            if all(map(self.entries.numbers.moved, moves)):
                return width
            width /= 2
        raise FallbackError

    def points(self, scale: float) -> list[Point]:
        numbers, points = self.entries.numbers, []
        for i, side in itertools.product(range(len(self._widths)), (1, -1)):
            amounts = np.zeros(len(self.entries.values))
            amounts[self._x0][i] = side * scale * self._widths[i]
            point = self.entries.point(amounts)
            if point is None or scale * self._widths[i] < self._differences[i].least_width:
                raise FallbackError
            if self.are_offset[i]:
                point = point._replace(
                    offsets=offsets_for(numbers, point.amounts[None, self._x0])[0]
                )
            points.append(point)
        return points

    def combined(self, points: Sequence[Point], means: Sequence[Means]) -> np.ndarray:
        return _symmetric(self.rows(points, [each.slopes for each in means], np.subtract))

    def magnified(self, points: Sequence[Point], errors: Sequence[np.ndarray]) -> np.ndarray:
        return _symmetric(self.rows(points, errors, np.add))

    def second_differences(self, points: Sequence[Point], means: Sequence[Means]) -> np.ndarray:
        """Returns its diagonal from the prices alone. The last of the `means` is the origin's."""
        prices, bumps = np.stack([x.prices for x in means], -1), [x.amounts.sum() for x in points]
        return (prices[..., :-1:2] + prices[..., 1::2] - 2 * prices[..., -1:]) / np.square(
            bumps[::2]
        )

    def rows(
        self, points: Sequence[Point], slopes: Sequence[np.ndarray], pair: Callable[..., np.ndarray]
    ) -> np.ndarray:
        """Joins the deltas at each two points by `pair`, over the distance between those."""
        rows = [
            pair(*(x[..., self._x0] for x in slopes[i : i + 2]))
            / np.sum(points[i].amounts - points[i + 1].amounts)
            for i in range(0, len(points), 2)
        ]
        return np.stack(rows, axis=-2)


def quietest_gamma(levels: Levels, smooth: np.ndarray, goal: Goal) -> Gamma:
    """Chooses, by pilots, which bumps are to shift the noise.

    If gamma will be slow, it also finds the scale below which a second difference of the prices
    would be quieter. If that is so from the start, it raises `FallbackError`.
    """
    setup, bulk = levels.setup, levels.bulk
    d, key = setup.estimator.task.d, new_key(setup.rng)
    kinds = [Gamma(setup.entries, smooth, [x] * d) for x in {False, bulk.sampling.feels_offsets}]

    def pilot(points: list[Point]) -> list[Means]:
        streams = [bulk.stream(point, key, bulk.bandwidths) for point in points]
        extend(streams, 1, setup.budget)
        return [each.means[1] for each in streams]

    def by_deltas(gamma: Gamma) -> np.ndarray:
        points = gamma.points(1.0)
        rows = gamma.rows(points, [each.slopes for each in pilot(points)], np.subtract)
        return np.diagonal(rows, axis1=2, axis2=3)

    def by_prices(gamma: Gamma) -> np.ndarray:
        points = gamma.points(1 / _GAMMA_WIDTH)
        return gamma.second_differences(points, pilot([*points, setup.entries.origin]))

    diagonals = [by_deltas(each) for each in kinds]
    noises = np.array([stderr_of(each) for each in diagonals])  # (kinds, outputs, d)
    gamma = Gamma(setup.entries, smooth, noises[-1].sum(0) < CLEAR_GAIN * noises[0].sum(0))
    sizes, noise = np.abs(diagonals[0].mean(axis=0)).max(axis=1), noises.min(axis=0).max(axis=1)
    tolerances = goal.tolerances(sizes)
    rounds = (Z95 * noise / np.where(np.isinf(tolerances), NOISY * sizes, tolerances)) ** 2
    if np.any(is_slow := 2 * d * rounds * bulk.round_work > _SLOW) and levels.has_time_to_compile:
        rival = np.min([stderr_of(by_prices(each)) for each in kinds], axis=0).max(axis=1)
        # At the scale s its noise is about noise / s. Finite differences take about d times its
        # work, as they need a line of prices for each pair of coordinates.
        gamma.narrowest = max(np.max((noise / rival)[is_slow]) / d**0.5, gamma.narrowest)
    if gamma.narrowest > 1:
        raise FallbackError
    return gamma


def _symmetric(matrices: np.ndarray) -> np.ndarray:
    return ((matrices + matrices.mT) / 2).reshape(*matrices.shape[:-2], -1)
