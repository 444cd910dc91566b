"""Samples the jumps of a step. They all come at its start, one after another, and then it diffuses.

The intensity is read again after each jump. Autodiff holds the times of a path's jumps fixed, so a
change in the intensity reaches the mean only through the likelihood of those times: the *score*.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from srcv_jax._features.jumps.arrivals import Arrivals
from srcv_jax._features.jumps.coarse import CoarseJumps
from srcv_jax._noise import sobol
from srcv_jax._noise.normal import normal, normal32
from srcv_jax._noise.source import Branch, Source
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.walk import Ending, Fault, Observer, Step
from srcv_jax._problem.feature import EVENT_DIMENSIONS, EVENTS_PER_STEP, MAX_INNER_DRAWS
from srcv_jax._tracing.kernels import undefined
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.operations import repeated
from srcv_jax._tracing.program import Function
from srcv_jax._tracing.workarounds import any_of, stored

State = TypeVar("State")

# A path with more jumps than this in one step becomes NaN.
MAX_JUMPS = 4 * EVENTS_PER_STEP
# Reverse mode needs a fixed number of iterations. Two nested loops this long take the least memory.
_ROUNDS = round(MAX_JUMPS**0.5)
# One in so many scattered training paths starts with a jump.
_SCATTERED_ONE_IN = 5

_OVERFLOW = Fault(
    f"They made more than {MAX_JUMPS} jumps in one step: the grid is too coarse for this "
    "intensity, or the jumps explode.",
    spares_the_rest=True,
)


class Jumped(NamedTuple):
    """A block of paths after a step's jumps."""

    state: Lanes
    score: Array  # Zeros, with the derivatives of the log-likelihood of the jumps' times.
    arrivals: Arrivals
    overflowed: Any = None  # Whether each path had more than `MAX_JUMPS`.


