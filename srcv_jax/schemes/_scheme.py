"""The `Scheme` record, and the functions that make a scheme or change its noise.

The simulation draws a step's noise from the scheme's law and calls its `step` on each path. The
other fields of a `Scheme` tell the library what it may assume of that step, such as its weak order.
The steps themselves are in the other modules of this package.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from srcv_jax._noise.laws import LAWS, Law, Noise
from srcv_jax._reporting import checks
from srcv_jax.schemes._dynamics import Dynamics, safe_sqrt

# `step(sde, t, x, dt, noise)` returns one path's next state, of shape (d,) like `x`.
Step = Callable[[Dynamics, Array, Array, Array, Noise], Array]


def diffusion_term(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    """Returns σ(t, x) ξ √Δ, the random part of an Euler step, of shape (d,)."""
    return sde.shock(t, x, noise.xi) * jnp.sqrt(dt)


class Pending(NamedTuple):
    """The law of a spot's move over one or more steps, before the spot's own noise is drawn.

    In a model such as Heston's, the spot is lognormal given the noise of the other coordinates. The
    fields add up over steps, so one normal draw can then complete many steps at once.
    """

    growth: Any  # The logarithm of the conditional mean of the spot's growth factor.
    variance: Any  # The conditional variance of the spot's logarithm.
    driver: Any  # The increment of the martingale that drives the other coordinates.
    clock: Any  # The increment of that martingale's quadratic variation.

    def factor(self, xi: Array) -> Array:
        """Returns the spot's growth factor, given its own standard normal noise `xi`."""
        spread = safe_sqrt(self.variance)
        return jnp.exp(self.growth + spread * (xi - spread / 2))


# `conditional(sde, t, x, dt, xi[1:])` is a step that leaves out the spot's own noise, `xi[0]`. It
# returns the next `x[1:]`, and the conditional law of the spot's move.
Conditional = Callable[[Dynamics, Array, Array, Array, Array], tuple[Array, Pending]]


@dataclasses.dataclass(frozen=True)
class Scheme:
    """A discretisation of an SDE: a noise law and a pure step function, the paper's Φ.

    Attributes:
        step: `step(sde, t, x, dt, noise)` returns one path's next state.
        noise: the name of the law of a step's noise.
        order: the weak order, which is infinite if the step samples the SDE exactly.
        smoothed: whether the steps that end at maturity or on a payoff's date use Gaussian noise.
        model_only: whether the step is valid only for the model that it belongs to.
        surprise: a function with the arguments of `step`, whose result has a conditional mean of
            exactly zero. Control variates are built from it, and the closer it is to the step's
            random part, the more variance they remove.
        conditional: the same step without the spot's own noise, for conditional Monte Carlo. It
            exists only if no other coordinate depends on the spot.
        is_lognormal: whether each coordinate's logarithm is a Brownian motion with drift.
        lamperti: for a model of one coordinate, `lamperti(sde, t, spot)` returns ∫ dy / σ(t, y) up
            to the spot. A barrier then has its distances from that, and not from σ at two points.
    """

    step: Step
    noise: str
    order: float
    smoothed: bool = False
    model_only: bool = False
    surprise: Step = diffusion_term
    conditional: Conditional | None = None
    is_lognormal: bool = False
    lamperti: Callable[[Dynamics, Array, Array], Array] | None = None

    @property
    def law(self) -> type[Law]:
        return LAWS[self.noise]

    @property
    def has_density(self) -> bool:
        """Whether the payoff sees a continuous law rather than a lattice."""
        return self.smoothed or self.law.has_density


def custom(step: Step, noise: str = "two_point", order: float = 1) -> Scheme:
    """Returns a scheme made from your own step function.

    A bare function passed as `scheme` is treated as `custom(function)`, with these defaults.

    Args:
        step: `step(sde, t, x, dt, noise)` returns one path's next state. `sde` has `drift(t, x)`,
            `shock(t, x, w)` for σ(t, x) w, `matrix(t, x)` for σ(t, x), and `args`. `noise.xi`
            holds m independent variables of mean 0 and variance 1.
        noise: "two_point" or "gaussian"; or "three_point" or "gaussian_pairs", which also fill
            `noise.v` with a sign for each pair of Brownian motions.
        order: the weak order, which `solve` expects of the bias.

    Examples:
        This is Euler's step:

        >>> import jax, srcv_jax as sj
        >>> def step(sde, t, x, dt, noise):
        ...     return x + sde.drift(t, x) * dt + sde.shock(t, x, noise.xi * dt**0.5)
        >>> scheme = sj.schemes.custom(step, noise="gaussian")
        >>> key, model = jax.random.key(0), sj.models.gbm(0.1, 0.2)
        >>> paths = sj.simulate(key, model, 100.0, [1.0], scheme=scheme, steps=8)
        >>> round(float(paths.mean()), -1)
        110.0
    """
    if not callable(step):
        raise TypeError(
            f"step must be a function step(sde, t, x, dt, noise); got {checks.shown(step)}."
        )
    return Scheme(step, checks.choice("noise", noise, tuple(LAWS)), checks.positive("order", order))


def as_scheme(scheme: Scheme | Step) -> Scheme:
    """Returns a user's `scheme` argument as a `Scheme`, wrapping a bare step function."""
    if isinstance(scheme, Scheme):
        return scheme
    if not callable(scheme) or checks.is_factory(scheme):
        raise TypeError(
            "scheme must be made by calling a function in srcv_jax.schemes, as in "
            f"schemes.weak_euler(), or be your own step function; got {checks.shown(scheme)}."
        )
    return custom(scheme)


def smoothed(scheme: Scheme | Step) -> Scheme:
    """Returns `scheme` with Gaussian noise in each step that ends at maturity or on a payoff date.

    Discrete noise puts the paths on a lattice, where the bias of a kinked or discontinuous payoff
    oscillates with the number of steps. A Gaussian step before maturity, and before each date of a
    path-dependent payoff, restores the scheme's order. Every method but `smc` averages the last
    step over several stratified draws.

    Args:
        scheme: a scheme, or a step function.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> scheme = sj.schemes.smoothed(sj.schemes.weak_euler())
        >>> key, model = jax.random.key(0), sj.models.gbm(0.1, 0.2)
        >>> paths = sj.simulate(key, model, 100.0, [1.0], scheme=scheme, steps=8)
        >>> round(float(paths.mean()), -1)
        110.0
    """
    return dataclasses.replace(as_scheme(scheme), smoothed=True)


def gaussian(scheme: Scheme | Step) -> Scheme:
    """Returns `scheme` with Gaussian noise in every step.

    Control variates then expand in Hermite polynomials of the noise.

    Args:
        scheme: a scheme, or a step function.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> scheme = sj.schemes.gaussian(sj.schemes.weak_euler())
        >>> key, model = jax.random.key(0), sj.models.gbm(0.1, 0.2)
        >>> paths = sj.simulate(key, model, 100.0, [1.0], scheme=scheme, steps=8)
        >>> round(float(paths.mean()), -1)
        110.0
    """
    scheme = as_scheme(scheme)
    return dataclasses.replace(scheme, noise=scheme.law.continuous().name)
