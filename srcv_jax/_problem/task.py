"""A problem with its functions traced: what compiled code receives."""

from collections.abc import Hashable
from typing import Any

from jax import Array

from srcv_jax._tracing.program import Function
from srcv_jax._tracing.tree import node, static
from srcv_jax.schemes._dynamics import Dynamics


@node
class TracedJumps:
    intensity: Function  # (t, x) -> ()
    size: Function  # (t, mark, x) -> (d,)


@node
class Task:
    """A problem on the joint state z: the SDE's x, followed by what the payoff carries."""

    sde: Dynamics
    final: Function  # (strike, z) -> ()
    strike: Array  # a vector of strikes, one of them, or a 0 that `final` ignores
    init: Function  # x0 -> z
    update: Function | None  # (t, weight, z) -> z
    x0: Array
    maturity: Array
    discounting: Array  # the integral of the discount rate
    forward: Array | None  # the mean of coordinate 0 at maturity, if the model knows it
    dates: Array | None
    knots: Array  # the times at which step functions in the coefficients jump
    valid: Array
    size: int = static()  # of z
    # A user's own step, (sde, t, x, dt, noise) -> x, and the fingerprint of their own basis.
    own_step: Function | None = None
    own_basis: Hashable = static(default=None)
    # Under early exercise, the integral of the discount rate up to each date. The last is maturity.
    exercise: Array | None = None
    # A lower and an upper barrier that are watched between the nodes too, or None for either.
    barriers: tuple[Any, Any] | None = None
    # 1 or −1 if the payoff carries the highest or the lowest spot, between the nodes too.
    extreme: int = static(default=0)
    jumps: TracedJumps | None = None

    @property
    def payoff(self) -> Function:
        """The payoff of z, at the first strike."""
        return self.final.partial(self.strike[0] if self.strike.ndim else self.strike)

    @property
    def updates_every_step(self) -> bool:
        return self.update is not None and self.dates is None

    @property
    def is_watched(self) -> bool:
        """Whether the payoff sees the path between the nodes."""
        return self.barriers is not None or bool(self.extreme)

    @property
    def coefficients(self) -> list[Function]:
        """The SDE's functions. Each takes t first and x last."""
        jumps = [] if self.jumps is None else [self.jumps.intensity, self.jumps.size]
        return [self.sde.drift, self.sde.diffusion, *jumps]

    @property
    def stepwise_functions(self) -> list[Function]:
        """The functions that act at every step: the SDE's, and perhaps the payoff's update."""
        updates = [self.update] if self.update and self.updates_every_step else []
        return [*self.coefficients, *updates]

    @property
    def is_path_dependent(self) -> bool:
        return self.size > self.d

    @property
    def d(self) -> int:
        return self.x0.shape[0]

    @property
    def m(self) -> int:
        """The ξ of a step: one for each Brownian motion, and one for an extreme between nodes."""
        return self.sde.m + bool(self.extreme)

    @property
    def dimensions(self) -> tuple[int, int, int]:
        """The sizes of x, of a step's ξ and of what the payoff carries."""
        return self.d, self.m, self.size - self.d