@dataclasses.dataclass(frozen=True)
class Jumper:
    """Makes blocks of paths jump, on the grid of a chain."""

    chain: Chain
    intensity: Function
    size: Function
    coarse: CoarseJumps  # What the sampling's variables decide, if it draws any.

    def exposure(self, j: Any) -> Array:
        """Returns the length of the time whose jumps come at the start of step j.

        A node takes the jumps of half the step before it and half the step after it, which is of
        order 2. The last half step before a date comes a step early, so that the date has seen it.
        A payoff that looks at every node must find all the earlier jumps there and no later ones,
        so then each step takes just its own.
        """
        grid = self.chain.grid
        if self.chain.task.integrates_over_time:
            return grid.lengths[j]
        passed_on = jnp.where(grid.ends_span, 0.0, grid.lengths / 2)
        return grid.lengths[j] - passed_on[j] + jnp.where(j > 0, passed_on[j - 1], 0.0)

    def jump(self, j: Any, z: Lanes, arrivals: Arrivals, reversible: bool = False) -> Jumped:
        """Makes the jumps of step j.

        Reverse mode goes through them if the grid is fixed, or if they are to be `reversible`.
        """
        d, t = self.chain.task.d, self.chain.grid.start(j)

        def moved(z: Array, mark: Array, due: Array) -> Array:
            x = z[:d] + jnp.where(due, self.size(t, mark, z[:d]), 0.0)
            return jnp.concatenate([x, z[d:]]) if len(z) > d else x

        # The loop carries the paths, their hazards, and the share of the step that each has left.
        def is_due(state: tuple[Jumped, Array, Array]) -> Array:
            paths, hazard, left = state
            return paths.arrivals.wait < lax.stop_gradient(hazard) * left

        def once(state: tuple[Jumped, Array, Array]) -> tuple[Jumped, Array, Array]:
            ((z, score, arrivals, _), hazard, left), due = state, is_due(state)
            live = jnp.where(due, hazard, 1.0)
            frozen = lax.stop_gradient(live)
            share = jnp.where(due, arrivals.wait / frozen, 0.0)
            score += jnp.log(live / frozen) - (live - frozen) * share
            z = over_paths(moved, z, Lanes.of(arrivals.mark), Lanes.of(due))
            return Jumped(z, score, arrivals.passing(due)), self._hazard(j, z), left - share

        start = Jumped(z, jnp.zeros(z.paths), arrivals), self._hazard(j, z), jnp.ones(z.paths)
        end = _repeat(once, is_due, start, reversible or self.chain.grid.is_reversible)
        ((z, score, arrivals, _), hazard, left), overflowed = end, is_due(end)
        frozen, sound = lax.stop_gradient(hazard), (hazard >= 0) & ~overflowed
        z = over_paths(lambda z, sound: z + jnp.where(sound, 0.0, jnp.nan), z, Lanes.of(sound))
        # If no path can jump, none shows what jumps would do, so the derivatives are NaN.
        rates = self._intensities(j, lax.stop_gradient(z))
        score += undefined(rates, jnp.all(rates == 0)) - (hazard - frozen) * left
        arrivals = arrivals.waiting(arrivals.wait - frozen * left)
        return Jumped(z, jnp.where(sound, score, 0.0), arrivals, overflowed)

    def observer(self, source: Source, variables: Array | None) -> Observer:
        return _JumpObserver(self, source, variables)

    def replayed(self, j: Any, z: Lanes, source: Source) -> Lanes:
        """See `Events.replayed`."""
        copies = z.paths // source.paths
        arrivals = jax.tree.map(lambda x: jnp.tile(x, copies), _fresh_arrivals(source, j))
        return self.jump(j, z, arrivals, reversible=True).state

    def scattered(self, x: Lanes, source: Source) -> Lanes:
        """See `Events.scattered`."""
        marks = Lanes.of(normal(source.branch(Branch.JUMPS).words(0)))
        chosen, t = Lanes.of(jnp.arange(x.paths) % _SCATTERED_ONE_IN == 0), self.chain.grid.start(0)

        def moved(x: Array, mark: Array, is_chosen: Array) -> Array:
            return x + jnp.where(is_chosen, self.size(t, mark, x), 0.0)

        return over_paths(moved, x, marks, chosen)

    def mean_gain(
        self, j: Any, z: Lanes, source: Source, draws: Any, gain: Callable[[Lanes, Any], Array]
    ) -> Array:
        """See `Events.mean_gain`.

        Each inner draw is made to jump, and is weighted by the chance of that. The waits and the
        marks of its first two jumps are Sobol points, which each path shifts by words of its own.
        """
        own = source.branch(Branch.INNER_JUMPS).rows(j, EVENT_DIMENSIONS + 2)
        points = sobol.first_points(MAX_INNER_DRAWS // 2, EVENT_DIMENSIONS)[:, [3, 0, 1, 2]]
        both = jax.tree.map(lambda row: jnp.tile(row, 2), z)
        chance = -jnp.expm1(-lax.stop_gradient(self._hazard(j, both)))

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def add(k: Any, total: Array) -> Array:
            point = jnp.asarray(points)[k]
            words = own ^ jnp.concatenate([point, point[1:3]])[:, None]
            normals, seeds = normal32(words[:EVENT_DIMENSIONS]), words[EVENT_DIMENSIONS:]
            arrivals = Arrivals.of(jnp.hstack([seeds, ~seeds]), jnp.hstack([normals, -normals]))
            # Given that it ends within the step, the first wait is a truncated exponential.
            first = -jnp.log1p(chance * jnp.expm1(-arrivals.wait))
            after = self.jump(j, both, arrivals.waiting(first))
            return total + jnp.where(chance > 0, jnp.exp(after.score) * gain(after.state, k), 0.0)

        with repeated("inner_pairs"):
            total = chance * lax.fori_loop(0 * draws, draws // 2, add, jnp.zeros(both.paths))
        return (total[: z.paths] + total[z.paths :]) / jnp.asarray(draws, float)

    def _hazard(self, j: Any, z: Lanes) -> Array:
        """Returns the intensity times the step's exposure, or NaN if it is negative."""
        rates = self._intensities(j, z)
        return (rates + jnp.where(rates >= 0, 0.0, jnp.nan)) * self.exposure(j)

    def _intensities(self, j: Any, z: Lanes) -> Array:
        d, t = self.chain.task.d, self.chain.grid.start(j)
        return over_paths(lambda z: self.intensity(t, z[:d]), z).array


class _JumpObserver(Observer):
    """Makes the paths jump at the start of each step.

    Its state is each path's arrivals, its score, and whether it has had too many jumps.

    If the sampling draws the first arrivals, a path keeps one Poisson process through all its
    steps. Otherwise each step starts a new one, so that a regression can replay any step on its
    own.
    """

    def __init__(self, jumper: Jumper, source: Source, variables: Array | None) -> None:
        self._jumper, self._source, self._variables = jumper, source, variables

    def init(self, z: Lanes) -> tuple[Any, Array, Array]:
        lasting: Any = None
        if self._variables is not None:
            seeds = self._source.branch(Branch.LASTING_JUMPS).rows(0, 2)
            lasting = self._jumper.coarse.arrivals(seeds, self._variables)
        return lasting, jnp.zeros(z.paths), jnp.zeros(z.paths, bool)

    def before_step(self, own: Any, step: Step) -> tuple[Any, Step]:
        lasting, score, overflowed = own
        arrivals = lasting or _fresh_arrivals(self._source, step.j)
        new = self._jumper.jump(step.j, step.before, arrivals)
        own = lasting and new.arrivals, score + new.score, overflowed | new.overflowed
        return own, step._replace(before=new.state)

    def finish(self, own: Any, ending: Ending) -> Ending:
        _, score, overflowed = own
        score = score if ending.score is None else score + ending.score
        return ending._replace(score=score, faults=ending.faults | {_OVERFLOW: overflowed})


def _fresh_arrivals(source: Source, j: Any) -> Arrivals:
    return Arrivals.of(stored(source.branch(Branch.JUMPS).rows(j, 2)))


def _repeat(
    body: Callable[[State], State], is_due: Callable[[State], Array], state: State, reversible: bool
) -> State:
    """Applies `body` while any path is due, and `MAX_JUMPS` times at most."""
    if not reversible:
        with repeated("jumps"):
            return lax.while_loop(
                lambda each: (each[0] < MAX_JUMPS) & any_of(is_due(each[1])),
                lambda each: (each[0] + 1, body(each[1])),
                (jnp.zeros((), jnp.int32), state),
            )[1]

    def rounds(body: Callable[[State], State], state: State) -> State:
        def maybe(_: Any, state: State) -> State:
            return lax.cond(any_of(is_due(state)), body, lambda same: same, state)

        # Nearly all the iterations do nothing, so their operations are counted once.
        with repeated("rounds_of_jumps"):
            return lax.fori_loop(0, _ROUNDS, maybe, state)

    return rounds(jax.checkpoint(functools.partial(rounds, body), prevent_cse=False), state)
