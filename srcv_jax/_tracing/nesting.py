"""Rebuilds branches, loops and custom derivatives as pytrees whose inner code is `Function`s.

`capture` moves a function's numbers out of its code. A `cond`, `while`, `scan`, `custom_jvp` or
`custom_vjp` holds further code in its parameters, with numbers of its own. `unpack` turns such an
instruction into a callable pytree: its leaves are those numbers, and calling it performs the
original operation with whatever values the leaves then have.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from srcv_jax._tracing import jaxprs
from srcv_jax._tracing.kernels import NotDifferentiableError
from srcv_jax._tracing.program import Function, Instruction
from srcv_jax._tracing.tree import node, static

# A callable that takes a primitive's operands, and returns a sequence of its results.
Call = Callable[..., Sequence[Any]]


def unpack(instruction: Instruction, lift: Callable[..., Any]) -> Call | None:
    """Returns the instruction as a callable pytree, if its inner code may hold a user's numbers.

    For any other instruction it returns None.

    Args:
        lift: makes a `Function` of inner code. It is called as `lift(jaxpr)` for a body, and as
            `lift(function, *args)` for a derivative rule.
    """
    params = instruction.params
    match instruction.name:
        case "cond" if "branches_platforms" not in params:
            return _Switch([lift(branch) for branch in params["branches"]])
        case "while":
            bodies = lift(params["cond_jaxpr"]), lift(params["body_jaxpr"])
            return _While(*bodies, params["cond_nconsts"], params["body_nconsts"])
        case "scan":
            # The arrays that are scanned over are those that lose an axis in the body.
            body = jaxprs.closed(params["jaxpr"])
            pairs = (instruction.operands, body.in_avals), (instruction.results, body.out_avals)
            whole, carried = (sum(a.ndim == b.ndim for a, b in zip(*x, strict=True)) for x in pairs)
            return _Scan(lift(body), whole - carried, carried, params["length"], params["reverse"])
        # The rules of JAX's own functions close over no numbers, so they are left as they are.
        case "custom_jvp_call" if not jaxprs.is_jaxs_own(params["call_jaxpr"]):
            return _CustomJvp(*_with_rule(instruction, lift, _forward_rule))
        case "custom_vjp_call":
            return _CustomVjp(*_with_rule(instruction, lift, _backward_rule))
    return None


@node
class _Switch:
    """A `lax.cond` or a `lax.switch`. Its operands are the branch's index, then its arguments."""

    branches: list[Function]

    def __call__(self, index: Any, *operands: Any) -> Sequence[Any]:
        return lax.switch(index, self.branches, *operands)


@node
class _While:
    """A `lax.while_loop`.

    Its operands are the condition's constants, the body's constants and the initial carry, in that
    order. The two integer fields count the constants.
    """

    condition: Function
    body: Function
    condition_constants: int = static()
    body_constants: int = static()

    def __call__(self, *operands: Any) -> Sequence[Any]:
        a, b = self.condition_constants, self.condition_constants + self.body_constants
        return lax.while_loop(
            lambda carry: self.condition(operands[:a], carry)[0],
            lambda carry: self.body(operands[a:b], carry),
            list(operands[b:]),
        )


@node
class _Scan:
    """A `lax.scan`.

    Its operands are the body's constants, the initial carry and the arrays that are scanned over,
    in that order. The fields `constants` and `carried` count the first two groups.
    """

    body: Function
    constants: int = static()
    carried: int = static()
    length: int = static()
    reverse: bool = static()

    def __call__(self, *operands: Any) -> Sequence[Any]:
        a, b = self.constants, self.constants + self.carried

        def step(carry: list[Any], xs: Sequence[Any]) -> tuple[Any, Any]:
            out = self.body(operands[:a], carry, xs)
            return out[: self.carried], out[self.carried :]

        carry, ys = lax.scan(step, list(operands[a:b]), operands[b:], self.length, self.reverse)
        return [*carry, *ys]


@node
class _Custom:
    """A function whose author has given it a custom derivative rule.

    The rule covers only the function's explicit arguments. Derivatives by the values that it closed
    over come from differentiating its code, `primal`.
    """

    primal: Function
    rule: Function | None  # None where the rule cannot be traced
    closed_over: int = static()  # how many of the first operands are closed-over values

    def checked_rule(self) -> Function:
        """Returns the rule, or raises `NotDifferentiableError` if it could not be traced."""
        if self.rule is None:
            raise NotDifferentiableError(
                "a custom_jvp or custom_vjp rule cannot be traced. If it closes over t, x or args, "
                "pass those to the function as arguments."
            )
        return self.rule

    def of(self, chosen: Sequence[int], operands: Sequence[Any]) -> Callable[..., Any]:
        """Returns `primal` as a function of the operands at `chosen`, with the others fixed."""
        return _restricted(self.primal, chosen, operands)

    def entry_point(self) -> Callable[..., Any]:
        """Returns the function of (self, *operands) for `custom_jvp` or `custom_vjp` to wrap."""

        def call(custom: _Custom, *operands: Any) -> Any:
            return custom.primal(*operands)

        # If this call is traced again, only its name tells one rule from another. So the name
        # includes a hash of the code.
        call.__name__ = call.__qualname__ = f"custom_{hash(jax.tree.structure(self)):x}"
        return call


