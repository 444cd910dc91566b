"""Finds, from a problem's code, the numbers by which derivatives along each path are unbiased.

They are if every path's payoff is continuous in the number, or if its only discontinuities are
comparisons in the payoff that `_features/switching` can follow.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._engine import continuity
from srcv_jax._features.switching.bandwidths import fit_bandwidths
from srcv_jax._features.switching.feature import state_may_jump
from srcv_jax._paths.chain import Chain
from srcv_jax._problem.task import Task
from srcv_jax._sensitivities.autodiff.entries import Entries
from srcv_jax._sensitivities.autodiff.program import linked_task, links_of
from srcv_jax._sensitivities.numbers import Numbers
from srcv_jax._tracing import roughness
from srcv_jax._tracing.compiling import as_compiled
from srcv_jax._tracing.kernels import REFUSALS
from srcv_jax._tracing.program import Function

# The check would pass a small hidden derivative, so code that may hide one is bumped instead, up to
# this many entries.
_FEW_ENTRIES = 64
# Two levels are parted by about this share of their size. That is beyond rounding, and well within
# the reach of a kernel.
_SMALL = 2e-4
_PAYOFF_FIELDS = ("x0", "init", "update", "final", "outputs")


def payoff_may_jump(chain: Chain) -> bool:
    """Whether any function that a path meets on its dates may be discontinuous."""
    task = chain.task
    functions = [task.payoff, *(each.partial(task.maturity) for each in task.dated_functions)]
    functions += [each for feature in task.features for each in feature.inner_payoffs]
    return state_may_jump(chain) or any(map(roughness.has_jumps, functions))


def sde_may_jump(key: Array, numbers: Numbers, chain: Chain) -> bool:
    """Whether the drift or the diffusion is discontinuous in x, where the paths go."""
    task = numbers.task
    coefficients = [each.partial(task.maturity) for each in (task.sde.drift, task.sde.diffusion)]
    # A built-in model's coefficients compare only to guard a root.
    compares = not numbers.problem.sde._model.is_continuous
    compares = compares and any(map(roughness.has_jumps, coefficients))
    return compares and bool(continuity.has_jumps(key, chain))


def may_be_steep(task: Task) -> bool:
    """Whether a path's slope may be unbounded, as that of a root is, and so have no variance."""
    return any(map(roughness.has_roots, _functions(task)))


def separates_levels(key: Array, numbers: Numbers, name: str, chain: Chain) -> bool:
    """Whether a small change in a number parts two levels that coincide.

    The price may then have a kink, which kernels would blur into the mean of its two slopes.
    """
    if not numbers.may_be_a_level(name) or (task := numbers.perturbed([name], _SMALL)) is None:
        return False
    moved = dataclasses.replace(
        chain.task, **{each: getattr(task, each) for each in _PAYOFF_FIELDS}
    )
    return not fit_bandwidths(key, dataclasses.replace(chain, task=moved)).is_sound


def _functions(task: Task) -> list[Function]:
    inner = [each for feature in task.features for each in feature.inner_payoffs]
    own = task.init, task.update, task.final
    return [*filter(None, own), *task.coefficients, *task.dated_functions, *inner]


def accepted(numbers: Numbers, names: list[str]) -> tuple[Entries, Function] | None:
    """Returns the entries of the `names` that no feature refuses, with their `links_of`."""
    names = [name for name in names if numbers.entries(name) and not numbers.moves_time(name)]
    is_few = sum(len(numbers.entries(name)) for name in names) <= _FEW_ENTRIES
    if is_few and any(map(roughness.hides_derivatives, _functions(numbers.task))):
        return None
    return _if_accepted(numbers, names) or _if_accepted(
        numbers, [name for name in names if _if_accepted(numbers, [name])]
    )


@as_compiled
def _if_accepted(numbers: Numbers, names: list[str]) -> tuple[Entries, Function] | None:
    if not names:
        return None
    entries = Entries(numbers, names)

    def guarded(amounts: Array) -> Array:
        task = linked_task(numbers.task, links, amounts)
        value = jnp.sum(amounts)
        for feature in task.features:
            value = feature.guarded(task, value, weighted=True)
        return value

    try:
        links = links_of(entries)
        if numbers.task.features:
            jax.eval_shape(jax.grad(guarded), np.zeros(len(entries.values), numbers.task.x0.dtype))
    except REFUSALS:
        return None
    return entries, links
