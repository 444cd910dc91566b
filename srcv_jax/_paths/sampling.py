"""Runs a chain on noise that has been rotated, and perhaps steered."""

import dataclasses
import functools
import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._noise.normal import normal32
from srcv_jax._noise.sobol import SCRAMBLES
from srcv_jax._noise.source import Source
from srcv_jax._paths.bridge import Bridge, Bridges
from srcv_jax._paths.chain import Chain, Transition
from srcv_jax._paths.jumping import Leap, lasting_arrivals
from srcv_jax._paths.steering import Steering
from srcv_jax._tracing.jaxprs import namespace
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.tree import node
from srcv_jax.schemes._scheme import Pending

# The first variable is widened, and reweighted. The integrand then fades out smoothly in its tails,
# which would otherwise make most of the error, and make it far from normal.
_WIDENING = np.float32(1.4)
# It is also shifted by one of these in each scramble. Otherwise a jump along it would lie at the
# same place in every scramble's strata, and all of them could err alike.
_JITTER = [NormalDist(0, 0.1).inv_cdf((i + 0.5) / SCRAMBLES) for i in range(SCRAMBLES)]
# A lone draw of the spot's noise is averaged over one point for every two steps, within these.
_FEWEST_DRAWS, _MOST_DRAWS = 8, 128

# From a total and a step to the next total.
Watch = Callable[[Any, Transition], Any]


class Coarse(NamedTuple):
    noise: Array  # (size, paths)
    log_weight: Array
    spare: Array  # a word for each path, which has picked its drift if it was steered
    steered: Any


@node
class Sampling:
    """How the first words of each path become its coarse noise."""

    bridges: Bridges
    rotation: Any  # (size, size), orthogonal
    # (size, SCRAMBLES): each variable's scale and shift before the rotation.
    scales: Any
    shifts: Any
    weighted: Any  # whether those of the first are undone by a weight
    steering: Steering | None = None

    @staticmethod
    def of(bridges: Bridges, rotation: Any = None, steering: Steering | None = None) -> "Sampling":
        rotation = np.eye(bridges.size) if rotation is None else rotation
        scales, shifts = (np.full((bridges.size, SCRAMBLES), x, np.float32) for x in (1, 0))
        scales[0], shifts[0] = _WIDENING, _JITTER
        return Sampling(bridges, rotation.astype(np.float32), scales, shifts, np.True_, steering)

    def probing(self, shifts: Any) -> "Sampling":
        scales = np.ones(shifts.shape, np.float32)
        return dataclasses.replace(self, scales=scales, shifts=shifts, weighted=np.False_)

    def weights(self, noise: np.ndarray, steps: int) -> np.ndarray:
        """About the weight that an unsteered path of this coarse `noise` gets, on the host."""
        first = np.einsum("k,kp->p", np.asarray(self.rotation, np.float64)[:, 0], noise)
        weights = _WIDENING * np.exp(first**2 * (_WIDENING**-2 - 1) / 2)
        if not self.bridges.has_lone_draw:
            return weights
        # Every path has a draw in each of the lattice's outermost strata.
        draws = int(_lattice_size(steps))
        return weights / np.where(np.abs(noise[-1]) > NormalDist().inv_cdf(1 - 1 / draws), draws, 1)

    def coarse(self, source: Source) -> Coarse:
        size, steering = self.bridges.size, self.steering
        # The spare word gets a good dimension only where it matters: for `Ending.mean_payoff`.
        place = 1 if self.bridges.has_lone_draw else size
        dimensions = np.append(np.delete(np.arange(size + 1), place), place)
        words = source.words(dimensions[:, None]).reshape(size + 1, SCRAMBLES, -1)
        q = normal32(words[:size])
        moved = q * self.scales[..., None] + self.shifts[..., None]
        before, after = q[0].astype(float), moved[0].astype(float)
        log_weight = (before - after) * (before + after) / 2 + math.log(_WIDENING)
        log_weight = jnp.where(self.weighted, log_weight, 0.0).reshape(-1)
        noise, spare = self.rotation @ moved.reshape(size, -1), words[size].reshape(-1)
        if steering is None:
            return Coarse(noise, log_weight, spare, False)
        noise, more = lax.cond(
            steering.is_idle,
            lambda: (noise, jnp.zeros(source.paths)),
            lambda: steering.apply(noise, spare),
        )
        return Coarse(noise, log_weight + more, spare, ~steering.is_idle)


class Ending(NamedTuple):
    state: Lanes
    total: Any  # of the `Watch`
    score: Any  # the sum of each `Leap`'s
    # Where the spot's noise is deferred: what was pending, and the state before a lone last draw.
    pending: Lanes | None = None
    unsettled: Lanes | None = None

    def mean_payoff(self, chain: Chain, coarse: Coarse) -> Array:
        """The payoff, averaged over a lattice of the spot's own noise if that is all one draw."""
        if self.unsettled is None:
            return chain.payoff(self.state)

        draws = _lattice_size(chain.grid.steps)

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def add(k: Array, total: Array) -> Array:
            # Every other point is mirrored, which cancels the payoff's slope across the strata.
            k = jnp.asarray(k).astype(jnp.uint32)
            words = (coarse.spare ^ -(k & 1)) // draws + k * (~np.uint32(0) // draws)
            # A steered draw must stay where it was steered to.
            xi = jnp.where(coarse.steered, coarse.noise[-1], normal32(words))
            z = over_paths(_settled, self.unsettled, self.pending, Lanes.of(xi.astype(float)))[0]
            return total + chain.payoff(z)

        total = lax.fori_loop(np.uint32(0), draws, add, jnp.zeros(self.state.paths))
        return total / draws.astype(float)


