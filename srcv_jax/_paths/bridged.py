"""Draws a path's coarse noise first, and fills in its steps by Brownian bridges.

This is one of two ways to draw a block's noise; `independent` is the other. It is the one that
makes Sobol points work, since their best dimensions go to the few variables that matter most. The
first words of a path become its coarse noise in four stages:

1. Each word becomes a standard normal variable.
2. The first variable is widened and shifted a little, and the path is reweighted to undo that.
3. The variables are rotated, so that the first ones drive the payoff most; see `rotation`.
4. Importance sampling adds a drift, and reweights the path again; see `importance`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._noise.normal import normal32
from srcv_jax._noise.sobol import SCRAMBLES
from srcv_jax._noise.source import Source
from srcv_jax._paths.bridge import Bridge, Layout, Substeps, most_bins
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.importance import DriftSampler, gaussian_log_ratios
from srcv_jax._paths.independent import Sampling
from srcv_jax._paths.walk import Driver, Ending, InnerNodes, Step
from srcv_jax._tracing.lanes import Lanes
from srcv_jax._tracing.operations import repeated
from srcv_jax._tracing.tree import node

# The first variable is widened by this factor. The weighted payoff then fades out smoothly in its
# tails, which would otherwise make most of the error, and make that error far from normal.
_WIDENING = np.float32(1.4)
# It is also shifted by one of these in each scramble. Otherwise a discontinuity along it would lie
# at the same place in every scramble's strata, and all the scrambles could err alike.
_JITTER = [NormalDist(0, 0.1).inv_cdf((i + 0.5) / SCRAMBLES) for i in range(SCRAMBLES)]


class Coarse(NamedTuple):
    """The coarse noise of a block."""

    noise: Array  # (size, paths), in float32
    log_weight: Array
    spare: Array  # One more random word for each path. Importance sampling picks its drift by it.
    has_drifts: Any  # Whether importance sampling is at work.


@node
class BridgedSampling(Sampling):
    """How the first words of each path become its coarse noise."""

    groups: ClassVar[int] = SCRAMBLES

    layout: Layout
    rotation: Any  # (size, size), orthogonal
    # (size, SCRAMBLES): the factor on each variable, and its shift, before the rotation.
    scales: Any
    shifts: Any
    is_weighted: Any  # Whether a weight undoes the factor and the shift of the first variable.
    mixture: DriftSampler | None = None
    # (size,): a last shift of the coarse noise, which a finite difference makes and accounts for.
    offset: Any = None

    @staticmethod
    def of(chain: Chain, has_control: bool, nodes: np.ndarray | None = None) -> "BridgedSampling":
        """Returns the sampling of a chain, not yet rotated and with no importance sampling.

        If the paths have no control, which would read every state, a feature may replace it.

        Args:
            nodes: the times between which to draw the Brownian path. They must include the grid's
                own, and fit in its capacity. One compiled program serves any such times.
        """
        grid, law = chain.grid, chain.law
        times: Any = grid.times
        draws, substeps = grid.steps, None
        if nodes is not None:
            times, draws = np.pad(nodes, (0, len(times) - len(nodes)), "edge"), len(nodes) - 1
            substeps = Substeps.of(np.asarray(grid.times), times, draws)
        bridge = Bridge.of(times, draws, most_bins(law, grid.capacity), law.m + law.pairs)
        sampling = BridgedSampling.on(Layout((bridge,), chain.task.path_variables, substeps))
        for feature in () if has_control else chain.task.features:
            sampling = feature.sampling(chain, sampling)
        return sampling

    @classmethod
    def on(cls, layout: Layout, **more: Any) -> Any:
        scales, shifts = (np.full((layout.size, SCRAMBLES), x, np.float32) for x in (1, 0))
        scales[0], shifts[0] = _WIDENING, _JITTER
        return cls(layout, np.eye(layout.size, dtype=np.float32), scales, shifts, np.True_, **more)

    def shifted(self, shifts: Any) -> "BridgedSampling":
        """Returns a sampling whose variables are only shifted, for finite differences of a path."""
        scales = np.ones(shifts.shape, np.float32)
        return dataclasses.replace(self, scales=scales, shifts=shifts, is_weighted=np.False_)

    def of_one_scramble(self, scramble: Any) -> "BridgedSampling":
        """Returns the sampling of a block whose rows all belong to this one scramble."""
        own = jnp.asarray(self.shifts)[:, scramble, None]
        return dataclasses.replace(self, shifts=jnp.where(self.is_weighted, own, self.shifts))

    def driver(self, chain: Chain, source: Source) -> Driver:
        return BridgedDriver(chain, source, self.layout, self.coarse(source))

    def coarse(self, source: Source) -> Coarse:
        size, mixture, place = self.layout.size, self.mixture, self.spare_dimension
        dimensions = np.append(np.delete(np.arange(size + 1), place), place)
        words = source.words(dimensions[:, None]).reshape(size + 1, SCRAMBLES, -1)
        drawn = normal32(words[:size])
        moved = drawn * self.scales[..., None] + self.shifts[..., None]
        # The weight is the standard normal density at the new value, over the density it has there.
        before, after = drawn[0].astype(float), moved[0].astype(float)
        log_weight = (before - after) * (before + after) / 2 + math.log(_WIDENING)
        log_weight = jnp.where(self.is_weighted, log_weight, 0.0).reshape(-1)
        noise = self.rotation.astype(np.float32) @ moved.reshape(size, -1)
        found = Coarse(noise, log_weight, words[size].reshape(-1), False)
        if mixture is not None:
            points = len(log_weight) // SCRAMBLES

            def add_drifts(i: Array, whole: tuple[Array, Array]) -> tuple[Array, Array]:
                y, logs, spare = (
                    lax.dynamic_slice_in_dim(x, i * points, points, -1)
                    for x in (*whole, found.spare)
                )
                y += mixture.choose(spare).astype(y.dtype)
                logs += mixture.log_weights(gaussian_log_ratios(mixture.drifts, y.astype(float)))
                put = functools.partial(
                    lax.dynamic_update_slice_in_dim, start_index=i * points, axis=-1
                )
                return jax.tree.map(put, whole, (y, logs))

            # Taken a scramble at a time, the ratios of all the drifts fit in a CPU's cache.
            with repeated("importance"):
                rounds = jnp.where(mixture.is_idle, 0, SCRAMBLES)
                y, logs = lax.fori_loop(0, rounds, add_drifts, (noise, log_weight))
            found = Coarse(y, logs, found.spare, ~mixture.is_idle)
        if self.offset is None:
            return found
        return found._replace(noise=found.noise + self.offset[:, None])

    def weights(self, noise: np.ndarray, steps: int) -> np.ndarray:
        """Returns about the weight of a path of this coarse `noise`, were there no drifts."""
        first = np.einsum("k,kp->p", np.asarray(self.rotation, np.float64)[:, 0], noise)
        return _WIDENING * np.exp(first**2 * (_WIDENING**-2 - 1) / 2)

    # A feature's subclass may override the rest.

    @property
    def spare_dimension(self) -> int:
        """The dimension of the Sobol points that gives the spare word."""
        return self.layout.size

    @property
    def feels_offsets(self) -> bool:
        """Whether an `offset` of each coarse variable reaches the payoff."""
        return True

    def repeats(self, steps: int) -> dict[str, float]:
        """Returns how often each of its named loops and branches runs, for counting operations."""
        return {}

    @property
    def offers_control(self) -> bool:
        """Whether its noise gives a control variate that needs no compilation of its own."""
        return False

    def fit_control(self, notes: dict[str, Any], payoffs: Any, weights: Any) -> Any:
        """Fits that control to pilot paths, on the host, and returns its coefficients."""
        raise NotImplementedError

    def with_control(self, coefficients: Any, outputs: int) -> "BridgedSampling":
        """Returns the sampling with that control, which is turned off if `coefficients` is None."""
        return self

    def control(self, notes: dict[str, Any]) -> Any:
        """Returns that control on a block, of shape (outputs, paths), or None."""
        return None


class BridgedDriver(Driver):
    """Draws each step's noise from a bridge. Its state is what is left of the bin's increment."""

    def __init__(self, chain: Chain, source: Source, layout: Layout, coarse: Coarse) -> None:
        self.layout, self.coarse = layout, coarse
        self.rows, variables = layout.split(coarse.noise)
        super().__init__(chain, source, None, variables)

    def init(self, z: Lanes) -> Any:
        return self.rows[0][: self.layout.bridges[0].width]

    def step(self, own: Any, step: Step) -> tuple[Any, Step]:
        left, gaussian = self.noise_of_step(step.j, own)
        step = self.diffused(step, self.chain.noise_of(step.j, gaussian))
        return left, step._replace(inner_nodes=self._inner_nodes(step.j, own, gaussian))

    def finish(self, own: Any, ending: Ending) -> Ending:
        return ending._replace(log_weight=self.coarse.log_weight).noting(coarse=self.coarse.noise)

    def noise_of_step(self, j: Any, left: Array) -> tuple[Array, Array]:
        """Returns what is left of the first bridge's bin after step j, and that step's noise."""
        left = lax.stop_gradient(left)  # Reverse mode could not follow the loop over substeps.
        if (substeps := self.layout.substeps) is None:
            return self.draw(0, j, j, left)

        def add(k: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
            left, part = self.draw(0, k, k, so_far[0])
            return left, so_far[1] + substeps.weights[k].astype(float) * part

        with repeated("substeps"):
            nothing = jnp.zeros(left.shape)
            return lax.fori_loop(substeps.firsts[j], substeps.firsts[j + 1], add, (left, nothing))

    def _inner_nodes(self, j: Any, left: Array, whole: Array) -> InnerNodes | None:
        """Returns a way to draw the substeps of step j again, given the `whole` that they made."""
        if (substeps := self.layout.substeps) is None:
            return None
        first, last = substeps.firsts[j], substeps.firsts[j + 1]
        left, whole = lax.stop_gradient((left, whole))

        def fold(body: Callable[..., Any], carry: Any) -> Any:
            def substep(k: Array, so_far: Any) -> Any:
                (left, path, start, carry), weight = so_far, substeps.weights[k].astype(float)
                left, part = self.draw(0, k, k, left)
                path, end = path + weight * part, start + weight**2
                return left, path, end, body(carry, start, end, path - end * whole)

            with repeated("substeps"):
                nothing = jnp.zeros_like(whole), jnp.zeros(())
                return lax.fori_loop(first, last, substep, (left, *nothing, carry))[-1]

        return InnerNodes(last - first - 1, fold)

    def last_substep(self, j: Any) -> Any:
        """Returns the number of the first bridge's last draw in step j."""
        return j if self.layout.substeps is None else self.layout.substeps.firsts[j + 1] - 1

    def draw(self, index: int, substep: Any, number: Any, left: Array) -> tuple[Array, Array]:
        """Makes draw `number` of the bridge of this `index`; see `Bridge.draw`.

        It uses the random words that belong to the first bridge's draw `substep`.
        """
        bridges, law = self.layout.bridges, self.chain.law
        # Each substep has its own words, after those of the coarse noise and the spare one.
        first = self.layout.size + 1 + sum(bridge.width for bridge in bridges[:index])
        words = np.arange(first, first + bridges[index].width, dtype=np.uint32)[:, None]
        position = words + jnp.asarray(substep).astype(jnp.uint32) * (law.m + law.pairs)
        fresh = self.source.normals(position)
        left, values = bridges[index].draw(number, self.rows[index], left, fresh)
        return left, values.astype(float)
