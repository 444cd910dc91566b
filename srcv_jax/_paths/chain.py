"""The Markov chain that a scheme makes of a problem, run a block of paths at a time."""

import dataclasses
import functools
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
from srcv_jax._paths.crossing import BridgeStep
from srcv_jax._problem.grid import Grid
from srcv_jax._problem.task import Task
from srcv_jax._tracing import switches
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.program import Function
from srcv_jax._tracing.tree import node, static
from srcv_jax.schemes import Scheme


class Transition(NamedTuple):
    """Step j on a block of paths."""

    j: Any
    start: Lanes
    jumped: Lanes  # the state after any jumps, from which it diffuses
    noise: Noise
    end: Lanes
    jumps: Any = 0  # how many each path made, where they are counted


@node
class Chain:
    """Step j takes the state from node j to node j + 1: the paper's step j + 1."""

    task: Task
    grid: Grid
    scheme: Scheme = static()
    kernels: bool = static(default=True)
    # Under early exercise, the task that this one is a bump of. It decides when to exercise: by the
    # state of its own path, if the bump `follows` it, and otherwise by that of the bumped path.
    origin: Task | None = None
    follows: bool = static(default=False)

    @property
    def law(self) -> Law:
        return self.scheme.law(self.task.m)

    @property
    def discount_factor(self) -> Array:
        return jnp.exp(-self.task.discounting)

    def discount_at(self, node: Any) -> Array:
        """Under early exercise: the factor of the latest date that is not after a node."""
        assert self.task.exercise is not None
        dates = jnp.round(jnp.cumsum(self.grid.weights)[node] * len(self.task.exercise))
        return jnp.exp(-jnp.asarray(self.task.exercise)[jnp.maximum(dates.astype(int) - 1, 0)])

    @property
    def averages_last_step(self) -> bool:
        return self.scheme.smoothed and self.task.exercise is None

    @property
    def draws(self) -> int:
        """How many draws a smoothed scheme's last step averages. They help less as m grows."""
        return {1: 32, 2: 16, 3: 8}.get(self.law.m, 2)

    @property
    def can_defer(self) -> bool:
        """Whether the spot's own noise can be drawn once for many steps."""
        return self.scheme.conditional is not None and self.law.has_density

    @property
    def smooths_dates(self) -> bool:
        """Whether discrete noise gives way to Gaussian noise in the step before each date."""
        return self.task.dates is not None and self.scheme.smoothed and not self.law.has_density

    def is_smoothed(self, j: Any) -> Array:
        return (self.grid.weights[j + 1] > 0) & self.smooths_dates

    def noise_of(self, j: Any, gaussian: Array) -> Noise:
        """Step j's noise, from standard normal variables of shape (m + pairs, paths)."""
        law, xi = self.law, self.law.rounded(gaussian[: self.law.m])
        if self.scheme.smoothed and not law.has_density:
            xi = jnp.where(self.is_smoothed(j) | (j == self.grid.steps - 1), gaussian[: law.m], xi)
        return Noise(
            Lanes.of(xi), Lanes.of(TwoPoint.rounded(gaussian[law.m :])) if law.pairs else None
        )

    def _struck(self, strike: Array, original: Any) -> "Chain":
        origin = self.origin and dataclasses.replace(self.origin, strike=original)
        return dataclasses.replace(
            self, task=dataclasses.replace(self.task, strike=strike), origin=origin
        )

    def unbumped(self) -> "Chain":
        return dataclasses.replace(self, task=self.origin or self.task, origin=None)

    def each_strike(self, function: Callable[..., Any], *args: Any) -> Any:
        """`function(chain, *args)`, mapped over a vector of strikes and the first axis of `args`.

        Whatever does not depend on the strike, as the paths do not, is computed once.
        """
        if not self.task.strike.ndim:
            return function(self, *args)
        strikes = self.task.strike, self.origin and self.origin.strike
        return jax.vmap(lambda ks, *xs: function(self._struck(*ks), *xs))(strikes, *args)

    def frozen(self) -> "Chain":
        return lax.stop_gradient(self)

    def without_kernels(self) -> "Chain":
        """The chain under plain autodiff, which sees no jumps and refuses none."""
        return dataclasses.replace(self, kernels=False)

    def start(self, paths: int) -> Lanes:
        z = self.task.init(self.task.x0)
        return self.observe(0, Lanes.of(jnp.broadcast_to(z[:, None], (len(z), paths))))

    def move(self, j: Any, z: Array, noise: Noise) -> Array:
        """One path's state once it has diffused in step j, before the payoff has seen it."""
        task, t, dt = self.task, self.grid.start(j), self.grid.lengths[j]
        step, x, carried = task.own_step or self.scheme.step, z[: task.d], z[task.d :]
        moved = step(task.sde, t, x, dt, self._brownian(noise))
        bridge = BridgeStep(task, t, dt, x, moved, self.scheme.is_lognormal)
        if task.barriers is not None:
            carried *= bridge.survival()
        elif task.extreme:
            reached = bridge.extreme(noise.xi[-1])
            carried = (jnp.maximum if task.extreme > 0 else jnp.minimum)(carried, reached)
        return jnp.concatenate([moved, carried]) if task.is_path_dependent else moved

    def surprise(self, j: Any, z: Array, noise: Noise) -> Array:
        """The part of one path's move in x that has mean zero."""
        task, grid, noise = self.task, self.grid, self._brownian(noise)
        return self.scheme.surprise(task.sde, grid.start(j), z[: task.d], grid.lengths[j], noise)

    def _brownian(self, noise: Noise) -> Noise:
        """Without the variable that draws an extreme."""
        if not self.task.extreme:
            return noise
        m = self.task.sde.m
        return Noise(noise.xi[:m], noise.v[: math.comb(m, 2)] if self.law.pairs and m > 1 else None)

    def advance(self, j: Any, z: Lanes, noise: Noise) -> Lanes:
        return self.observe(j + 1, over_paths(lambda *path: self.move(j, *path), z, noise))

    def payoff(self, z: Lanes) -> Array:
        """NaN where the state is not finite, which must not pass for a digital that did not pay."""
        value = self._apply(self.task.payoff, (z,), "payoff", terminal=True).array
        sound = over_paths(lambda z: jnp.isfinite(z).all(), lax.stop_gradient(z)).array
        return value + jnp.where(sound, 0.0, jnp.nan)

    def sampler(self, source: Source) -> Sampler:
        sample = self.law.sampler(source, self.grid.capacity)
        if not self.smooths_dates:
            return sample
        # The terms of the discrete laws have mean zero under Gaussian noise too.
        return lambda j: lax.cond(
            self.is_smoothed(j),
            lambda: self.law.draw(source, j, normal),
            lambda: sample(j),
        )

    def finish(self, z: Lanes, source: Source, draws: int) -> tuple[Array, Array]:
        """Takes a Gaussian last step: the payoff of one draw, and the mean over `draws` of them.

        The draws are antithetic pairs on a randomly shifted lattice, so each is standard normal.
        """
        last = self.grid.steps - 1
        points = max(draws // 2, 1)
        shifts = self.law.draw(source.branch(Branch.LAST_STEP), 0, lambda words: words)
        odd = 5 ** np.arange(self.law.m).clip(max=2)[:, None]
        stride = (odd * (2**32 // points)).astype(np.uint32)

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def add(sums: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
            words = shifts.xi.array + k // 2 * stride
            xi = Lanes.of(normal(jnp.where(k % 2 == 0, words, ~words)))
            value = self.payoff(self.advance(last, z, Noise(xi, shifts.v)))
            return (jnp.where(k == 0, value, sums[0]), sums[1] + value), None

        zero = jnp.zeros(z.paths)
        (one, total), _ = lax.scan(add, (zero, zero), jnp.arange(draws, dtype=jnp.uint32))
        return one, total / draws

    def scan(
        self, body: Callable[[Any, Any], Any], carry: Any, *, skip: int = 0, reverse: bool = False
    ) -> tuple[Any, Any]:
        """`lax.scan` of `body(carry, j)` over all the steps but the last `skip`."""
        if self.grid.active is None:
            # Reverse mode keeps only the carry: redoing a step costs less than storing its insides.
            body = jax.checkpoint(body, prevent_cse=False)
            return lax.scan(body, carry, jnp.arange(self.grid.capacity - skip), reverse=reverse)
        steps, body = self.grid.active - skip, jax.jit(body)

        def store(i: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
            j = steps - 1 - i if reverse else i
            carry, out = body(state[0], j)
            return carry, jax.tree.map(lambda stack, row: stack.at[j].set(row), state[1], out)

        rows = jax.eval_shape(body, carry, steps)[1]
        size = self.grid.capacity - skip
        stacks = jax.tree.map(lambda row: jnp.zeros((size, *row.shape), row.dtype), rows)
        return lax.fori_loop(jnp.zeros_like(steps), steps, store, (carry, stacks))

    def _apply(
        self, function: Function, args: tuple[Lanes, ...], name: str, terminal: bool
    ) -> Lanes:
        if self.kernels and self.scheme.has_density:
            return switches.on_block(function, args, name=name, terminal=terminal)
        return over_paths(function, *args)

    def observe(self, node: Any, z: Lanes) -> Lanes:
        """Lets a path-dependent payoff update what it carries."""
        if self.task.update is None:
            return z
        grid, update = self.grid, self.task.update
        t, weight = grid.times[node], grid.weights[node]

        def look(z: Lanes, t: Array, weight: Array) -> Lanes:
            seen = self._apply(update.partial(t, weight), (z,), "update", terminal=False)
            return jax.tree.map(lambda new, old: jnp.where(weight > 0, new, old), seen, z)

        if grid.after_breaks is None or not update.program.uses(update.program.inputs[0]):
            return look(z, t, weight)
        # The trapezoid rule needs the values on both sides of a jump in t.
        after = grid.after_breaks[node]
        nudge = jnp.where(after > 0, grid.nudge, 0.0)
        return look(look(z, t - nudge, weight - after), t + nudge, after)
