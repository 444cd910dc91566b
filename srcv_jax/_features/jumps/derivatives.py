"""Refuses the derivatives that autodiff would get wrong through an SDE's jumps."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from srcv_jax._problem.task import Task
from srcv_jax._tracing.jaxprs import is_moved
from srcv_jax._tracing.kernels import NotDifferentiableError, once_only
from srcv_jax._tracing.program import Function
from srcv_jax._tracing.roughness import JUMPS, moved_switches


def guard(functions: dict[str, Function], task: Task, weighted: bool) -> Array:
    """Returns a zero whose derivative is refused wherever that of the result would be wrong.

    Args:
        functions: the "intensity" and the "size" of the jumps.
        weighted: whether the paths are weighted by their likelihood. Only then do they feel a
            change in the intensity.
    """
    return _guard(weighted, functions, task.maturity, (task.x0, task.sde))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guard(weighted: bool, jumps: Any, maturity: Array, what_moves_x: Any) -> Array:
    return jnp.zeros(())


def _rule(weighted: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    jumps, moves, zero = primals[0], tangents[0], jnp.zeros(())
    if not weighted and (_feels(jumps["intensity"], moves["intensity"]) or is_moved(tangents[1])):
        raise NotDifferentiableError(
            "a number that is differentiated changes when paths jump, through the intensity or "
            "the times, and no single path shows that. Differentiate estimate instead."
        )
    kinked = []
    for name, function in jumps.items():
        kinds = moved_switches(function, list(map(is_moved, moves[name].constants)))
        if weighted and kinds & JUMPS:
            raise NotDifferentiableError(
                f"{name} compares x, or a number that is differentiated, so it may jump. Use "
                "srcv_jax.greeks, or write it with jnp.minimum and jnp.maximum."
            )
        kinked += [name] * bool(kinds)
    pairs = zip(jax.tree.leaves(primals), jax.tree.leaves(tangents), strict=True)
    live = [
        (jnp.sum(x).astype(float), jnp.sum(dx).astype(float)) for x, dx in pairs if is_moved(dx)
    ]
    if not (weighted and kinked and live):
        return zero, zero
    value, change = (jnp.stack(each).sum() for each in zip(*live, strict=True))
    return jax.jvp(lambda x: 0 * once_only(f"{kinked[0]} has a kink", x), (value,), (change,))


def _feels(function: Function, moves: Function) -> bool:
    """Whether the function reads x, or a constant that is being differentiated."""
    program = function.program
    moved = [x for x, dx in zip(program.constants, moves.constants, strict=True) if is_moved(dx)]
    return any(map(program.uses, [*moved, program.inputs[-1]]))


_guard.defjvp(_rule, symbolic_zeros=True)
