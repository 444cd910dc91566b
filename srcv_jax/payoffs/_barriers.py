"""Vanilla options that a barrier knocks in or out."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from srcv_jax._features.monitoring.feature import Barriers
from srcv_jax._problem.definition import Payoff
from srcv_jax._reporting import checks
from srcv_jax._reporting.checks import Numbers
from srcv_jax.payoffs._exits import stopped, stopped_on_dates
from srcv_jax.payoffs._parts import (
    Args,
    bind,
    extreme,
    option,
    path_dependent,
    sign_of,
    spot,
    struck,
)

# For a lower and an upper barrier: its name in `args`, or None.
_Names = tuple[str | None, str | None]


def barrier(
    strike: Numbers,
    barrier: Numbers,
    dates: Numbers = None,
    kind: str = "call",
    direction: str = "down",
    knock: str = "out",
    rebate: Numbers = 0.0,
    rebate_at: str = "maturity",
) -> Payoff:
    """Returns a vanilla option that a barrier knocks in or out.

    Args:
        strike: a number, or a vector of strikes.
        barrier: the option is knocked if the spot is at or beyond this level.
        dates: the times at which the barrier is watched. Without them it is watched at all times.
        kind: "call" or "put".
        direction: "down" or "up".
        knock: "out" or "in".
        rebate: what an option that ends up dead pays instead.
        rebate_at: "maturity", or "hit" for a knock-out that pays its rebate when it is knocked.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> payoff = sj.payoffs.barrier(100.0, 90.0, direction="down", knock="out")
        >>> problem = sj.Problem(sj.models.gbm(0.05, 0.2), payoff, 100.0, 1.0, 0.05)
        >>> round(sj.solve(jax.random.key(0), problem).mean, 1)
        8.7
    """
    up = checks.choice("direction", direction, ("up", "down")) == "up"
    names = (None, "barrier") if up else ("barrier", None)
    terms = {"barrier": barrier, "rebate": rebate}
    if _is_paid_at_the_hit(knock, rebate_at):
        return _with_terms(_ended_by_a_hit(names, kind, dates), names, strike, **terms)
    if dates is None:
        return _monitored(names, strike, kind, knock, **terms)
    side = 1 if up else -1
    final = bind(_knocked, side, _is_out(knock), sign_of(kind))
    payoff = path_dependent(bind(_far_side, side, "barrier"), bind(extreme, side), final, dates)
    return _with_terms(payoff, names, strike, **terms)


def double_barrier(
    strike: Numbers,
    lower: Numbers,
    upper: Numbers,
    dates: Numbers = None,
    kind: str = "call",
    knock: str = "out",
    rebate: Numbers = 0.0,
    rebate_at: str = "maturity",
) -> Payoff:
    """Returns a vanilla option that either of two barriers knocks in or out.

    Args:
        strike: a number, or a vector of strikes.
        lower: the option is knocked if the spot is at or below this level,
        upper: or if it is at or above this one.
        dates: the times at which they are watched. Without them they are watched at all times.
        kind: "call" or "put".
        knock: "out" or "in".
        rebate: what an option that ends up dead pays instead.
        rebate_at: "maturity", or "hit" for a knock-out that pays its rebate when it is knocked.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> payoff = sj.payoffs.double_barrier(100.0, lower=80.0, upper=130.0)
        >>> problem = sj.Problem(sj.models.gbm(0.05, 0.2), payoff, 100.0, 1.0, 0.05)
        >>> round(sj.solve(jax.random.key(0), problem).mean, 1)
        3.2
    """
    ordered = checks.numbers("lower", lower) < checks.numbers("upper", upper)
    checks.require(ordered, "lower must be below upper.")
    names, terms = ("lower", "upper"), {"lower": lower, "upper": upper, "rebate": rebate}
    if _is_paid_at_the_hit(knock, rebate_at):
        return _with_terms(_ended_by_a_hit(names, kind, dates), names, strike, **terms)
    if dates is None:
        return _monitored(names, strike, kind, knock, **terms)
    final = bind(_knocked_by_either, _is_out(knock), sign_of(kind))
    return _with_terms(path_dependent(_far_sides, _extremes, final, dates), names, strike, **terms)


def _is_paid_at_the_hit(knock: str, rebate_at: str) -> bool:
    at_the_hit = checks.choice("rebate_at", rebate_at, ("maturity", "hit")) == "hit"
    if at_the_hit and not _is_out(knock):
        raise ValueError(
            'rebate_at must be "maturity" for a knock-in, whose rebate is paid if there is no hit.'
        )
    return at_the_hit


def _ended_by_a_hit(names: _Names, kind: str, dates: Numbers) -> Payoff:
    distance, vanilla = bind(_inside, names), bind(_vanilla, sign_of(kind))
    if dates is None:
        return stopped(distance, _rebate, vanilla)
    dates = checks.numbers("dates", dates, 1).reshape(-1)
    return stopped_on_dates(distance, _rebate, vanilla, dates)


def _inside(names: _Names, x: Array, p: Args) -> Array:
    """Returns how far the spot is from each barrier. An infinite one is merely very far."""
    far = jnp.finfo(x.dtype).max ** 0.25
    pairs = zip((1, -1), names, strict=True)
    return jnp.stack([side * (x[0] - jnp.clip(p[name], -far, far)) for side, name in pairs if name])


def _rebate(t: Array, x: Array, p: Args) -> Array:
    return p["rebate"]


def _vanilla(sign: int, t: Array, x: Array, p: Args) -> Array:
    return option(spot, sign, t, x, None, p)


def _is_out(knock: str) -> bool:
    return checks.choice("knock", knock, ("in", "out")) == "out"


def _with_terms(payoff: Payoff, names: _Names, strike: Numbers, **terms: Numbers) -> Payoff:
    caution = None if payoff.dates is None else bind(_already_beyond, names)
    terms = {name: checks.numbers(name, value) for name, value in terms.items()}
    return struck(dataclasses.replace(payoff, caution=caution), strike, **terms)


def _already_beyond(names: _Names, p: Args, dates: Numbers, x0: Numbers) -> str:
    for side, name in zip((-1, 1), names, strict=True):
        if name and dates[0] > 0 and side * (float(x0[0]) - float(p[name])) > 0:
            return (
                f"The spot, {x0[0]:g}, is already beyond the barrier, {p[name]:g}, but dates leave "
                "out 0, so the option is not knocked yet. If it is, add 0 to dates."
            )
    return ""


def _monitored(names: _Names, strike: Numbers, kind: str, knock: str, **terms: Numbers) -> Payoff:
    final = bind(_by_chance, _is_out(knock), sign_of(kind))
    payoff = Payoff(final, init=_untouched, features=(Barriers(names),))
    return _with_terms(payoff, names, strike, **terms)


def _untouched(x0: Array, p: Args) -> Array:
    return jnp.ones(())


def _by_chance(out: bool, sign: int, t: Array, x: Array, untouched: Array, p: Args) -> Array:
    alive = untouched if out else 1 - untouched
    return alive * option(spot, sign, t, x, None, p) + (1 - alive) * p["rebate"]


def _far_side(side: int, name: str, x0: Array, p: Args) -> Array:
    """Returns a first running extreme that is on the safe side, and that any date will replace."""
    level = jnp.where(jnp.isinf(p[name]), x0[0], p[name])
    size = jnp.abs(level) + jnp.abs(x0[0])
    return level - side * 4 * jnp.where(size > 0, size, 1.0)


def _knocked(side: int, out: bool, sign: int, t: Array, x: Array, reached: Array, p: Args) -> Array:
    touched = side * (reached - p["barrier"]) >= 0
    return jnp.where(touched == out, p["rebate"], option(spot, sign, t, x, None, p))


def _far_sides(x0: Array, p: Args) -> Array:
    return jnp.stack([_far_side(-1, "lower", x0, p), _far_side(1, "upper", x0, p)])


def _extremes(t: Array, weight: Array, x: Array, reached: Array, p: Args) -> Array:
    return jnp.stack([jnp.minimum(reached[0], x[0]), jnp.maximum(reached[1], x[0])])


def _knocked_by_either(out: bool, sign: int, t: Array, x: Array, reached: Array, p: Args) -> Array:
    touched = (reached[0] <= p["lower"]) | (reached[1] >= p["upper"])
    return jnp.where(touched == out, p["rebate"], option(spot, sign, t, x, None, p))
