"""Lets coupled grids watch a boundary at the same times, by Giles's Brownian interpolation.

Each grid finds the chance of a touch from its own nodes. On one Brownian path those chances differ
greatly from grid to grid, and that noise would hide the difference of their means. So a step that
spans several of the shared nodes also looks at those (Giles, 2008, "Improved multilevel Monte Carlo
convergence using the Milstein scheme").

Let a step's ends be a and b standard deviations from a boundary. At a share s of the step, the
distance is taken as a + (b − a) s + B(s), where B is the path's own Brownian bridge, in the
direction that leads away from the boundary. The chance R of no touch is then a product over the
substeps. B is independent of both ends, so the mean of R is just the usual P = 1 − exp(−2ab). So
multiplying the chance of survival by 1 + Σ (R / P − 1), over any boundaries, changes no mean. That
factor may exceed 1, and with two boundaries may be negative, so the chance then becomes a weight.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from srcv_jax._paths.walk import InnerNodes, Step
from srcv_jax._tracing.kernels import with_slope
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.operations import repeated


class Approach(NamedTuple):
    """The distances of the ends of one path's step from one boundary."""

    # The distances of its two ends, in the step's standard deviations. They are 0 beyond it.
    first: Any
    last: Any
    loadings: Any  # (m,): those of the distance on the Brownian motions, or a positive multiple.

    @property
    def survival(self) -> Array:
        """The chance that a Brownian bridge between the two ends does not touch the boundary."""
        return -jnp.expm1(-2 * self.first * self.last)


# From one path's state before and after the diffusion, to its approach to each boundary.
Approaches = Callable[[Array, Array], Sequence[Approach]]


def interpolated(step: Step, approaches: Approaches, amend: Callable[..., Array]) -> Step:
    """Returns the step, amended for what the path did at any nodes within it.

    Args:
        amend: from one path's states before the diffusion, after it and at the end of the step, and
            the factor on its chance of survival, to its new state at the end.
    """
    if (inner := step.inner_nodes) is None:
        return step

    def with_directions(before: Array, after: Array) -> list[Approach]:
        return [x._replace(loadings=_unit(x.loadings)) for x in approaches(before, after)]

    def amended() -> Lanes:
        found = over_paths(with_directions, step.before, step.diffused)
        factor = Lanes.of(_factor(inner, found))
        return over_paths(amend, step.before, step.diffused, step.end, factor)

    with repeated("coupling"):
        return step._replace(end=lax.cond(inner.count > 0, amended, lambda: step.end))


def _factor(inner: InnerNodes, blocks: list[Approach]) -> Array:
    """Returns 1 + Σ (R / P − 1) on a block, given approaches whose loadings are unit vectors."""
    live = [Approach(*(each.array for each in approach)) for approach in blocks]
    frozen = lax.stop_gradient(live)

    def substep(products: list[Any], start: Array, end: Array, bridge: Array) -> list[Any]:
        return [
            _after_substep(*each, start, end, bridge) for each in zip(frozen, products, strict=True)
        ]

    # Reverse mode cannot go through this loop, so it carries the derivatives of R by a and by b.
    ones = jnp.ones_like(live[0].first)
    products = inner.fold(substep, [(x.first, ones, 0 * ones, 0 * ones) for x in frozen])
    factor = ones
    for approach, (_, chance, by_first, by_last) in zip(live, products, strict=True):
        chance += with_slope(approach.first, by_first) + with_slope(approach.last, by_last)
        is_alive = (usual := approach.survival) > jnp.finfo(ones.dtype).eps
        factor += jnp.where(is_alive, chance / jnp.where(is_alive, usual, 1.0) - 1, 0.0)
    return factor


def _after_substep(approach: Approach, so_far: Any, start: Array, end: Array, bridge: Array) -> Any:
    """Takes one more substep, between the shares `start` and `end` of the step, into R.

    `so_far` and the result hold the latest distance, R, and its derivatives by a and by b.
    """
    (a, b, direction), (before, chance, by_first, by_last) = approach, so_far
    moved = sum(weight * row for weight, row in zip(direction, bridge, strict=False))
    after, rate = jnp.maximum(a + (b - a) * end + moved, 0.0), 2 / (end - start)
    touch = jnp.exp(-rate * before * after)
    slope = jnp.where((before > 0) & (after > 0), chance * touch * rate, 0.0)
    return (
        after,
        chance * (1 - touch),
        by_first * (1 - touch) + slope * ((1 - start) * after + (1 - end) * before),
        by_last * (1 - touch) + slope * (start * after + end * before),
    )


def _unit(vector: Array) -> Array:
    """Returns the vector's direction, or the first axis if it has none. It has no derivatives."""
    vector = lax.stop_gradient(vector)
    largest = jnp.abs(vector).max()
    is_usable = (largest > 0) & (largest < jnp.inf)
    scaled = jnp.where(is_usable, vector / largest, jnp.eye(len(vector), dtype=vector.dtype)[0])
    return scaled / jnp.sqrt(scaled @ scaled)
