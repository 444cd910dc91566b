"""The simplified order-2 weak Taylor scheme (Kloeden and Platen, 14.2), and its stable variants.

The step is Euler's plus a correction, whose derivatives of μ and σ come from forward-mode automatic
differentiation. `weak_taylor2` is the scheme as published. `TAMED_TAYLOR` drops the correction
where it blows up, and serves the saved controls that name it. `DAMPED_TAYLOR` also integrates mean
reversion exactly, and is the default for an SDE that has few Brownian motions and no step of its
own. All three take derivatives along each of the m columns of σ, and draw a sign for each pair.
`SEPARABLE_TAYLOR` needs neither, so its cost grows only as Euler's does, but it is valid only if
`has_separable_noise`.

In the formulas, σₖ is column k of σ, Lᵏ is the derivative along σₖ, and L⁰ is the generator.
"""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._noise.laws import Gaussian, Noise, ThreePoint
from srcv_jax._tracing import dependence, roughness
from srcv_jax._tracing.lanes import SPLIT_LIMIT
from srcv_jax.schemes._dynamics import Dynamics
from srcv_jax.schemes._euler import euler_step
from srcv_jax.schemes._exact import mean_decay
from srcv_jax.schemes._scheme import Scheme, Step, diffusion_term

# The Jacobian of a drift is formed for at most this many coordinates, as its size is their square.
_MAX_JACOBIAN = 512


def _along(function: Callable[[Array], Array], direction: Array) -> Callable[[Array], Array]:
    """Returns the directional derivative of `function` along a fixed `direction`, as a function."""
    return lambda x: jax.jvp(function, (x,), (direction,))[1]


