"""Cuts time into the *cells* of the table, within each of which the local volatility is constant.

That causes a repricing error of the order of a cell's squared length. The paths' time grids have a
node at the end of each cell, and give all cells equally many steps.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from srcv_jax._tracing.jaxprs import known, namespace

# The time to the first expiry is cut into this many even cells.
_FIRST_CELLS = 8
# Each later cell ends at most this many times as late as it starts. With these two numbers, the
# surfaces of `benchmarks/repricing.py` are missed by about 0.01 vol points.
_RATIO = 1.2
# Traced expiries cannot decide a shape. Each then gets this many, enough for a ninefold ratio.
_CELLS_IF_TRACED = 12
# An option's vega arises just before its expiry, while the spot diffuses over about the distance
# between two strikes. So the last cell before an expiry is halved again and again, until it is this
# share of that time.
_SHARE_OF_A_SPACING = 0.5
# It is halved no more often than this.
_MOST_HALVINGS = 4
# This vol stands in for traced ones in that rule.
_TYPICAL_VOL = 0.2


class Cells(NamedTuple):
    """Both arrays have an entry for each cell."""

    expiry: Any  # The index of the first expiry that is not before its end.
    # The share of the interval before that expiry that is still to come at its end. It is a share
    # of the time for the first expiry, and of the logarithm of time for the others.
    remaining: Any

    @staticmethod
    def of(expiries: Any, log_strikes: Any, at_the_money: Any) -> "Cells":
        counts = np.array([_FIRST_CELLS, *[_CELLS_IF_TRACED] * (len(expiries) - 1)])
        halvings = np.zeros(len(counts), int)
        if (times := known(expiries)) is not None:
            logs = np.diff(np.log(times))
            counts[1:] = np.ceil(logs / math.log(_RATIO))
            last_lengths = times * np.append(1 / _FIRST_CELLS, -np.expm1(-logs / counts[1:]))
            halvings += _halvings(last_lengths, known(log_strikes), known(at_the_money))
        remaining = [
            np.r_[np.arange(count - 1, 0, -1), 0.5 ** np.arange(1, more + 1), 0] / count
            for count, more in zip(counts, halvings, strict=True)
        ]
        expiry = np.repeat(np.arange(len(counts), dtype=np.int32), counts + halvings)
        return Cells(expiry, np.concatenate(remaining))

    def times(self, expiries: Any) -> tuple[Any, Any]:
        """Returns when each cell starts and ends. Those stay known if only quotes are traced."""
        xp = namespace(self, expiries)
        before, after = (
            xp.pad(expiries, (1, 0), "edge")[self.expiry],
            xp.asarray(expiries)[self.expiry],
        )
        later = (before / after) ** self.remaining
        ends = after * xp.where(self.expiry > 0, later, 1 - self.remaining)
        return xp.pad(ends[:-1], (1, 0)), ends


def _halvings(lengths: np.ndarray, log_strikes: Any, vols: Any) -> Any:
    """Returns how often to halve cells of these `lengths`. The other two are None if traced."""
    if log_strikes is None or len(log_strikes) < 2:
        return 0
    crossing = (np.diff(log_strikes).min() / (_TYPICAL_VOL if vols is None else vols)) ** 2
    needed = np.ceil(np.log2(lengths / (_SHARE_OF_A_SPACING * crossing)))
    return needed.clip(0, _MOST_HALVINGS).astype(int)
