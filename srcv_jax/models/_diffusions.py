"""The models whose paths are continuous."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._features.deferred_noise.feature import DeferredNoise
from srcv_jax._problem.definition import SDE, Model, built_in, values_of
from srcv_jax._reporting import checks
from srcv_jax._reporting.checks import Numbers
from srcv_jax._tracing.jaxprs import namespace
from srcv_jax.models._domains import (
    Args,
    domain,
    forward_and_vol,
    not_negative,
    parameters,
    per_asset,
    sabr_domain,
    spot_and_variance,
    square_root_domain,
)
from srcv_jax.schemes import _cev, _exact, _sabr, _square_root
from srcv_jax.schemes._dynamics import safe_power, safe_sqrt
from srcv_jax.schemes._piecewise import is_piecewise, values_at


def _rate_and_dividend(p: Args) -> tuple[Any, Any]:
    return p["rate"], p["dividend"]


def _sabr_carry(p: Args) -> tuple[Any, Any]:
    """A lognormal forward that rises with its volatility loses some of its mean."""
    leaks = (values_of(p["beta"]) == 1).any() & (values_of(p["rho"]) > 0).any()
    return namespace(leaks).where(leaks, np.nan, 0.0), 0.0


def _no_drift(t: Array, x: Array, args: Args) -> Array:
    return jnp.zeros_like(x)


def _sabr_diffusion(t: Array, x: Array, args: Args) -> Array:
    p = values_at(args, t)
    own, level = safe_sqrt(1 - p["rho"] ** 2), safe_power(x[0] + p.get("shift", 0.0), p["beta"])
    return x[1] * jnp.array([[own * level, p["rho"] * level], [0.0, p["nu"]]])


def _carry(t: Array, x: Array, args: Args) -> Array:
    p = values_at(args, t)
    return (p["rate"] - p["dividend"]) * x


def _reversion(t: Array, x: Array, args: Args) -> Array:
    p = values_at(args, t)
    return p["kappa"] * (p["theta"] - x)


def _gbm_diffusion(t: Array, x: Array, args: Args) -> Array:
    p = values_at(args, t)
    return p["vol"] * x


def _heston_drift(t: Array, x: Array, p: Args) -> Array:
    return jnp.stack([_carry(t, x[0], p), _cir_drift(t, x[1], p)])


def _heston_diffusion(t: Array, x: Array, args: Args) -> Array:
    p = values_at(args, t)
    # The second Brownian motion is the variance's own, as in the QE step.
    own = safe_sqrt(1 - p["rho"] ** 2)
    return safe_sqrt(x[1]) * jnp.array([[own * x[0], p["rho"] * x[0]], [0.0, p["xi"]]])


def _cev_diffusion(t: Array, x: Array, args: Args) -> Array:
    p = values_at(args, t)
    return p["vol"] * safe_power(x, p["beta"])


def _cev_drift(t: Array, x: Array, p: Args) -> Array:
    return _carry(t, jnp.maximum(x, 0.0), p)


def _vasicek_diffusion(t: Array, x: Array, args: Args) -> Array:
    p = values_at(args, t)
    return p["vol"] * jnp.ones_like(x)


def _cir_drift(t: Array, x: Array, p: Args) -> Array:
    return _reversion(t, jnp.maximum(x, 0.0), p)


def _cir_diffusion(t: Array, x: Array, args: Args) -> Array:
    p = values_at(args, t)
    return p["vol"] * safe_sqrt(x)


@dataclasses.dataclass(frozen=True)
class _LocalDiffusion:
    vol: Callable[[Array, Array], Any]

    def __call__(self, t: Array, x: Array, p: Args) -> Array:
        return jnp.stack([self.vol(t, spot) * spot for spot in x])


def is_all_spots(sde: SDE) -> bool:
    """Whether it is a built-in model in which each coordinate is an asset of its own."""
    return sde.diffusion is _gbm_diffusion or isinstance(sde.diffusion, _LocalDiffusion)


_GBM = Model(_exact.GBM, domain, per_asset, _rate_and_dividend)
_HESTON = Model(
    _square_root.HESTON,
    square_root_domain,
    spot_and_variance,
    _rate_and_dividend,
    (DeferredNoise(),),
)
_CEV = Model(_cev.CEV, domain, not_negative, saved_schemes=(_cev.SAVED_CEV,))
_SABR = Model(_sabr.SABR, sabr_domain, forward_and_vol, _sabr_carry)
_VASICEK = Model(_exact.VASICEK, domain)
_CIR = Model(_square_root.CIR, square_root_domain, not_negative)


def gbm(rate: Numbers, vol: Numbers, dividend: Numbers = 0.0, corr: Numbers = None) -> SDE:
    """Returns Black and Scholes's model, dSᵢ = (rate − dividendᵢ) Sᵢ dt + volᵢ Sᵢ dWᵢ.

    It has as many assets as x0 has entries. Each parameter is one number, or one for each asset.
    The default step is exact.

    Args:
        rate: the growth rate of the spot before dividends, which is the interest rate for a price.
        vol: the volatility.
        dividend: the dividend yield.
        corr: the assets' correlation matrix. Without it they are independent.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> model = sj.models.gbm(rate=0.05, vol=0.2)
        >>> problem = sj.Problem(model, sj.payoffs.call(100.0), 100.0, 1.0, 0.05)
        >>> round(sj.solve(jax.random.key(0), problem).mean, 2)
        10.45
    """
    args = parameters(1, rate=rate, vol=vol, dividend=dividend)
    return built_in(_GBM, SDE(_carry, _gbm_diffusion, args, corr))


def heston(
    rate: Numbers,
    kappa: Numbers,
    theta: Numbers,
    xi: Numbers,
    rho: Numbers,
    dividend: Numbers = 0.0,
) -> SDE:
    """Returns Heston's model of a spot S and its variance v. The state is (S, v).

        dS = (rate − dividend) S dt + √v S dW,    dv = kappa (theta − v) dt + xi √v dZ.

    The default step is Andersen's quadratic-exponential one. The coefficients read v⁺, so
    `schemes.weak_euler()` on this model is the paper's truncated step.

    Args:
        rate: the growth rate of the spot before dividends, which is the interest rate for a price.
        kappa: the variance's rate of mean reversion.
        theta: its long-run mean.
        xi: its volatility.
        rho: the correlation of W and Z.
        dividend: the dividend yield.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> model = sj.models.heston(rate=0.05, kappa=2.0, theta=0.04, xi=0.3, rho=-0.7)
        >>> problem = sj.Problem(model, sj.payoffs.call(100.0), [100.0, 0.04], 1.0, 0.05)
        >>> round(sj.solve(jax.random.key(0), problem).mean, 1)
        10.4
    """
    args = parameters(rate=rate, kappa=kappa, theta=theta, xi=xi, rho=rho, dividend=dividend)
    return built_in(_HESTON, SDE(_heston_drift, _heston_diffusion, args))


def cev(rate: Numbers, vol: Numbers, beta: Numbers, dividend: Numbers = 0.0) -> SDE:
    """Returns the model of constant elasticity, dS = (rate − dividend) S dt + vol S^beta dW.

    The spot is absorbed at 0.

    Args:
        rate: the growth rate of the spot before dividends, which is the interest rate for a price.
        vol: the scale of the noise. The lognormal volatility at S is vol S^(beta − 1).
        beta: the elasticity, which may be negative.
        dividend: the dividend yield.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> model = sj.models.cev(rate=0.05, vol=2.0, beta=0.5)
        >>> problem = sj.Problem(model, sj.payoffs.call(100.0), 100.0, 1.0, 0.05)
        >>> round(sj.solve(jax.random.key(0), problem, rtol=3e-3).mean)
        10
    """
    args = parameters(rate=rate, vol=vol, beta=beta, dividend=dividend)
    return built_in(_CEV, SDE(_cev_drift, _cev_diffusion, args))


def sabr(beta: Numbers, rho: Numbers, nu: Numbers, shift: Numbers = None) -> SDE:
    """Returns the SABR model, dF = a (F + shift)^beta dW and da = nu a dZ.

    The state is (F, a), so x0 is (forward, alpha). The forward is absorbed at −shift.

    Args:
        beta: the elasticity.
        rho: the correlation of W and Z.
        nu: the volatility of the volatility.
        shift: one number, which lets the forward be negative, as rates may be. Payoffs still read F
            itself. It is among `args` only if it is given.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> model = sj.models.sabr(beta=0.5, rho=-0.3, nu=0.4)
        >>> problem = sj.Problem(model, sj.payoffs.call(100.0), [100.0, 2.0], 1.0, 0.05)
        >>> round(sj.solve(jax.random.key(0), problem, rtol=3e-3).mean, 1)
        7.6
    """
    args = parameters(beta=beta, rho=rho, nu=nu)
    args |= {} if shift is None else {"shift": checks.numbers("shift", shift)}
    return built_in(_SABR, SDE(_no_drift, _sabr_diffusion, args))


def local_vol(rate: Numbers, vol: Callable[[Array, Array], Any], dividend: Numbers = 0.0) -> SDE:
    """Returns the model dS = (rate − dividend) S dt + vol(t, S) S dW, for your own function `vol`.

    Args:
        rate: the growth rate of the spot before dividends, which is the interest rate for a price.
        vol: a function of two numbers, the time and the spot, that returns one.
        dividend: the dividend yield.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> model = sj.models.local_vol(0.05, lambda t, spot: 0.1 + 10 / (spot + 20))
        >>> problem = sj.Problem(model, sj.payoffs.call(100.0), 100.0, 1.0, 0.05)
        >>> round(sj.solve(jax.random.key(0), problem, rtol=3e-3).mean, 1)
        9.8
    """
    if is_piecewise(vol):
        return gbm(rate, vol, dividend)
    if not callable(vol):
        raise TypeError("vol must be a function vol(t, spot); for a constant, use models.gbm.")
    return SDE(_carry, _LocalDiffusion(vol), parameters(rate=rate, dividend=dividend))


def vasicek(kappa: Numbers, theta: Numbers, vol: Numbers) -> SDE:
    """Returns Vasicek's model, dr = kappa (theta − r) dt + vol dW. The default step is exact.

    Args:
        kappa: the rate of mean reversion.
        theta: the long-run mean.
        vol: the normal volatility.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> model = sj.models.vasicek(kappa=0.5, theta=0.04, vol=0.01)
        >>> problem = sj.Problem(model, sj.payoffs.zero_bond(100.0), 0.03, 5.0)
        >>> round(sj.solve(jax.random.key(0), problem).mean)
        83
    """
    args = parameters(kappa=kappa, theta=theta, vol=vol)
    return built_in(_VASICEK, SDE(_reversion, _vasicek_diffusion, args))


def cir(kappa: Numbers, theta: Numbers, vol: Numbers) -> SDE:
    """Returns Cox, Ingersoll and Ross's model, dr = kappa (theta − r) dt + vol √r dW.

    The default step is Andersen's quadratic-exponential one, which keeps r from going negative.

    Args:
        kappa: the rate of mean reversion.
        theta: the long-run mean.
        vol: the scale of the noise.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> model = sj.models.cir(kappa=0.5, theta=0.04, vol=0.05)
        >>> problem = sj.Problem(model, sj.payoffs.zero_bond(100.0), 0.03, 5.0)
        >>> round(sj.solve(jax.random.key(0), problem).mean)
        83
    """
    args = parameters(kappa=kappa, theta=theta, vol=vol)
    return built_in(_CIR, SDE(_cir_drift, _cir_diffusion, args))
