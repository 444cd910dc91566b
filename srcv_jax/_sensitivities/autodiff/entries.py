"""Lays the entries of some of a problem's numbers out in one vector."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from srcv_jax._problem.task import Task
from srcv_jax._sensitivities.numbers import Move, Numbers
from srcv_jax._tracing.jaxprs import namespace


class Point(NamedTuple):
    """The problem after a bump of its entries."""

    amounts: np.ndarray  # What has been added to each entry.
    task: Task
    edges: np.ndarray  # The times that its grids land on.
    # (m,): a move of the Brownian motions up to the first date, which a likelihood ratio undoes.
    offsets: np.ndarray | None = None


def places_in_a_row(groups: dict[str, Any]) -> dict[str, slice]:
    """Returns where each named group lies, once the groups are joined in order."""
    ends = [0, *itertools.accumulate(map(len, groups.values()))]
    return dict(zip(groups, map(slice, ends, ends[1:]), strict=True))


class Entries:
    """The entries of the numbers of these `names`, in the order of `Numbers.entries`.

    Attributes:
        places: where each name's entries are in the vector.
        values: the value of each entry.
        origin: the problem as it is.
    """

    def __init__(self, numbers: Numbers, names: list[str]) -> None:
        self.numbers, self._groups = numbers, {name: numbers.entries(name) for name in names}
        self.places = places_in_a_row(self._groups)
        self.values = np.array(
            [np.mean(numbers.values[name][x[0]]) for name in names for x in self._groups[name]]
        )
        self.origin = Point(np.zeros(len(self.values)), numbers.task, numbers.edges)

    def move(self, amounts: Any) -> Move:
        """Returns the move that adds `amounts`, which may be traced, to the entries."""
        return {name: self._shaped(name, amounts[place]) for name, place in self.places.items()}

    def point(self, amounts: np.ndarray) -> Point | None:
        """Returns the problem after adding about `amounts`, or None if that leaves its domain."""
        rounded = (self.values + amounts).astype(self.numbers.task.x0.dtype)
        amounts = np.subtract(rounded, self.values, where=amounts != 0, out=np.zeros(len(amounts)))
        found = self.numbers.moved({name: x for name, x in self.move(amounts).items() if x.any()})
        return None if found is None else Point(amounts, *found)

    def _shaped(self, name: str, amounts: Any) -> Any:
        xp, shape, groups = namespace(amounts), self.numbers.shape(name), self._groups[name]
        if len(groups) == np.prod(shape):
            return xp.broadcast_to(amounts.reshape(shape), self.numbers.values[name].shape)
        # Some elements move together, and some do not move at all.
        owners = np.full(shape, -1)
        for number, group in enumerate(groups):
            owners[tuple(np.transpose(group))] = number
        return xp.where(owners >= 0, amounts[owners.clip(0)], 0.0)
