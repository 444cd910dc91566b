"""Traces a payoff's `init`, `update` and `final` into functions of the joint state z.

A user's functions take and return pytrees. The traced ones read z, which is x, then the integral of
any short rate, and then the payoff's own state packed into a vector; see `Task`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._problem.bonds import lending_bonds
from srcv_jax._problem.definition import Payoff, Problem
from srcv_jax._problem.discounting import deterministic_rate, has_short_rate
from srcv_jax._problem.functions import floats, integral, reads, refilled, traced
from srcv_jax._problem.known_traces import is_ours, traced_once
from srcv_jax._problem.packing import (
    ONE_NUMBER,
    Packing,
    as_dtype,
    as_outputs,
    packed,
    real_arrays,
    require_same,
)
from srcv_jax._tracing.program import Function


@dataclasses.dataclass(frozen=True)
class StateForm:
    """Where a payoff's state is in z, and the form in which the user's functions see it."""

    d: int
    first: int  # Its place in z. Any entry between x and this is the integral of the short rate.
    packing: Packing
    dtypes: tuple[Any, ...]
    # Whether the state is one array of floats, to which any list or tuple is converted.
    is_one_array: bool

    @property
    def size(self) -> int:
        """The length of z."""
        return self.first + self.packing.size

    @property
    def integers(self) -> list[int]:
        """The places in z of the state's integers."""
        leaves = jax.tree.leaves(self.packing.unpack(np.arange(self.first, self.size)))
        pairs = zip(leaves, self.dtypes, strict=True)
        return [
            int(i) for x, kind in pairs if jnp.issubdtype(kind, jnp.integer) for i in np.ravel(x)
        ]

    def checked(self, before: Array, after: Array) -> Array:
        """Returns z `after` an update, with NaN for any integer that a float has failed to hold."""
        limit = 2.0 ** (jnp.finfo(after.dtype).nmant + 1)
        is_lost = ~(jnp.abs(after) < limit) | jnp.isnan(before)
        return jnp.where(is_lost & np.isin(np.arange(self.size), self.integers), jnp.nan, after)

    def split(self, z: Array) -> tuple[Array, Any]:
        """Returns x and the state."""
        x = z if len(z) == self.d else z[: self.d]
        if self.is_one_array and not self.packing.size:
            return x, None
        leaves = jax.tree.leaves(self.packing.unpack(z[self.first :]))
        return x, self.packing.structure.unflatten(map(as_dtype, leaves, self.dtypes))

    def converted(self, name: str, state: Any) -> Any:
        return jnp.asarray(state, float) if self.is_one_array else real_arrays(name, state)

    def path_factor(self, z: Array) -> Any:
        """Returns the discount factor of the short rate so far, or 1 if there is none."""
        return jnp.exp(-z[self.d]) if self.first > self.d else 1.0


class PayoffFunctions(NamedTuple):
    """The fields of a `Task` that come from tracing its payoff."""

    init: Function
    update: Function | None
    final: Function
    form: StateForm
    packing: Packing

    def refilled(self, problem: Problem) -> "PayoffFunctions":
        """Returns the same code on the numbers of another problem."""
        args = _paying_args(problem)
        return self._replace(
            init=refilled(self.init, _args(problem)),
            update=self.update and refilled(self.update, args),
            final=refilled(self.final, args),
        )


def trace_payoff(problem: Problem) -> PayoffFunctions:
    """Traces the problem's payoff.

    A state that can be one array of floats is one, so that a list of numbers may be used as a
    vector. If the functions fail on that, they get the pytree as `init` returned it.
    """
    payoff = problem.payoff
    written = payoff.init, payoff.update, payoff.final, payoff.at_maturity
    code = *written, payoff.many, payoff.pays_on_dates
    market, args = (has_short_rate(problem), problem.sde._model.bond), _paying_args(problem)
    numbers = payoff.args, problem.x0, *args[1:]
    functions = traced_once(lambda: _trace(problem), (*code, *market), numbers)
    is_built_in = is_ours(code) and bool(payoff.args or (payoff.init and not payoff.at_maturity))
    if problem.sde._model.bond and is_built_in and not reads(functions.final, args, 1):
        raise ValueError(
            "payoff reads coordinate 0 as a spot or a short rate, and in this model it is neither. "
            "Write the contract with models.bond_price. A zero-coupon bond is a constant payoff, "
            "with discount=models.short_rate."
        )
    return functions.refilled(problem)


def _trace(problem: Problem) -> PayoffFunctions:
    try:
        return _Tracer(problem, is_one_array=True).functions()
    except (TypeError, ValueError, AttributeError, IndexError):
        if problem.payoff.init is None:
            raise
    return _Tracer(problem, is_one_array=False).functions()


def shared_args(payoff: Payoff) -> Any:
    """Returns the payoff's `args` without what differs among its outputs."""
    return {**payoff.args, "strike": None} if payoff.many else payoff.args


