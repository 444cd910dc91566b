"""What `estimate` and `evaluate` return."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._engine.moments import Moments
from srcv_jax._reporting import checks
from srcv_jax._reporting.digits import plus_minus
from srcv_jax._tracing.jaxprs import is_traced
from srcv_jax._tracing.tree import node, static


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


def summarise(
    moments: Moments, nonfinite: Array, valid: Array, samples: Any, paths: int
) -> Estimate:
    valid = valid & (nonfinite == 0)
    # A product, so that the derivatives of an invalid result are NaN too.
    poison = jnp.where(valid, 1.0, jnp.nan)
    mean, plain_mean = moments.mean * poison
    deviation, plain = moments.deviation * poison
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
        means, count = jnp.stack([e.mean, e.plain_mean]), float(e.paths)
        unit = jnp.stack([e.stderr * math.sqrt(count), jnp.sqrt(e.plain_variance)])
        unit = unit if count > 1 else jnp.zeros_like(means)
        pivot, mean_square = jax.lax.stop_gradient(means), jnp.full_like(unit, 1 - 1 / count)
        return Moments(jnp.asarray(count), pivot, means - pivot, mean_square, unit)

    samples = [estimate.samples for estimate in estimates if estimate.samples is not None]
    return summarise(
        functools.reduce(Moments.merge, map(moments, estimates)),
        jnp.stack([estimate.nonfinite for estimate in estimates]).sum(axis=0),
        jnp.stack([estimate.valid for estimate in estimates]).all(axis=0),
        jnp.concatenate(samples, axis=-1) if len(samples) == len(estimates) else None,
        sum(estimate.paths for estimate in estimates),
    )
