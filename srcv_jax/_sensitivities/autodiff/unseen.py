"""Bounds what each number's derivative may owe to paths that a sample lacks.

Each number is bumped on the tail paths. The changes in their payoffs then have `Tails`, as a payoff
has. The same paths also show *ramps*: places where a continuous payoff rises so steeply that few
paths land there, as it does within a tight call spread. Take a path's mean slopes over three
intervals in a row. If its payoff is smooth or has one kink, the middle slope lies between the outer
two. So the mean amount by which it lies outside them estimates what narrower features contribute.
A path is left out of that if the bump changes the outcome of one of its comparisons, which autodiff
accounts for. So is one whose x moves unevenly enough to explain it, as when it gains a jump.
"""

import dataclasses

import numpy as np

from srcv_jax._engine.step_checks import Rates
from srcv_jax._sensitivities.autodiff.entries import Point
from srcv_jax._sensitivities.autodiff.simulator import SlopeSimulator
from srcv_jax._solving.drifts import Drifts
from srcv_jax._solving.error_bound import TAIL_MARGIN
from srcv_jax._solving.hierarchy import tail_path_count
from srcv_jax._solving.level import Level
from srcv_jax._solving.sample import ENOUGH_HITS
from srcv_jax._solving.summands import PathValues
from srcv_jax._solving.tails import TailPaths, Tails

# The ends of the three intervals, as multiples of the bump.
_ENDS = np.array([-1.0, 0.0, 0.5, 1.0])
# What ramps contribute is allowed for this many times, since it is only a noisy estimate.
_RAMP_MARGIN = 2
# A payoff's slopes may differ by this many times the share by which those of x itself do.
# It is 1 for a payoff with one kink, and the rest allows for some curvature.
_UNEVEN_MARGIN = 1.5


@dataclasses.dataclass(frozen=True)
class Unseen:
    """The tail paths' evidence on one number. Each of its entries is charged with all of it."""

    level: Level
    tails: list[Tails]  # For each output: those of the change that the bump makes on a path.
    ramps: np.ndarray  # For each output: the part of that change that ramps may make.
    bump: np.ndarray  # Its size in each of the number's entries.

    @property
    def of_ramps(self) -> np.ndarray:
        return _RAMP_MARGIN * self.ramps[:, None] / self.bump

    def __call__(self, paths: int) -> np.ndarray:
        """Returns a bound for each output and entry, for a sample of so many `paths`."""
        tails = np.array([self._of_tails(output, paths) for output in range(len(self.tails))])
        return tails[:, None] / self.bump + self.of_ramps

    def _of_tails(self, output: int, paths: int) -> float:
        tails = self.tails[output]
        if tails.hit_chance * paths < ENOUGH_HITS:
            return TAIL_MARGIN * tails.total
        return float(self.level.unseen(tails, output, paths))


def survey(
    simulator: SlopeSimulator, points: dict[str, Point], drifts: Drifts
) -> dict[str, Unseen]:
    """Runs the same tail paths at the origin, and at a bump of each name."""
    entries, found = simulator.estimator.entries, {}
    lines = {name: [point] for name, point in points.items()}
    task = simulator.estimator.task
    # A path whose exercise date changes would pass for one on a ramp.
    for line in () if simulator.estimator.plan.method.decides_payoff else lines.values():
        more = [entries.point(end * line[0].amounts) for end in _ENDS[[0, 2]]]
        line += more if all(more) else []  # type: ignore[arg-type]
    every = [entries.origin, *(point for line in lines.values() for point in line)]
    runs = iter(simulator.paths_at(every, drifts, tail_path_count(drifts)))
    origin = next(runs)
    for name, line in lines.items():
        up, *others = (next(runs) for _ in line)
        ramps = np.zeros(len(up.payoff))
        if others:
            ramps = _ramps([others[0], origin, others[1], up], task.d)
        bump = np.abs(line[0].amounts[entries.places[name]])
        tails = _changes(origin, up, simulator).tails
        found[name] = Unseen(Level(simulator), tails, ramps, np.where(bump > 0, bump, np.inf))
    return found


def _ramps(runs: list[PathValues], d: int) -> np.ndarray:
    """Returns what ramps add to each output's change over the bump, given the paths at `_ENDS`."""
    first, middle, last = slopes = _slopes([each.payoff for each in runs])
    excess = middle - np.clip(middle, np.minimum(first, last), np.maximum(first, last))
    of_x = _slopes([each.notes["state"][:d] for each in runs])
    unevenness = np.nan_to_num(np.ptp(of_x, axis=0) / np.abs(of_x).max(axis=0)).max(axis=0)
    is_ramp = np.abs(excess) > _UNEVEN_MARGIN * unevenness * np.abs(slopes).max(axis=0)
    is_ramp &= np.ptp([each.notes["outcomes"] for each in runs], axis=0) == 0
    weighted = runs[1].weighted(np.where(is_ramp, excess, 0.0))
    return np.abs(np.nan_to_num(weighted, posinf=0, neginf=0).mean(axis=1))


def _slopes(values: list[np.ndarray]) -> np.ndarray:
    return np.diff(np.array(values, np.float64), axis=0) / np.diff(_ENDS)[:, None, None]


def _changes(origin: PathValues, bumped: PathValues, simulator: SlopeSimulator) -> TailPaths:
    """Returns tail paths whose payoff is the change from `origin` to `bumped`."""
    faults = {fault: flags | bumped.faults[fault] for fault, flags in origin.faults.items()}
    notes = origin.notes | {"rates": np.zeros((len(Rates._fields), len(origin.log_weight)))}
    paths = origin._replace(payoff=bumped.payoff - origin.payoff, faults=faults, notes=notes)
    return TailPaths.of(paths, simulator.sampling.layout, simulator.estimator.task)
