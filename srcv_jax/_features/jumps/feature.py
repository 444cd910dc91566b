"""The `Feature` of an SDE that jumps, which joins the rest of this folder to the pipeline."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._features.jumps import derivatives
from srcv_jax._features.jumps.coarse import VARIABLES, CoarseJumps
from srcv_jax._features.jumps.sampling import MAX_JUMPS, Jumper
from srcv_jax._noise.source import Source
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.walk import Observer
from srcv_jax._problem.definition import Problem
from srcv_jax._problem.feature import Events
from srcv_jax._problem.functions import floats, refilled, traced
from srcv_jax._problem.task import Task
from srcv_jax._reporting import checks
from srcv_jax._tracing.compiling import compiled
from srcv_jax._tracing.jaxprs import is_known, known, outside_traces
from srcv_jax._tracing.lanes import Lanes
from srcv_jax._tracing.program import Function
from srcv_jax._tracing.tree import node
from srcv_jax.schemes import Scheme
from srcv_jax.schemes._piecewise import is_piecewise

# The size of a jump is surveyed in time at these marks, which are uneven so that none cancel.
_MARKS = (-1.3, 0.4, 2.0)
# The expected number of jumps is a mean of the intensity at this many times.
_TIMES = 256


@node
class JumpProcess(Events):
    """The intensity and the size of the jumps, which are None until the problem is lowered."""

    path_variables = VARIABLES
    allows_averaged_last_step = True
    # A built-in model's jumps multiply the spot, so they need not wait for its deferred noise.
    allows_deferred_noise = True
    keeps_payoff = True
    allows_parity = True
    explains_nan = f"Or the intensity is negative, or makes more than {MAX_JUMPS} jumps in a step."
    verb: ClassVar[str] = "jumps"

    intensity: Any = None  # (t, x) -> ()
    size: Any = None  # (t, mark, x) -> (d,)
    coarse: Any = None  # `CoarseJumps`

    def lowered(self, problem: Problem) -> "JumpProcess":
        jumps: Any = problem.sde.jumps
        args, x0 = problem.sde.args, floats(problem.x0)
        if self.size is not None:
            # The coarse noise keeps its meaning, so that a bumped problem has the same arrivals.
            intensity = refilled(self.intensity, (args, jumps.intensity))
            return JumpProcess(intensity, refilled(self.size, args), self.coarse)
        d, zero = len(x0), floats(0.0)

        def size(t: Array, mark: Array, x: Array, args: Any) -> Array:
            value = jnp.asarray(jumps.size(t, x, mark, args), float)
            if value.shape != (d,) and (value.ndim or d > 1):
                raise ValueError(f"size must return the shape of x0, {(d,)}; got {value.shape}.")
            return value.reshape(d)

        intensity = traced("intensity", d, _intensity, (args, jumps.intensity), zero, x0)
        expected = _expected(intensity, x0, floats(problem.maturity))
        coarse = CoarseJumps.of(expected, bool(problem.payoff.update or problem.payoff.features))
        return JumpProcess(intensity, traced("size", d, size, args, zero, zero, x0), coarse)

    @property
    def functions(self) -> dict[str, Function]:
        return {"intensity": self.intensity, "size": self.size}

    def profile(self, t: Array, x: Array, spread: Array) -> list[Array]:
        sizes = jnp.stack([self.size(t, jnp.asarray(mark, float), x) for mark in _MARKS], 1)
        return [self.intensity(t, x), sizes / spread[:, None]]

    def observer(self, chain: Chain, source: Source, variables: Array | None) -> Observer:
        return self._on(chain).observer(source, variables)

    def weak_order(self, task: Task, scheme: Scheme) -> float:
        """A built-in model's jumps commute with its own step, so at the nodes they add no bias.

        Otherwise the jumps and the diffusion are split, which is of order 2 where the jumps are
        centred on the nodes and of order 1 where they are not; see `Jumper.exposure`.
        """
        if task.monitors_between_nodes:
            return 1
        if scheme.model_only:
            return 2 if task.integrates_over_time else math.inf
        return 1 if task.integrates_over_time else 2

    def guarded(self, task: Task, values: Any, weighted: bool) -> Any:
        zero = derivatives.guard(self.functions, task, weighted)
        return jax.tree.map(lambda x: x + zero, values)

    def expected(self, task: Task) -> float:
        return _expected(self.intensity, task.x0, task.maturity)

    def rate(self, t: Array, x: Array) -> Array:
        return self.intensity(t, x)

    def repeats(self, events_per_step: float) -> dict[str, float]:
        # A block goes on jumping until its last path is done. The largest of some thousands of
        # Poisson counts is about four standard deviations above their mean.
        return {"jumps": 1 + events_per_step + 4 * math.sqrt(events_per_step)}

    def tail_drifts(self, reach: float) -> np.ndarray:
        return self.coarse.tail_drifts(reach)

    def probe(self, variables: np.ndarray, events: float) -> tuple[np.ndarray, float]:
        return variables[-1], max(float(self.coarse.probed), events - self.coarse.listed)

    def mean_gain(
        self,
        chain: Chain,
        j: Any,
        z: Lanes,
        source: Source,
        draws: Any,
        gain: Callable[[Lanes, Any], Array],
    ) -> Array:
        return self._on(chain).mean_gain(j, z, source, draws, gain)

    def replayed(self, chain: Chain, j: Any, z: Lanes, source: Source) -> Lanes:
        return self._on(chain).replayed(j, z, source)

    def scattered(self, chain: Chain, x: Lanes, source: Source) -> Lanes:
        return self._on(chain).scattered(x, source)

    def _on(self, chain: Chain) -> Jumper:
        return Jumper(chain, self.intensity, self.size, self.coarse)


def _intensity(t: Array, x: Array, numbers: tuple[Any, Any]) -> Array:
    args, rate = numbers
    rate = rate(t) if is_piecewise(rate) else rate(t, x, args) if callable(rate) else rate
    if (rate := jnp.asarray(rate, float)).size != 1:
        raise ValueError(f"intensity must return one number; got shape {rate.shape}.")
    return rate.reshape(())


def _expected(intensity: Function, x0: Any, maturity: Any) -> float:
    """See `Events.expected`."""
    if not is_known(inputs := (intensity, x0, maturity)):
        return 0.0
    intensity, x0, maturity = jax.tree.map(known, inputs)
    with outside_traces():
        times = (np.arange(_TIMES) / _TIMES * maturity).astype(x0.dtype)
        rates = np.asarray(_rates(intensity, times, x0), np.float64)
    checks.require(
        (rates[0] >= 0) & (rates[0] < np.inf),
        f"intensity must be finite and not negative; at x0 it is {rates[0]:g}.",
    )
    return float(np.mean(rates, where=(rates >= 0) & (rates < np.inf)) * maturity)


@compiled()
def _rates(intensity: Function, times: Any, x0: Any) -> Array:
    return jax.vmap(intensity, (0, None))(times, x0)
