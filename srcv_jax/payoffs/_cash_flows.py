"""Contracts that pay on many dates, and the right of one side to end them.

Both are built on a path-dependent payoff. Its state holds the user's own under "memory", and under
"paid" the sum of the discounted amounts so far. JAX sorts the keys of a dict, so that sum is the
last entry of the packed state, where `Cancellation` reads it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from srcv_jax._features.exercise.feature import Cancellation
from srcv_jax._problem.definition import Payoff
from srcv_jax._problem.packing import as_outputs, real_arrays, require_same
from srcv_jax._reporting import checks
from srcv_jax._reporting.checks import Numbers
from srcv_jax._tracing.jaxprs import is_traced
from srcv_jax.payoffs._parts import bind, paid_so_far

State = dict[str, Any]


def cash_flows(
    flow: Callable[..., Any],
    dates: Numbers,
    init: Callable[..., Any] | None = None,
    args: Any = None,
) -> Payoff:
    """Returns a contract that pays on each of `dates`. Each amount is discounted from its date.

    Args:
        flow: `flow(t, x, state, args)` returns `(amount, state)`. The amount is one number, or any
            array or pytree of them for many outputs. The state is passed to the next date.
        dates: increasing times, each once. They may include 0, and may end before maturity.
        init: `init(x0, args)` returns the first state, which may be any pytree of numbers and
            booleans. Without it the state is None.
        args: any pytree of parameters.

    Examples:
        This note pays 5 each year in which the spot is above 100:

        >>> import jax, jax.numpy as jnp, srcv_jax as sj
        >>> def flow(t, x, state, args):
        ...     return jnp.where(x[0] > 100, 5.0, 0.0), state
        >>> note = sj.payoffs.cash_flows(flow, [1, 2, 3])
        >>> problem = sj.Problem(sj.models.gbm(0.02, 0.2), note, 100.0, 3.0, 0.02)
        >>> round(sj.solve(jax.random.key(0), problem).mean, 1)
        7.2
    """
    for name, function in {"flow": flow, "init": init or flow}.items():
        if not callable(function):
            raise TypeError(f"{name} must be a function; got {checks.shown(function)}.")
    dates = checks.numbers("dates", dates, 1).reshape(-1)
    return Payoff(
        paid_so_far, args, bind(_start, flow, init), bind(_pay, flow), dates, pays_on_dates=True
    )


def cancellable(
    flows: Payoff, dates: Numbers, amount: Numbers | Callable[..., Any] = 0.0, by: str = "issuer"
) -> Payoff:
    """Returns `flows` with a right to end them early, as a callable or a puttable note has.

    On the date that it ends, the holder gets any flow of that date and then `amount`. `solve` gives
    both bounds on the value, as it does for `bermudan`.

    So leave the date of redemption out of `dates`, or `amount` could be taken on top of the
    principal. If the flows can end by themselves, make `amount` a function that is 0 from then on.

    Args:
        flows: what `cash_flows` returns, with one output.
        dates: the increasing times at which it may be ended. They need not be those of the flows.
        amount: a number, or a function `amount(t, x, state, args)` of the flows' state and `args`.
        by: "issuer", who ends it so as to make its value least, or "holder", who makes it greatest.

    Examples:
        Its issuer ends this costly annuity at once, for 5:

        >>> import jax, srcv_jax as sj
        >>> annuity = sj.payoffs.cash_flows(lambda t, x, state, args: (x[0], state), [1, 2])
        >>> payoff = sj.payoffs.cancellable(annuity, dates=[0.5], amount=5.0)
        >>> problem = sj.Problem(sj.models.gbm(0.05, 0.2), payoff, 100.0, 2.0, 0.05)
        >>> round(sj.solve(jax.random.key(0), problem, atol=0.01).mean, 2)
        4.88
    """
    if (
        not (isinstance(flows, Payoff) and flows.pays_on_dates)
        or flows.features
        or flows.at_maturity
    ):
        raise TypeError(
            f"flows must be what payoffs.cash_flows returns; got {checks.shown(flows)}."
        )
    sign = 1 if checks.choice("by", by, ("issuer", "holder")) == "holder" else -1
    if not callable(amount):
        number = checks.numbers("amount", amount)
        amount = (lambda *_: number) if is_traced(number) else bind(_constant, float(number))
    right = Cancellation(checks.numbers("dates", dates, 1).reshape(-1), sign, skips_last=True)
    return dataclasses.replace(flows, final=bind(_on_ending, amount), features=(right,))


def _start(flow: Callable[..., Any], init: Any, x0: Array, args: Any) -> State:
    memory = None if init is None else real_arrays("init", init(x0, args))
    amounts = jax.eval_shape(lambda: _flow(flow, jnp.zeros(()), x0, memory, args)[0])
    return {"memory": memory, "paid": jax.tree.map(lambda x: jnp.zeros(x.shape), amounts)}


def _pay(
    flow: Callable[..., Any], t: Array, factor: Array, x: Array, state: State, p: Any
) -> State:
    amounts, memory = _flow(flow, t, x, state["memory"], p)
    paid = jax.tree.map(lambda old, new: old + factor * new.astype(float), state["paid"], amounts)
    return {"memory": memory, "paid": paid}


def _flow(flow: Callable[..., Any], t: Array, x: Array, memory: Any, args: Any) -> tuple[Any, Any]:
    found = flow(t, x, memory, args)
    if not (isinstance(found, tuple | list) and len(found) == 2):
        raise TypeError("flow must return a pair (amount, state), even if the state is None.")
    require_same("flow", memory, after := real_arrays("flow", found[1]))
    return as_outputs("flow", found[0]), after


def _constant(value: float, *_: Any) -> float:
    return value


def _on_ending(amount: Callable[..., Any], t: Array, x: Array, state: State, args: Any) -> Array:
    if not isinstance(state["paid"], Array) or state["paid"].ndim:
        raise ValueError("flows of cancellable must have one output, on which the decision rests.")
    if (value := jnp.asarray(amount(t, x, state["memory"], args), float)).size != 1:
        raise ValueError(f"amount must return one number; got shape {value.shape}.")
    return value
