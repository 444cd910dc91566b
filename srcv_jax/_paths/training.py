"""The training paths."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from srcv_jax._noise.laws import Noise
from srcv_jax._noise.source import Stream, normal
from srcv_jax._paths import devices
from srcv_jax._paths.chain import Chain
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.tree import node, static


@node
class Training:
    """What a method trains on. The paths are frozen: derivatives flow only through `chain`."""

    chain: Chain
    stream: Stream
    mesh: Mesh | None = static(default=None)

    def simulate(self, cloud: bool = False) -> tuple[Array, Lanes]:
        """The states before each step, of shape (steps, size, paths), and those at maturity.

        With `cloud` the paths start about one step's noise away from x0, so that the first
        regressions know their slopes.
        """
        chain = self.chain.frozen()
        sample = self.sampler()

        def step(z: Lanes, j: Any) -> tuple[Lanes, Array]:
            z = self.shard(z)
            return chain.advance(j, z, sample(j)), self.shard(z.array)

        start = self._cloud(chain) if cloud else chain.start(self.stream.paths)
        terminal, states = chain.scan(step, start)
        return states, terminal

    def sampler(self) -> Any:
        sample = self.chain.frozen().sampler(self.stream)
        return lambda j: self.shard(sample(j))

    def shard(self, tree: Any) -> Any:
        return devices.shard(tree, self.mesh)

    def focus(self, terminal: Lanes) -> Array:
        """Weights, summing to 1, that pick out the paths that end near a kink or a jump.

        Only the payoff's values are used: a path counts by how far from linear the payoff is
        along a short chord through its last state.
        """
        payoff = self.chain.frozen().task.payoff
        z = terminal.array
        chord = 0.1 * (z - jnp.roll(z, 2, axis=1))
        values = over_paths(payoff, Lanes.of(jnp.concatenate([z - chord, z, z + chord], axis=1)))
        left, middle, right = values.array.reshape(3, -1)
        change = jnp.abs(left - middle) + jnp.abs(right - middle) + 1e-3 * jnp.abs(middle)
        bend = jnp.nan_to_num(jnp.abs(left + right - 2 * middle) / change) ** 2
        # The floor, three paths' worth, takes over where hardly any path finds a kink.
        weights = bend + 3 / len(bend)
        return weights / weights.sum()

    def _cloud(self, chain: Chain) -> Lanes:
        task = chain.task
        z = task.init(task.x0)

        def kick(noise: Noise) -> Array:
            calm = chain.move(0, z, Noise(jnp.zeros_like(noise.xi), noise.v))
            return task.init((z + chain.move(0, z, noise) - calm)[: task.d])

        noise = chain.law.draw(self.stream.branch(2), 0, lambda words: 0.7 * normal(words))
        return chain.observe(0, over_paths(kick, noise))
