"""`Estimate`, which `estimate` and `evaluate` return, and how its standard error is found."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._problem.packing import Packing
from srcv_jax._reporting import checks, tables
from srcv_jax._reporting.digits import plus_minus
from srcv_jax._running.moments import Moments
from srcv_jax._tracing.jaxprs import is_traced, namespace
from srcv_jax._tracing.tree import node, static

# Normal variables and their rotation are computed in float32, so they are only this precise.
_NORMAL_PRECISION = 2e-7


@node
class Estimate:
    """A Monte Carlo estimate for the discretised problem. Its error bar leaves out the bias.

    If the payoff has many outputs, each field but `paths` has their structure.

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

    mean: Any
    stderr: Any
    variance: Any
    plain_variance: Any
    nonfinite: Any
    valid: Any
    samples: Any
    plain_mean: Any
    paths: int = static()

    def __repr__(self) -> str:
        if not self._is_printable:
            return f"Estimate(mean={self.mean}, paths={self.paths})"
        if not tables.is_one_number(self.mean):
            return self._table().text()
        value, variance, plain = self._cells(*jax.device_get(self._columns))
        if not self.valid:
            return f"Estimate({value})"
        return (
            f"Estimate({value} (standard error), {self.paths:,} paths, variance {variance}, "
            f"plain {plain})"
        )

    def _repr_html_(self) -> str | None:
        is_table = self._is_printable and not tables.is_one_number(self.mean)
        return self._table().html() if is_table else None

    @property
    def _is_printable(self) -> bool:
        """JAX also builds estimates around tracers and placeholders."""
        leaves = jax.tree.leaves(self.mean)
        are_arrays = bool(leaves) and all(isinstance(x, Array | np.ndarray) for x in leaves)
        return are_arrays and not is_traced(self)

    @property
    def _columns(self) -> tuple[Any, ...]:
        spreads = self.stderr, self.variance, self.plain_variance
        return self.mean, *spreads, self.nonfinite, self.valid

    def _table(self) -> tables.Table:
        headings = "mean ± standard error", "variance", "plain variance"
        return tables.Table.of(
            f"Estimate, {self.paths:,} paths", headings, self._columns, self._cells
        )

    def _cells(
        self, mean: Any, stderr: Any, variance: Any, plain: Any, lost: Any, valid: Any
    ) -> tuple[str, str, str]:
        if valid:
            return plus_minus(mean, stderr), f"{variance:.3g}", f"{plain:.3g}"
        why = f"{lost:,.0f} of {self.paths:,} paths not finite" if lost else "input out of range"
        return f"invalid: {why}", "", ""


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
    """Pools estimates of one problem, on one scheme and grid, made with different keys.

    Args:
        *estimates: what `estimate` or `evaluate` has returned.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> model = sj.models.gbm(0.05, 0.2)
        >>> problem = sj.Problem(model, sj.payoffs.call(100.0), 100.0, 1.0, 0.05)
        >>> keys, plain = jax.random.split(jax.random.key(0)), sj.methods.smc()
        >>> runs = [sj.estimate(key, problem, method=plain, paths=1e4) for key in keys]
        >>> int(sj.merge(*runs).paths)
        20000
    """
    if not estimates:
        raise ValueError("merge needs at least one estimate.")
    for estimate in estimates:
        checks.instance("Each argument of merge", estimate, Estimate, "an Estimate")
    packings = [Packing.of(estimate.mean) for estimate in estimates]
    if other := next((each for each in packings if each != packings[0]), None):
        raise ValueError(
            f"estimates must all have the same strikes or outputs; got {packings[0]} and {other}."
        )
    structure = packings[0].structure
    merged = [
        _merge_arrays([_one_array(estimate, i) for estimate in estimates])
        for i in range(structure.num_leaves)
    ]
    return jax.tree.map(lambda *leaves: structure.unflatten(map(jnp.asarray, leaves)), *merged)


def _one_array(estimate: Estimate, index: int) -> Estimate:
    """Returns the estimate of the outputs in one leaf of the payoff's result."""
    fields = {name: x for name, x in vars(estimate).items() if name != "paths" and x is not None}
    leaves = {name: jax.tree.leaves(x)[index] for name, x in fields.items()}
    return dataclasses.replace(estimate, **leaves)


def _merge_arrays(estimates: list[Estimate]) -> Estimate:
    def moments(e: Estimate) -> Moments:
        means, count = jnp.stack([e.mean, e.plain_mean], -1)[..., None], float(e.paths)
        unit = jnp.stack([e.stderr * math.sqrt(count), jnp.sqrt(e.plain_variance)], -1)[..., None]
        unit = unit if count > 1 else jnp.zeros_like(means)
        pivot, mean_square = jax.lax.stop_gradient(means), jnp.full_like(unit, 1 - 1 / count)
        return Moments(jnp.full_like(unit, count), pivot, means - pivot, mean_square, unit)

    samples = [estimate.samples for estimate in estimates if estimate.samples is not None]
    return summarise(
        functools.reduce(Moments.merge, map(moments, estimates)),
        jnp.stack([estimate.nonfinite for estimate in estimates]).sum(axis=0),
        jnp.stack([estimate.valid for estimate in estimates]).all(axis=0),
        jnp.concatenate(samples, axis=-1) if len(samples) == len(estimates) else None,
        sum(estimate.paths for estimate in estimates),
    )
