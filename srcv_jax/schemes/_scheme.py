"""What a scheme is, and how users make their own."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from srcv_jax._noise.laws import LAWS, Law, Noise
from srcv_jax._reporting import checks
from srcv_jax.schemes._dynamics import Dynamics, safe_sqrt

Step = Callable[[Dynamics, Array, Array, Array, Noise], Array]


def diffusion_term(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    return sde.shock(t, x, noise.xi) * jnp.sqrt(dt)


class Pending(NamedTuple):
    """What some steps do to a spot that is lognormal given the other coordinates' noise."""

    growth: Any  # the logarithm of the factor on its mean
    variance: Any  # of its logarithm
    # The martingale that drives the other coordinates, and its quadratic variation.
    driver: Any
    clock: Any

    def factor(self, xi: Array) -> Array:
        """The spot's growth factor, for its own standard normal noise `xi`."""
        spread = safe_sqrt(self.variance)
        return jnp.exp(self.growth + spread * (xi - spread / 2))


# Like a `Step`, but given only the noise after the spot's, and returning x[1:].
Conditional = Callable[[Dynamics, Array, Array, Array, Array], tuple[Array, Pending]]


@dataclasses.dataclass(frozen=True)
class Scheme:
    """A noise law and a pure step: the paper's Φ."""

    step: Step
    noise: str  # The name of its law.
    order: float  # The weak order; infinite where the step samples the SDE exactly.
    smoothed: bool = False
    model_only: bool = False  # Whether the step serves only the built-in model that owns it.
    # Any term of mean exactly zero. The closer it is to the step's random part, the better the
    # controls that hedge it.
    surprise: Step = diffusion_term
    # The same step without the spot's own noise, if nothing else depends on the spot.
    conditional: Conditional | None = None
    is_lognormal: bool = False  # Whether each coordinate's logarithm is a Brownian motion.

    @property
    def law(self) -> type[Law]:
        return LAWS[self.noise]

    @property
    def has_density(self) -> bool:
        """Whether the payoff sees a continuous law rather than a lattice."""
        return self.smoothed or self.law.has_density


def custom(step: Step, noise: str = "two_point", order: float = 1) -> Scheme:
    """A scheme from your own step. A bare function passed as `scheme` gets these defaults.

    Args:
        step: `step(sde, t, x, dt, noise)` returns one path's next state. `sde` has `drift(t, x)`,
            `shock(t, x, w)` for σ(t, x) w, `matrix(t, x)` for σ(t, x), and `args`. `noise.xi`
            holds m independent variables of mean 0 and variance 1.
        noise: "two_point" or "gaussian"; or "three_point" or "gaussian_pairs", which also fill
            `noise.v` with a sign for each pair of Brownian motions.
        order: the weak order, which `solve` expects of the bias.
    """
    if not callable(step):
        raise TypeError(
            f"step must be a function step(sde, t, x, dt, noise); got {checks.shown(step)}."
        )
    return Scheme(step, checks.choice("noise", noise, tuple(LAWS)), checks.positive("order", order))


def as_scheme(scheme: Scheme | Step) -> Scheme:
    if isinstance(scheme, Scheme):
        return scheme
    if not callable(scheme) or checks.is_factory(scheme):
        raise TypeError(
            "scheme must be made by calling a function in srcv_jax.schemes, as in "
            f"schemes.weak_euler(), or be your own step function; got {checks.shown(scheme)}."
        )
    return custom(scheme)


def smoothed(scheme: Scheme | Step) -> Scheme:
    """The same scheme with Gaussian noise in each step that ends where the payoff looks.

    Discrete noise puts the paths on a lattice, where the bias of a kinked or jumping payoff
    oscillates with the number of steps. A Gaussian step before maturity, and before each date of
    a path-dependent payoff, restores the scheme's order. Every method but `smc` averages the
    last step over several stratified draws.
    """
    return dataclasses.replace(as_scheme(scheme), smoothed=True)


def gaussian(scheme: Scheme | Step) -> Scheme:
    """The same step with Gaussian noise throughout, and Hermite polynomials as control terms."""
    scheme = as_scheme(scheme)
    return dataclasses.replace(scheme, noise=scheme.law.continuous().name)