def _milstein(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    """Returns the Milstein term ½ Σₖₗ Lᵏσₗ (ΔWₖ ΔWₗ + Vₖₗ Δ), which has mean zero.

    V stands in for the Lévy areas: Vₖₗ = −Vₗₖ is a random sign for k < l, and Vₖₖ = −1.
    """
    v = iter(() if noise.v is None else noise.v)
    upper = {pair: next(v) for pair in itertools.combinations(range(sde.m), 2)}

    def term(k: int, column: Array) -> Array:
        row = [upper[k, n] if k < n else -upper.get((n, k), 1.0) for n in range(sde.m)]
        iterated = noise.xi[k] * noise.xi + jnp.array(row)
        return _along(lambda y: sde.shock(t, y, iterated), column)(x)

    return sum(map(term, range(sde.m), sde.matrix(t, x).T)) * dt / 2


def _correction(
    sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise, in_time: bool = True
) -> Array:
    """Returns what the order-2 scheme adds to the Euler step, of shape (d,).

    With `in_time` false the derivatives by t are left out, as if the coefficients were frozen at t.
    """
    dw = noise.xi * jnp.sqrt(dt)

    def euler(t: Array, x: Array) -> Array:
        return sde.drift(t, x) * dt + sde.shock(t, x, dw)

    # L⁰, the generator, acts on the whole Euler increment at once.
    total = _along(lambda y: euler(t, y), sde.drift(t, x))(x)
    if in_time:
        total += _along(lambda s: euler(s, x), jnp.ones_like(t))(t)
    for column in sde.matrix(t, x).T:
        total += _along(_along(lambda y: euler(t, y), column), column)(x) / 2
    total += _along(lambda y: sde.drift(t, y), sde.shock(t, x, dw))(x)
    return _milstein(sde, t, x, dt, noise) + total * dt / 2


def has_separable_noise(sde: Dynamics) -> bool:
    """Whether σ does not depend on x, or is a vector whose entry i depends only on xᵢ."""
    is_vector = jax.eval_shape(sde.diffusion, sde.x0[0], sde.x0).ndim == 1
    if is_vector:
        return dependence.is_elementwise(sde.diffusion, len(sde.x0))
    return dependence.is_constant(sde.diffusion)


def _separable_milstein(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    """Returns the Milstein term ½ σᵢ σᵢ′ (ΔWᵢ² − Δ), in which the Lévy areas have cancelled."""
    if dependence.is_constant(sde.diffusion):
        return jnp.zeros_like(x)
    sigma_times_slope = _along(lambda y: sde.diffusion(t, y), sde.diffusion(t, x))(x)
    return sigma_times_slope * (sde.correlate(noise.xi) ** 2 - 1) * dt / 2


def _separable_correction(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    """Returns `_correction`, without the derivatives by t, if the noise is separable.

    Only the mean of the term ½ Σₖ μ″[σₖ, σₖ] Δ bears on the weak order. So one second derivative
    along the step's own shock, which has that mean, takes the place of those m.
    """
    dw, drift = noise.xi * jnp.sqrt(dt), functools.partial(sde.drift, t)
    shock = sde.shock(t, x, dw)
    total = _along(drift, drift(x) * dt + shock)(x) + _along(_along(drift, shock), shock)(x) / 2
    if not dependence.is_constant(sde.diffusion):
        sigma, shocks = sde.diffusion(t, x), functools.partial(sde.shock, t, w=dw)
        total += _along(shocks, drift(x))(x) + _along(_along(shocks, sigma), sigma)(x) / 2
    return _separable_milstein(sde, t, x, dt, noise) + total * dt / 2


def _separable_surprise(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    return _surprise(sde, t, x, dt, noise, _separable_milstein)


def _surprise(
    sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise, milstein: Step = _milstein
) -> Array:
    """Returns the leading random terms of the step, Euler's and Milstein's, of mean zero."""
    # Whether the second term is finite depends on x alone, so masking it keeps the mean at zero.
    second = milstein(sde, t, x, dt, noise)
    return diffusion_term(sde, t, x, dt, noise) + jnp.where(jnp.isfinite(second), second, 0.0)


def taylor_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    """Returns the next state of the order-2 weak Taylor scheme, with no safeguard."""
    return euler_step(sde, t, x, dt, noise) + _correction(sde, t, x, dt, noise)


def _tamed(correction: Array, sde: Dynamics, t: Array, x: Array, dt: Array) -> Array:
    """Returns `correction`, with 0 in each coordinate where the expansion has broken down.

    It has broken down where the correction is NaN, where it exceeds |x| plus four typical Euler
    moves, and where σ `_is_too_curved`. With smooth coefficients none of these holds on a fine
    enough grid. So the last test is spared for a σ made of polynomials, exponentials and sines.

    Near the zero of a square root the derivatives of σ blow up on every grid, and paths may spend
    much of their time there. A test of the correction depends on the step's noise, so it would drop
    only one side of terms whose mean is zero, and leave a bias that hardly falls with Δ. The test
    of curvature depends on x alone, and so has no such bias.
    """
    scale = jnp.abs(sde.drift(t, x)) * dt + sde.scale(t, x) * jnp.sqrt(dt)
    is_sound = jnp.abs(correction) <= 4 * scale + jnp.abs(x)
    if not roughness.is_entire(sde.diffusion.partial(t)):
        is_sound &= ~_is_too_curved(sde, t, x, dt)
    return jnp.where(is_sound, correction, 0.0)


def _is_too_curved(sde: Dynamics, t: Array, x: Array, dt: Array) -> Array:
    """Whether each coordinate's σ is far from linear over a typical move: |σ″| σ² Δ > σ / 4.

    The quarter makes that x < ξ² Δ for σ = ξ √x, which is within a step or so of zero. NaN counts
    as too curved. Here σ is the size of a row of the diffusion, and the move takes each coordinate
    up by its own σ √Δ. So it misses the root of a difference of two coordinates that move alike.
    """
    scale, move = functools.partial(sde.scale, t), sde.scale(t, x) * jnp.sqrt(dt)
    return ~(jnp.abs(_along(_along(scale, move), move)(x)) <= scale(x) / 4)


def tamed_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    """Returns the next state by the Taylor step, or by Euler's where the expansion breaks down."""
    correction = _tamed(_correction(sde, t, x, dt, noise), sde, t, x, dt)
    return euler_step(sde, t, x, dt, noise) + correction


def damped_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    """Returns the next state by the tamed step, with each coordinate's mean reversion exact.

    A coordinate's rate of mean reversion is −∂μᵢ/∂xᵢ, where that is positive. Integrating it
    exactly keeps stiff and superlinear drifts stable on any grid, and makes the step exact for an
    Ornstein–Uhlenbeck process. The coefficients are frozen at the middle of the step, which is
    of order 2 as well, and needs no derivative by t.
    """
    t += dt / 2
    return _damped(_correction(sde, t, x, dt, noise, in_time=False), sde, t, x, dt, noise)


def separable_step(sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    """Returns the next state as `damped_step` does, if the noise is separable."""
    t += dt / 2
    return _damped(_separable_correction(sde, t, x, dt, noise), sde, t, x, dt, noise)


def _damped(correction: Array, sde: Dynamics, t: Array, x: Array, dt: Array, noise: Noise) -> Array:
    """Returns the next state, given its `correction`. The order is 2 whatever the rates are."""
    own = own_slopes(sde, t, x)
    z = jnp.where((own < 0) & (own > -jnp.inf), -own, 0.0) * dt
    drift, shock, decay = sde.drift(t, x) * dt, diffusion_term(sde, t, x, dt, noise), mean_decay(z)
    # The exponential damping already contains the terms −z/2 · (drift + shock) of the expansion.
    rest = correction + z / 2 * (drift + shock)
    linear = decay * drift + jnp.sqrt(decay * (1 - z * decay / 2)) * shock
    return x + linear + _tamed(decay**2 * rest, sde, t, x, dt)


def own_slopes(sde: Dynamics, t: Array, x: Array) -> Array:
    """Returns ∂μᵢ/∂xᵢ for each coordinate.

    If the coordinates interact, that takes a derivative for each. For a large state those are taken
    at x0, once for all the paths, and for a huge one the result is 0.
    """
    drift = functools.partial(sde.drift, t)
    if dependence.is_elementwise(sde.drift, len(x)):
        return _along(drift, jnp.ones_like(x))(x)
    if len(x) <= SPLIT_LIMIT:
        return jnp.stack([column[i] for i, column in enumerate(slopes(drift, x))])
    return jnp.diag(jax.jacfwd(drift)(sde.x0)) if len(x) <= _MAX_JACOBIAN else jnp.zeros_like(x)


def slopes(function: Callable[[Array], Array], x: Array) -> list[Array]:
    """Returns the columns of the Jacobian of `function` at `x`, one for each coordinate."""
    return [_along(function, axis)(x) for axis in np.eye(len(x), dtype=x.dtype)]


def weak_taylor2() -> Scheme:
    """Returns the paper's order-2 scheme, for any noise, with derivatives of μ and σ by autodiff.

    ξ is 0 or ±√3 and each pair of Brownian motions has a sign V, which makes
    3ᵐ · 2^(m(m−1)/2) strata. The coefficients must be twice differentiable where the paths go.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> scheme = sj.schemes.weak_taylor2()
        >>> key, model = jax.random.key(0), sj.models.gbm(0.1, 0.2)
        >>> paths = sj.simulate(key, model, 100.0, [1.0], scheme=scheme, steps=8)
        >>> round(float(paths.mean()), -1)
        110.0
    """
    return Scheme(taylor_step, ThreePoint.name, 2, surprise=_surprise)


TAMED_TAYLOR = Scheme(tamed_step, ThreePoint.name, 2, surprise=_surprise)
DAMPED_TAYLOR = Scheme(damped_step, ThreePoint.name, 2, surprise=_surprise)
SEPARABLE_TAYLOR = Scheme(separable_step, Gaussian.name, 2, surprise=_separable_surprise)
