"""The training paths, and the backward scan that every regression makes over them."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from srcv_jax._noise.laws import Sampler
from srcv_jax._noise.normal import normal
from srcv_jax._noise.source import Branch, Source
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.walk import Driver, Observer, Step, walk
from srcv_jax._running import devices
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.tree import node, static

Carry = TypeVar("Carry")

# Scattered paths start this far from x0, in units of one step's noise.
_SCATTER = 0.7
# The payoff's bend is measured on a chord of this share of the distance between two paths.
_CHORD = 0.1


@node
class Training:
    """What a method trains on. The paths are frozen: derivatives flow only through `chain`."""

    chain: Chain
    source: Source
    mesh: Mesh | None = static(default=None)
    # If `chain` is one of many outputs that are trained together: the chain of them all.
    pooled: Chain | None = None

    def simulate(self, scattered: bool = False) -> "Paths":
        """Runs the paths and keeps all their states.

        Args:
            scattered: whether they start about one step's noise away from x0, so that the first
                regressions can find their slopes.
        """
        chain = self.chain.frozen()
        start = self._scattered_start(chain) if scattered else None
        driver = Driver(chain, self.source, self.sampler())
        end = walk(driver, [_ShardedRecorder(self.mesh)], start=start)
        return Paths(self, end.history["states"], end.state, _kink_weights(chain, end.state.array))

    def sampler(self) -> Sampler:
        """Returns the noise of the training paths, by the number of the step."""
        sample = self.chain.frozen().sampler(self.source)
        return lambda j: devices.shard(sample(j), self.mesh)

    def _scattered_start(self, chain: Chain) -> Lanes:
        task = chain.task
        z = task.init(task.x0)

        source = self.source.branch(Branch.START_CLOUD)
        # The first path gets no noise, and so shows the drift, which is taken off them all.
        scales = np.where(np.arange(source.paths), _SCATTER, 0).astype(z.dtype)[None]
        noise = chain.law.draw(source, 0, lambda words: scales * normal(words))
        moved = over_paths(lambda noise: chain.diffuse(0, z, noise)[: task.d], noise).array
        x = Lanes.of(z[: task.d, None] + (moved - moved[:, :1]))
        for events in task.events:
            x = events.scattered(chain, x, source)
        return chain.update(0, over_paths(task.init, x))


@node
class Paths:
    """Simulated training paths."""

    training: Training
    states: Array  # (steps, size, paths), just before each step diffuses.
    terminal: Lanes
    # (paths,), summing to 1, and large for paths that end near a kink or a break of the payoff.
    kink_weights: Array

    def at(self, j: Any) -> Array:
        """Returns the states from which step j diffuses, of shape (size, paths)."""
        return devices.shard(self.states[j], self.training.mesh)

    def pooled_kink_weights(self) -> Array:
        """Returns the mean of the `kink_weights` of all the outputs that are trained together."""
        if self.training.pooled is None:
            return self.kink_weights
        return (
            self.training.pooled.frozen()
            .each_output(lambda one: _kink_weights(one, self.terminal.array))
            .mean(axis=0)
        )

    def backward(self, regress: Callable[[Carry, Any], tuple[Carry, Any]], carry: Carry) -> Any:
        """Scans `regress(carry, j)` from the last step to the first, and stacks what it fits."""
        return self.training.chain.scan(regress, carry, reverse=True)[1]


class _ShardedRecorder(Observer):
    """Records the states from which each step diffuses, spread over the devices of a mesh."""

    def __init__(self, mesh: Mesh | None) -> None:
        self._mesh = mesh

    def before_step(self, own: None, step: Step) -> tuple[None, Step]:
        z = devices.shard(step.before, self._mesh)
        return own, step._replace(before=z).recording(states=devices.shard(z.array, self._mesh))


def _kink_weights(chain: Chain, z: Array) -> Array:
    """Weighs each path by how far from linear the payoff is on a short chord through its end."""
    chord = _CHORD * (z - jnp.roll(z, 2, axis=1))
    points = Lanes.of(jnp.concatenate([z - chord, z, z + chord], axis=1))
    left, middle, right = over_paths(chain.task.payoff, points).array.reshape(3, -1)
    change = jnp.abs(left - middle) + jnp.abs(right - middle) + 1e-3 * jnp.abs(middle)
    bend = jnp.nan_to_num(jnp.abs(left + right - 2 * middle) / change) ** 2
    # The floor, three paths' worth, takes over where hardly any path finds a kink.
    weights = bend + 3 / len(bend)
    return weights / weights.sum()