def output_entries(payoff: Payoff, packing: Packing) -> Any:
    """Returns the task's `outputs`: the strikes of a built-in, or else indices into a vector."""
    if payoff.many:
        return floats(payoff.args["strike"])
    return floats(0.0) if packing == ONE_NUMBER else np.arange(packing.size, dtype=np.int32)


def _args(problem: Problem) -> tuple[Any, Any]:
    """Returns the numbers that `init` gets: the payoff's own, and those behind bond prices."""
    return shared_args(problem.payoff), problem.sde.args if problem.sde._model.bond else None


def _paying_args(problem: Problem) -> tuple[Any, Any, Any]:
    """Returns those of `update` and `final`, which may also discount what they pay."""
    return *_args(problem), deterministic_rate(problem) if problem.payoff.pays_on_dates else None


class _Tracer:
    """One attempt to trace a payoff. Each function's trace leaves what the next needs to know."""

    def __init__(self, problem: Problem, is_one_array: bool) -> None:
        self._problem, self._payoff, self._x0 = problem, problem.payoff, floats(problem.x0)
        d = len(self._x0)
        self._form = StateForm(d, d + has_short_rate(problem), ONE_NUMBER, (), is_one_array)
        self._packing = ONE_NUMBER

    def functions(self) -> PayoffFunctions:
        payoff, args, update = self._payoff, _paying_args(self._problem), None
        init = self._traced("init", self._init, _args(self._problem), self._x0)
        number, z = (jax.ShapeDtypeStruct(x, self._x0.dtype) for x in ((), (self._form.size,)))
        # A state that starts as 0 or False may become a float, so its dtypes are found by trial.
        dtypes = None
        while payoff.update is not None and dtypes != self._form.dtypes:
            dtypes, name = self._form.dtypes, "flow" if payoff.pays_on_dates else "update"
            update = self._traced(name, self._update, args, number, number, z)
        final = self._traced("payoff", self._final, args, number, number, z)
        if self._packing != ONE_NUMBER:
            index = jax.ShapeDtypeStruct((), np.int32)
            final = self._traced("payoff", self._final, args, number, index, z)
        packing = Packing.of(payoff.args["strike"]) if payoff.many else self._packing
        return PayoffFunctions(init, update, final, self._form, packing)

    def _traced(self, name: str, function: Callable[..., Any], *args: Any) -> Function:
        def call(*inputs: Any) -> Any:
            own, of_the_model, *others = inputs[-1]
            with lending_bonds(self._problem.sde._model.bond, of_the_model):
                return function(*inputs[:-1], own, *others)

        return traced(name, self._form.d, call, *args)

    def _init(self, x: Array, args: Any) -> Array:
        form, init = self._form, self._payoff.init
        state = form.converted("init", jnp.zeros(0) if init is None else init(x, args))
        dtypes = tuple(leaf.dtype for leaf in jax.tree.leaves(state))
        self._form = form = dataclasses.replace(form, packing=Packing.of(state), dtypes=dtypes)
        parts = [x, jnp.zeros(form.first - form.d), packed(state)]
        return jnp.concatenate([x for x in parts if x.size]) if form.size > form.d else x

    def _update(self, t: Array, weight: Array, z: Array, args: Any, rate: Any) -> Array:
        form, update = self._form, self._payoff.update
        assert update is not None
        if self._payoff.pays_on_dates:
            weight = jnp.exp(-integral(rate, t)) * form.path_factor(z)
        state = form.converted("update", update(t, weight, *form.split(z), args))
        require_same("update", form.packing.unpack(z[form.first :]), state)
        dtypes = map(_wider, form.dtypes, (leaf.dtype for leaf in jax.tree.leaves(state)))
        self._form = dataclasses.replace(form, dtypes=tuple(dtypes))
        return jnp.concatenate([z[: form.first], packed(state)])

    def _final(self, t: Array, output: Array, z: Array, args: Any, rate: Any) -> Array:
        payoff, form = self._payoff, self._form
        args = {**args, "strike": output} if payoff.many else args
        found = as_outputs("payoff", payoff.final(t, *form.split(z), args))
        if payoff.at_maturity is not None:
            factor = jnp.exp(-integral(rate, t)) * form.path_factor(z)
            last = payoff.at_maturity(t, *form.split(z), args)
            found = jax.tree.map(lambda paid, amount: paid + factor * amount, found, last)
        self._packing = Packing.of(found)
        if payoff.many and self._packing != ONE_NUMBER:
            raise ValueError("payoff must return one number for each of its strikes.")
        # The first trace only shows whether there are many outputs, and so need for an index.
        if output.dtype == np.int32:
            value = lax.dynamic_index_in_dim(packed(found), output, keepdims=False)
        else:
            value = jnp.asarray(found, float) if self._packing == ONE_NUMBER else jnp.zeros(())
        is_discounted = payoff.pays_on_dates or form.first == form.d
        return value if is_discounted else value * form.path_factor(z)


def _wider(a: Any, b: Any) -> Any:
    """Returns the dtype that holds the values of both. Flags widen to counts, those to floats."""
    return max(a, b, key=lambda x: (jnp.issubdtype(x, jnp.floating), x != np.bool_, x.itemsize))
