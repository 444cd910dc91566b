"""Bounds the error of each entry of a derivative, given the samples of `estimates`.

    error = noise and time-step bias + smoothing bias + tails + rounding + decisions.

The first term is a 95% interval. It comes from `extrapolation`, as a price's does, where the mean
on grid k is the bulk's mean plus the coupled sample's difference between grids k and 0. The noise
of the estimate of the smoothing bias is added to the bulk's in squares. The rest is added in full.

Suppose that doubling the smoothing's width multiplies its bias b by ρ. Then the wide sample differs
from the narrow by (ρ − 1) b, and the widest differs from the wide by ρ times as much. The ratio of
those two changes measures ρ, with two standard errors added to the first. In theory ρ is 16 for
a kernel and 4 for a bump, if all is smooth within their reach. The bound takes it to be:

- at least 4 while the first change is lost in its noise, and at least 2 once it is not;
- but in any case at most `Derivative.most_growth`, which leaves a margin.

If ρ is clearly below `most_growth / 2` for any entry of a name, the smoothing is wider than some
detail of that name's derivatives, as it may be for the columns of a table. A bias can then change
sign with the width, so that an entry's first change is small by chance. So the bias of each entry
of such a name is taken to be the larger of its two changes. The same holds if the widest kernels
had no room to double, since ρ is then unknown.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from srcv_jax._noise.sobol import SCRAMBLES
from srcv_jax._sensitivities.autodiff.derivatives import WIDER, unseen_of_all
from srcv_jax._sensitivities.autodiff.estimates import Estimates, Sample
from srcv_jax._sensitivities.widths import CLEAR
from srcv_jax._solving.error_bound import extrapolator
from srcv_jax._solving.extrapolation import Extrapolation
from srcv_jax._solving.means import coupled_errors
from srcv_jax._solving.sample import RULE_OF_THREE, Z95, inflation, stderr_of

# Extrapolation is slow, so it is done for this many of the worst entries before any others.
_SCREENED = 32
# One path is taken to add to a sum up to this many times the mean plus the standard deviation.
_LARGE_PATH = 3.0

# From each entry's value and error to the error that it is allowed. All are (outputs, entries).
Tolerances = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclasses.dataclass
class Bound:
    """The value of each entry and the parts of its error. The arrays are (outputs, entries)."""

    scrambles: np.ndarray  # With a first axis more: independent estimates of each value.
    error: np.ndarray
    # For each sample: the part of the error that more paths in it would shrink.
    parts: dict[Sample, np.ndarray]
    # As much of the biases of the smoothing and of the time step as is statistically significant.
    smoothing: np.ndarray
    stepping: np.ndarray
    rounding: np.ndarray
    decisions: np.ndarray  # What a fitted exercise rule may cost.

    @property
    def mean(self) -> np.ndarray:
        return self.scrambles.mean(axis=0)

    def where(self, flags: np.ndarray, other: "Bound") -> "Bound":
        """Returns the bound with the flagged entries taken from an `other`, of other samples."""
        arrays = (name for name in vars(self) if name != "parts")
        taken = {x: np.where(flags, getattr(other, x), getattr(self, x)) for x in arrays}
        return dataclasses.replace(self, **taken)


def bound_of(
    estimates: Estimates, tolerances: Tolerances | None = None, grid: int | None = None
) -> Bound:
    """Returns the values and their errors.

    Args:
        tolerances: if they are given and some entry fails them, others may get rough errors.
        grid: the refinement whose mean is wanted, in place of the extrapolated one.
    """
    bulk = estimates.values(estimates.bulk)[0]
    size, stderr = np.abs(bulk.mean(axis=0)), stderr_of(bulk)
    noise = inflation(bulk) * stderr
    large_path = _LARGE_PATH * (size + stderr * math.sqrt(estimates.bulk.paths))
    tail, zeros = _tail(estimates, large_path), np.zeros(size.shape)
    parts, smoothing, significant = {estimates.bulk: Z95 * noise + tail}, zeros, zeros
    if estimates.wide:
        bias = _smoothing_bias(estimates)
        smoothing, bias_stderr = np.abs(bias.mean(axis=0)), stderr_of(bias)
        own_noise = inflation(bias) * bias_stderr
        significant = np.maximum(smoothing - _threshold(size.size) * bias_stderr, 0)
        parts[estimates.wide] = Z95 * own_noise + smoothing - significant
        noise = np.hypot(noise, own_noise)
    rounding, decisions = _rounding(estimates), estimates.unsampled.decisions[:, None] * size
    error = Z95 * noise + smoothing + tail + rounding + decisions
    bound = Bound(bulk, error, parts, significant, zeros, rounding, decisions)
    if estimates.coupled:
        floors = large_path / estimates.coupled.paths
        return _with_time_steps(bound, estimates, noise, floors, tolerances, grid)
    return bound


def _smoothing_bias(estimates: Estimates) -> np.ndarray:
    """Returns an estimate of the smoothing bias from each scramble."""
    narrow, wide, widest = estimates.narrow, estimates.wide, estimates.widest
    assert wide and widest
    first = estimates.values(wide)[0] - estimates.values(narrow, wide.rounds)[0]
    second = estimates.values(widest)[0] - estimates.values(wide, widest.rounds)[0]
    size, stderr = np.abs(first.mean(axis=0)), stderr_of(first)
    second_size, most = np.abs(second.mean(axis=0)), estimates.derivative.most_growth
    least_size = size - _threshold(size.size) * stderr
    growth = np.fmax(second_size / (size + 2 * stderr), np.where(least_size > 0, WIDER, WIDER**2))
    is_too_wide = estimates.derivative.largest(
        second_size + 2 * stderr_of(second) < most / 2 * least_size
    )
    larger = np.where(second_size > size, second, first)
    return np.where(is_too_wide, larger, first / (np.minimum(growth, most) - 1))


def _with_time_steps(
    coarsest: Bound,
    estimates: Estimates,
    noise: np.ndarray,
    mismatches: np.ndarray,
    tolerances: Tolerances | None,
    grid: int | None,
) -> Bound:
    """Returns the bound with the time-step bias, given that of the `coarsest` grid without it.

    Args:
        noise: the standard error of that grid's mean.
        mismatches: what one path on which the grids differ would add to their difference.
    """
    sample, setup = estimates.coupled, estimates.levels.setup
    assert sample is not None
    coupled, refinements = estimates.values(sample), estimates.levels.refinements
    grids = coarsest.scrambles + coupled - coupled[0]  # (grids, SCRAMBLES, outputs, entries)
    gaps = np.diff(coupled, axis=0).swapaxes(0, 1)
    sizes, stderrs = np.abs(gaps.mean(axis=0)), stderr_of(gaps)
    is_significant = np.any(sizes > _threshold(noise.size) * stderrs, axis=0)
    # These rough values are replaced entry by entry, from the worst on.
    part, stepping = np.sum(sizes + Z95 * stderrs, axis=0), np.zeros(noise.shape)
    scrambles, error = grids[-1].copy(), coarsest.error + part
    allowed = tolerances(scrambles.mean(axis=0), error) if tolerances else error + np.inf
    steps, extrapolate = list(map(setup.estimator.steps, refinements)), extrapolator(setup.price)
    has_failed = False
    for count, flat in enumerate(np.argsort(-error / allowed, axis=None)):
        at = np.unravel_index(flat, error.shape)
        if has_failed and count >= _SCREENED:
            break
        if not np.isfinite(own := grids[:, :, *at]).all():
            scrambles[:, *at] = error[at] = math.nan
            continue
        errors = _errors(own, noise[at], mismatches[at], coarsest.rounding[at])
        found: Extrapolation = extrapolate(steps, own.mean(axis=1).tolist(), errors)
        if grid is None:
            combined = np.dot(found.weights, own)
            scrambles[:, *at] = combined - combined.mean() + found.mean
        else:
            scrambles[:, *at] = own[refinements.index(grid)]
        others = coarsest.error[at] - Z95 * noise[at]
        error[at] = found.error + abs(scrambles[:, *at].mean() - found.mean) + others
        part[at] = math.sqrt(max(found.error**2 - (Z95 * noise[at]) ** 2, 0))
        is_seen = found.bias > Z95 * math.hypot(*errors[1:] @ found.slowest)
        stepping[at] = max(found.floor, found.bias * is_seen) * is_significant[at]
        has_failed |= error[at] > allowed[at]
    changes = {"scrambles": scrambles, "error": error, "stepping": stepping}
    return dataclasses.replace(coarsest, parts=coarsest.parts | {sample: part}, **changes)


def _errors(grids: np.ndarray, noise: Any, mismatch: Any, rounding: Any) -> np.ndarray:
    """Returns one entry's errors (sources, grids), as `_solving/means.py` does for a price.

    The first source is the bulk, which is common to all the grids. Then come the scrambles of the
    coupled sample. Last, each finer grid may lack one path on which it differs from the coarsest,
    and each grid has rounding of its own, whose bound is taken as four standard deviations.
    """
    floors = np.hypot(mismatch * (np.arange(len(grids)) > 0), rounding / 4)
    return np.vstack([np.full(len(grids), noise), coupled_errors(grids), np.diag(floors)])


def _tail(estimates: Estimates, large_path: np.ndarray) -> np.ndarray:
    """Returns what paths that the bulk lacks may add.

    An entry that some blocks never felt, such as a far corner of a table, gets the rule of three. A
    path that does feel it is taken to add as much as a large one does to any entry of its name.
    """
    bulk, derivative = estimates.bulk, estimates.derivative
    unseen = unseen_of_all(estimates.levels.setup.entries, estimates.unsampled.unseen, bulk.paths)
    rare = [each.means[bulk.rounds].hits < SCRAMBLES * bulk.rounds for each in bulk.streams]
    is_rare = derivative.magnified(bulk.points, [each.astype(float) for each in rare]) > 0
    tail = derivative.magnified(bulk.points, [unseen] * len(rare))
    return tail + is_rare * RULE_OF_THREE * derivative.largest(large_path) / bulk.paths


def _rounding(estimates: Estimates) -> np.ndarray:
    bulk, shares = estimates.bulk, estimates.unsampled.rounding[:, None]
    sizes = [np.abs(each.means[bulk.rounds].slopes).mean(axis=0) for each in bulk.streams]
    return estimates.derivative.magnified(bulk.points, [shares * each for each in sizes])


def _threshold(entries: int) -> float:
    """Returns the standard errors beyond which a bias is significant, if so many are tested.

    Student's t for the scrambles passes 4 once in 900 times. Each further half makes that about e
    times rarer, which keeps the chance of any false alarm near one in a thousand.
    """
    return CLEAR + math.log(entries) / 2
