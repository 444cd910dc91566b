"""`path_dependent`, and the parts that the built-in payoffs are made of."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from srcv_jax._problem.definition import Payoff
from srcv_jax._reporting import checks
from srcv_jax._reporting.checks import Numbers

Args = dict[str, Any]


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
            raise TypeError(f"{name} must be a function; got {checks.shown(function)}.")
    dates = None if dates is None else checks.numbers("dates", dates, 1).reshape(-1)
    return Payoff(final, args, init, update, dates)


@dataclasses.dataclass(frozen=True)
class _Bound:
    """A function with its leading options fixed. Unlike a closure, it equals one built anew."""

    function: Callable[..., Any]
    options: tuple[Any, ...]

    def __call__(self, *args: Any) -> Any:
        return self.function(*self.options, *args)


def bind(function: Callable[..., Any], *options: Any) -> _Bound:
    return _Bound(function, options)


def sign_of(kind: str) -> int:
    return 1 if checks.choice("kind", kind, ("call", "put")) == "call" else -1


def struck(payoff: Payoff, strike: Numbers, **more: Numbers) -> Payoff:
    args = {"strike": checks.numbers("strike", strike, 1), **more}
    return dataclasses.replace(payoff, args=args, many=args["strike"].ndim == 1)


def option(
    underlying: Callable[..., Array], sign: int, t: Array, x: Array, state: Any, p: Args
) -> Array:
    return jnp.maximum(sign * (underlying(x, state, p) - p["strike"]), 0.0)


def on(underlying: Callable[..., Array], kind: str, strike: Numbers, **more: Numbers) -> Payoff:
    return struck(Payoff(bind(option, underlying, sign_of(kind))), strike, **more)


def spot(x: Array, *_: Any) -> Array:
    return x[0]


def carried(x: Array, state: Array, p: Args) -> Array:
    return state


def extreme(sign: int, t: Array, weight: Array, x: Array, reached: Array, p: Args) -> Array:
    return (jnp.maximum if sign > 0 else jnp.minimum)(reached, x[0])
