"""Finds the discontinuities, kinks, bumps and cycles of functions of time, by sampling them.

`timeline.py` turns an SDE's coefficients into curves over time and calls `scan`, whose result
decides where time grids put their nodes. This module is plain NumPy, and works in three stages:

1. It samples the curves on a fine even mesh, and more finely wherever a feature hides in a cell.
2. It finds the *breaks*, which are discontinuities and kinks. A break shows as a *bend* (an
   absolute second difference) far above its neighbours, and a shrinking bracket then locates it.
3. It turns the curvature between the breaks into a *step density*: the number of time steps needed
   per unit of time.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Maps `MESH` times to the curves' values, of shape (kinds, curves, MESH). Kind 0 is a drift, and
# kind 1 a diffusion.
Signals = Callable[[np.ndarray], np.ndarray]

# The number of points in the mesh. `Signals` always gets this many times, so it compiles once.
MESH = 2**14
# The number of points sampled in a bracket around a break. Each round shrinks the bracket sixfold.
_BRACKET_POINTS = 16
# A bend marks a break if it is this many times the bends beside it. On a smooth curve they agree.
_CONTRAST = 6.0
# The smallest discontinuity that counts as a break, relative to the curve's size. Smaller ones are
# left to the refinement of the grids.
_LEAST_DISCONTINUITY = 1e-4
# The smallest kink that counts as a break, for the same reason. It is a change of slope, in units
# of the curve's size over the whole horizon.
_LEAST_KINK = 2e-2
# At most this many features narrower than the mesh get a mesh of their own, to bound the cost.
_MAX_CLOSE_UPS = 32
# The number of steps that the coarsest grid has over the horizon if nothing varies.
PLAIN_STEPS = 4.0
# The coarsest grid's steps for each radian of a cycle: about three a period, where two could alias.
_STEPS_PER_RADIAN = 0.5
# A step may be longer than its neighbour by this share, so that lengths change gradually.
_GRADING = 0.5
# The spacings, in mesh points, at which curvature is measured. Between adjacent points a slow bend
# is lost in rounding error, so wider spacings are tried too.
_STRIDES = (1, 8, 64)


def scan(
    signals: Signals, horizon: float, suspects: np.ndarray, eps: float, max_kinks: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the breaks of the curves on [0, horizon], and the step density that they need.

    Args:
        signals: the function that samples the curves.
        horizon: the last time.
        suspects: sorted times that may hold a feature narrower than the mesh.
        eps: the relative precision of the signals and of their times.
        max_kinks: how many of the largest kinks count as breaks.

    Returns:
        The times of the breaks, the largest first; the edges of a mesh, (cells + 1,); and the step
        density in each of its cells, (cells,).
    """
    times = np.linspace(0, horizon, MESH)
    values = signals(times)
    size = np.sqrt(np.mean(values**2, axis=-1, keepdims=True))
    # A drift that is negligible beside the diffusion may be pure rounding error, which scaling it
    # to size 1 would magnify. Its size therefore has a floor.
    size[0] = np.maximum(size[0], 1e-2 * size[1] / np.sqrt(horizon))
    scanner = _Scanner(signals, np.where(size > 0, size, 1.0), horizon, eps, max_kinks)
    curves = scanner.scaled(values)
    views = [scanner.view(times, curves)]
    for cell in scanner.cells_that_hide_a_feature(times, curves, suspects)[:_MAX_CLOSE_UPS]:
        close = np.linspace(times[max(cell - 1, 0)], times[min(cell + 2, MESH - 1)], MESH)
        close = np.unique(close.astype(np.float32 if eps > 1e-10 else np.float64)).astype(float)
        if len(close) > _BRACKET_POINTS:
            close = np.linspace(close[0], close[-1], min(len(close) // 2, MESH))
            views.append(scanner.view(close, scanner(close)))

    breaks, sizes = (np.concatenate(x) for x in zip(*(view[:2] for view in views), strict=True))
    edges = np.unique(np.concatenate([view.mesh for view in views]))
    middles = (edges[1:] + edges[:-1]) / 2
    density = np.full(len(middles), PLAIN_STEPS / horizon)
    for view in views:
        density = np.maximum(density, np.interp(middles, view.mesh, view.density, left=0, right=0))
    # Steps are also needed where the variance accrues, as on the day of an announcement.
    variance = np.mean((values[1] / scanner.size[1]) ** 2, axis=0)
    share = np.interp(middles, times, variance) / max(variance.mean(), 1e-300)
    density = np.maximum(density, share * PLAIN_STEPS / horizon)
    return _distinct(breaks, sizes, horizon, eps), edges, _graded(middles, density)


class _View(NamedTuple):
    """The breaks and the step density found on one even mesh."""

    breaks: np.ndarray  # (n,), the times of the breaks
    sizes: np.ndarray  # (n,), their sizes, by which they are ranked
    mesh: np.ndarray  # (points,)
    density: np.ndarray  # (points,), the steps needed per unit of time


@dataclasses.dataclass(frozen=True)
class _Scanner:
    """Samples the curves, each divided by its typical `size`, and analyses the samples."""

    signals: Signals
    size: np.ndarray
    horizon: float
    eps: float
    max_kinks: int

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """Returns the signals' `values` as rows of size about 1, (kinds · curves, times)."""
        return (values / self.size).reshape(-1, values.shape[-1])

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """Returns the scaled curves at `times` of any shape, as (rows, *times.shape)."""
        flat = np.resize(times, -(-times.size // MESH) * MESH).reshape(-1, MESH)
        values = np.concatenate([self.scaled(self.signals(row)) for row in flat], axis=1)
        return values[:, : times.size].reshape(-1, *times.shape)

    def view(self, times: np.ndarray, curves: np.ndarray) -> _View:
        """Returns the breaks and the step density of `curves`, sampled on the even mesh `times`."""
        spacing, curves = times[1] - times[0], curves[np.ptp(curves, axis=1) > 0]
        slope = np.abs(np.gradient(curves, axis=1))
        # The slope tells how much a rounded time moves a value. Next to a discontinuity it is
        # meaningless, so the smaller of the slopes two points to either side is used.
        slope = np.minimum(np.roll(slope, 2, axis=1), np.roll(slope, -2, axis=1)) / spacing
        rounding = 8 * self.eps * (np.abs(curves) + 1 + slope * self.horizon)
        bends = _bends(curves, 1)
        left, right = (
            np.maximum(*(np.roll(bends, k * side, 1) for k in (2, 3))) for side in (1, -1)
        )
        stands_out = bends > _CONTRAST * np.minimum(left, right) + rounding
        sharp = np.max(bends * stands_out, axis=0, initial=0)

        curvature, counts = np.zeros(len(times)), np.append(0, np.cumsum(sharp > 0))
        for stride in (k for k in _STRIDES if 4 * k < len(times)):
            first, last = (np.arange(len(times)) + k for k in (-stride, stride + 1))
            no_break = counts[first.clip(0)] == counts[last.clip(max=len(times))]
            bend = np.max(_bends(curves, stride) - rounding, axis=0, initial=0) * no_break
            curvature = np.maximum(curvature, bend / (stride * spacing) ** 2)
        return _View(*self._breaks(times, sharp), times, _STEPS_PER_RADIAN * np.sqrt(curvature))

    def _breaks(self, times: np.ndarray, sharp: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the times and the sizes of the breaks on the mesh `times`.

        `sharp` holds the bend at each point where it stands out from its neighbours, and else 0.
        """
        spacing = (times[1] - times[0]) / self.horizon
        flagged = sharp > min(_LEAST_DISCONTINUITY, _LEAST_KINK * spacing) / 2
        first, after = (
            np.flatnonzero(np.diff(flagged, prepend=False, append=False)).reshape(-1, 2).T
        )
        # One break flags one point or two. A longer run has a break in the cell at each end.
        single, double = after - first == 1, after - first > 2
        lows = np.append(first - single, after[double] - 2)
        highs = np.append(first + 1, after[double] - 1)
        breaks, heights = self._locate(times[lows], times[highs])
        kinks = (
            np.maximum(sharp[lows + 1], sharp[lows]) / spacing * (heights <= _LEAST_DISCONTINUITY)
        )
        least = np.sort(np.append(kinks, [_LEAST_KINK / 2] * self.max_kinks))[-self.max_kinks]
        kept = (heights > _LEAST_DISCONTINUITY) | (kinks > least)
        return breaks[kept], np.maximum(heights, kinks * _LEAST_DISCONTINUITY)[kept]

    def _locate(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the time of the break in each bracket [low, high], and its discontinuity's size.

        Each bracket shrinks around its largest bend until rounding stops it. A kink has size 0.
        """
        rows, heights = np.arange(len(low)), np.zeros(len(low))
        active = np.ones(len(low), bool)
        while active.any():
            times = np.linspace(
                low - (high - low) / 8, high + (high - low) / 8, _BRACKET_POINTS, axis=1
            )
            curves = self(times.clip(0, self.horizon))
            bends = _bends(curves, 1).max(axis=0)
            peak = bends.argmax(axis=1).clip(1, _BRACKET_POINTS - 2)
            # A kink's bend shrinks with the bracket until rounding hides it. The bend of a
            # discontinuity does not shrink, which tells the two apart.
            active &= bends[rows, peak] > 64 * self.eps
            heights = np.where(
                active, bends[rows, peak], np.where(heights < 4 * bends[rows, peak], heights, 0)
            )
            low = np.where(active, times[rows, peak - 1], low)
            high = np.where(active, times[rows, peak + 1], high)
            active &= high - low > self.eps * self.horizon
        return (low + high) / 2, heights

    def cells_that_hide_a_feature(
        self, times: np.ndarray, curves: np.ndarray, suspects: np.ndarray
    ) -> np.ndarray:
        """Returns the indices of the mesh's cells that hold a feature narrower than the mesh.

        The curves are sampled at, beside and between the `suspects`. A cell is returned if a curve
        there leaves the range of its values at the cell's two ends.
        """
        if not suspects.size:
            return np.zeros(0, int)
        nudge = 2 * self.eps * self.horizon
        between = (suspects[1:] + suspects[:-1]) / 2
        tried = np.concatenate([suspects, suspects + nudge, suspects - nudge, between])
        cells = (np.searchsorted(times, tried) - 1).clip(0, MESH - 2)
        left, right, inside = curves[:, cells], curves[:, cells + 1], self(tried)
        beyond = np.maximum(inside - np.maximum(left, right), np.minimum(left, right) - inside)
        # A mesh point may itself fall on the feature, so the next points out are compared too.
        before, after = curves[:, (cells - 1).clip(0)], curves[:, (cells + 2).clip(max=MESH - 1)]
        spike = np.maximum(inside - np.maximum(before, after), np.minimum(before, after) - inside)
        return np.unique(cells[np.maximum(beyond, spike).max(axis=0) > 100 * _LEAST_DISCONTINUITY])


def _bends(curves: np.ndarray, stride: int) -> np.ndarray:
    """Returns the absolute second differences over `stride` points along the last axis.

    The result has the shape of `curves`, and is 0 at both ends.
    """
    middle = curves[..., stride:-stride]
    bends = np.abs(curves[..., 2 * stride :] - 2 * middle + curves[..., : -2 * stride])
    return np.pad(bends, [(0, 0)] * (curves.ndim - 1) + [(stride, stride)])


def _distinct(breaks: np.ndarray, sizes: np.ndarray, horizon: float, eps: float) -> np.ndarray:
    """Returns the breaks strictly inside the horizon, without duplicates, the largest first."""
    order = np.argsort(breaks)
    breaks, sizes, apart = breaks[order], sizes[order], 4 * eps * horizon
    new = (np.diff(breaks, prepend=0) > apart) & (breaks < horizon - apart)
    return breaks[new][np.argsort(-sizes[new], kind="stable")]


def _graded(times: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Returns `density`, raised just enough that the steps change length gradually."""
    length, slope = 1 / density, _GRADING * times
    from_left = np.minimum.accumulate(length - slope) + slope
    from_right = np.minimum.accumulate((length + slope)[::-1])[::-1] - slope
    return 1 / np.minimum(from_left, from_right)
