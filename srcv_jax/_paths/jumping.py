"""The jumps of a step. They all come at its start, one after another, and then it diffuses.

The intensity is read again after each jump. To autodiff, when a path jumps is fixed, and the
intensity acts through the likelihood of those times.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from srcv_jax._noise import sobol
from srcv_jax._noise.arrivals import Arrivals
from srcv_jax._noise.normal import normal32
from srcv_jax._noise.source import Branch, Source
from srcv_jax._paths.chain import Chain
from srcv_jax._tracing.compiling import stored
from srcv_jax._tracing.kernels import undefined
from srcv_jax._tracing.lanes import Lanes, over_paths

State = TypeVar("State")

# A path with more than `MAX_JUMPS` in one step becomes NaN. Reverse mode needs a fixed number
# of iterations, and two nested loops of `_ROUNDS` take the least memory.
_ROUNDS = 16
MAX_JUMPS = _ROUNDS**2
# An inner draw takes its first two jumps from Sobol points, of which there are this many pairs.
INNER_DIMENSIONS, _MOST_PAIRS = 4, 2**11


class Leap(NamedTuple):
    """A block of paths after a step's jumps."""

    state: Lanes
    # Zero, with the derivatives of the log-likelihood of the jumps' times; None without jumps.
    score: Any = None
    arrivals: Any = None

    def onward(self, chain: Chain, j: Any, source: Source | None = None) -> "Leap":
        """After step j's jumps too: on its own arrivals, or else on new ones from a `source`."""
        if chain.task.jumps is None:
            return self
        arrivals = self.arrivals if source is None else arrivals_of(source, j)
        leap = jump_on(chain, j, self.state, arrivals)
        return Leap(leap.state, self.score + leap.score, self.arrivals and leap.arrivals)

    @staticmethod
    def first(chain: Chain, z: Lanes, arrivals: Arrivals | None = None) -> "Leap":
        return Leap(z, chain.task.jumps and jnp.zeros(z.paths), arrivals)


def jumped(chain: Chain, j: Any, z: Lanes, source: Source) -> Lanes:
    """The state after step j's jumps, for callers that take no derivative by the intensity."""
    return Leap.first(chain, z).onward(chain, j, source).state


def arrivals_of(source: Source, j: Any) -> Arrivals:
    return Arrivals.of(stored(source.branch(Branch.JUMPS).rows(j, 2)))


def lasting_arrivals(source: Source, normals: Array | None) -> Arrivals:
    """Those that a path keeps through all its steps."""
    return Arrivals.of(source.branch(Branch.LASTING_JUMPS).rows(0, 2), normals)


def jump_on(chain: Chain, j: Any, z: Lanes, arrivals: Any, reversible: bool = False) -> Leap:
    """Reverse mode goes through it if the grid is fixed, or if it is asked to be `reversible`."""
    jumps, d, t = chain.task.jumps, chain.task.d, chain.grid.start(j)
    assert jumps is not None

    def moved(z: Array, mark: Array, due: Array) -> Array:
        x = z[:d] + jnp.where(due, jumps.size(t, mark, z[:d]), 0.0)
        return jnp.concatenate([x, z[d:]]) if len(z) > d else x

    def is_due(state: tuple[Leap, Array, Array]) -> Array:
        leap, hazard, left = state
        return leap.arrivals.wait < lax.stop_gradient(hazard) * left

    def once(state: tuple[Leap, Array, Array]) -> tuple[Leap, Array, Array]:
        ((z, score, arrivals), hazard, left), due = state, is_due(state)
        live = jnp.where(due, hazard, 1.0)
        frozen = lax.stop_gradient(live)
        share = jnp.where(due, arrivals.wait / frozen, 0.0)
        score += jnp.log(live / frozen) - (live - frozen) * share
        z = over_paths(moved, z, Lanes.of(arrivals.mark), Lanes.of(due))
        return Leap(z, score, arrivals.passing(due)), _hazard(chain, j, z), left - share

    start = Leap(z, jnp.zeros(z.paths), arrivals), _hazard(chain, j, z), jnp.ones(z.paths)
    end = _repeat(once, is_due, start, reversible or chain.grid.active is None)
    (z, score, arrivals), hazard, left = end
    frozen, sound = lax.stop_gradient(hazard), (hazard >= 0) & ~is_due(end)
    z = over_paths(lambda z, sound: z + jnp.where(sound, 0.0, jnp.nan), z, Lanes.of(sound))
    score += _unsampled(chain, j, z) - (hazard - frozen) * left
    return Leap(z, jnp.where(sound, score, 0.0), arrivals.waiting(arrivals.wait - frozen * left))


