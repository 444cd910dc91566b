"""The training paths, and the backward scan that every regression makes over them."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from srcv_jax._noise.laws import Noise, Sampler
from srcv_jax._noise.normal import normal
from srcv_jax._noise.source import Branch, Source
from srcv_jax._paths import devices
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.jumping import jumped
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.tree import node, static

Carry = TypeVar("Carry")

# In units of one step's noise: how far from x0 a cloud of paths starts.
_CLOUD_RADIUS = 0.7
# One in this many paths of a cloud starts after a jump, however rare jumps are.
_JUMPED_IN_CLOUD = 5
# A chord's half-length, as a share of the distance between two paths.
_CHORD = 0.1


@node
class Training:
    """What a method trains on. The paths are frozen: derivatives flow only through `chain`."""

    chain: Chain
    source: Source
    mesh: Mesh | None = static(default=None)

    def simulate(self, cloud: bool = False) -> "Paths":
        """Runs the paths and keeps all their states.

        With `cloud` they start about one step's noise away from x0, so that the first regressions
        know their slopes.
        """
        chain = self.chain.frozen()
        sample = self.sampler()

        def step(z: Lanes, j: Any) -> tuple[Lanes, Array]:
            z = self.shard(jumped(chain, j, z, self.source))
            return chain.advance(j, z, sample(j)), self.shard(z.array)

        start = self._cloud(chain) if cloud else chain.start(self.source.paths)
        terminal, states = chain.scan(step, start)
        return Paths(self, states, terminal, _kink_weights(chain, terminal.array))

    def sampler(self) -> Sampler:
        sample = self.chain.frozen().sampler(self.source)
        return lambda j: self.shard(sample(j))

    def shard(self, tree: Any) -> Any:
        return devices.shard(tree, self.mesh)

    def _cloud(self, chain: Chain) -> Lanes:
        task = chain.task
        z = task.init(task.x0)

        def kick(noise: Noise, mark: Array, jumps: Array) -> Array:
            calm = chain.move(0, z, Noise(jnp.zeros_like(noise.xi), noise.v))
            x = (z + chain.move(0, z, noise) - calm)[: task.d]
            if task.jumps is not None:
                x += jnp.where(jumps, task.jumps.size(chain.grid.start(0), mark, x), 0.0)
            return task.init(x)

        source = self.source.branch(Branch.START_CLOUD)
        noise = chain.law.draw(source, 0, lambda words: _CLOUD_RADIUS * normal(words))
        marks = Lanes.of(normal(source.branch(Branch.JUMPS).words(0)))
        jumps = Lanes.of(jnp.arange(source.paths) % _JUMPED_IN_CLOUD == 0)
        return chain.observe(0, over_paths(kick, noise, marks, jumps))


@node
class Paths:
    """Simulated training paths."""

    training: Training
    states: Array  # (steps, size, paths), before each step diffuses
    terminal: Lanes
    # (paths,), summing to 1, and large for the paths that end near a kink or a jump of the payoff.
    kink_weights: Array

    def at(self, j: Any) -> Array:
        """The states before step j, of shape (size, paths)."""
        return self.training.shard(self.states[j])

    def backward(self, regress: Callable[[Carry, Any], tuple[Carry, Any]], carry: Carry) -> Any:
        """Scans `regress(carry, j)` from the last step to the first, and stacks what it fits."""
        return self.training.chain.scan(regress, carry, reverse=True)[1]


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