@node
class _CustomJvp(_Custom):
    """A `jax.custom_jvp` function. Its rule maps (operands, tangents) to (results, tangents)."""

    def __call__(self, *operands: Any) -> Sequence[Any]:
        def jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
            (custom, *xs), dots, n = primals, tangents[1:], self.closed_over
            own = [_dense(dots[i]) for i in _floats(xs) if i >= n]
            out, changes = custom.checked_rule()(xs, own)
            if moved := [i for i in range(n) if not isinstance(dots[i], SymbolicZero)]:
                at, along = [xs[i] for i in moved], [dots[i] for i in moved]
                more = jax.jvp(custom.of(moved, xs), at, along)[1]
                changes = [a + more[i] for a, i in zip(changes, _floats(out), strict=True)]
            found = dict(zip(_floats(out), changes, strict=True))
            return out, [found.get(i, _no_tangent(y)) for i, y in enumerate(out)]

        function = jax.custom_jvp(self.entry_point())
        function.defjvp(jvp, symbolic_zeros=True)
        return function(self, *operands)


@node
class _CustomVjp(_Custom):
    """A `jax.custom_vjp` function. Its rule maps (operands, cotangents) to cotangents."""

    def __call__(self, *operands: Any) -> Sequence[Any]:
        def forward(custom: Any, *xs: Any) -> tuple[Any, Any]:
            moved = {i: None for i in range(self.closed_over) if xs[i].perturbed}
            custom, xs = jax.custom_derivatives.custom_vjp_primal_tree_values((custom, xs))
            return custom.primal(*xs), (custom, xs, moved)

        def backward(saved: Any, cotangents: Any) -> tuple[Any, ...]:
            (custom, xs, moved), floats = saved, _floats(cotangents)
            cotangents = [_dense(cotangents[i]) for i in floats]
            own = [i for i in _floats(xs) if i >= self.closed_over]
            found = dict(zip(own, custom.checked_rule()(xs, cotangents), strict=True))
            if moved:
                more = _pull_back(custom.of(list(moved), xs), [xs[i] for i in moved], cotangents)
                found.update(zip(moved, more, strict=True))
            return None, *map(found.get, range(len(xs)))

        function = jax.custom_vjp(self.entry_point())
        function.defvjp(forward, backward, symbolic_zeros=True)
        return function(self, *operands)


def _with_rule(
    instruction: Instruction, lift: Callable[..., Any], make_rule: Callable[..., Any]
) -> tuple[Function, Function | None, int]:
    """Returns the fields of a `_Custom`: the code, the rule and the number of closed-over values.

    The rule is None if tracing it fails, or if it holds a tracer whose trace has ended.
    """
    closed_over = instruction.params["num_consts"]
    xs = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in instruction.operands]
    own = [i for i in _floats(xs) if i >= closed_over]
    try:
        rule = lift(*make_rule(instruction, own, xs))
    except Exception:  # A price does not need the rule, so only a derivative reports this.
        rule = None
    usable = rule is not None and not any(map(jaxprs.has_escaped, jax.tree.leaves(rule)))
    return lift(instruction.params["call_jaxpr"]), rule if usable else None, closed_over


def _forward_rule(instruction: Instruction, own: list[int], shapes: list[Any]) -> tuple[Any, ...]:
    """Returns an instruction's JVP as a function, followed by the shapes to trace it at.

    `own` holds the positions of the explicit float arguments, and `shapes` describes all operands.
    """

    def rule(xs: list[Any], tangents: list[Any]) -> tuple[Any, Any]:
        function = _restricted(instruction.bind, own, xs)
        out, changes = jax.jvp(function, [xs[i] for i in own], tangents)
        return out, [changes[i] for i in _floats(out)]

    return rule, shapes, [shapes[i] for i in own]


def _backward_rule(instruction: Instruction, own: list[int], shapes: list[Any]) -> tuple[Any, ...]:
    """Returns an instruction's VJP by the operands at `own`, then the shapes to trace it at."""

    def rule(xs: list[Any], cotangents: list[Any]) -> tuple[Any, ...]:
        return _pull_back(_restricted(instruction.bind, own, xs), [xs[i] for i in own], cotangents)

    results = [jax.ShapeDtypeStruct(y.shape, y.dtype) for y in instruction.results]
    return rule, shapes, [results[i] for i in _floats(results)]


def _restricted(function: Call, chosen: Sequence[int], operands: Sequence[Any]) -> Call:
    """Returns `function` as a function of the operands at `chosen`, with the others fixed."""

    def call(*values: Any) -> Sequence[Any]:
        new = dict(zip(chosen, values, strict=True))
        return function(*(new.get(i, x) for i, x in enumerate(operands)))

    return call


def _pull_back(function: Call, xs: list[Any], cotangents: list[Any]) -> tuple[Any, ...]:
    """Returns the vector-Jacobian product at `xs`, given a cotangent for each float result."""

    def floats(*xs: Any) -> list[Any]:
        out = function(*xs)
        return [out[i] for i in _floats(out)]

    return jax.vjp(floats, *xs)[1](cotangents)


def _floats(values: Sequence[Any]) -> list[int]:
    """Returns the positions of the values that can have derivatives: floats and complex numbers."""
    dtypes = (getattr(x, "dtype", type(x)) for x in values)
    return [i for i, dtype in enumerate(dtypes) if jnp.issubdtype(dtype, jnp.inexact)]


def _dense(tangent: Any) -> Any:
    """Returns `tangent` as an array, also if it is one of JAX's symbolic zeros."""
    return jnp.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent


def _no_tangent(value: Any) -> np.ndarray:
    """Returns the placeholder that JAX expects as the tangent of an integer or a boolean."""
    return np.zeros(np.shape(value), jax.dtypes.float0)
