"""A derivative as a linear function of the Jacobians at some points, and the plainest of them."""

import abc
import dataclasses
from collections.abc import Sequence

import numpy as np

from srcv_jax._sensitivities.autodiff.entries import Entries, Point, places_in_a_row
from srcv_jax._sensitivities.autodiff.simulator import Means
from srcv_jax._sensitivities.autodiff.unseen import Unseen

# Smoothing is checked against smoothing that is this many times as wide, and again as many.
WIDER = 2.0


class FallbackError(Exception):
    """Finite differences must take over.

    A bump leaves the domain, the smoothing cannot be narrow enough, or no finer grid fits.
    """


class Derivative(abc.ABC):
    """Some derivatives in a row, which are estimated on the same paths.

    Attributes:
        places: where the entries of each name are in that row.
        most_growth: the most by which its smoothing bias is believed to grow as the width doubles.
        narrowest: the least scale of its smoothing. Finite differences take over below that.
    """

    places: dict[str, slice]
    most_growth: float
    narrowest = 0.01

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
        columns = {name: numbers[self.entries.places[name]] for name in self.names}
        self.places = places_in_a_row(columns)
        self._columns = np.concatenate(list(columns.values()))

    def points(self, scale: float) -> list[Point]:
        return [self.entries.origin]

    def combined(self, points: Sequence[Point], means: Sequence[Means]) -> np.ndarray:
        return means[0].slopes[..., self._columns]

    def magnified(self, points: Sequence[Point], errors: Sequence[np.ndarray]) -> np.ndarray:
        return errors[0][..., self._columns]


def unseen_of_all(entries: Entries, unseen: dict[str, Unseen], paths: int) -> np.ndarray:
    """Returns the bound of each `Unseen`, laid out as the Jacobian is."""
    bounds = {name: each(paths) for name, each in unseen.items()}
    found = np.zeros((len(next(iter(bounds.values()))), len(entries.values)))
    for name, bound in bounds.items():
        found[:, entries.places[name]] = bound
    return found
