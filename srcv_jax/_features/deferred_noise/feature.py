"""The `Feature` of a model whose spot's noise can be deferred, and the sampling that does it."""

import dataclasses
import math
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._features.deferred_noise.martingales import Martingales
from srcv_jax._noise.normal import normal32
from srcv_jax._noise.source import Source
from srcv_jax._paths.bridge import Bridge
from srcv_jax._paths.bridged import BridgedDriver, BridgedSampling
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.walk import Driver, Ending, Step
from srcv_jax._problem.feature import Feature
from srcv_jax._problem.task import Task
from srcv_jax._tracing.jaxprs import namespace
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.operations import repeated
from srcv_jax._tracing.tree import node
from srcv_jax.schemes._scheme import Pending, Scheme

# If the spot's noise is a single draw, the payoff is averaged over a lattice of it. The lattice has
# a point for every two steps, so that it costs less than the path did, and at least this many.
_FEWEST_POINTS = 8
# It has at most this many.
_MOST_POINTS = 128


@node
class DeferredNoise(Feature):
    """Replaces the sampling by one that defers the spot's noise, under the model's own step."""

    allows_averaged_last_step = True
    allows_deferred_noise = True
    keeps_payoff = True
    allows_parity = True

    def weak_order(self, task: Task, scheme: Scheme) -> float:
        return math.inf

    def sampling(self, chain: Chain, usual: BridgedSampling) -> BridgedSampling:
        task, grid, xp = chain.task, chain.grid, namespace(chain.grid)
        if not (
            chain.scheme.conditional is not None
            and chain.law.has_density
            and not task.updates_every_step
            and all(feature.allows_deferred_noise for feature in task.features)
        ):
            return usual
        step = xp.arange(grid.capacity, dtype="int32")
        ends, dates = step == grid.steps - 1, 0
        if _reads_dates(chain):
            ends |= grid.is_date[1:]  # type: ignore[index]
            dates = sum(map(len, jax.tree.leaves([task.dates, task.stops])))
        counts = xp.cumsum(ends, dtype="int32")
        most = min(dates + 1, grid.capacity)
        last = xp.searchsorted(counts, xp.minimum(step[:most] + 1, counts[-1]))
        times = xp.concatenate([grid.times[:1], grid.times[last + 1]])
        (whole,) = usual.layout.bridges
        others = dataclasses.replace(whole, width=whole.width - 1, first=1)
        own = Bridge.of(times, counts[-1], len(whole.used) if dates else 1, 1)
        layout = dataclasses.replace(usual.layout, bridges=(others, own))
        return DeferredSampling.on(layout, spans=xp.where(ends, counts - 1, -1))


@node
class DeferredSampling(BridgedSampling):
    """Its first bridge draws the variance's noise in each step, and its second the spot's own."""

    spans: Any = None  # (capacity,): the number of the span that each step ends, or −1.
    martingales: Martingales | None = None

    @property
    def has_one_draw(self) -> bool:
        """Whether the spot's own noise is one draw, which a lattice then averages over."""
        return len(self.layout.bridges[1].bin) == 1

    def driver(self, chain: Chain, source: Source) -> Driver:
        return _DeferringDriver(chain, source, self)

    def weights(self, noise: np.ndarray, steps: int) -> np.ndarray:
        weights, points = super().weights(noise, steps), int(_lattice_size(steps))
        if not self.has_one_draw:
            return weights
        # Every path has a point in each of the lattice's outermost strata.
        is_outermost = np.abs(noise[-1]) > NormalDist().inv_cdf(1 - 1 / points)
        return weights / np.where(is_outermost, points, 1)

    @property
    def spare_dimension(self) -> int:
        """The spare word shifts the lattice, so it then gets the second best dimension."""
        return 1 if self.has_one_draw else super().spare_dimension

    @property
    def feels_offsets(self) -> bool:
        return not self.has_one_draw

    def repeats(self, steps: int) -> dict[str, float]:
        return {
            "lattice": float(_lattice_size(steps)),
            "span_ends": (self.spans >= 0).sum() / steps,
        }

    @property
    def offers_control(self) -> bool:
        return True

    def fit_control(self, notes: dict[str, Any], payoffs: Any, weights: Any) -> Martingales:
        return Martingales.fit(notes["martingale"], payoffs, weights)

    def with_control(self, coefficients: Any, outputs: int) -> BridgedSampling:
        return dataclasses.replace(self, martingales=coefficients or Martingales.none(outputs))

    def control(self, notes: dict[str, Any]) -> Any:
        return self.martingales and self.martingales(notes["martingale"])


