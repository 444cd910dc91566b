"""Runs a chain on noise that has been rotated, and perhaps steered."""

import dataclasses
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._noise.laws import Noise, TwoPoint
from srcv_jax._noise.sobol import SCRAMBLES
from srcv_jax._noise.source import Source
from srcv_jax._paths.bridge import Bridge, Bridges
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.steering import Steering
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.tree import node
from srcv_jax.schemes._scheme import Pending

# Each scramble's first variable is shifted by one of these, and reweighted. Otherwise a jump along
# it would lie at the same place in every scramble's strata, and all of them could err alike.
_JITTER = np.float32([NormalDist(0, 0.1).inv_cdf((i + 0.5) / SCRAMBLES) for i in range(SCRAMBLES)])

# From (total, j, state, noise, next state) to the next total.
Watch = Callable[[Any, Any, Lanes, Noise, Lanes], Any]


@node
class Sampling:
    """How the first words of each path become its coarse noise."""

    bridges: Bridges
    rotation: Any  # (size, size), orthogonal
    jitter: Any  # (SCRAMBLES,)
    offsets: Any  # (size, SCRAMBLES), added before the rotation; only the jitter is reweighted
    steering: Steering | None = None

    @staticmethod
    def of(bridges: Bridges, rotation: Any = None, steering: Steering | None = None) -> "Sampling":
        rotation = np.eye(bridges.size) if rotation is None else rotation
        offsets = np.pad(_JITTER[None], ((0, bridges.size - 1), (0, 0)))
        return Sampling(bridges, rotation.astype(np.float32), _JITTER, offsets, steering)

    def probing(self, offsets: Any) -> "Sampling":
        return dataclasses.replace(self, jitter=0 * _JITTER, offsets=offsets)

    def coarse(self, source: Source) -> tuple[Array, Array]:
        """The coarse noise (size, paths), and the logarithm of each path's weight."""
        size, steering = self.bridges.size, self.steering
        q = source.normals(np.arange(size)[:, None])
        q = q.reshape(size, SCRAMBLES, -1) + self.offsets[..., None]
        jitter = self.jitter[:, None]
        log_weight = (jitter * (jitter / 2 - q[0])).reshape(-1).astype(float)
        coarse = self.rotation @ q.reshape(size, -1)
        if steering is None:
            return coarse, log_weight
        coarse, more = lax.cond(
            steering.is_idle,
            lambda: (coarse, jnp.zeros(source.paths)),
            lambda: steering.apply(coarse, source.words(size)),
        )
        return coarse, log_weight + more


class Ending(NamedTuple):
    state: Lanes
    total: Any  # of the `Watch`
    # Where the spot's noise is deferred: the state before its last draw, and what is pending then.
    before: tuple[Lanes, Lanes] | None = None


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

    if bridges.spans is not None:
        return _deferred(chain, bridges, coarse, draw)

    def step(carry: tuple[Lanes, Array, Any], j: Any) -> tuple[Any, None]:
        z, left, total = carry
        left, gaussian = draw(bridges.steps, j, j, coarse, left)
        noise = _noise(chain, j, gaussian)
        moved = chain.advance(j, z, noise)
        return (moved, left, watch(total, j, z, noise, moved)), None

    start = chain.start(source.paths), coarse[: bridges.steps.width], total
    (z, _, total), _ = chain.scan(step, start, skip=skip)
    return Ending(z, total)


def _noise(chain: Chain, j: Any, gaussian: Array) -> Noise:
    law, grid = chain.law, chain.grid
    xi = law.rounded(gaussian[: law.m])
    if chain.scheme.smoothed and not law.has_density:
        looks = (j == grid.steps - 1) | ((grid.weights[j + 1] > 0) & (chain.task.dates is not None))
        xi = jnp.where(looks, gaussian[: law.m], xi)
    return Noise(Lanes.of(xi), Lanes.of(TwoPoint.rounded(gaussian[law.m :])) if law.pairs else None)


def _deferred(chain: Chain, bridges: Bridges, coarse: Array, draw: Callable[..., Any]) -> Ending:
    """Steps the other coordinates, and brings the spot up to date only where the payoff looks."""
    task, grid, spans = chain.task, chain.grid, bridges.spans
    others, own = coarse[: bridges.steps.size], coarse[bridges.steps.size :]
    paths, conditional = coarse.shape[1], chain.scheme.conditional
    assert spans is not None and conditional is not None

    def move(j: Any, z: Array, pending: Array, xi: Array) -> tuple[Array, Array]:
        rest, more = conditional(task.sde, grid.start(j), z[: task.d], grid.lengths[j], xi)
        return jnp.concatenate([z[:1], rest, z[task.d :]]), pending + jnp.stack(more)

    def settle(j: Any, z: Lanes, pending: Lanes, left: Array) -> tuple[Lanes, Lanes, Array]:
        left, xi = draw(spans, j, bridges.ends[j], own, left)
        z, pending = over_paths(settled, z, pending, Lanes.of(xi[0]))
        return chain.observe(j + 1, z), pending, left

    def step(carry: tuple[Lanes, Lanes, Array, Array], j: Any) -> tuple[Any, None]:
        z, pending, own_left, left = carry
        left, xi = draw(bridges.steps, j, j, others, left)
        z, pending = over_paths(lambda *path: move(j, *path), z, pending, Lanes.of(xi))
        if task.size > task.d:
            z, pending, own_left = lax.cond(
                bridges.ends[j] >= 0, settle, lambda _, *same: same, j, z, pending, own_left
            )
        return (z, pending, own_left, left), None

    nothing = Lanes.of(jnp.zeros((len(Pending._fields), paths)))
    start = chain.start(paths), nothing, own[:1], others[: bridges.steps.width]
    (z, pending, _, _), _ = chain.scan(step, start)
    if task.size > task.d:
        return Ending(z, None, (z, pending))
    return Ending(over_paths(settled, z, pending, Lanes.of(own[0].astype(float)))[0], None, (z, pending))


def settled(z: Array, pending: Array, xi: Array) -> tuple[Array, Array]:
    """One path's state once the spot has had its own noise `xi`, and what is still pending."""
    due = Pending(*pending)
    spot = z[0] * due.factor(xi)
    return jnp.concatenate([spot[None], z[1:]]), jnp.stack(due._replace(growth=0.0, variance=0.0))
