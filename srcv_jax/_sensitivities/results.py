"""What `greeks` returns."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from srcv_jax._reporting.digits import plus_minus

# Longer arrays are summarised when printed.
_MAX_PRINTED = 25


@dataclasses.dataclass(frozen=True, eq=False)
class Sensitivity:
    """An estimate with its standard error, shaped like the number that it belongs to.

    Two from one call can be added, as in `g["rate"] + g["discount"]`, and the standard error
    allows for their correlation. Indexing picks entries.

    Attributes:
        replicates: independent estimates, along the first axis.
        reason: why the entries that are NaN cannot be estimated, if any are.
    """

    replicates: np.ndarray
    reason: str = ""

    @property
    def value(self) -> Any:
        return self.replicates.mean(axis=0)

    @property
    def stderr(self) -> Any:
        return self.replicates.std(axis=0, ddof=1) / np.sqrt(len(self.replicates))

    def __add__(self, other: "Sensitivity") -> "Sensitivity":
        total = np.moveaxis(self.replicates, 0, -1) + np.moveaxis(other.replicates, 0, -1)
        return Sensitivity(np.moveaxis(total, -1, 0), self.reason or other.reason)

    def __getitem__(self, index: Any) -> "Sensitivity":
        return Sensitivity(np.stack([each[index] for each in self.replicates]), self.reason)

    def __repr__(self) -> str:
        return "\n".join(f"{index} {text}".strip() for index, text in self._rows())

    def _rows(self) -> list[tuple[str, str]]:
        value, stderr = np.asarray(self.value), np.asarray(self.stderr)
        if np.isnan(value).all():
            return [("", f"not available: {self.reason}")]
        if value.size > _MAX_PRINTED:
            return [("", f"shape {value.shape}, standard errors up to {np.nanmax(stderr):.2g}")]
        return [
            (
                str(list(i)) * (value.size > 1),
                f"not available: {self.reason}" if np.isnan(x) else plus_minus(x, stderr[i]),
            )
            for i, x in np.ndenumerate(value)
        ]


@dataclasses.dataclass(frozen=True, eq=False)
class Greeks(Mapping[str, Sensitivity]):
    """A mapping from the name of each number in a problem to the price's derivative by it.

    Attributes:
        price: the price itself.
        gamma: the second derivatives by `x0`, of shape (d, d), if they were asked for.
    """

    price: Sensitivity
    gamma: Sensitivity | None
    _first: dict[str, Sensitivity]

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
        return "\n".join(
            ["Greeks, ± one standard error", *(f"  {n:{width}}  {t}" for n, t in rows)]
        )