def mean_gain(
    chain: Chain, j: Any, z: Lanes, source: Source, draws: Any, gain: Callable[[Lanes, Any], Array]
) -> Array:
    """An unbiased estimate of the mean of what step j's jumps gain, which is 0 if there is none.

    Each of the inner `draws` is made to jump, and is weighted by the chance of that. They come in
    mirrored pairs, and `gain(states, k)` gets those of pair k, with one's block after the other's.
    """
    own = source.branch(Branch.INNER_JUMPS).rows(j, INNER_DIMENSIONS + 2)
    points = jnp.asarray(sobol.first_points(_MOST_PAIRS, INNER_DIMENSIONS)[:, [3, 0, 1, 2]])
    both = jax.tree.map(lambda row: jnp.tile(row, 2), z)
    chance = -jnp.expm1(-lax.stop_gradient(_hazard(chain, j, both)))

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add(k: Any, total: Array) -> Array:
        words = own ^ jnp.concatenate([points[k], points[k, 1:3]])[:, None]
        normals = normal32(words[:INNER_DIMENSIONS])
        seeds = jnp.concatenate([words[INNER_DIMENSIONS:], ~words[INNER_DIMENSIONS:]], axis=1)
        arrivals = Arrivals.of(seeds, jnp.concatenate([normals, -normals], axis=1))
        # Given that it is within the step, the first wait is a truncated exponential.
        first = -jnp.log1p(chance * jnp.expm1(-arrivals.wait))
        leap = jump_on(chain, j, both, arrivals.waiting(first))
        return total + jnp.where(chance > 0, jnp.exp(leap.score) * gain(leap.state, k), 0.0)

    total = chance * lax.fori_loop(0 * draws, draws // 2, add, jnp.zeros(both.paths))
    return (total[: z.paths] + total[z.paths :]) / jnp.asarray(draws, float)


def _hazard(chain: Chain, j: Any, z: Lanes) -> Array:
    """The intensity times the step's exposure, and NaN for a negative one."""
    rates = _intensities(chain, j, z)
    return (rates + jnp.where(rates >= 0, 0.0, jnp.nan)) * chain.grid.exposure(j)


def _intensities(chain: Chain, j: Any, z: Lanes) -> Array:
    jumps, t = chain.task.jumps, chain.grid.start(j)
    assert jumps is not None
    return over_paths(lambda z: jumps.intensity(t, z[: chain.task.d]), z).array


def _unsampled(chain: Chain, j: Any, z: Lanes) -> Array:
    """Zero. Where no path can jump, none shows what jumps would do, so derivatives are NaN."""
    rates = _intensities(chain, j, lax.stop_gradient(z))
    return undefined(rates, jnp.all(rates == 0))


def _repeat(
    body: Callable[[State], State], is_due: Callable[[State], Array], state: State, reversible: bool
) -> State:
    """Applies `body` while any path is due, and `MAX_JUMPS` times at most."""
    if not reversible:
        return lax.while_loop(
            lambda each: (each[0] < MAX_JUMPS) & any_of(is_due(each[1])),
            lambda each: (each[0] + 1, body(each[1])),
            (jnp.zeros((), jnp.int32), state),
        )[1]

    def rounds(body: Callable[[State], State], state: State) -> State:
        def maybe(_: Any, state: State) -> State:
            return lax.cond(any_of(is_due(state)), body, lambda same: same, state)

        return lax.fori_loop(0, _ROUNDS, maybe, state)

    return rounds(jax.checkpoint(functools.partial(rounds, body), prevent_cse=False), state)


@jax.custom_batching.custom_vmap
def any_of(flags: Array) -> Array:
    """Whether any flag is set. It looks over any `vmap` too, which would run both branches."""
    return flags.any()


any_of.def_vmap(lambda size, batched, flags: (any_of(flags), False))
