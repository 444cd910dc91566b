"""A fitted control variate."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from srcv_jax._noise.source import Source
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.jumping import Leap
from srcv_jax._paths.tilting import Tilts
from srcv_jax._problem.timeline import Timeline
from srcv_jax._tracing.tree import node, static
from srcv_jax.methods._method import Method, Parameters, Settlement
from srcv_jax.schemes import Scheme


@node
class Control:
    """What `fit` returns and `evaluate` takes: a pytree of arrays.

    It has mean zero for any problem of the same dimensions, so it can be reused at other
    parameters. Only the variance reduction fades as they move away.
    """

    parameters: Parameters
    weight: Array  # The multiple of the control that is subtracted; one for each strike, if many.
    method: Method = static()
    scheme: Scheme = static()
    steps: int = static()
    # The sizes of x, of a step's ξ and of what the payoff carries.
    dimensions: tuple[int, int, int] = static()
    # How the problem that it was fitted to varies in time. None for one that was fitted to even
    # steps whatever the problem, as those of the first release were.
    timeline: Timeline | None = None
    # The importance sampling that goes with it, for all strikes alike.
    tilts: Tilts | None = None

    def settle(
        self, chain: Chain, account: Any, end: Leap, source: Source
    ) -> tuple[Settlement, Any]:
        """The method's settlement, with the control at its weight; and the paths' whole score."""
        if chain.averages_last_step:
            last, z = chain.grid.steps - 1, end.state
            end = end.onward(chain, last, source)
            account += self.method.jump_terms(chain, self.parameters, last, z, end.state, source)
        found = self.method.settle(chain, account, end.state, source)
        control = jnp.where(self.weight > 0, self.weight * found.control, 0.0)
        return found._replace(control=control), end.score

    def __repr__(self) -> str:
        d, m, _ = self.dimensions
        return f"Control({type(self.method).__name__}, steps={self.steps}, d={d}, m={m})"
