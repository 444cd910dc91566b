"""Refuses plain autodiff where a kernel would be biased, which `jax.grad` has no way to report.

A comparison such as x > k adds to a derivative the density of x at k, times the *effect* on the
payoff of reversing the comparison there. A kernel estimates both from the paths within its *reach*
of k, so both must be smooth on each side. They are if the payoff is linear but for its kinks, which
`bandwidths` keeps clear of. They need not be otherwise: a payment of √(x − k) above k is not, and
nor is the density of (x − k)³.

So for such payoffs both are measured twice on the pilot's paths, within the whole reach and within
an eighth of it, and the two must agree. On a date, the effect is the change in what the payoff's
final function makes of the state just then. That leaves out the later dates and all their noise.

`greeks` needs none of this, since it bounds the bias of its kernels.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._features.switching.bandwidths import REACH_IN_SPREADS, Bandwidths, fit_pilot
from srcv_jax._features.switching.kernel import Kernels
from srcv_jax._features.switching.looks import looking_steps
from srcv_jax._features.switching.pilot import IS_ORDINARY, Seen, run_pilot
from srcv_jax._paths.chain import Chain
from srcv_jax._tracing import comparisons, roughness
from srcv_jax._tracing.compiling import compiled
from srcv_jax._tracing.jaxprs import is_moved, known
from srcv_jax._tracing.kernels import NotDifferentiableError
from srcv_jax._tracing.program import Function

# The narrow window is this share of the kernel's reach.
_NARROW = 1 / 8
# It must hold this many paths for a parabola to be fitted in it.
_FEWEST_PATHS = 12
# A kernel's bias may be this share of a typical derivative, which is the payoff's mean absolute
# deviation over the spread of the compared value.
_TOLERANCE = 0.01
# A smooth density is less than this many times higher in an eighth of the narrow window,
_MOST_DENSITY = 1.5
# and in the narrow window it is at least this share of what it is in the whole reach.
_LEAST_DENSITY = 0.15
# A difference between the windows counts only beyond this many standard errors.
_STDERRS = 5.0


def guard(key: Array, chain: Chain) -> Any:
    """Returns a zero whose derivative is refused, or NaN under `jit`, if a kernel is biased.

    A payoff that has shadows needs no such guard, since they call `refuse_if_rough` on their pilot.
    """
    return _zero(key, chain.frozen(), chain) if _may_be_rough(chain) else 0.0


def refuse_if_rough(chain: Chain, seen: Seen, bandwidths: Bandwidths) -> Any:
    """Raises if a kernel is known to be biased. Under `jit`, it returns whether one is."""
    is_rough = _is_rough(chain, seen, bandwidths) if _may_be_rough(chain) else np.False_
    if known(is_rough):
        raise NotDifferentiableError(
            "what the payoff pays, or the density of a value that it compares, changes too fast "
            "beside the level of that comparison, so a smoothed derivative would be biased. Use "
            "srcv_jax.greeks, which bounds that bias."
        )
    return is_rough


def _may_be_rough(chain: Chain) -> bool:
    task = chain.task
    functions = [task.payoff, *([] if task.update is None else [chain.looks(0)[0][0]])]
    counts = [len(comparisons.are_equalities(each)) for each in functions]
    return 0 < max(counts) <= comparisons.MAX_GAPS and any(map(roughness.is_curved, functions))


@jax.custom_jvp
def _zero(key: Array, frozen: Chain, live: Chain) -> Array:
    return jnp.zeros(())


def _rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    key, chain, _ = primals
    is_rough = refuse_if_rough(chain, seen := run_pilot(key, chain), fit_pilot(seen))
    change = sum(jnp.sum(x).astype(float) for x in jax.tree.leaves(tangents[2]) if is_moved(x))
    return jnp.zeros(()), jnp.where(is_rough, jnp.nan, 0.0) * change


_zero.defjvp(_rule, symbolic_zeros=True)


@compiled()
def _is_rough(chain: Chain, seen: Seen, bandwidths: Bandwidths) -> Array:
    """Whether any kernel of the payoff has a bias that matters to any of its outputs."""
    first = chain.task.form.first

    def of_an_output(one: Chain, final_kernels: Kernels) -> Array:
        paid = jax.vmap(one.task.payoff, 1)
        ordinary = paid(seen.last)[IS_ORDINARY]
        size = jnp.nanmean(jnp.abs(ordinary - jnp.nanmean(ordinary)))
        gaps, flipped, result = _each_flip(one.task.payoff, seen.last)
        found = _is_biased(final_kernels, gaps, flipped - result[None], size)
        if (kernels := bandwidths.of_update) is None:
            return found

        def paid_if_it_ended_with(z: Array) -> Array:
            return paid(jnp.concatenate([seen.last[:first], z[first:]]))

        def on_a_date(inputs: tuple[Array, Array, Kernels]) -> Array:
            step, z, own = inputs
            gaps, flipped, result = _each_flip(one.looks(step + 1)[0][0], z)
            effects = jax.vmap(paid_if_it_ended_with)(flipped) - paid_if_it_ended_with(result)[None]
            return _is_biased(own, gaps, effects, size)

        dates = looking_steps(one)[0], seen.states, jax.tree.map(lambda x: x[:, 0], kernels)
        return found | jnp.any(lax.map(on_a_date, dates) & seen.are_due[:, 0])

    final = bandwidths.of_final
    final = final if chain.task.outputs.ndim else jax.tree.map(lambda x: x[0], final)
    return chain.each_output(of_an_output, final).any()


def _each_flip(function: Function, z: Array) -> tuple[Array, Array, Array]:
    """Returns the function's gaps, its result with each gap flipped, and its own result.

    The paths are along the last axis of `z` and of all three. The gaps are along the first axis of
    the first two. Equal gaps are flipped together.
    """

    def on_a_path(z: Array) -> tuple[Array, Array, Array]:
        def flipped(gap: Array) -> Array:
            return comparisons.with_gaps(function, z, lambda _, values: values == gap)[0]

        result, gaps = comparisons.with_gaps(function, z)
        return gaps, jax.vmap(flipped)(gaps), result

    return jax.vmap(on_a_path, -1, -1)(z)


def _is_biased(kernels: Kernels, gaps: Array, effects: Array, size: Array) -> Array:
    """Whether a kernel fails on either side, given `gaps` and `effects` of shape (gaps, paths)."""

    def on_a_side(reach: Array, scale: Array, distances: Array, effects: Array) -> Array:
        u = jnp.where((distances > 0) & jnp.isfinite(effects), distances / reach, jnp.inf)
        wide, wide_stderr, count = _intercept(u, effects)
        narrow, stderr, narrow_count = _intercept(u / _NARROW, effects)
        # A rare effect may be 0 on all of the narrow window's few paths, which then show no noise.
        stderr = jnp.maximum(stderr, wide_stderr * jnp.sqrt(count / narrow_count))
        # This is density × spread / size, for this side's half of the kernel. It turns an error in
        # the effect into one in the derivative, as a share of the typical size / spread.
        weight = count / len(u) / (2 * reach) * scale / REACH_IN_SPREADS / size
        is_curved = weight * (jnp.abs(wide - narrow) - _STDERRS * stderr) > _TOLERANCE
        nearest = jnp.sum(u < _NARROW**2).astype(u.dtype)
        is_dense = nearest > _MOST_DENSITY * _NARROW * narrow_count + _STDERRS * jnp.sqrt(nearest)
        expected = _LEAST_DENSITY * _NARROW * count
        is_uneven = is_dense | (narrow_count < expected - 2 * jnp.sqrt(expected))
        matters = weight * jnp.abs(wide) > _TOLERANCE
        return (is_curved & (narrow_count >= _FEWEST_PATHS)) | (is_uneven & matters)

    each_gap = jax.vmap(on_a_side)
    above, below = (
        each_gap(reaches, kernels.scales, side * gaps, effects)
        for side, reaches in zip((1, -1), kernels.reaches, strict=True)
    )
    return jnp.any(above | below)


def _intercept(u: Array, y: Array) -> tuple[Array, Array, Array]:
    """Fits a parabola to `y` where u < 1. Returns it at 0, its standard error, and the count."""
    is_inside = u < 1
    count, y = is_inside.sum().astype(y.dtype), jnp.where(is_inside, y, 0.0)
    # Legendre's polynomials on [0, 1] keep the normal equations well conditioned in float32.
    legendre = jnp.stack([jnp.ones_like(u), 2 * u - 1, 6 * u * (u - 1) + 1])
    design, at_zero = jnp.where(is_inside[None], legendre, 0.0), np.array([1, -1, 1], y.dtype)
    # The inverse is written out, since a batch of factorisations can deadlock on a mesh of CPUs.
    gram = design @ design.T
    adjugate = jnp.cross(jnp.roll(gram, -1, axis=0), jnp.roll(gram, -2, axis=0))
    inverse = adjugate / (gram[0] @ adjugate[0])
    coefficients = inverse @ (design @ y)
    variance = jnp.sum((y - coefficients @ design) ** 2) / (count - 3)
    return at_zero @ coefficients, jnp.sqrt(variance * (at_zero @ inverse @ at_zero)), count
