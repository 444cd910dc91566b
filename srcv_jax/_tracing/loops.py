"""Three ways to run the first `count` rounds of a loop that has room for `capacity` of them.

Each does what `lax.scan` of `body(carry, j)` over those rounds would, and stacks zeros for the
others. They differ in which modes of autodiff they allow, and in what an unused round costs.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from srcv_jax._tracing.fusion import without_recomputation
from srcv_jax._tracing.jaxprs import closed

Body = Callable[[Any, Any], tuple[Any, Any]]
# Its arguments are the body, the first carry, the count, the capacity and whether to count down.
Loop = Callable[[Body, Any, Any, int, bool], tuple[Any, Any]]


def either_mode(body: Body, carry: Any, count: Any, capacity: int, reverse: bool) -> Any:
    """Allows derivatives of any order in either mode. An unused round still copies the carry."""
    step = body
    if not (isinstance(count, int) and count == capacity):
        body = jax.jit(body)

        def idle(carry: Any, j: Any) -> Any:
            return carry, jax.tree.map(jnp.zeros_like, jax.eval_shape(body, carry, j)[1])

        def step(carry: Any, j: Any) -> Any:
            j = j.astype(jnp.result_type(count))
            return lax.cond(j < count, body, idle, carry, j)

    # Reverse mode keeps only the carry: redoing a step costs less than storing its insides.
    step = jax.checkpoint(step, prevent_cse=False)
    return lax.scan(step, carry, jnp.arange(capacity), reverse=reverse)


def forward_mode(body: Body, carry: Any, count: Any, capacity: int, reverse: bool) -> Any:
    """Allows forward mode only. An unused round costs nothing."""
    body = jax.jit(body)

    def store(i: Any, state: tuple[Any, Any]) -> tuple[Any, Any]:
        j = jnp.asarray(count - 1 - i if reverse else i, jnp.result_type(count))
        carry, out = body(state[0], j)
        put = functools.partial(lax.dynamic_update_index_in_dim, index=j, axis=0)
        return carry, jax.tree.map(put, state[1], out)

    rows = jax.eval_shape(body, carry, count)[1]
    stacks = jax.tree.map(lambda row: jnp.zeros((capacity, *row.shape), row.dtype), rows)
    return lax.fori_loop(jnp.zeros_like(count), count, store, (carry, stacks))


def reverse_mode(body: Body, carry: Any, count: Any, capacity: int, reverse: bool) -> Any:
    """Allows first derivatives in reverse mode only. An unused round costs only its memory.

    The forward pass keeps the carry of each round. The backward pass runs each round again from
    there, and pulls the cotangents back through it. Every float in the carry gets one.
    """
    count = jnp.asarray(count)
    carry = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), carry)
    traced, shapes = jax.make_jaxpr(body, return_shape=True)(carry, count)
    code, structure = closed(traced).jaxpr, jax.tree.structure(shapes)

    def step(constants: list[Any], carry: Any, j: Any) -> tuple[Any, Any]:
        results = jax.core.eval_jaxpr(code, constants, *jax.tree.leaves(carry), j)
        return jax.tree.unflatten(structure, results)

    return _reversed(step, capacity, reverse, list(traced.consts), carry, count)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1, 2))
def _reversed(
    step: Any, capacity: int, reverse: bool, constants: Any, carry: Any, count: Any
) -> Any:
    return forward_mode(functools.partial(step, constants), carry, count, capacity, reverse)


def _forward(step: Any, capacity: int, reverse: bool, *inputs: Any) -> Any:
    constants, carry, count = jax.tree.map(lambda x: x.value, inputs)

    def keeping(carry: Any, j: Any) -> tuple[Any, Any]:
        after, out = step(constants, carry, j)
        return after, (out, carry)

    carry, (outs, carries) = forward_mode(keeping, carry, count, capacity, reverse)
    # The keys of this dict tell the backward pass which constants need a cotangent.
    moved = {i: x.value for i, x in enumerate(inputs[0]) if x.perturbed and _is_float(x.value)}
    return (carry, outs), (constants, moved, carries, count)


def _backward(step: Any, capacity: int, reverse: bool, saved: Any, cotangents: Any) -> Any:
    constants, moved, carries, count = saved
    stacks, structure = jax.tree.flatten(carries)
    of_carry, of_outs = (jax.tree.leaves(each, _is_zero) for each in cotangents)
    floats = [i for i, stack in enumerate(stacks) if _is_float(stack)]
    read = [i for i, each in enumerate(of_outs) if not _is_zero(each) and _is_float(each)]

    def pull_back(i: Any, totals: tuple[Any, Any]) -> tuple[Any, Any]:
        j = i if reverse else count - 1 - i
        before = [stack[j] for stack in stacks]

        def varied(moved: dict[int, Any], state: dict[int, Any]) -> tuple[Any, Any]:
            own = [moved.get(*each) for each in enumerate(constants)]
            carry = jax.tree.unflatten(structure, [state.get(*each) for each in enumerate(before)])
            after, out = map(jax.tree.leaves, step(own, carry, j))
            return {k: after[k] for k in floats}, [out[k] for k in read]

        def pulled() -> tuple[Any, Any]:
            pull = jax.vjp(varied, moved, {k: before[k] for k in floats})[1]
            return pull((totals[1], [of_outs[k][j] for k in read]))

        more, of_state = without_recomputation(pulled)
        return jax.tree.map(jnp.add, totals[0], more), of_state

    last = {
        k: jnp.zeros_like(stacks[k][0]) if _is_zero(of_carry[k]) else of_carry[k] for k in floats
    }
    start = jax.tree.map(jnp.zeros_like, moved), last
    totals, first = lax.fori_loop(jnp.zeros_like(count), count, pull_back, start)
    of_first = jax.tree.unflatten(structure, [first.get(k) for k in range(len(stacks))])
    return [totals.get(i) for i in range(len(constants))], of_first, None


_reversed.defvjp(_forward, _backward, symbolic_zeros=True)


def _is_zero(cotangent: Any) -> bool:
    return isinstance(cotangent, SymbolicZero)


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)
