"""The public `path_dependent`, and the small functions that the built-in payoffs are made of.

A built-in payoff is assembled from module-level functions, with options such as call or put fixed
by `bind`. Its numbers, such as the strike, stay in the payoff's `args` (`p` below), where they can
be traced and differentiated. An *underlying* is a function `underlying(x, state, p)` that returns
the quantity which an option compares with its strike.
"""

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
    """Returns a payoff that carries extra state along each path, such as a running average.

    Args:
        init: `init(x0, args)` returns the state: an array, or any pytree of numbers and booleans.
        update: `update(t, weight, x, state, args)` returns the next state. On n dates it is
            called with `weight` 1/n, so that adding `weight * g(x)` averages g. If `dates` is None
            it is called at time 0 and after every step, and the weights are the trapezoid rule's
            for the average over [0, T]. At a discontinuity in t it is called on each side.
        final: `final(t, x, state, args)` returns the payoff at maturity, t = T. It may be any
            array or pytree of numbers, for many outputs.
        dates: increasing times, evenly spaced or not. The grid lands on each exactly. A date
            that is listed k times gets one call, with k times the weight.
        args: any pytree of parameters.

    Examples:
        This is the mean of the spot on two dates:

        >>> import jax, srcv_jax as sj
        >>> def update(t, weight, x, mean, args):
        ...     return mean + weight * x[0]
        >>> init, final = lambda x0, args: 0.0, lambda t, x, mean, args: mean
        >>> payoff = sj.payoffs.path_dependent(init, update, final, dates=[0.5, 1.0])
        >>> problem = sj.Problem(sj.models.gbm(0.05, 0.2), payoff, 100.0, 1.0)
        >>> round(sj.solve(jax.random.key(0), problem, atol=0.01).mean, 1)
        103.8
    """
    for name, function in {"init": init, "update": update, "final": final}.items():
        if not callable(function):
            raise TypeError(f"{name} must be a function; got {checks.shown(function)}.")
    dates = None if dates is None else checks.numbers("dates", dates, 1).reshape(-1)
    return Payoff(final, args, init, update, dates)


@dataclasses.dataclass(frozen=True)
class _Bound:
    """A function with its first arguments fixed.

    Unlike closures, two of these compare equal if they were built from the same parts.
    """

    function: Callable[..., Any]
    options: tuple[Any, ...]

    def __call__(self, *args: Any) -> Any:
        return self.function(*self.options, *args)


def bind(function: Callable[..., Any], *options: Any) -> _Bound:
    """Returns `function` with `options` as its first arguments, like `functools.partial`."""
    return _Bound(function, options)


def sign_of(kind: str) -> int:
    """Returns 1 for "call" and −1 for "put", and raises for anything else."""
    return 1 if checks.choice("kind", kind, ("call", "put")) == "call" else -1


def struck(payoff: Payoff, strike: Numbers, **more: Numbers) -> Payoff:
    """Returns `payoff` with `strike` and `more` as its `args`.

    A vector of strikes makes it a payoff with one value for each strike.
    """
    args = {"strike": checks.numbers("strike", strike, 1), **more}
    return dataclasses.replace(payoff, args=args, many=args["strike"].ndim == 1)


def option(
    underlying: Callable[..., Array], sign: int, t: Array, x: Array, state: Any, p: Args
) -> Array:
    """Returns max(sign · (underlying − strike), 0): a call for sign 1, and a put for −1."""
    return jnp.maximum(sign * (underlying(x, state, p) - p["strike"]), 0.0)


def on(underlying: Callable[..., Array], kind: str, strike: Numbers, **more: Numbers) -> Payoff:
    """Returns the payoff of a European call or put on `underlying`."""
    return struck(Payoff(bind(option, underlying, sign_of(kind))), strike, **more)


def spot(x: Array, *_: Any) -> Array:
    """Returns the first coordinate, as an underlying or as the start of a carried state."""
    return x[0]


def carried(x: Array, state: Array, p: Args) -> Array:
    """Returns the state carried along the path, as an underlying."""
    return state


def paid_so_far(t: Array, x: Array, state: dict[str, Any], p: Any) -> Any:
    """Returns the discounted sum that a payoff which pays before maturity keeps in its state."""
    return state["paid"]


def extreme(sign: int, t: Array, weight: Array, x: Array, reached: Array, p: Args) -> Array:
    """Returns the updated running maximum (sign 1) or minimum (sign −1) of the first coordinate."""
    return (jnp.maximum if sign > 0 else jnp.minimum)(reached, x[0])
