"""The results of `greeks`: a `Sensitivity` for each derivative, gathered in a `Greeks` mapping.

A `Sensitivity` keeps its independent replicates rather than only their mean. Derivatives from one
call are correlated, and adding them replicate by replicate gives their sum the right error.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from srcv_jax._problem.packing import Packing
from srcv_jax._reporting import tables
from srcv_jax._reporting.digits import plus_minus
from srcv_jax._solving.sample import Z95

# An array with more entries than this prints as a one-line summary, since each entry takes a line.
_MAX_PRINTED = 25


@dataclasses.dataclass(frozen=True, eq=False)
class Sensitivity:
    """An estimate of a price or a derivative, with its standard error and a 95% error bound.

    A derivative has the shape of the number that it is taken by. If the payoff has many outputs,
    their axes come first, and if those are a pytree then so are `value`, `stderr` and `error`.
    Indexing picks outputs and entries, and two results of one call can be added, as in
    `g["rate"] + g["discount"]`.

    Attributes:
        replicates: independent estimates, along the first axis.
        reason: why the entries that are NaN cannot be estimated, if any are.
    """

    replicates: Any
    reason: str = ""
    # The part of `error` beyond the replicates' sampling error, such as the bounds on biases.
    _margin: Any = 0.0
    # A bound on the rounding error that all replicates share, which their scatter cannot show.
    _rounding: Any = 0.0

    @staticmethod
    def _of(
        replicates: np.ndarray, reason: str, error: Any, rounding: Any, outputs: Packing
    ) -> "Sensitivity":
        """Returns a result with this total `error`, or with its sampling error if that is more.

        The arrays have one axis for all the outputs, which is unpacked.
        """
        bounds = np.maximum(error - Sensitivity(replicates).error, 0), rounding
        return Sensitivity(outputs.unpack(replicates, 1), reason, *map(outputs.unpack, bounds))

    @property
    def value(self) -> Any:
        """The estimate, which is the mean of the replicates."""
        return jax.tree.map(lambda x: x.mean(axis=0), self.replicates)

    @property
    def stderr(self) -> Any:
        """The standard error, which leaves out the biases."""
        return jax.tree.map(lambda x, y: np.maximum(x, y / Z95), self._spread, self._rounding)

    @property
    def error(self) -> Any:
        """A 95% bound on the distance from the continuous-time derivative, biases included."""
        return jax.tree.map(
            lambda spread, margin: Z95 * spread + margin, self._spread, self._margin
        )

    @property
    def _spread(self) -> Any:
        """The standard error of the replicates' mean, from their scatter alone."""
        return jax.tree.map(lambda x: x.std(axis=0, ddof=1) / np.sqrt(len(x)), self.replicates)

    def __add__(self, other: "Sensitivity") -> "Sensitivity":
        def add(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return np.moveaxis(np.moveaxis(a, 0, -1) + np.moveaxis(b, 0, -1), -1, 0)

        total = jax.tree.map(add, self.replicates, other.replicates)
        bounds = (self._margin, self._rounding), (other._margin, other._rounding)
        return Sensitivity(total, self.reason or other.reason, *jax.tree.map(np.add, *bounds))

    def __getitem__(self, index: Any) -> "Sensitivity":
        if not isinstance(self.replicates, np.ndarray):
            parts = (x[index] for x in (self._margin, self._rounding))
            return Sensitivity(self.replicates[index], self.reason, *parts)
        shape = self.replicates.shape[1:]
        bounds = (np.broadcast_to(x, shape)[index] for x in (self._margin, self._rounding))
        return Sensitivity(np.stack([x[index] for x in self.replicates]), self.reason, *bounds)

    def __repr__(self) -> str:
        return "\n".join(f"{index} {text}".strip() for index, text in self._rows(" (95%)"))

    def _rows(self, suffix: str = "") -> list[tuple[str, str]]:
        """Returns the lines to print, as (label, text) pairs, with `suffix` after each error."""
        value, error = tables.entries(self.value), tables.entries(self.error)
        missing = f"not available: {self.reason}"
        if np.isnan(value).all():
            return [("", missing)]
        if value.size > _MAX_PRINTED:
            return [("", f"{Packing.of(self.value)}, errors up to {np.nanmax(error):.2g}{suffix}")]
        is_alone = value.size == 1 and isinstance(self.replicates, np.ndarray)
        return [
            ("" if is_alone else label, missing if np.isnan(x) else plus_minus(x, bound) + suffix)
            for label, x, bound in zip(tables.labels(self.value), value, error, strict=True)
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
            raise KeyError(
                f"{name!r} is not among these derivatives, which are by {', '.join(self)}."
            )
        return self._first[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._first)

    def __len__(self) -> int:
        return len(self._first)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def _table(self) -> tables.Table:
        named = {"price": self.price, **{f"d/d {name}": each for name, each in self.items()}}
        named |= {} if self.gamma is None else {"gamma": self.gamma}
        rows = [
            (name + " " * (label[:1] not in "[") + label, text)
            for name, each in named.items()
            for label, text in each._rows()
        ]
        title = "Greeks" + ", NOT converged" * (not self.converged)
        return tables.Table(title, [("", "value ± 95% bound"), *rows])
