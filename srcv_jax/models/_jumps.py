"""The models whose spot is multiplied by e^Y at each jump, with a drift that compensates."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from srcv_jax._features.jumps.declaration import Jumps
from srcv_jax._noise.normal import exponential
from srcv_jax._problem.definition import SDE, built_in
from srcv_jax._reporting.checks import Numbers
from srcv_jax.models._diffusions import gbm, heston
from srcv_jax.models._domains import Args, kou_domain, one_spot, parameters
from srcv_jax.schemes._piecewise import values_at


@dataclasses.dataclass(frozen=True)
class _Law:
    """The law of Y. Calling it gives the size of a jump."""

    quantile: Callable[[Array, Args], Array]  # of a standard normal variable
    mean_change: Callable[[Args], Array]  # E e^Y − 1

    def __call__(self, t: Array, x: Array, z: Array, args: Args) -> Array:
        return _in_the_spot(x, jnp.expm1(self.quantile(z, values_at(args, t))))


@dataclasses.dataclass(frozen=True)
class _Compensated:
    drift: Callable[..., Array]
    law: _Law

    def __call__(self, t: Array, x: Array, args: Args) -> Array:
        p = values_at(args, t)
        return self.drift(t, x, args) - _in_the_spot(x, p["intensity"] * self.law.mean_change(p))


def _in_the_spot(x: Array, share: Array) -> Array:
    return jnp.concatenate([x[:1] * share, jnp.zeros(len(x) - 1)])


def _intensity(t: Array, x: Array, args: Args) -> Array:
    return values_at(args["intensity"], t)


def _two_exponentials(z: Array, p: Args) -> Array:
    up = jnp.maximum(exponential(z) + jnp.log(p["p_up"]), 0.0)
    down = jnp.maximum(exponential(-z) + jnp.log1p(-p["p_up"]), 0.0)
    return up / p["eta_up"] - down / p["eta_down"]


def _mean_of_two_exponentials(p: Args) -> Array:
    return p["p_up"] / (p["eta_up"] - 1) - (1 - p["p_up"]) / (p["eta_down"] + 1)


def _normal(z: Array, p: Args) -> Array:
    return p["jump_mean"] + p["jump_vol"] * z


def _mean_of_normal(p: Args) -> Array:
    return jnp.expm1(p["jump_mean"] + p["jump_vol"] ** 2 / 2)


_NORMAL = _Law(_normal, _mean_of_normal)
_TWO_EXPONENTIALS = _Law(_two_exponentials, _mean_of_two_exponentials)


def _with_jumps(sde: SDE, law: _Law, terms: Args, **checks: Any) -> SDE:
    """Adds jumps to a model. Its own step still serves, since that reads the spot's drift."""
    args, jumps = {**sde.args, **parameters(**terms)}, Jumps(_intensity, law)
    jumping = SDE(_Compensated(sde.drift, law), sde.diffusion, args, jumps=jumps)
    return built_in(dataclasses.replace(sde._model, **checks), jumping)


def merton(
    rate: Numbers,
    vol: Numbers,
    intensity: Numbers,
    jump_mean: Numbers,
    jump_vol: Numbers,
    dividend: Numbers = 0.0,
) -> SDE:
    """Returns Merton's model: `gbm` for one asset, whose spot each jump multiplies by e^Y.

    Y is normal, and the drift compensates for the jumps. The default step is exact.

    Args:
        rate: the growth rate of the spot before dividends, which is the interest rate for a price.
        vol: the volatility between jumps.
        intensity: the mean number of jumps in a year.
        jump_mean: the mean of Y.
        jump_vol: the standard deviation of Y.
        dividend: the dividend yield.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> model = sj.models.merton(0.05, 0.15, intensity=0.1, jump_mean=-0.9, jump_vol=0.45)
        >>> problem = sj.Problem(model, sj.payoffs.call(100.0), 100.0, 0.25, 0.05)
        >>> round(sj.solve(jax.random.key(0), problem).mean, 2)
        4.39
    """
    terms = {"intensity": intensity, "jump_mean": jump_mean, "jump_vol": jump_vol}
    return _with_jumps(gbm(rate, vol, dividend), _NORMAL, terms, start=one_spot)


def kou(
    rate: Numbers,
    vol: Numbers,
    intensity: Numbers,
    p_up: Numbers,
    eta_up: Numbers,
    eta_down: Numbers,
    dividend: Numbers = 0.0,
) -> SDE:
    """Returns Kou's model: `gbm` for one asset, whose spot each jump multiplies by e^Y.

    Y is exponential on each side of 0, and the drift compensates for the jumps.

    Args:
        rate: the growth rate of the spot before dividends, which is the interest rate for a price.
        vol: the volatility between jumps.
        intensity: the mean number of jumps in a year.
        p_up: the chance that Y is positive.
        eta_up: 1 over the mean of a positive Y.
        eta_down: 1 over the mean size of a negative Y.
        dividend: the dividend yield.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> model = sj.models.kou(0.05, 0.16, intensity=1.0, p_up=0.4, eta_up=10.0, eta_down=5.0)
        >>> problem = sj.Problem(model, sj.payoffs.call(100.0), 100.0, 1.0, 0.05)
        >>> round(sj.solve(jax.random.key(0), problem, rtol=3e-3).mean, 1)
        12.4
    """
    terms = {"intensity": intensity, "p_up": p_up, "eta_up": eta_up, "eta_down": eta_down}
    diffusing = gbm(rate, vol, dividend)
    return _with_jumps(diffusing, _TWO_EXPONENTIALS, terms, domain=kou_domain, start=one_spot)


def bates(
    rate: Numbers,
    kappa: Numbers,
    theta: Numbers,
    xi: Numbers,
    rho: Numbers,
    intensity: Numbers,
    jump_mean: Numbers,
    jump_vol: Numbers,
    dividend: Numbers = 0.0,
) -> SDE:
    """Returns Bates's model: `heston`, with the jumps of `merton` in its spot. The state is (S, v).

    Args:
        rate: the growth rate of the spot before dividends, which is the interest rate for a price.
        kappa: the variance's rate of mean reversion.
        theta: its long-run mean.
        xi: its volatility.
        rho: the correlation of the spot's noise with the variance's.
        intensity: the mean number of jumps in a year.
        jump_mean: the mean of Y.
        jump_vol: the standard deviation of Y.
        dividend: the dividend yield.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> model = sj.models.bates(0.05, 2.0, 0.04, 0.3, -0.7, 0.5, jump_mean=-0.1, jump_vol=0.1)
        >>> problem = sj.Problem(model, sj.payoffs.call(100.0), [100.0, 0.04], 1.0, 0.05)
        >>> round(sj.solve(jax.random.key(0), problem, rtol=3e-3).mean, 1)
        11.2
    """
    terms = {"intensity": intensity, "jump_mean": jump_mean, "jump_vol": jump_vol}
    return _with_jumps(heston(rate, kappa, theta, xi, rho, dividend), _NORMAL, terms)
