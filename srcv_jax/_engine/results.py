"""`Estimate`, which `estimate` and `evaluate` return, and how its standard error is found."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._reporting import checks
from srcv_jax._reporting.digits import plus_minus
from srcv_jax._running.moments import Moments
from srcv_jax._tracing.jaxprs import is_traced, namespace
from srcv_jax._tracing.tree import node, static

# Normal variables and their rotation are computed in float32, so they are only this precise.
_NORMAL_PRECISION = 2e-7


@node
class Estimate:
    """A Monte Carlo estimate for the discretised problem. Its error bar leaves out the bias.

    Attributes:
        mean: the estimate, and the only field with derivatives. It is NaN unless `valid`.
        stderr: its standard error.
        variance: the sample variance of one summand, payoff minus control.
        plain_variance: the sample variance of the bare payoff on the same paths.
        nonfinite: how many paths were NaN or infinite.
        valid: false if any were, or if a traced input was out of range.
        samples: every summand, if asked for.
        plain_mean: the mean of the bare payoff.
        paths: the number of testing paths.
    """

    mean: Array
    stderr: Array
    variance: Array
    plain_variance: Array
    nonfinite: Array
    valid: Array
    samples: Array | None
    plain_mean: Array
    paths: int = static()

    def __repr__(self) -> str:
        if not isinstance(self.mean, Array | np.ndarray) or is_traced(self):
            return f"Estimate(mean={self.mean}, paths={self.paths})"
        columns = (
            self.mean,
            self.stderr,
            self.variance,
            self.plain_variance,
            self.nonfinite,
            self.valid,
        )
        rows = zip(*map(np.ravel, jax.device_get(columns)), strict=True)
        return "\n".join(self._describe(*row) for row in rows)

    def _describe(
        self, mean: Any, stderr: Any, variance: Any, plain: Any, lost: Any, valid: Any
    ) -> str:
        if not valid:
            why = (
                f"{lost:,.0f} of {self.paths:,} paths not finite" if lost else "input out of range"
            )
            return f"Estimate(invalid: {why})"
        return (
            f"Estimate({plus_minus(mean, stderr)} (standard error), {self.paths:,} paths, "
            f"variance {variance:.3g}, plain {plain:.3g})"
        )


def summarise(moments: Moments, nonfinite: Any, valid: Any, samples: Any, paths: int) -> Estimate:
    """Makes an estimate from moments of shape (..., rows, groups).

    The rows are the summand, and the payoff without the control. Weighted paths add a third, whose
    mean squared distance from the second's mean is the plain variance.

    With one group the paths are independent, and the standard error is their deviation over √paths.
    Otherwise the groups are independent scrambles of Sobol points, and it is the deviation of their
    means over √groups; see Owen (1997), Monte Carlo variance of scrambled net quadrature.
    """
    xp, valid = namespace(moments, valid), valid & (nonfinite == 0)
    first, groups = moments.pivot[..., :1], moments.pivot.shape[-1]
    between = Moments.of(moments.pivot - first + moments.offset)
    mean, plain_mean, scaled_mean = ((first[..., 0] + between.mean)[..., i] for i in (0, 1, -1))
    frozen = jax.lax.stop_gradient if xp is jnp else np.asarray
    if groups == 1:
        deviation, plain = moments.deviation[..., 0, 0], moments.deviation[..., -1, 0]
    else:
        within = (moments.unit * moments.mean_square**0.5)[..., 2, :].mean(axis=-1)
        plain = xp.hypot(within, between.deviation[..., 2])
        # The scrambles can agree to better than the precision that they share.
        eps = float(jnp.finfo(jnp.result_type(float)).eps)
        rounding = _NORMAL_PRECISION * plain + eps * xp.where(plain > 0, abs(frozen(mean)), 0.0)
        stderr = xp.maximum(between.deviation[..., 0] / math.sqrt(groups), rounding)
        deviation = stderr * math.sqrt(paths)
    plain = xp.hypot(plain, frozen(scaled_mean - plain_mean))
    # A product, so that the derivatives of an invalid result are NaN too.
    poison = xp.where(valid, 1.0, np.nan)
    mean, plain_mean, deviation, plain = (x * poison for x in (mean, plain_mean, deviation, plain))
    stderr = deviation / math.sqrt(paths)
    return Estimate(
        mean, stderr, deviation**2, plain**2, nonfinite, valid, samples, plain_mean, paths
    )


def merge(*estimates: Estimate) -> Estimate:
    """Pools estimates of one problem, on one scheme and grid, made with different keys."""
    if not estimates:
        raise ValueError("merge needs at least one estimate.")
    for estimate in estimates:
        checks.instance("Each argument of merge", estimate, Estimate, "an Estimate")
    if len({estimate.mean.shape for estimate in estimates}) > 1:
        raise ValueError("estimates must all have the same number of strikes.")

    def moments(e: Estimate) -> Moments:
        means, count = jnp.stack([e.mean, e.plain_mean], -1)[..., None], float(e.paths)
        unit = jnp.stack([e.stderr * math.sqrt(count), jnp.sqrt(e.plain_variance)], -1)[..., None]
        unit = unit if count > 1 else jnp.zeros_like(means)
        pivot, mean_square = jax.lax.stop_gradient(means), jnp.full_like(unit, 1 - 1 / count)
        return Moments(jnp.full_like(unit, count), pivot, means - pivot, mean_square, unit)

    samples = [estimate.samples for estimate in estimates if estimate.samples is not None]
    merged = summarise(
        functools.reduce(Moments.merge, map(moments, estimates)),
        jnp.stack([estimate.nonfinite for estimate in estimates]).sum(axis=0),
        jnp.stack([estimate.valid for estimate in estimates]).all(axis=0),
        jnp.concatenate(samples, axis=-1) if len(samples) == len(estimates) else None,
        sum(estimate.paths for estimate in estimates),
    )
    return jax.tree.map(jnp.asarray, merged)
