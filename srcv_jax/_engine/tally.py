"""What is kept of the testing paths."""

import jax.numpy as jnp
from jax import Array

from srcv_jax._engine.moments import Moments, namespace
from srcv_jax._tracing.tree import node

# Fewer hits than this cannot judge a control.
_JUDGING_HITS = 16


@node
class Tally:
    """Sums over some blocks of paths. Like `Moments`, it merges on the host too."""

    moments: Moments  # of the summand, the bare payoff, the averaged payoff and the control
    nonfinite: Array
    # Paths whose payoff differs from the usual one, if there is one: a rare event's hits.
    hits: Array
    extremes: Array  # the largest of −summand and of summand
    # The sum of the payoff's changes per relative change in the state, which scales its rounding.
    leverage: Array
    # The sum of W / √T times the squared deviation: it points to where the variance comes from.
    variance_direction: Array

    @staticmethod
    def empty(m: int) -> "Tally":
        zero, series = jnp.zeros(()), jnp.zeros(4)
        moments = Moments(zero, series, series, series)
        return Tally(moments, zero, zero, jnp.full(2, -jnp.inf, zero.dtype), zero, jnp.zeros(m))

    def merge(self, other: "Tally") -> "Tally":
        return Tally(
            self.moments.merge(other.moments),
            self.nonfinite + other.nonfinite,
            self.hits + other.hits,
            namespace(self.extremes).maximum(self.extremes, other.extremes),
            self.leverage + other.leverage,
            self.variance_direction + other.variance_direction,
        )

    def supported_weight(self) -> Array:
        """The multiple of a control, from 0 to 1, that these paths support, if it had weight 1."""
        residual, _, payoff, control = self.moments.mean_square
        best = jnp.clip(jnp.nan_to_num((payoff + control - residual) / (2 * control)), 0.0, 1.0)
        # A control that works is not trimmed for one wild path.
        weight = jnp.where((residual > payoff / 2) & (self.hits >= _JUDGING_HITS), best, 1.0)
        return jnp.where(jnp.isfinite(control), weight, 0.0)
