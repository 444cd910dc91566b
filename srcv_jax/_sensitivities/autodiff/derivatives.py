"""The gradient and gamma, each as a linear function of the Jacobians at some points."""

import abc
import dataclasses
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from srcv_jax._sensitivities.autodiff.entries import Entries, Point
from srcv_jax._sensitivities.autodiff.simulator import Means
from srcv_jax._sensitivities.autodiff.verification import Unseen
from srcv_jax._sensitivities.differences import Difference, offsets_for

# Gamma's first bump is this share of the first width of a finite difference, and so a tenth of the
# spread of x by the first date. Its bias is then about 0.2% for a vanilla option.
_GAMMA_WIDTH = 1 / 3
# It is halved up to this many times, to stay in the domain.
_MAX_HALVINGS = 4
# It may be this many times as wide as a bump that has been checked.
_MOST_UNCHECKED = 16
# Smoothing is checked against smoothing that is this many times as wide, and again as many.
WIDER = 2.0
GAMMA = "gamma"


class NoRoomError(Exception):
    """A bump leaves the domain, the smoothing's bias does not fall, or no finer grid fits."""


class Derivative(abc.ABC):
    """Some derivatives in a row, which are estimated on the same paths.

    Attributes:
        places: where the entries of each name are in that row.
        most_growth: the most by which its smoothing bias is believed to grow as the width doubles.
    """

    places: dict[str, slice]
    most_growth: float

    @abc.abstractmethod
    def points(self, scale: float) -> list[Point]:
        """Returns where it needs the Jacobian, with any bumps `scale` times as wide as at first."""

    @abc.abstractmethod
    def combined(self, points: Sequence[Point], means: Sequence[Means]) -> np.ndarray:
        """Returns its value on each scramble, of shape (SCRAMBLES, outputs, entries)."""

    @abc.abstractmethod
    def magnified(self, points: Sequence[Point], errors: Sequence[np.ndarray]) -> np.ndarray:
        """Returns a bound on its error, given one on the Jacobian at each point."""

    def largest(self, values: np.ndarray) -> np.ndarray:
        """Gives each entry the largest of the `values` of its name, for the same output."""
        found = np.empty_like(values)
        for place in self.places.values():
            found[:, place] = values[:, place].max(axis=1, keepdims=True)
        return found


@dataclasses.dataclass
class Gradient(Derivative):
    """The first derivatives by some of the entries."""

    entries: Entries
    names: list[str]
    # A kernel's bias is of the third order, or of the fourth.
    most_growth = 8.0

    def __post_init__(self) -> None:
        numbers = np.arange(len(self.entries.values))
        columns = [numbers[self.entries.places[name]] for name in self.names]
        ends = [0, *itertools.accumulate(map(len, columns))]
        self.places = dict(zip(self.names, map(slice, ends, ends[1:]), strict=True))
        self._columns = np.concatenate(columns)

    def points(self, scale: float) -> list[Point]:
        return [self.entries.origin]

    def combined(self, points: Sequence[Point], means: Sequence[Means]) -> np.ndarray:
        return means[0].slopes[..., self._columns]

    def magnified(self, points: Sequence[Point], errors: Sequence[np.ndarray]) -> np.ndarray:
        return errors[0][..., self._columns]


@dataclasses.dataclass
class Gamma(Derivative):
    """The second derivatives by x0: row i is a central difference of delta along coordinate i.

    A bump may come with a shift of the noise that undoes it by the first date. The difference then
    falls on the likelihood ratio, whose noise does not grow as the bump shrinks.
    """

    entries: Entries
    smooth: np.ndarray  # (d,): a bump of x0 within which the price has been seen to be smooth.
    are_offset: Sequence[bool]  # For each coordinate: whether its bumps shift the noise.
    # A central difference has the order 2 exactly, so a bound needs less than 2².
    most_growth = 3.0

    def __post_init__(self) -> None:
        numbers, self._x0 = self.entries.numbers, self.entries.places["x0"]
        self.places = {GAMMA: slice(0, numbers.task.d**2)}
        axes = [{"x0": axis} for axis in np.eye(numbers.task.d)]
        self._differences = [Difference(numbers, 1, [(1.0, x)], np.zeros(0), 0.0) for x in axes]
        usual = _GAMMA_WIDTH * np.array([each.first_width() for each in self._differences])
        # Beside a kink or a jump of the price, the one-sided differences of `widths` do better.
        if np.all(_MOST_UNCHECKED * self.smooth < usual):
            raise NoRoomError
        self._widths = list(map(self._fitting, usual, np.eye(numbers.task.d)))

    def _fitting(self, width: float, axis: np.ndarray) -> float:
        """Returns the `width`, or less if the widest bump that checks it would leave the domain."""
        for _ in range(_MAX_HALVINGS):
            moves = ({"x0": side * WIDER**2 * width * axis} for side in (1, -1))
            if all(map(self.entries.numbers.moved, moves)):
                return width
            width /= 2
        raise NoRoomError

    def points(self, scale: float) -> list[Point]:
        numbers, points = self.entries.numbers, []
        for i, side in itertools.product(range(len(self._widths)), (1, -1)):
            amounts = np.zeros(len(self.entries.values))
            amounts[self._x0][i] = side * scale * self._widths[i]
            point = self.entries.point(amounts)
            if point is None or scale * self._widths[i] < self._differences[i].least_width:
                raise NoRoomError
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


def unseen_of_all(entries: Entries, unseen: dict[str, Unseen], paths: int) -> np.ndarray:
    """Returns the bound of each `Unseen`, laid out as the Jacobian is."""
    bounds = {name: each(paths) for name, each in unseen.items()}
    found = np.zeros((len(next(iter(bounds.values()))), len(entries.values)))
    for name, bound in bounds.items():
        found[:, entries.places[name]] = bound
    return found


def _symmetric(matrices: np.ndarray) -> np.ndarray:
    return ((matrices + matrices.mT) / 2).reshape(*matrices.shape[:-2], -1)
