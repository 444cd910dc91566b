"""The whole error of a `solve` so far.

    error = noise and time-step bias + max(rounding, smoothing) + decisions + min(tail, crude).

The first term is a 95% interval, from `extrapolation`. The others are added in full, since they are
bounds on biases and not standard deviations; `ErrorBound` says what each is. The manual's pages on
the error bound, on sensitivities and on early exercise say more.
"""

import dataclasses
import math

import numpy as np

from srcv_jax._problem.task import Task
from srcv_jax._solving import growth
from srcv_jax._solving.extrapolation import Extrapolation, extrapolate
from srcv_jax._solving.hierarchy import Hierarchy
from srcv_jax._solving.sample import ENOUGH_HITS, RULE_OF_THREE, SIDE_STDERRS
from srcv_jax._tracing import roughness

# Where paths that pay are too few to measure, what the tail paths found is taken this many times.
_TAIL_MARGIN = 10
# Where the value lies between its two bounds may differ from grid to grid, by this share of the
# gap.
_PLACE_IN_GAP = 0.1


@dataclasses.dataclass(frozen=True)
class ErrorBound:
    """The parts of one output's error, and what `Planner` needs to project it."""

    extrapolation: Extrapolation
    rounding: float
    smoothing: float  # The bias of a finite difference.
    # What a fitted rule that is short of the best may cost: half the gap between a price's bounds.
    decisions: float
    # What may be paid on paths that the sample cannot have shown.
    tail: float
    # Why the sample's own spread gives no bound, if it does not.
    doubt: str
    # For a rare payment, a bound on its whole value. It needs no hits, so it holds under a `doubt`.
    crude: float
    # The factor by which the noise was widened for caution.
    caution: float
    # The extrapolation's noise, for each standard error of the finest grid.
    amplification: float

    @property
    def error(self) -> float:
        tail = math.inf if self.doubt else self.tail
        # A difference's checks measure its rounding too.
        biases = max(self.rounding, self.smoothing) + self.decisions
        return self.extrapolation.error + biases + min(tail, self.crude)


def bound_error(grids: Hierarchy) -> ErrorBound:
    """Returns the error of the output that the hierarchy is working on."""
    levels, samples, estimator = grids.levels, grids.samples, grids.finest.estimator
    sample = samples[-1]
    # A coarse grid with few hits is no surer than the finest. Rounding and the place in the gap
    # also move each grid's mean on its own, so they must not pass for a time-step bias.
    stderrs = [
        max(
            each.cautious_stderr,
            sample.cautious_stderr * (each.hits < ENOUGH_HITS),
            level.rounding(each) / 4,
            each.gap * _PLACE_IN_GAP * (len(levels) > 1),
        )
        for each, level in zip(samples, levels, strict=True)
    ]
    steps, means = [level.steps for level in levels], [each.mean for each in samples]
    found = extrapolate(steps, means, stderrs, estimator.order, is_smooth(estimator.task))
    stencil = estimator.stencil
    return ErrorBound(
        found,
        grids.finest.rounding(sample),
        sample.smoothing(SIDE_STDERRS),
        stencil.rule_error(grids.output) * abs(found.mean) if stencil else sample.cautious_gap / 2,
        *((0.0, "", math.inf) if grids.tail_paths.are_all_alike else _unseen(grids)),
        caution=stderrs[-1] / sample.stderr if sample.stderr else math.inf,
        amplification=found.noise / stderrs[-1],
    )


def _unseen(grids: Hierarchy) -> tuple[float, str, float]:
    """Returns the `tail`, the `doubt` and the `crude` bound of an `ErrorBound`."""
    sample, tails, doubt, crude = grids.samples[-1], grids.tails, "", math.inf
    is_rare = tails.hit_chance * sample.paths < ENOUGH_HITS or sample.hits < ENOUGH_HITS
    if sample.hits < ENOUGH_HITS:
        doubt = (
            f"the payoff left its usual value on {sample.hits} of {sample.paths:,} paths: it is "
            "constant, or the event is too rare to measure"
        )
    elif sample.is_heavy:
        # A sample that only just reaches a rare payment looks heavy too. The tail paths have
        # measured that tail if many of them paid more than any path did, and it has no pole.
        has_no_pole = _largest_payment(grids) < math.inf
        is_rare |= has_no_pole and np.sum(tails.distances > sample.extremes[-1]) >= ENOUGH_HITS
        doubt = f"the chance of a payment above y falls like y^−{sample.tail_index:.2g}, so " + (
            "a few rare paths make most of the sample"
            if has_no_pole
            else "the payoff seems to have no finite variance"
        )
    if is_rare:
        # Only the paths without a drift count toward the rule of three.
        unmet = RULE_OF_THREE / (sample.paths * grids.finest.estimator.drifts.shares[0])
        crude = _TAIL_MARGIN * tails.total + unmet * hidden_payment(grids)
    return grids.finest.unseen(tails, grids.output, sample.paths), doubt, crude


def hidden_payment(grids: Hierarchy) -> float:
    """Returns the most that an event which no path of any kind has met is assumed to pay."""
    tails, gain, task = grids.tails, grids.finest.estimator.gain, grids.plain.task
    assumed = max(abs(tails.usual), gain * float(np.abs(task.x0).max())) or gain
    if tails.hits >= ENOUGH_HITS:
        return assumed
    # Hardly a tail path saw the payoff vary, but its code may show a payment between or beyond
    # them.
    proved = _largest_payment(grids)
    return max(assumed, gain * proved) if proved < math.inf else assumed


def is_smooth(task: Task) -> bool:
    """Whether nothing that acts at every step has a discontinuity, a kink or a singularity in x."""
    inner = [update for feature in task.features for update in feature.inner_updates]
    functions = [*task.stepwise_functions, *inner]
    fixed = (f.partial(*[task.maturity] * (len(f.program.inputs) - 1)) for f in functions)
    return all(map(roughness.is_entire, fixed))


def _largest_payment(grids: Hierarchy) -> float:
    return growth.largest_payment_near(grids.plain.task, grids.output, grids.tail_paths.extent)
