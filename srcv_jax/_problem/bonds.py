"""Lets a payoff ask for the bond prices of the model that it is priced under.

A payoff's functions get only their own `args`. If one closed over a model's curve instead, `greeks`
would move the curve in the model and not in the payoff, and so be wrong. So the payoff names no
model. While it is traced, `lending_bonds` makes the problem's own model available to `bond_price`,
and the model's numbers become inputs of the traced payoff, like any others.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from srcv_jax._problem.definition import SDE
from srcv_jax._reporting import checks
from srcv_jax._reporting.checks import Numbers
from srcv_jax._tracing import settings

# `bond(t, x, maturity, args)`, or None for a model without bond prices.
Bond = Callable[..., Array] | None
# While a payoff is traced: its model's `Bond` and `args`.
_lent = contextvars.ContextVar[tuple[Bond, Any] | None]("srcv_jax_bonds", default=None)


@contextlib.contextmanager
def lending_bonds(bond: Bond, args: Any) -> Iterator[None]:
    """Makes `bond_price` use this formula, on these traced `args` of its model."""
    token = _lent.set((bond, args))
    try:
        # A jitted part of the payoff must not keep the `args` of an earlier trace.
        with settings.fresh_traces() if bond else contextlib.nullcontext():
            yield
    finally:
        _lent.reset(token)


def lent() -> tuple[Bond, Any] | None:
    """Returns what has been lent to the payoff that is being traced, or None outside a payoff."""
    return _lent.get()


def bond_price(t: Numbers, x: Numbers, maturity: Numbers, sde: SDE | None = None) -> Array:
    """Returns P(t, maturity): the model's price at time t, in state x, of 1 paid at `maturity`.

    Call it in any function of a payoff. It then uses the model of the problem that is being priced,
    so derivatives by the curve and by the vol take it in.

    Args:
        t: one time.
        x: the state of one path at that time.
        maturity: a time or an array of them, whose shape the result has. A bond that has already
            matured is worth 1.
        sde: the model, for a call outside a payoff, as on the states from `simulate`.

    Examples:
        >>> import srcv_jax as sj
        >>> model = sj.models.hull_white([2.0], discount_factors=[0.8], mean_reversion=0, vol=0.01)
        >>> round(float(sj.models.bond_price(0.0, 0.0, 2.0, model)), 4)
        0.8
    """
    model = lent()
    if model is None and sde is None:
        raise ValueError("bond_price needs the model as sde, unless a payoff calls it.")
    if model is not None and sde is not None:
        raise ValueError("bond_price takes no sde inside a payoff. It uses the problem's model.")
    if sde is not None:
        checks.instance("sde", sde, SDE, "a model from srcv_jax.models")
        model = sde._model.bond, sde.args
    if model is None or model[0] is None:
        raise ValueError("bond_price needs a model that has bond prices, as models.hull_white has.")
    t, x, maturity = (jnp.asarray(each, float) for each in (t, x, maturity))
    if t.ndim or x.size != 1:
        raise ValueError(
            f"bond_price takes one time t and one path's state x; got shapes {t.shape} and "
            f"{x.shape}. Use jax.vmap for more."
        )
    return model[0](t, x.reshape(1), jnp.maximum(maturity, t), model[1])