class _DeferringDriver(BridgedDriver):
    """Steps the other coordinates, and brings the spot up to date only where the payoff looks.

    Its state is each path's `Pending`, and what is left of the present bin of each bridge.
    """

    def __init__(self, chain: Chain, source: Source, sampling: DeferredSampling) -> None:
        super().__init__(chain, source, sampling.layout, sampling.coarse(source))
        self._spans = sampling.spans

    def init(self, z: Lanes) -> tuple[Lanes, Array, Array]:
        nothing = Lanes.of(jnp.zeros((len(Pending._fields), z.paths)))
        return nothing, super().init(z), self.rows[1][:1]

    def step(self, own: tuple[Lanes, Array, Array], step: Step) -> tuple[Any, Step]:
        (pending, left, own_left), j = own, step.j
        task, grid, conditional = self.chain.task, self.chain.grid, self.chain.scheme.conditional
        assert conditional is not None

        def move(z: Array, pending: Array, xi: Array) -> tuple[Array, Array]:
            rest, more = conditional(task.sde, grid.start(j), z[: task.d], grid.lengths[j], xi)
            return jnp.concatenate([z[:1], rest, z[task.d :]]), pending + jnp.stack(more)

        def end_span(z: Lanes, pending: Lanes, left: Array) -> tuple[Lanes, Lanes, Array]:
            left, xi = self.draw(1, self.last_substep(j), self._spans[j], left)
            z, pending = over_paths(_caught_up, z, pending, Lanes.of(xi[0]))
            return self.chain.arrive(j + 1, z, None), pending, left

        left, xi = self.noise_of_step(j, left)
        z, pending = over_paths(move, step.before, pending, Lanes.of(xi))
        if _reads_dates(self.chain):
            with repeated("span_ends"):
                z, pending, own_left = lax.cond(
                    self._spans[j] >= 0, end_span, lambda *same: same, z, pending, own_left
                )
        return (pending, left, own_left), step._replace(diffused=z, end=z)

    def finish(self, own: tuple[Lanes, Array, Array], ending: Ending) -> Ending:
        pending, behind = own[0], ending.state
        parts = Pending(*pending.array)
        ending = (
            super().finish(own, ending).noting(martingale=jnp.stack([parts.driver, parts.clock]))
        )
        if _reads_dates(self.chain):
            return ending
        z = over_paths(_caught_up, behind, pending, Lanes.of(self.rows[1][0].astype(float)))[0]
        return ending._replace(
            state=z, payoffs=lambda one: (one.payoff(z), self._lattice_mean(one, behind, pending))
        )

    def _lattice_mean(self, chain: Chain, behind: Lanes, pending: Lanes) -> Array:
        """Returns the payoff, averaged over a randomly shifted lattice of the spot's own noise."""
        points, coarse = _lattice_size(chain.grid.steps), self.coarse

        def add(total: Array, k: Array) -> tuple[Array, None]:
            # Every other point is mirrored, which cancels the payoff's slope across the strata.
            k = jnp.asarray(k).astype(jnp.uint32)
            words = (coarse.spare ^ -(k & 1)) // points + k * (~np.uint32(0) // points)
            # Under importance sampling the draw must keep its drift, so there is no lattice.
            xi = jnp.where(coarse.has_drifts, coarse.noise[-1], normal32(words))
            z = over_paths(_caught_up, behind, pending, Lanes.of(xi.astype(float)))[0]
            return total + chain.payoff(z), None

        grid, zeros = chain.grid, jnp.zeros(behind.paths)
        count = int(points) if grid.active is None else points
        with repeated("lattice"):
            total = grid.loop(add, zeros, count, int(_lattice_size(grid.capacity)), False)[0]
        return total / points.astype(float)


def _reads_dates(chain: Chain) -> bool:
    """Whether the spot must be up to date on any date before maturity."""
    return chain.grid.is_date is not None and bool(chain.task.update or chain.task.stops)


def _lattice_size(steps: Any) -> Any:
    return namespace(steps).clip(steps // 4 * 2, _FEWEST_POINTS, _MOST_POINTS).astype(np.uint32)


def _caught_up(z: Array, pending: Array, xi: Array) -> tuple[Array, Array]:
    """Returns one path's state once the spot has had its own noise `xi`, and what stays pending."""
    due = Pending(*pending)
    spot = z[0] * due.factor(xi)
    return jnp.concatenate([spot[None], z[1:]]), jnp.stack(due._replace(growth=0.0, variance=0.0))
