"""Finds the jumps, kinks, bumps and cycles in curves that can be sampled, in NumPy."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# From `MESH` times to values of shape (kinds, curves, MESH). Kind 0 is a drift, kind 1 a diffusion.
Signals = Callable[[np.ndarray], np.ndarray]

MESH = 2**14
# Points in each bracket while closing in on a break.
_ZOOM = 16
# A break bends its curve this many times more than the mesh does beside it.
_CONTRAST = 6.0
# Smaller breaks are left to the refinement of the grids: relative jumps, and relative changes of
# slope over the whole horizon.
_LEAST_JUMP, _LEAST_KINK = 1e-4, 2e-2
# How many features narrower than the mesh get a mesh of their own.
_MAX_CLOSE_UPS = 32
# The coarsest grid's steps over the horizon if nothing varies, and for each radian of a cycle.
_PLAIN_STEPS, _STEPS_PER_RADIAN = 4.0, 0.5
# A step may be longer than its neighbour by this share.
_GRADING = 0.5
# Slow bends drown in rounding between neighbours, so they are also measured this many apart.
_STRIDES = (1, 8, 64)


def scan(
    signals: Signals, horizon: float, suspects: np.ndarray, eps: float, max_kinks: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The breaks, largest first; a mesh; and the steps due per unit of time in each of its cells.

    Args:
        suspects: times that may hold a feature narrower than the mesh.
        eps: the precision of the signals and of their times.
        max_kinks: how many of the largest kinks count as breaks.
    """
    times = np.linspace(0, horizon, MESH)
    values = signals(times)
    size = np.sqrt(np.mean(values**2, axis=-1, keepdims=True))
    # A drift that is nothing beside the diffusion may be all rounding.
    size[0] = np.maximum(size[0], 1e-2 * size[1] / np.sqrt(horizon))
    probe = _Probe(signals, np.where(size > 0, size, 1.0), horizon, eps, max_kinks)
    curves = probe.scaled(values)
    views = [probe.view(times, curves)]
    for cell in probe.cells_that_hide_a_feature(times, curves, suspects)[:_MAX_CLOSE_UPS]:
        close = np.linspace(times[max(cell - 1, 0)], times[min(cell + 2, MESH - 1)], MESH)
        close = np.unique(close.astype(np.float32 if eps > 1e-10 else np.float64)).astype(float)
        if len(close) > _ZOOM:
            close = np.linspace(close[0], close[-1], min(len(close) // 2, MESH))
            views.append(probe.view(close, probe(close)))

    breaks, sizes = (np.concatenate(x) for x in zip(*(view[:2] for view in views), strict=True))
    edges = np.unique(np.concatenate([view.mesh for view in views]))
    middles = (edges[1:] + edges[:-1]) / 2
    density = np.full(len(middles), _PLAIN_STEPS / horizon)
    for view in views:
        density = np.maximum(density, np.interp(middles, view.mesh, view.density, left=0, right=0))
    # Steps are also due where the variance accrues, as on the day of an announcement.
    variance = np.mean((values[1] / probe.size[1]) ** 2, axis=0)
    share = np.interp(middles, times, variance) / max(variance.mean(), 1e-300)
    density = np.maximum(density, share * _PLAIN_STEPS / horizon)
    return _distinct(breaks, sizes, horizon, eps), edges, _graded(middles, density)


class _View(NamedTuple):
    breaks: np.ndarray
    sizes: np.ndarray
    mesh: np.ndarray
    density: np.ndarray  # the steps due per unit of time, on the mesh


@dataclasses.dataclass(frozen=True)
class _Probe:
    """The signals as rows of size about 1."""

    signals: Signals
    size: np.ndarray
    horizon: float
    eps: float
    max_kinks: int

    def scaled(self, values: np.ndarray) -> np.ndarray:
        return (values / self.size).reshape(-1, values.shape[-1])

    def __call__(self, times: np.ndarray) -> np.ndarray:
        flat = np.resize(times, -(-times.size // MESH) * MESH).reshape(-1, MESH)
        values = np.concatenate([self.scaled(self.signals(row)) for row in flat], axis=1)
        return values[:, : times.size].reshape(-1, *times.shape)

    def view(self, times: np.ndarray, curves: np.ndarray) -> _View:
        """What an even mesh shows."""
        spacing, curves = times[1] - times[0], curves[np.ptp(curves, axis=1) > 0]
        slope = np.abs(np.gradient(curves, axis=1))
        # Beside a jump the slope means nothing, and it is gentle two points to one side.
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
        """The times and sizes of the breaks, from the bends that stand out on a mesh."""
        spacing = (times[1] - times[0]) / self.horizon
        flagged = sharp > min(_LEAST_JUMP, _LEAST_KINK * spacing) / 2
        first, after = (
            np.flatnonzero(np.diff(flagged, prepend=False, append=False)).reshape(-1, 2).T
        )
        # One break bends one point or two. A longer run has a break in the cell at each end.
        single, double = after - first == 1, after - first > 2
        lows = np.append(first - single, after[double] - 2)
        highs = np.append(first + 1, after[double] - 1)
        breaks, jumps = self._close_in(times[lows], times[highs])
        kinks = np.maximum(sharp[lows + 1], sharp[lows]) / spacing * (jumps <= _LEAST_JUMP)
        least = np.sort(np.append(kinks, [_LEAST_KINK / 2] * self.max_kinks))[-self.max_kinks]
        kept = (jumps > _LEAST_JUMP) | (kinks > least)
        return breaks[kept], np.maximum(jumps, kinks * _LEAST_JUMP)[kept]

    def _close_in(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sharpest point of each bracket, and how far the curves jump there."""
        rows, jumps = np.arange(len(low)), np.zeros(len(low))
        active = np.ones(len(low), bool)
        while active.any():
            times = np.linspace(low - (high - low) / 8, high + (high - low) / 8, _ZOOM, axis=1)
            curves = self(times.clip(0, self.horizon))
            bends = _bends(curves, 1).max(axis=0)
            peak = bends.argmax(axis=1).clip(1, _ZOOM - 2)
            # A kink's bend shrinks with the bracket, until rounding hides it. A jump's does not.
            active &= bends[rows, peak] > 64 * self.eps
            jumps = np.where(
                active, bends[rows, peak], np.where(jumps < 4 * bends[rows, peak], jumps, 0)
            )
            low = np.where(active, times[rows, peak - 1], low)
            high = np.where(active, times[rows, peak + 1], high)
            active &= high - low > self.eps * self.horizon
        return (low + high) / 2, jumps

    def cells_that_hide_a_feature(
        self, times: np.ndarray, curves: np.ndarray, suspects: np.ndarray
    ) -> np.ndarray:
        """The cells of the mesh in which a curve leaves the range of its values at the two ends."""
        if not suspects.size:
            return np.zeros(0, int)
        nudge = 2 * self.eps * self.horizon
        between = (suspects[1:] + suspects[:-1]) / 2
        tried = np.concatenate([suspects, suspects + nudge, suspects - nudge, between])
        cells = (np.searchsorted(times, tried) - 1).clip(0, MESH - 2)
        left, right, inside = curves[:, cells], curves[:, cells + 1], self(tried)
        beyond = np.maximum(inside - np.maximum(left, right), np.minimum(left, right) - inside)
        # Where a point of the mesh falls on the feature, it stands out from both its neighbours.
        before, after = curves[:, (cells - 1).clip(0)], curves[:, (cells + 2).clip(max=MESH - 1)]
        spike = np.maximum(inside - np.maximum(before, after), np.minimum(before, after) - inside)
        return np.unique(cells[np.maximum(beyond, spike).max(axis=0) > 100 * _LEAST_JUMP])


def _bends(curves: np.ndarray, stride: int) -> np.ndarray:
    """The size of the second differences along the last axis; 0 at its ends."""
    middle = curves[..., stride:-stride]
    bends = np.abs(curves[..., 2 * stride :] - 2 * middle + curves[..., : -2 * stride])
    return np.pad(bends, [(0, 0)] * (curves.ndim - 1) + [(stride, stride)])


def _distinct(breaks: np.ndarray, sizes: np.ndarray, horizon: float, eps: float) -> np.ndarray:
    """The breaks inside the horizon, each once, the largest first."""
    order = np.argsort(breaks)
    breaks, sizes, apart = breaks[order], sizes[order], 4 * eps * horizon
    new = (np.diff(breaks, prepend=0) > apart) & (breaks < horizon - apart)
    return breaks[new][np.argsort(-sizes[new], kind="stable")]


def _graded(times: np.ndarray, density: np.ndarray) -> np.ndarray:
    """The least density above this one whose steps change length gradually."""
    length, slope = 1 / density, _GRADING * times
    from_left = np.minimum.accumulate(length - slope) + slope
    from_right = np.minimum.accumulate((length + slope)[::-1])[::-1] - slope
    return 1 / np.minimum(from_left, from_right)
