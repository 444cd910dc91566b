"""The whole error of a `solve` so far.

    error = noise and time-step bias + max(rounding, smoothing) + decisions + min(tail, crude).

The first term is a 95% interval, from `extrapolation`. The others are added in full, since they are
bounds on biases and not standard deviations; `ErrorBound` says what each is. The manual's pages on
the error bound, on sensitivities and on early exercise say more.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from srcv_jax._problem.task import Task
from srcv_jax._solving import growth
from srcv_jax._solving.extrapolation import (
    REFLECTED_ORDER,
    SLOWEST_ORDER,
    Extrapolation,
    extrapolate,
)
from srcv_jax._solving.hierarchy import Hierarchy
from srcv_jax._solving.means import Means, means_of
from srcv_jax._solving.sample import ENOUGH_HITS, RULE_OF_THREE, SIDE_STDERRS
from srcv_jax._tracing import roughness

# Where paths that pay are too few to measure, what the tail paths found is taken this many times.
TAIL_MARGIN = 10


@dataclasses.dataclass(frozen=True)
class ErrorBound:
    """The parts of one output's error, and what `Planner` needs to project it."""

    means: Means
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

    @property
    def error(self) -> float:
        tail = math.inf if self.doubt else self.tail
        # A difference's checks measure its rounding too.
        biases = max(self.rounding, self.smoothing) + self.decisions
        return self.extrapolation.error + biases + min(tail, self.crude)


def bound_error(grids: Hierarchy) -> ErrorBound:
    """Returns the error of the output that the hierarchy is working on."""
    estimator, sample = grids.finest.estimator, grids.samples[-1]
    steps, means = [level.steps for level in grids.levels], means_of(grids.levels, grids.output)
    found = extrapolator(grids)(steps, means.scrambles.mean(axis=1).tolist(), means.errors)
    stencil = estimator.stencil
    return ErrorBound(
        means,
        found,
        grids.finest.rounding(sample),
        (grids.bulk or grids.finest).sample(grids.output).smoothing(SIDE_STDERRS),
        stencil.rule_error(grids.output) * abs(found.mean) if stencil else sample.cautious_gap / 2,
        *((0.0, "", math.inf) if grids.tail_paths.are_all_alike else _unseen(grids)),
    )


def extrapolator(grids: Hierarchy) -> Callable[..., Extrapolation]:
    """Returns `extrapolate`, with what is known of the order of the hierarchy's bias filled in."""
    estimator = grids.finest.estimator
    return functools.partial(
        extrapolate,
        order=estimator.order,
        smooth=is_smooth(estimator.task),
        separate_causes=estimator.order < estimator.plan.scheme.order < math.inf,
        slowest=REFLECTED_ORDER if grids.tail_paths.cross_a_root else SLOWEST_ORDER,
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
        crude = TAIL_MARGIN * tails.total + unmet * hidden_payment(grids)
    return grids.finest.unseen(tails, grids.output, sample.paths), doubt, crude


def hidden_payment(grids: Hierarchy) -> float:
    """Returns the most that an event which no path of any kind has met is assumed to pay."""
    tails, gain, task = grids.tails, grids.finest.estimator.gain, grids.plain.task
    assumed = max(abs(tails.usual), gain * float(np.abs(task.x0).max())) or gain
    assumed = min(assumed, gain * task.largest_payment)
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
