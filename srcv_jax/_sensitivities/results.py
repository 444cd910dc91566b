"""The results of `greeks`: a `Sensitivity` for each derivative, gathered in a `Greeks` mapping.

A `Sensitivity` keeps its independent replicates rather than only their mean. Derivatives from one
call are correlated, and adding them replicate by replicate gives their sum the right error.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from srcv_jax._reporting.digits import plus_minus
from srcv_jax._solving.sample import Z95

# An array with more entries than this prints as a one-line summary, since each entry takes a line.
_MAX_PRINTED = 25


@dataclasses.dataclass(frozen=True, eq=False)
class Sensitivity:
    """An estimate of a price or a derivative, with its standard error and a 95% error bound.

    A derivative has the shape of the number that it is taken by. With a vector of strikes there is
    an extra first axis for them. Indexing picks entries, and two results of one call can be added,
    as in `g["rate"] + g["discount"]`.

    Attributes:
        replicates: independent estimates, along the first axis.
        reason: why the entries that are NaN cannot be estimated, if any are.
    """

    replicates: np.ndarray
    reason: str = ""
    # The part of `error` beyond the replicates' sampling error, such as the bounds on biases.
    _margin: Any = 0.0
    # A bound on the rounding error that all replicates share, which their scatter cannot show.
    _rounding: Any = 0.0

    @staticmethod
    def _of(replicates: np.ndarray, reason: str, error: Any, rounding: Any) -> "Sensitivity":
        """Returns a result with this total `error`, or with its sampling error if that is more."""
        margin = np.maximum(error - Sensitivity(replicates).error, 0)
        return Sensitivity(replicates, reason, margin, rounding)

    @property
    def value(self) -> Any:
        """The estimate, which is the mean of the replicates."""
        return self.replicates.mean(axis=0)

    @property
    def stderr(self) -> Any:
        """The standard error, which leaves out the biases."""
        return np.maximum(self._spread, self._rounding / Z95)

    @property
    def error(self) -> Any:
        """A 95% bound on the distance from the continuous-time derivative, biases included."""
        return Z95 * self._spread + self._margin

    @property
    def _spread(self) -> Any:
        """The standard error of the replicates' mean, from their scatter alone."""
        return self.replicates.std(axis=0, ddof=1) / np.sqrt(len(self.replicates))

    def __add__(self, other: "Sensitivity") -> "Sensitivity":
        total = np.moveaxis(self.replicates, 0, -1) + np.moveaxis(other.replicates, 0, -1)
        bounds = self._margin + other._margin, self._rounding + other._rounding
        return Sensitivity(np.moveaxis(total, -1, 0), self.reason or other.reason, *bounds)

    def __getitem__(self, index: Any) -> "Sensitivity":
        shape = self.replicates.shape[1:]
        bounds = (np.broadcast_to(x, shape)[index] for x in (self._margin, self._rounding))
        return Sensitivity(np.stack([x[index] for x in self.replicates]), self.reason, *bounds)

    def __repr__(self) -> str:
        return "\n".join(f"{index} {text}".strip() for index, text in self._rows(" (95%)"))

    def _rows(self, label: str = "") -> list[tuple[str, str]]:
        """Returns the lines to print, as (index, text) pairs, with `label` after each error."""
        value, error = np.asarray(self.value), np.asarray(self.error)
        missing = f"not available: {self.reason}"
        if np.isnan(value).all():
            return [("", missing)]
        if value.size > _MAX_PRINTED:
            return [("", f"shape {value.shape}, errors up to {np.nanmax(error):.2g}{label}")]
        return [
            (
                str(list(i)) * (value.size > 1),
                missing if np.isnan(x) else plus_minus(x, error[i]) + label,
            )
            for i, x in np.ndenumerate(value)
        ]


@dataclasses.dataclass(frozen=True, eq=False)
class Greeks(Mapping[str, Sensitivity]):
    """A mapping from the name of each number in a problem to the price's derivative by it.

    Attributes:
        price: the price itself.
        gamma: the second derivatives by `x0`, of shape (d, d), if they were asked for.
        converged: whether every `error` is within the tolerance, or finite if there is none.
    """

    price: Sensitivity
    gamma: Sensitivity | None
    _first: dict[str, Sensitivity]
    converged: bool = True

    def __getitem__(self, name: str) -> Sensitivity:
        if name not in self._first:
            raise KeyError(f"{name!r} is not in this problem, which has {', '.join(self)}.")
        return self._first[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._first)

    def __len__(self) -> int:
        return len(self._first)

    def __repr__(self) -> str:
        named = {"price": self.price, **{f"d/d {name}": each for name, each in self.items()}}
        named |= {} if self.gamma is None else {"gamma": self.gamma}
        rows = [(name + i, text) for name, each in named.items() for i, text in each._rows()]
        width = max(len(name) for name, _ in rows)
        title = "Greeks, ± a 95% bound" + ", NOT converged" * (not self.converged)
        return "\n".join([title, *(f"  {n:{width}}  {t}" for n, t in rows)])
