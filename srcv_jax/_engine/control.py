"""`Control`, a fitted control variate, and the guard that scales down one that does not help."""

from typing import Any

from jax import Array

from srcv_jax._paths.importance import Mixture
from srcv_jax._problem.timeline import Timeline
from srcv_jax._running.moments import Moments
from srcv_jax._tracing.jaxprs import namespace
from srcv_jax._tracing.tree import node, static
from srcv_jax.methods._method import Method, Parameters
from srcv_jax.schemes import Scheme

# If fewer paths than this leave the payoff's usual value, they cannot judge a control.
_JUDGING_HITS = 16


@node
class Control:
    """What `fit` returns and `evaluate` takes: a pytree of arrays.

    It has mean zero for any problem of the same dimensions, so it can be reused at other
    parameters. Only the variance reduction fades as they move away.
    """

    # If each output has a control of its own, these two have a first axis for the outputs.
    parameters: Parameters
    weight: Array  # The multiple of the control that is subtracted.
    method: Method = static()
    scheme: Scheme = static()
    steps: int = static()
    # The lengths of x, of a step's ξ and of what the payoff carries.
    dimensions: tuple[int, int, int] = static()
    # How the problem that it was fitted to varies in time. It is None for a control that takes even
    # steps whatever the problem, as some saved ones do.
    timeline: Timeline | None = None
    # The importance sampling that goes with it, for all outputs alike.
    tilts: Mixture | None = None

    def __repr__(self) -> str:
        d, m, _ = self.dimensions
        return f"Control({type(self.method).__name__}, steps={self.steps}, d={d}, m={m})"


def supported_weight(payoff: Any, control: Any) -> Any:
    """Returns the multiple of a control, from 0 to 1, that some fresh paths support.

    The variance of payoff − w × control is least at w = cov(payoff, control) / var(control), and
    twice that covariance is var(payoff) + var(control) − var(payoff − control).
    """
    xp = namespace(payoff, control)
    deviations = Moments.of(xp.stack([payoff - control, payoff, control])).deviation
    residual, plain, own = (deviations / deviations[1]) ** 2
    best = xp.clip(xp.nan_to_num((plain + own - residual) / (2 * own)), 0.0, 1.0)
    # Both ends are counted at once and in floats, which XLA compiles as fewer kernels.
    ends = xp.stack([payoff, -payoff])
    hits = (ends != ends.max(axis=1, keepdims=True)).astype(payoff.dtype).sum(axis=1).min()
    # A control that halves the variance is not trimmed for the sake of one extreme path.
    weight = xp.where((residual > plain / 2) & (hits >= _JUDGING_HITS), best, 1.0)
    return xp.where(xp.isfinite(deviations[2]), weight, 0.0)