def _lattice_size(steps: Any) -> Any:
    return namespace(steps).clip(steps // 4 * 2, _FEWEST_DRAWS, _MOST_DRAWS).astype(np.uint32)


def walk(
    chain: Chain,
    bridges: Bridges,
    coarse: Array,
    source: Source,
    watch: Watch = lambda total, *_: total,
    total: Any = None,
    skip: int = 0,
) -> Ending:
    """Takes all the steps but the last `skip`. A chain that defers noise is not watched."""
    law, first = chain.law, bridges.size + 1

    def draw(bridge: Bridge, j: Any, number: Any, part: Array, left: Array) -> tuple[Array, Array]:
        """A bridge's draw `number`, made at step j."""
        own = np.arange(bridge.width, dtype=np.uint32)[:, None]
        own += np.uint32(first + (bridge is bridges.spans) * bridges.steps.width)
        position = own + jnp.asarray(j).astype(jnp.uint32) * (law.m + law.pairs)
        left, values = bridge.draw(number, part, left, source.normals(position))
        return left, values.astype(float)

    arrivals = lasting_arrivals(source, bridges.parts(coarse)[1]) if bridges.jumping else None
    start = Leap.first(chain, chain.start(source.paths), arrivals)
    if bridges.spans is not None:
        return _deferred(chain, bridges, coarse, draw, start)

    def step(carry: tuple[Leap, Array, Any], j: Any) -> tuple[Any, None]:
        before, left, total = carry
        left, gaussian = draw(bridges.steps, j, j, coarse, left)
        leap, noise = before.onward(chain, j), chain.noise_of(j, gaussian)
        moved = chain.advance(j, leap.state, noise)
        jumps = 0 if arrivals is None else leap.arrivals.number - before.arrivals.number
        total = watch(total, Transition(j, before.state, leap.state, noise, moved, jumps))
        return (leap._replace(state=moved), left, total), None

    (end, _, total), _ = chain.scan(step, (start, coarse[: bridges.steps.width], total), skip=skip)
    return Ending(end.state, total, end.score)


def _deferred(
    chain: Chain, bridges: Bridges, coarse: Array, draw: Callable[..., Any], start: Leap
) -> Ending:
    """Steps the other coordinates, and brings the spot up to date only where the payoff looks."""
    task, grid, spans = chain.task, chain.grid, bridges.spans
    others, _, own = bridges.parts(coarse)
    paths, conditional = coarse.shape[1], chain.scheme.conditional
    assert spans is not None and conditional is not None

    def move(j: Any, z: Array, pending: Array, xi: Array) -> tuple[Array, Array]:
        rest, more = conditional(task.sde, grid.start(j), z[: task.d], grid.lengths[j], xi)
        return jnp.concatenate([z[:1], rest, z[task.d :]]), pending + jnp.stack(more)

    def settle(j: Any, z: Lanes, pending: Lanes, left: Array) -> tuple[Lanes, Lanes, Array]:
        left, xi = draw(spans, j, bridges.ends[j], own, left)
        z, pending = over_paths(_settled, z, pending, Lanes.of(xi[0]))
        return chain.observe(j + 1, z), pending, left

    def step(carry: tuple[Leap, Lanes, Array, Array], j: Any) -> tuple[Any, None]:
        before, pending, own_left, left = carry
        # A model's jumps multiply the spot, so they need not wait for what is pending.
        leap = before.onward(chain, j)
        left, xi = draw(bridges.steps, j, j, others, left)
        z, pending = over_paths(lambda *path: move(j, *path), leap.state, pending, Lanes.of(xi))
        if task.size > task.d:
            z, pending, own_left = lax.cond(
                bridges.ends[j] >= 0, settle, lambda _, *same: same, j, z, pending, own_left
            )
        return (leap._replace(state=z), pending, own_left, left), None

    nothing = Lanes.of(jnp.zeros((len(Pending._fields), paths)))
    carry = start, nothing, own[:1], others[: bridges.steps.width]
    ((z, score, _), pending, _, _), _ = chain.scan(step, carry)
    if task.size > task.d:
        return Ending(z, None, score, pending)
    xi = Lanes.of(own[0].astype(float))
    return Ending(over_paths(_settled, z, pending, xi)[0], None, score, pending, z)


def _settled(z: Array, pending: Array, xi: Array) -> tuple[Array, Array]:
    """One path's state once the spot has had its own noise `xi`, and what is still pending."""
    due = Pending(*pending)
    spot = z[0] * due.factor(xi)
    return jnp.concatenate([spot[None], z[1:]]), jnp.stack(due._replace(growth=0.0, variance=0.0))
