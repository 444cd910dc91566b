"""The whole error of a `solve` so far, and the reason where it has no bound."""

import dataclasses
import math

import numpy as np

from srcv_jax._paths.jumping import MAX_JUMPS
from srcv_jax._problem.task import Task
from srcv_jax._reporting.checks import USE_FLOAT64
from srcv_jax._solving import growth
from srcv_jax._solving.ladder import Ladder
from srcv_jax._solving.level import Level
from srcv_jax._solving.recipe import Recipe
from srcv_jax._solving.sample import ENOUGH_HITS, RULE_OF_THREE
from srcv_jax._solving.tails import Scouts
from srcv_jax._solving.verdict import Verdict, judge
from srcv_jax._tracing import roughness
from srcv_jax.schemes._taylor import damped_step

# Where paths that pay are too few to measure, what the scouts found is taken this many times.
_SCOUTS_MARGIN = 10
# The finest grid has this many steps for each that a timeline needs at the least.
_STEPS_PER_DETAIL = 4
# A smooth price's checks far overstate its bias, so this much of their noise is let off.
_CHECK_STDERRS = 2.5
# As a share of the gap between the bounds of early exercise: the doubt of each grid's mean.
_PLACE_IN_GAP = 0.1
# The share of a tolerance that is nothing at all.
_NEGLIGIBLE = 1e-6
_SWITCH = (
    "a jump along a coordinate with little or no noise, which is better written as a comparison "
    "with t, switches all paths"
)
TOO_EXTREME = "much of the value comes from paths too extreme to simulate"


@dataclasses.dataclass(frozen=True)
class Assessment:
    verdict: Verdict
    rounding: float
    smoothing: float  # the bias of a finite difference
    # For early exercise: half the gap between the bounds, or what the rule may cost a derivative.
    exercise: float
    # For the payments that the sample cannot have shown.
    tail: float
    # Why the sample's own spread gives no bound, if it does not.
    doubt: str
    # A cruder bound that needs no hits: it holds whatever `doubt` says of them.
    crude: float
    # How much the noise was widened for caution.
    caution: float
    # The verdict's noise for each standard error of the finest grid.
    amplification: float

    @property
    def error(self) -> float:
        tail = math.inf if self.doubt else self.tail
        # A difference's checks measure its rounding too.
        biases = max(self.rounding, self.smoothing) + self.exercise
        return self.verdict.error + biases + min(tail, self.crude)


def assess(ladder: Ladder) -> Assessment:
    levels, samples, tails = ladder.levels, ladder.samples, ladder.tails
    top, sample, order = levels[-1], samples[-1], levels[-1].recipe.order
    finest, rounding = sample.cautious_stderr, top.rounding(sample)
    # Where the value lies between its bounds may differ from grid to grid.
    unsure = _PLACE_IN_GAP * (len(levels) > 1)
    stderrs = [
        max(
            x.cautious_stderr,
            finest * (x.hits < ENOUGH_HITS),
            level.rounding(x) / 4,
            x.gap * unsure,
        )
        for x, level in zip(samples, levels, strict=True)
    ]
    steps, means = [level.steps for level in levels], [x.mean for x in samples]
    verdict = judge(steps, means, stderrs, order, _is_smooth(top.recipe.task))
    ratios = stderrs[-1] / sample.stderr if sample.stderr else math.inf, verdict.noise / stderrs[-1]
    smoothing = sample.smoothing(_CHECK_STDERRS)
    exercise = sample.cautious_gap / 2
    if top.recipe.stencil:
        exercise = top.recipe.stencil.rule_error * abs(verdict.mean)
    if ladder.scouts.calm:
        return Assessment(verdict, rounding, smoothing, exercise, 0.0, "", math.inf, *ratios)

    doubt, crude = "", math.inf
    is_rare = tails.hit_chance * sample.paths < ENOUGH_HITS or sample.hits < ENOUGH_HITS
    if sample.hits < ENOUGH_HITS:
        doubt = (
            f"the payoff left its usual value on {sample.hits} of {sample.paths:,} paths: it is "
            "constant, or the event is too rare to measure"
        )
    elif sample.is_heavy:
        # A sample that only just reaches a rare payment looks heavy too. The scouts have measured
        # that tail if many of them had a larger payoff than any path, and it has no pole.
        has_no_pole = math.inf > growth.largest_payment_near(
            ladder.plain.task, ladder.strike, ladder.scouts.extent
        )
        is_measured = has_no_pole and np.sum(tails.distances > sample.extremes[-1]) >= ENOUGH_HITS
        is_rare |= is_measured
        doubt = f"the chance of a payment above y falls like y^−{sample.tail_index:.2g}, so " + (
            "a few rare paths make most of the sample"
            if has_no_pole
            else "the payoff seems to have no finite variance"
        )
    if is_rare:
        unmet = RULE_OF_THREE / (sample.paths * top.recipe.mixture.shares[0])
        crude = _SCOUTS_MARGIN * tails.total + unmet * hidden_payment(ladder)
    tail = top.unseen(tails, ladder.strike, sample.paths)
    return Assessment(verdict, rounding, smoothing, exercise, tail, doubt, crude, *ratios)


