"""Ready-made payoffs, and `path_dependent` for your own.

Single-asset payoffs read coordinate 0. `kind` is "call" or "put". Any `strike` may be a vector,
which prices each strike on the same paths. Dates are in years, from 0 to maturity.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from srcv_jax._problem.definition import Payoff, as_payoff
from srcv_jax._reporting import checks
from srcv_jax._reporting.checks import Numbers

__all__ = [
    "Payoff",
    "asian",
    "asset_or_nothing",
    "barrier",
    "basket",
    "bermudan",
    "call",
    "digital_call",
    "digital_put",
    "fixed_lookback",
    "floating_lookback",
    "max_call",
    "max_put",
    "min_call",
    "min_put",
    "path_dependent",
    "put",
    "zero_bond",
]

_Args = dict[str, Any]


def path_dependent(
    init: Callable[..., Any],
    update: Callable[..., Any],
    final: Callable[..., Any],
    dates: Numbers = None,
    args: Any = None,
) -> Payoff:
    """A payoff that carries extra state along each path.

    Args:
        init: `init(x0, args)` returns the state, an array.
        update: `update(t, weight, x, state, args)` returns the next state. On n dates it is
            called with `weight` 1/n, so that adding `weight * g(x)` averages g. If `dates` is None
            it is called at time 0 and after every step, and the weights are the trapezoid rule's
            for the average over [0, T]. At a jump in t it is called on each side.
        final: `final(t, x, state, args)` returns the payoff at maturity, t = T.
        dates: increasing times, evenly spaced or not. The grid lands on each exactly. A date
            that is listed k times gets one call, with k times the weight.
        args: any pytree of parameters.
    """
    for name, function in {"init": init, "update": update, "final": final}.items():
        if not callable(function):
            raise TypeError(f"{name} must be a function; got {function!r}.")
    dates = None if dates is None else checks.numbers("dates", dates, 1).reshape(-1)
    return Payoff(final, args, init, update, dates)


@dataclasses.dataclass(frozen=True)
class _Bound:
    """A function with its leading options fixed. Unlike a closure, it equals one built anew."""

    function: Callable[..., Any]
    options: tuple[Any, ...]

    def __call__(self, *args: Any) -> Any:
        return self.function(*self.options, *args)


def _bind(function: Callable[..., Any], *options: Any) -> _Bound:
    return _Bound(function, options)


def _sign(kind: str) -> int:
    return 1 if checks.choice("kind", kind, ("call", "put")) == "call" else -1


def _struck(payoff: Payoff, strike: Numbers, **more: Numbers) -> Payoff:
    args = {"strike": checks.numbers("strike", strike, 1), **more}
    return dataclasses.replace(payoff, args=args, many=args["strike"].ndim == 1)


def _option(
    underlying: Callable[..., Array], sign: int, t: Array, x: Array, state: Any, p: _Args
) -> Array:
    return jnp.maximum(sign * (underlying(x, state, p) - p["strike"]), 0.0)


def _on(underlying: Callable[..., Array], kind: str, strike: Numbers, **more: Numbers) -> Payoff:
    return _struck(Payoff(_bind(_option, underlying, _sign(kind))), strike, **more)


def _spot(x: Array, *_: Any) -> Array:
    return x[0]


def _best(x: Array, *_: Any) -> Array:
    return x.max()


def _worst(x: Array, *_: Any) -> Array:
    return x.min()


def _weighted(x: Array, state: Any, p: _Args) -> Array:
    if p["weights"].shape != x.shape:
        raise ValueError(f"weights must have x0's shape, {x.shape}; got {p['weights'].shape}.")
    return p["weights"] @ x


def _binary(sign: int, t: Array, x: Array, state: Any, p: _Args) -> Array:
    return jnp.where(sign * (x[0] - p["strike"]) > 0, p.get("cash", x[0]), 0.0)


def call(strike: Numbers) -> Payoff:
    """(S − strike)⁺."""
    return _on(_spot, "call", strike)


def put(strike: Numbers) -> Payoff:
    """(strike − S)⁺."""
    return _on(_spot, "put", strike)


def digital_call(strike: Numbers, cash: Numbers = 1.0) -> Payoff:
    """`cash` if S > strike."""
    return _struck(Payoff(_bind(_binary, 1)), strike, cash=checks.numbers("cash", cash))


def digital_put(strike: Numbers, cash: Numbers = 1.0) -> Payoff:
    """`cash` if S < strike."""
    return _struck(Payoff(_bind(_binary, -1)), strike, cash=checks.numbers("cash", cash))


def asset_or_nothing(strike: Numbers, kind: str = "call") -> Payoff:
    """S if it ends above the strike, or below it for a put."""
    return _struck(Payoff(_bind(_binary, _sign(kind))), strike)


def basket(strike: Numbers, weights: Numbers, kind: str = "call") -> Payoff:
    """An option on Σ weightsᵢ Sᵢ. Weights (1, −1) make a spread, and with strike 0 an exchange."""
    return _on(_weighted, kind, strike, weights=checks.numbers("weights", weights, 1).reshape(-1))


def max_call(strike: Numbers) -> Payoff:
    """(maxᵢ Sᵢ − strike)⁺, over all coordinates."""
    return _on(_best, "call", strike)


def max_put(strike: Numbers) -> Payoff:
    """(strike − maxᵢ Sᵢ)⁺, over all coordinates."""
    return _on(_best, "put", strike)


def min_call(strike: Numbers) -> Payoff:
    """(minᵢ Sᵢ − strike)⁺, over all coordinates."""
    return _on(_worst, "call", strike)


def min_put(strike: Numbers) -> Payoff:
    """(strike − minᵢ Sᵢ)⁺, over all coordinates."""
    return _on(_worst, "put", strike)


def bermudan(payoff: Payoff | Callable[[Array], Any], dates: Numbers) -> Payoff:
    """The right to take `payoff` on any one of `dates`, discounted from that date.

    `payoff` is a function of `x`, or a built-in that reads only the present state. The holder sees
    the whole of `x`, and may also never take it. `dates` may include 0, and may end early.
    """
    payoff = as_payoff(payoff)
    if payoff.init is not None or payoff.exercisable:
        raise ValueError(
            "payoff of bermudan must depend on the present state alone, and this one is "
            "path-dependent. Make what it carries a coordinate of the SDE."
        )
    dates = checks.numbers("dates", dates, 1).reshape(-1)
    return dataclasses.replace(payoff, dates=dates, exercisable=True)


def _zero(x0: Array, p: _Args) -> Array:
    return jnp.zeros(())


def _accumulate(geometric: bool, t: Array, weight: Array, x: Array, mean: Array, p: _Args) -> Array:
    return mean + weight * (jnp.log(jnp.maximum(x[0], 1e-37)) if geometric else x[0])


def _average(geometric: bool, fixings: int, x: Array, mean: Array, p: _Args) -> Array:
    if "past" in p:
        made = jnp.log(p["past"]) if geometric else p["past"]
        mean = (made.sum() + fixings * mean) / (len(made) + fixings)
    return jnp.exp(mean) if geometric else mean


def asian(
    strike: Numbers,
    dates: Numbers = None,
    kind: str = "call",
    average: str = "arithmetic",
    past: Numbers = None,
) -> Payoff:
    """An option on the "arithmetic" or "geometric" mean of S over `dates`, or else over [0, T].

    `past` holds the fixings already made. Each counts in the mean as one of `dates` does.
    """
    geometric = checks.choice("average", average, ("arithmetic", "geometric")) == "geometric"
    made = {}
    if past is not None and not _is_empty(past):
        checks.require(dates is not None, "past needs dates, to weigh it against what is to come.")
        made = {"past": checks.numbers("past", past, 1).reshape(-1)}
        if geometric:
            checks.require(made["past"] > 0, "past must be positive for a geometric average.")
    # With every fixing made, one date of no weight stands for those to come.
    over = bool(made) and _is_empty(dates)
    payoff = path_dependent(_zero, _bind(_accumulate, geometric), _zero, [0.0] if over else dates)
    fixings = len(payoff.dates) if made and not over else 0
    final = _bind(_option, _bind(_average, geometric, fixings), _sign(kind))
    return _struck(dataclasses.replace(payoff, final=final), strike, **made)


def _is_empty(values: Numbers) -> bool:
    return 0 in getattr(values, "shape", ()) or (isinstance(values, list | tuple) and not values)


def _extreme(sign: int, t: Array, weight: Array, x: Array, extreme: Array, p: _Args) -> Array:
    return (jnp.maximum if sign > 0 else jnp.minimum)(extreme, x[0])


def _carried(x: Array, state: Array, p: _Args) -> Array:
    return state


def _far_side(sign: int, x0: Array, p: _Args) -> Array:
    """A start for the running extreme that is on the safe side, and that any date will replace."""
    return p["barrier"] - sign * 4 * (jnp.abs(p["barrier"]) + jnp.abs(x0[0]))


def _knocked(up: int, out: bool, sign: int, t: Array, x: Array, extreme: Array, p: _Args) -> Array:
    vanilla = _option(_spot, sign, t, x, extreme, p)
    touched = up * (extreme - p["barrier"]) >= 0
    return jnp.where(touched == out, p["rebate"], vanilla)


def _already_beyond(up: int, p: _Args, dates: Numbers, x0: Numbers) -> str:
    if dates[0] == 0 or up * (float(x0[0]) - float(p["barrier"])) <= 0:
        return ""
    return (
        f"The spot, {x0[0]:g}, is already beyond the barrier, {p['barrier']:g}, but dates leave "
        "out 0, so the option is not knocked yet. If it is, add 0 to dates."
    )


def _required(dates: Numbers) -> Numbers:
    if dates is None:
        raise ValueError(
            "dates must list the monitoring times; continuous monitoring is not offered."
        )
    return dates


def barrier(
    strike: Numbers,
    barrier: Numbers,
    dates: Numbers,
    kind: str = "call",
    direction: str = "down",
    knock: str = "out",
    rebate: Numbers = 0.0,
) -> Payoff:
    """A vanilla option, knocked "in" or "out" if S is at or beyond the barrier on any date.

    `direction` is "down" or "up". An option that ends up dead pays `rebate` at maturity.
    """
    up = 1 if checks.choice("direction", direction, ("up", "down")) == "up" else -1
    out = checks.choice("knock", knock, ("in", "out")) == "out"
    final = _bind(_knocked, up, out, _sign(kind))
    payoff = path_dependent(_bind(_far_side, up), _bind(_extreme, up), final, _required(dates))
    payoff = dataclasses.replace(payoff, caution=_bind(_already_beyond, up))
    levels = {"barrier": barrier, "rebate": rebate}
    return _struck(payoff, strike, **{k: checks.numbers(k, v) for k, v in levels.items()})


def _floating(sign: int, t: Array, x: Array, extreme: Array, p: _Args) -> Array:
    return sign * (x[0] - extreme)


def floating_lookback(dates: Numbers, kind: str = "call") -> Payoff:
    """S − min S for a call and max S − S for a put, over the spot and `dates`."""
    sign = _sign(kind)
    return path_dependent(_spot, _bind(_extreme, -sign), _bind(_floating, sign), _required(dates))


def fixed_lookback(strike: Numbers, dates: Numbers, kind: str = "call") -> Payoff:
    """(max S − strike)⁺ for a call and (strike − min S)⁺ for a put, over the spot and `dates`."""
    sign = _sign(kind)
    final = _bind(_option, _carried, sign)
    return _struck(path_dependent(_spot, _bind(_extreme, sign), final, _required(dates)), strike)


def _discounted(t: Array, x: Array, mean_rate: Array, p: _Args) -> Array:
    return p["notional"] * jnp.exp(-mean_rate * t)


def zero_bond(notional: Numbers = 1.0) -> Payoff:
    """notional · exp(−∫ r dt), for a short rate r. Leave the problem's own discount at 0."""
    args = {"notional": checks.numbers("notional", notional)}
    return path_dependent(_zero, _bind(_accumulate, False), _discounted, None, args)
