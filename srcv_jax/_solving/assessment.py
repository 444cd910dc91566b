"""The whole error of a `solve` so far, and the reason where it has no bound."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from srcv_jax._reporting.checks import USE_FLOAT64
from srcv_jax._solving.level import Level
from srcv_jax._solving.sample import ENOUGH_HITS
from srcv_jax._solving.tails import Tails
from srcv_jax._solving.verdict import Verdict, judge

# Where paths that pay are too few to measure, what the scouts found is taken this many times.
_SCOUTS_MARGIN = 10
# An event that n paths did not meet has a chance below this over n, at 95%.
_RULE_OF_THREE = 3


@dataclasses.dataclass(frozen=True)
class Assessment:
    verdict: Verdict
    rounding: float
    # For the payments that the sample cannot have shown.
    tail: float
    # Why the sample's own spread gives no bound, if it does not.
    doubt: str
    # A cruder bound that needs no hits: it holds whatever `doubt` says of them.
    crude: float
    # How much the noise was widened for caution.
    caution: float

    @property
    def error(self) -> float:
        tail = math.inf if self.doubt else self.tail
        return self.verdict.error + self.rounding + min(tail, self.crude)


def assess(levels: Sequence[Level], order: float, tails: Tails) -> Assessment:
    top, samples = levels[-1], [level.sample for level in levels]
    sample = top.sample
    stderrs = [
        max(x.cautious_stderr, sample.cautious_stderr * (x.hits < ENOUGH_HITS), level.rounding / 4)
        for x, level in zip(samples, levels, strict=True)
    ]
    verdict = judge([level.steps for level in levels], [x.mean for x in samples], stderrs, order)
    caution = stderrs[-1] / sample.stderr if sample.stderr else math.inf
    if tails.calm:
        return Assessment(verdict, top.rounding, 0.0, "", math.inf, caution)

    doubt, crude = "", math.inf
    if sample.hits < ENOUGH_HITS:
        doubt = (
            f"the payoff left its usual value on {sample.hits} of {sample.paths:,} paths: it is "
            "constant, or the event is too rare to measure"
        )
    elif sample.is_heavy:
        doubt = (
            f"the chance of a payment above y falls like y^−{sample.tail_index:.2g}, so the payoff "
            "seems to have no finite variance"
        )
    if tails.hit_chance * sample.paths < ENOUGH_HITS or sample.hits < ENOUGH_HITS:
        crude = _SCOUTS_MARGIN * tails.total + _RULE_OF_THREE * hidden_payment(
            top, tails
        ) / _plain_paths(top)
    tail = tails.out_of_reach if top.recipe.is_steered else tails.unseen(sample.paths)
    return Assessment(verdict, top.rounding, tail, doubt, crude, caution)


def hidden_payment(level: Level, tails: Tails) -> float:
    """The most that an event which neither paths nor scouts have met is assumed to pay."""
    return max(abs(tails.usual), float(np.abs(level.recipe.task.x0).max())) or 1.0


def _plain_paths(level: Level) -> float:
    steering = level.recipe.steering
    return level.sample.paths * (1 if steering is None else float(steering.shares[0]))


def breakage(level: Level) -> str:
    """Why some of a level's paths are not finite."""
    sample, recipe = level.sample, level.recipe
    if sample.blown_up:
        cause = "They grew without bound: the SDE explodes, or is too stiff for this scheme."
    else:
        where = "the drift and the diffusion" if sample.broken_states else "the payoff"
        # Under a control the states are not kept.
        where = "the SDE and the payoff" if recipe.steering is None else where
        cause = f"Look in {where} for a root or a logarithm of a negative number, or an overflow."
    if recipe.task.x0.dtype == np.float32:
        cause += f" If values outgrow float32, change their units, or {USE_FLOAT64}."
    count = f"{sample.nonfinite:,} of {sample.paths:,} paths"
    return f"{count} were NaN or infinite at {level.steps:,} steps. {cause}"
