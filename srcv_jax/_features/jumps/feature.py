"""The `Feature` of an SDE that jumps, which joins the rest of this folder to the pipeline."""

import itertools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._features.jumps import derivatives
from srcv_jax._features.jumps.sampling import MAX_JUMPS, Jumper
from srcv_jax._features.jumps.segments import Segments
from srcv_jax._noise.source import Source
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.walk import Observer
from srcv_jax._problem.definition import Problem
from srcv_jax._problem.feature import Events
from srcv_jax._problem.functions import floats, refilled, traced
from srcv_jax._problem.task import Task
from srcv_jax._reporting import checks
from srcv_jax._tracing import roughness
from srcv_jax._tracing.compiling import compiled
from srcv_jax._tracing.jaxprs import is_known, known, outside_traces
from srcv_jax._tracing.lanes import Lanes
from srcv_jax._tracing.program import Function
from srcv_jax._tracing.tree import node
from srcv_jax.schemes import Scheme
from srcv_jax.schemes._piecewise import is_piecewise

# The coarse noise holds the wait and the mark of this many first jumps. Later ones are
# pseudorandom.
_LISTED_JUMPS = 6
# If a path expects more jumps than this, those variables go to `segments` instead. That is about
# where they then give a call under Merton's model less noise for the same work.
_MANY_JUMPS = 12
# The size of a jump is surveyed in time at these marks, which are uneven so that none cancel.
_MARKS = (-1.3, 0.4, 2.0)
# The expected number of jumps is a mean of the intensity at this many times.
_TIMES = 256
# Tail paths bring the first jumps sooner by these numbers of standard deviations.
_SOONER = (0.0, 2.5, 5.0, 8.0)
# They also move the marks of those jumps by these.
_LARGER = (0.0, -3.0, 3.0, -6.0, 6.0, -10.0, 10.0)
# And they move each later listed mark alone by these.
_ALONE = (-6.0, 6.0)
# A mark beyond this has a chance of 6e-7, so a sample may have few or none.
_RARE_MARK = 5.0
# A size hinges on such marks if they make more than this share of its mean. Under Merton's model
# they make about 4e-6 of it, and under Kou's a few times that.
_RARE_SHARE = 1e-4


@node
class JumpProcess(Events):
    """The intensity and the size of the jumps, which are None until the problem is lowered."""

    path_variables = 2 * _LISTED_JUMPS
    allows_averaged_last_step = True
    # A built-in model's jumps multiply the spot, so they need not wait for its deferred noise.
    allows_deferred_noise = True
    keeps_payoff = True
    allows_parity = True
    explains_nan = f"Or the intensity is negative, or makes more than {MAX_JUMPS} jumps in a step."
    verb: ClassVar[str] = "jumps"

    intensity: Any = None  # (t, x) -> ()
    size: Any = None  # (t, mark, x) -> (d,)
    segments: Segments | None = None

    def lowered(self, problem: Problem) -> "JumpProcess":
        jumps: Any = problem.sde.jumps
        args, x0 = problem.sde.args, floats(problem.x0)
        if self.size is not None:
            # The segments stay as they are, so that a bumped problem has the same arrivals.
            intensity = refilled(self.intensity, (args, jumps.intensity))
            return JumpProcess(intensity, refilled(self.size, args), self.segments)
        d, zero = len(x0), floats(0.0)

        def size(t: Array, mark: Array, x: Array, args: Any) -> Array:
            value = jnp.asarray(jumps.size(t, x, mark, args), float)
            if value.shape != (d,) and (value.ndim or d > 1):
                raise ValueError(f"size must return the shape of x0, {(d,)}; got {value.shape}.")
            return value.reshape(d)

        intensity = traced("intensity", d, _intensity, (args, jumps.intensity), zero, x0)
        expected = _expected(intensity, x0, floats(problem.maturity))
        # A payoff that looks only at maturity cares little when the jumps came.
        number = self.path_variables // 2 if problem.payoff.update or problem.payoff.features else 1
        sizes = traced("size", d, size, args, zero, zero, x0)
        # No sum of marks leads to one extreme mark, so a size that may hinge on one keeps the list.
        are_many = (
            expected > _MANY_JUMPS
            and (problem.sde._model.is_continuous or not roughness.has_jumps(sizes.partial(zero)))
            and not _hinges_on_rare_marks(sizes, x0, floats(problem.maturity))
        )
        return JumpProcess(intensity, sizes, Segments.of(number, expected) if are_many else None)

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
        """Brings the first one, two or six jumps sooner, and enlarges them or any one either way.

        With `segments` it does that to the first segment or to all. Their jumps may be fewer too,
        so their counts are moved both ways, by as much as the marks are.
        """
        choices = itertools.product((1, 2, _LISTED_JUMPS), _SOONER, _LARGER)
        if self.segments is not None:
            choices = itertools.product(sorted({1, self.segments.number}), _LARGER, _LARGER)
        together = [
            np.outer(np.arange(_LISTED_JUMPS) < count, [-sooner, larger]).ravel() / count**0.5
            for count, sooner, larger in choices
            if 0 < np.hypot(sooner, larger) <= reach
        ]
        # A later mark matters only if the jumps before it come too, and they may be rare.
        marks = self.first_marks(np.eye(self.path_variables))
        alone = [
            larger * mark - sooner * np.outer(np.arange(_LISTED_JUMPS) <= k, [1, 0]).ravel()
            for k, mark in enumerate(marks[1:], 1)
            for larger, sooner in itertools.product(_ALONE, (0, 1))
        ]
        return np.array([*together, *alone])

    def first_marks(self, variables: np.ndarray) -> np.ndarray:
        return variables[1::2] if self.segments is None else variables[:0]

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
        return Jumper(chain, self.intensity, self.size, self.segments)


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


def _hinges_on_rare_marks(size: Function, x0: Any, maturity: Any) -> bool:
    """Whether much of the mean size of a jump from x0 comes from marks that are seldom drawn."""
    if not is_known(inputs := (size, x0, maturity)):
        return False
    size, x0, maturity = jax.tree.map(known, inputs)
    marks, times = np.meshgrid(np.linspace(-12, 12, 241), np.linspace(0, maturity, 8, False))
    with outside_traces():
        sizes = _sizes(size, *(x.ravel().astype(x0.dtype) for x in (times, marks)), x0)
    densities, is_rare = np.exp(-(marks.ravel() ** 2) / 2), np.abs(marks.ravel()) > _RARE_MARK
    masses = np.nan_to_num(np.abs(np.asarray(sizes)), posinf=0) * densities[:, None]
    return bool(np.any(masses[is_rare].sum(axis=0) > _RARE_SHARE * masses.sum(axis=0)))


@compiled()
def _sizes(size: Function, times: Any, marks: Any, x0: Any) -> Array:
    return jax.vmap(size, (0, 0, None))(times, marks, x0)


@compiled()
def _rates(intensity: Function, times: Any, x0: Any) -> Array:
    return jax.vmap(intensity, (0, None))(times, x0)