def _steps_due(recipe: Recipe, scouts: Scouts, changes: float) -> tuple[float, str]:
    """The steps that the finest grid needs, and why.

    Steps that are stable but far too long can all agree on a wrong value.
    """
    task = recipe.task
    # The damped step is exact for a linear drift and additive noise in one coordinate.
    exact = recipe.plan.scheme.step is damped_step and scouts.has_steady_slopes and task.d == 1
    exact = exact and not (task.updates_every_step or task.is_watched or task.jumps)
    exact = exact and _is_smooth(task)
    # A built-in model's jumps add a bias only to what is seen between the dates.
    commute = recipe.plan.scheme.model_only and not (task.is_watched or task.updates_every_step)
    return max(
        (0.0 if exact else changes, "the SDE changes with x"),
        (_STEPS_PER_DETAIL * float(recipe.marks.timeline.resolution), "the SDE changes with t"),
        (0.0 if commute else max(recipe.jumps, scouts.jumps), "the SDE jumps"),
        (recipe.switch_steps, _SWITCH),
        (recipe.barrier_steps, "the diffusion fades at the barrier"),
    )


def shortfall(ladder: Ladder) -> tuple[float, str]:
    """If the finest grid has too few steps to give a bound: how many to try next, and why."""
    scouts = ladder.scouts
    due, what = _steps_due(ladder.plain, scouts, scouts.steps_needed.max())
    if ladder.size == 1 or ladder.top.steps >= due:
        return 0.0, ""
    # A coarse grid overstates how long a fast transient lasts, so the last period sizes the next.
    lasting = _steps_due(ladder.plain, scouts, scouts.steps_needed[-1])[0]
    why = f"{what} so fast that it takes {due:,.0f} steps to follow"
    if due == math.inf:
        why = f"{what} so fast that no grid can follow"
    return max(lasting, ladder.top.steps + 1), why


def unbounded(ladder: Ladder, tolerance: float) -> str:
    """Says so if much of the value may lie where not even the scouts can go."""
    tails, runaway = ladder.tails, ladder.scouts.runaway
    mostly = tails.out_of_reach > max(tails.total, _NEGLIGIBLE * tolerance)
    return TOO_EXTREME * bool(
        mostly or (runaway.any() and growth.grows(ladder.plain.task, ladder.strike, runaway))
    )


def _is_smooth(task: Task) -> bool:
    """Whether nothing that acts at every step has a jump, a kink or a singularity in x."""
    functions = task.stepwise_functions
    fixed = (f.partial(*[task.maturity] * (len(f.program.inputs) - 1)) for f in functions)
    return all(map(roughness.is_entire, fixed))


def hidden_payment(ladder: Ladder) -> float:
    """The most that an event which neither paths nor scouts have met is assumed to pay."""
    tails, gain, task = ladder.tails, ladder.top.recipe.gain, ladder.plain.task
    assumed = max(abs(tails.usual), gain * float(np.abs(task.x0).max())) or gain
    if tails.hits >= ENOUGH_HITS:
        return assumed
    # Hardly a scout saw the payoff vary, but its code may show a payment between or beyond them.
    proved = growth.largest_payment_near(task, ladder.strike, ladder.scouts.extent)
    return max(assumed, gain * proved) if proved < math.inf else assumed


def breakage(level: Level, strike: int) -> str:
    """Why some of a level's paths are not finite."""
    recipe, sample = level.recipe, level.sample(strike)
    if not np.isfinite(np.ravel(recipe.task.strike)[recipe.row(strike)]):
        return "its strike is infinite, and so is the payoff."
    if sample.overflowed:
        cause = f"They made more than {MAX_JUMPS} jumps in one step: the grid is too coarse for "
        cause += "this intensity, or the jumps explode."
    elif sample.blown_up:
        cause = "They grew without bound: the SDE explodes, or is too stiff for this scheme."
    else:
        where = "the drift and the diffusion" if sample.broken_states else "the payoff"
        # Under a control the states are not kept.
        where = "the SDE and the payoff" if recipe.has_control else where
        cause = f"Look in {where} for a root or a logarithm of a negative number, or an overflow."
        if recipe.task.jumps is not None and where != "the payoff":
            cause += " Or the intensity is negative."
    if recipe.task.x0.dtype == np.float32:
        cause += f" If values outgrow float32, change their units, or {USE_FLOAT64}."
    count = f"{sample.nonfinite:,} of {sample.paths:,} paths"
    return f"{count} were NaN or infinite at {level.steps:,} steps. {cause}"
