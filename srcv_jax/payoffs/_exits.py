"""Contracts that end when the path first leaves a region.

Their state holds the chance that the path is still inside, under "alive", and the discounted sum of
what exits have paid, under "paid". JAX sorts the keys of a dict, which is the order that
`FirstExit` reads them in.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from srcv_jax._features.stopping.feature import FirstExit
from srcv_jax._problem.definition import Payoff
from srcv_jax._problem.packing import as_outputs
from srcv_jax._reporting import checks
from srcv_jax.payoffs._parts import bind, paid_so_far

State = dict[str, Any]


def first_exit(
    distance: Callable[[Array], Any], pays: Callable[[Array, Array], Any] | None = None
) -> Payoff:
    """Returns a payoff that stops when the path first leaves a region, or else at maturity.

    The region is watched at all times, and may have any dimension. A path that starts outside it
    stops at once. For a mean exit time, choose a maturity that hardly any path lives to. Without a
    control variate, paths that have all stopped cost no more work.

    Args:
        distance: `distance(x)` is positive inside the region and 0 on its boundary, where it must
            be smooth and have a slope. It need not be a true distance. For a region with several
            sides, return an array with an entry for each.
        pays: `pays(t, x)` is paid at the time t of the stop, and is discounted from then. It may
            have many outputs. By default it is t. At an exit, x is just beyond the boundary, or
            wherever a jump has taken it.

    Examples:
        A Brownian motion leaves the unit disc from its centre after a mean time of ½:

        >>> import jax, jax.numpy as jnp, srcv_jax as sj
        >>> brownian = sj.SDE(lambda t, x, _: jnp.zeros(2), lambda t, x, _: jnp.ones(2))
        >>> payoff = sj.payoffs.first_exit(lambda x: 1 - x @ x)
        >>> problem = sj.Problem(brownian, payoff, [0.0, 0.0], 10.0)
        >>> round(sj.solve(jax.random.key(0), problem, atol=0.02).mean, 1)
        0.5
    """
    for name, function in {"distance": distance, "pays": _time if pays is None else pays}.items():
        if not callable(function):
            raise TypeError(f"{name} must be a function; got {checks.shown(function)}.")
    amount = bind(_without_args, pays or _time)
    return stopped(bind(_sides, distance), amount, amount)


def stopped(
    distance: Callable[..., Any], on_exit: Callable[..., Any], at_maturity: Callable[..., Any]
) -> Payoff:
    """Returns a payoff of `on_exit(t, x, args)` when any of `distance(x, args)` first falls to 0.

    If that never happens, it pays `at_maturity(t, x, args)`, which has the same structure.
    """
    return Payoff(
        paid_so_far,
        init=bind(_start, on_exit),
        features=(FirstExit((distance, on_exit)),),
        pays_on_dates=True,
        at_maturity=bind(_if_alive, at_maturity),
    )


def stopped_on_dates(
    distance: Callable[..., Any],
    on_exit: Callable[..., Any],
    at_maturity: Callable[..., Any],
    dates: Any,
) -> Payoff:
    """Returns what `stopped` does, for a region that is watched only on some `dates`."""
    payoff = stopped(distance, on_exit, at_maturity)
    update = bind(_look, distance, on_exit)
    return dataclasses.replace(payoff, update=update, dates=dates, features=())


def _look(
    distance: Any, on_exit: Any, t: Array, factor: Array, x: Array, state: State, args: Any
) -> State:
    exits = jnp.where(distance(x, args).min() <= 0, state["alive"], 0.0)
    paid = state["paid"] + factor * exits * on_exit(t, x, args)
    return {"alive": state["alive"] - exits, "paid": paid}


def _if_alive(pays: Callable[..., Any], t: Array, x: Array, state: State, args: Any) -> Any:
    """Returns what `pays` times the chance of being alive. A stopped path's x means nothing."""
    alive = state["alive"]
    x = jnp.where(alive == 0, jax.lax.stop_gradient(x), x)
    amounts = as_outputs("pays", pays(t, x, args))
    return jax.tree.map(lambda y: alive * jnp.where(alive == 0, 0.0, y.astype(float)), amounts)


def _start(on_exit: Callable[..., Any], x0: Array, args: Any) -> State:
    amounts = jax.eval_shape(lambda: as_outputs("pays", on_exit(jnp.zeros(()), x0, args)))
    return {"alive": jnp.ones(()), "paid": jax.tree.map(lambda x: jnp.zeros(x.shape), amounts)}


def _sides(distance: Callable[[Array], Any], x: Array, args: Any) -> Array:
    sides = jnp.asarray(distance(x))
    if not (sides.size and jnp.issubdtype(sides.dtype, jnp.floating)):
        raise TypeError(
            "distance must return floats that fall to 0 at the boundary, such as 1 - x @ x, and "
            f"not a test of whether x is inside; got {sides.size} of dtype {sides.dtype}."
        )
    return sides.astype(float).ravel()


def _without_args(pays: Callable[[Array, Array], Any], t: Array, x: Array, args: Any) -> Any:
    return pays(t, x)


def _time(t: Array, x: Array) -> Array:
    return t
