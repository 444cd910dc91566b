"""The Markov chain that a scheme makes of a task on a grid: the paper's Φ, on a block of paths.

The chain knows how to take one step from any state with any noise. `walk` strings those steps into
paths, and the regressions call them directly, to step training states into each stratum.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._noise.laws import Law, Noise, Sampler, TwoPoint
from srcv_jax._noise.normal import normal
from srcv_jax._noise.source import Branch, Source
from srcv_jax._problem.feature import Feature
from srcv_jax._problem.grid import Grid
from srcv_jax._problem.task import Task
from srcv_jax._tracing import switches
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.operations import repeated
from srcv_jax._tracing.program import Function
from srcv_jax._tracing.tree import node, static
from srcv_jax.schemes import Scheme

# The rounding gain is measured by changing the state by this share, some ten float32 roundings.
_NUDGE = 1e-6
# A carried number of so few significant bits is taken to be exact, as a count or a flag is.
_SHORT_BITS = 12


class Move(NamedTuple):
    """One path's diffusion from x = `before` at time `t` to x = `after` at time `t + dt`."""

    t: Array
    dt: Array
    before: Array
    after: Array
    variables: Array  # The feature's own `step_variables`.
    carried: Array  # All of z after x, as it was before the move.


@node
class Chain:
    """A task, a grid and a scheme. Step j, the paper's j + 1, goes from node j to the next.

    `grid.weights[j]` is positive just where the payoff updates its state at node j.
    """

    task: Task
    grid: Grid
    scheme: Scheme = static()
    # Whether derivatives allow for the kinks and discontinuities of the payoff; see `switches`.
    kernels: bool = static(default=True)
    # In `greeks`: the chain that this one is a bump of, whose exercise rule it keeps.
    unbumped: "Chain | None" = None

    @property
    def law(self) -> Law:
        return self.scheme.law(self.task.m)

    @property
    def discount_factor(self) -> Array:
        return jnp.exp(-self.task.discounting)

    @property
    def last_step_draws(self) -> int:
        """How many draws a smoothed scheme's last step averages. They help less as m grows."""
        return {1: 32, 2: 16, 3: 8}.get(self.law.m, 2)

    @property
    def smooths_dates(self) -> bool:
        """Whether discrete noise gives way to Gaussian noise in the step before each date."""
        return self.grid.is_date is not None and self.scheme.smoothed and not self.law.has_density

    def is_smoothed(self, j: Any) -> Array:
        """Whether step j has Gaussian noise because it ends on a date."""
        is_date = self.grid.is_date if self.smooths_dates else None
        return jnp.zeros((), bool) if is_date is None else is_date[j + 1]

    def each_output(self, function: Callable[..., Any], *args: Any) -> Any:
        """Maps `function(chain, *args)` over the outputs, and over the first axis of `args`.

        Each call sees a chain with one output. Whatever does not depend on the output, as the paths
        do not, is computed once. If the task has a single output, no axis is mapped or added.
        """
        if not self.task.outputs.ndim:
            return function(self, *args)

        def narrowed(chain: Chain, output: Array) -> Chain:
            return dataclasses.replace(chain, task=chain.task.with_output(output))

        def one(output: Array, original: Any, *args: Any) -> Any:
            unbumped = self.unbumped and narrowed(self.unbumped, original)
            return function(dataclasses.replace(narrowed(self, output), unbumped=unbumped), *args)

        originals = self.unbumped and self.unbumped.task.outputs
        return jax.vmap(one)(self.task.outputs, originals, *args)

    def nodes_of_dates(self) -> Array:
        """Returns the number of the node that each of the task's dates falls on."""
        count = jnp.size(self.task.dates)  # type: ignore[arg-type]
        passed = jnp.round(jnp.cumsum(self.grid.weights) * count).astype(int)
        return jnp.searchsorted(passed, jnp.arange(count), "right")

    def frozen(self) -> "Chain":
        """Returns the chain with no derivatives flowing into its numbers."""
        return lax.stop_gradient(self)

    def without_kernels(self) -> "Chain":
        """Returns the chain under plain autodiff, which silently misses any discontinuity."""
        return dataclasses.replace(self, kernels=False)

    def start(self, paths: int) -> Lanes:
        """Returns the state of a block of paths at time 0."""
        z = self.task.init(self.task.x0)
        return self.update(0, Lanes.repeated(z, paths))

    def advance(self, j: Any, z: Lanes, noise: Noise) -> Lanes:
        """Takes step j on a block: it diffuses, and then it arrives at the next node."""
        return self.arrive(j + 1, self.diffuse_block(j, z, noise), noise)

    def diffuse_block(self, j: Any, z: Lanes, noise: Noise) -> Lanes:
        return over_paths(lambda *path: self.diffuse(j, *path), z, noise, is_step=True)

    def diffuse(self, j: Any, z: Array, noise: Noise) -> Array:
        """Returns one path's state after the diffusion of step j, before it arrives at the node."""
        task, t, dt = self.task, self.grid.start(j), self.grid.lengths[j]
        step = task.own_step or self.scheme.step
        x, brownian = z[: task.d], self._brownian(noise)
        moved = step(task.sde.for_stepping(), t, x, dt, brownian)
        for feature in task.features:
            move = Move(t, dt, x, moved, self.variables_of(feature, noise.xi), z[task.d :])
            moved = feature.diffused(self, j, move, brownian.xi)
        return self.moved(t, dt, z, moved, noise.xi)

    def moved(self, t: Array, dt: Array, z: Array, x: Array, xi: Array) -> Array:
        """Returns one path's state once it has moved from `z` to `x`, as the features see that."""
        task, carried = self.task, z[self.task.d :]
        for feature in task.features:
            move = Move(t, dt, z[: task.d], x, self.variables_of(feature, xi), z[task.d :])
            carried = feature.within_step(self, move, carried)
        return jnp.concatenate([x, carried]) if task.is_path_dependent else x

    def variables_of(self, feature: Feature, xi: Array) -> Array:
        """Returns a feature's own `step_variables`, from one path's noise in a step."""
        before = itertools.takewhile(lambda each: each is not feature, self.task.features)
        first = self.task.sde.m + sum(each.step_variables for each in before)
        return xi[first : first + feature.step_variables]

    def arrive(self, node: Any, z: Lanes, noise: Noise | None) -> Lanes:
        """Makes any moves that the features have at a node, and then updates the payoff."""
        for feature in self.task.features:
            z = feature.at_node(self, node, z, noise)
        return self.update(node, z)

    def surprise(self, j: Any, z: Array, noise: Noise) -> Array:
        """Returns the part of one path's move in x that has mean zero."""
        task, grid, noise = self.task, self.grid, self._brownian(noise)
        return self.scheme.surprise(task.sde, grid.start(j), z[: task.d], grid.lengths[j], noise)

    def update(self, node: Any, z: Lanes) -> Lanes:
        """Lets a path-dependent payoff update what it carries, if it looks at this node."""
        if self.task.update is None:
            return z
        form = self.task.form
        for update, weight in self.looks(node):
            seen = self.apply(update, (z,), "update", terminal=False)
            seen = jax.tree.map(functools.partial(jnp.where, weight > 0), seen, z)
            z = over_paths(form.checked, z, seen) if form.integers else seen
        return z

    def looks(self, node: Any) -> list[tuple[Function, Array]]:
        """Returns each call of the payoff's update at a node, as a function of z, and its weight.

        A call is made only if its weight is positive.
        """
        grid, update = self.grid, self.task.update
        assert update is not None
        calls = [(grid.times[node], grid.weights[node])]
        if grid.after_breaks is not None and update.program.uses(update.program.inputs[0]):
            # The trapezoid rule needs the values on both sides of a discontinuity in t.
            (t, weight), after = calls[0], grid.after_breaks[node]
            nudge = jnp.where(after > 0, grid.nudge, 0.0)
            calls = [(t - nudge, weight - after), (t + nudge, after)]
        return [(update.partial(t, weight), weight) for t, weight in calls]

    def payoff(self, z: Lanes) -> Array:
        """Returns the undiscounted payoff on a block.

        It is NaN where the state is not finite, which must not pass for a digital that did not pay.
        """
        value = self.apply(self.task.payoff, (z,), "payoff", terminal=True).array
        sound = over_paths(lambda z: jnp.isfinite(z).all(), lax.stop_gradient(z)).array
        return value + jnp.where(sound, 0.0, jnp.nan)

    def rounding_gain(self, z: Lanes) -> Array:
        """Returns the discounted payoff's change for a relative change in the state.

        That is what multiplies the state's rounding. It is measured by nudging each path's
        coordinates in a pattern of its own.
        """
        bits = np.arange(z.paths) >> np.arange(z.shape[0])[:, None] % (z.paths - 1).bit_length() & 1
        nudged = z.array * (1 + _NUDGE * (2.0 * bits - 1))
        if (d := self.task.d) < z.shape[0]:
            # A payoff's counts and flags are exact, and may sit right on a threshold.
            kept = z.array[d:]
            is_exact = kept == lax.reduce_precision(kept, jnp.finfo(kept.dtype).nexp, _SHORT_BITS)
            nudged = jnp.concatenate([nudged[:d], jnp.where(is_exact, kept, nudged[d:])])
        before, after = (over_paths(self.task.payoff, y).array for y in (z, Lanes.of(nudged)))
        return jnp.nan_to_num(self.discount_factor * jnp.abs(after - before) / _NUDGE, posinf=0.0)

    def payoff_after_last_step(self, z: Lanes, source: Source, draws: int) -> tuple[Array, Array]:
        """Takes a Gaussian last step, and returns the payoff of one draw and the mean of `draws`.

        The draws are antithetic pairs on a randomly shifted lattice, so each is standard normal.
        """
        last = self.grid.steps - 1
        points = max(draws // 2, 1)
        shifts = self.law.draw(source.branch(Branch.LAST_STEP), 0, lambda words: words)
        generator = 5 ** np.arange(self.law.m).clip(max=2)[:, None]
        stride = (generator * (2**32 // points)).astype(np.uint32)

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def add(sums: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
            words = shifts.xi.array + k // 2 * stride
            xi = Lanes.of(normal(jnp.where(k % 2 == 0, words, ~words)))
            value = self.payoff(self.advance(last, z, Noise(xi, shifts.v)))
            return (jnp.where(k == 0, value, sums[0]), sums[1] + value), None

        zero = jnp.zeros(z.paths)
        (one, total), _ = lax.scan(add, (zero, zero), jnp.arange(draws, dtype=jnp.uint32))
        return one, total / draws

    def mean_gain(
        self, j: Any, z: Lanes, source: Source, draws: Any, gain: Callable[[Lanes, Any], Array]
    ) -> Any:
        """Returns the `Events.mean_gain` of step j, or 0 if the task has no events."""
        if not self.task.events:
            return 0.0
        # The gains of two kinds of event would not add up, so a task may have only one.
        (events,) = self.task.events
        return events.mean_gain(self, j, z, source, draws, gain)

    def sampler(self, source: Source) -> Sampler:
        """Returns the function from a step's number to its noise, drawn afresh from `source`."""
        sample = self.law.sampler(source, self.grid.capacity)
        if not self.smooths_dates:
            return sample
        # The terms of the discrete laws have mean zero under Gaussian noise too.
        return lambda j: lax.cond(
            self.is_smoothed(j),
            lambda: self.law.draw(source, j, normal),
            lambda: sample(j),
        )

    def noise_of(self, j: Any, gaussian: Array) -> Noise:
        """Makes step j's noise from standard normal variables of shape (m + pairs, paths)."""
        law, xi = self.law, self.law.rounded(gaussian[: self.law.m])
        if self.scheme.smoothed and not law.has_density:
            xi = jnp.where(self.is_smoothed(j) | (j == self.grid.steps - 1), gaussian[: law.m], xi)
        return Noise(
            Lanes.of(xi), Lanes.of(TwoPoint.rounded(gaussian[law.m :])) if law.pairs else None
        )

    def scan(
        self,
        body: Callable[[Any, Any], Any],
        carry: Any,
        *,
        skip: int = 0,
        reverse: bool = False,
        name: str = "steps",
    ) -> tuple[Any, Any]:
        """Runs `lax.scan` of `body(carry, j)` over all the steps but the last `skip`.

        If the number of steps is data, their operations are counted under `name`. Steps that are
        not in use stack zeros.
        """
        grid = self.grid
        with contextlib.nullcontext() if grid.active is None else repeated(name):
            return grid.loop(body, carry, grid.steps - skip, grid.capacity - skip, reverse)

    def _brownian(self, noise: Noise) -> Noise:
        """Returns the noise of the Brownian motions alone, without that of the features."""
        m = self.task.sde.m
        if m == self.task.m:
            return noise
        return Noise(noise.xi[:m], noise.v[: math.comb(m, 2)] if self.law.pairs and m > 1 else None)

    def apply(
        self, function: Function, args: tuple[Lanes, ...], name: str, terminal: bool
    ) -> Lanes:
        """Calls a user's function on a block, so that derivatives allow for its kinks.

        The last two arguments are those of `switches.on_block`.
        """
        if self.kernels and self.scheme.has_density:
            return switches.on_block(function, args, name=name, terminal=terminal)
        return over_paths(function, *args)
