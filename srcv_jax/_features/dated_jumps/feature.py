"""`DatedJumps`, which a user writes, and the `Feature` that makes those jumps.

The grid has a node on each date. The state jumps as it arrives there, so a payoff or an exercise on
that date sees it after the jump. The other features see the jump as a move that takes no time.
"""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._noise.laws import Noise
from srcv_jax._paths.chain import Chain
from srcv_jax._problem.definition import DATE_TOLERANCE, Problem, dates_are_apart
from srcv_jax._problem.feature import Declaration, Feature
from srcv_jax._problem.functions import floats, refilled, traced
from srcv_jax._problem.task import Task
from srcv_jax._reporting import checks
from srcv_jax._reporting.checks import Numbers
from srcv_jax._tracing.jaxprs import is_traced, namespace
from srcv_jax._tracing.lanes import Lanes, over_paths
from srcv_jax._tracing.program import Function
from srcv_jax._tracing.tree import assign, node, static
from srcv_jax._tracing.workarounds import any_of
from srcv_jax.schemes import Scheme

# Arithmetic in float64 leaves two dates that are meant to be equal closer than this, relatively.
_SAME = 1e-13


@node
class DatedJumps(Declaration):
    """The jumps of an SDE on known dates. Its drift is taken as written, with no compensation.

    A payoff on one of these dates sees the state after the jump.

    Attributes:
        dates: increasing times after 0. Those beyond a problem's maturity are ignored.
        size: on each date x gains `size(t, x, z, args)`, of shape (d,). `z` is one standard normal
            number, which is new for each jump. A size that does not read it draws none.
    """

    _field = "dated_jumps"

    dates: Numbers
    size: Callable[..., Any] = static()

    def __post_init__(self) -> None:
        if not callable(self.size):
            raise TypeError(
                f"size must be a function size(t, x, z, args); got {checks.shown(self.size)}."
            )
        assign(self, dates=checks.numbers("dates", self.dates, 1).reshape(-1))
        self._is_valid()

    def _feature(self) -> Feature:
        return JumpsOnDates()

    def _is_valid(self) -> Any:
        later = (self.dates > 0) & (self.dates < np.inf)
        message = "dates of jumps must be finite and after 0, since x0 includes any earlier jump"
        return checks.require_each(later, message, self.dates) & dates_are_apart(self.dates, 0.0)


@node
class JumpsOnDates(Feature):
    """The dates and the size of the jumps, which are None until the problem is lowered."""

    allows_averaged_last_step = True
    keeps_payoff = True

    dates: Any = None
    size: Any = None  # (t, mark, x) -> (d,)

    @property
    def step_variables(self) -> int:  # type: ignore[override]
        """The mark is drawn with the step that ends on the date, so that the controls see it."""
        return int(self.size.program.uses(self.size.program.inputs[1]))

    @property
    def allows_deferred_noise(self) -> bool:  # type: ignore[override]
        return not self.step_variables

    def lowered(self, problem: Problem) -> "JumpsOnDates":
        jumps: Any = problem.sde.dated_jumps
        args, x0 = problem.sde.args, floats(problem.x0)
        d, zero, dates = len(x0), floats(0.0), floats(jumps.dates)
        if self.size is not None:
            return JumpsOnDates(dates, refilled(self.size, args))
        _warn_of_times_just_before(jumps.dates, problem)

        def size(t: Array, mark: Array, x: Array, args: Any) -> Array:
            value = jnp.asarray(jumps.size(t, x, mark, args), float)
            if value.shape != (d,) and (value.ndim or d > 1):
                raise ValueError(f"size must return the shape of x0, {(d,)}; got {value.shape}.")
            return value.reshape(d)

        return JumpsOnDates(dates, traced("size", d, size, args, zero, zero, x0))

    def adjusted(self, problem: Problem, task: Task) -> Task:
        """A node takes one jump, and time 0 takes none, so no two of those times may merge."""
        xp = namespace(self.dates, task.maturity)
        apart = dates_are_apart(xp.concatenate([xp.zeros(1), self.dates]), task.maturity)
        return dataclasses.replace(task, valid=task.valid & apart)

    @property
    def dated_functions(self) -> list[Function]:
        return [self.size]

    @property
    def stops(self) -> Any:
        return self.dates

    def at_node(self, chain: Chain, node: Any, z: Lanes, noise: Noise | None) -> Lanes:
        is_due, d = chain.grid.falls_on(node, self.dates), chain.task.d
        t = jnp.sum(jnp.where(is_due, self.dates, 0.0))
        xi = Lanes.of(jnp.zeros((chain.task.m, z.paths))) if noise is None else noise.xi

        def jumped() -> Lanes:
            marks = over_paths(lambda xi: chain.variables_of(self, xi).sum(), xi)
            x = over_paths(lambda z: z[:d], z)
            gain = chain.apply(self.size.partial(t), (marks, x), "size", terminal=False)
            return over_paths(
                lambda z, gain, xi: chain.moved(t, jnp.zeros(()), z, z[:d] + gain, xi), z, gain, xi
            )

        def where_due() -> Lanes:
            return jax.tree.map(lambda new, old: jnp.where(is_due.any(), new, old), jumped(), z)

        # Under `vmap` the dates may differ among the members, and then some are due and some not.
        return lax.cond(any_of(is_due), where_due, lambda: z)

    def check_scheme(self, scheme: Scheme, name: str) -> None:
        if self.step_variables and not scheme.has_density:
            raise ValueError(
                f"{name} has discrete noise, from which dated jumps cannot draw their z. Use "
                "schemes.smoothed(scheme), or leave scheme out."
            )

    def weak_order(self, task: Task, scheme: Scheme) -> float:
        """An average over time gives the state after the jump half of the step before it."""
        return 1 if task.integrates_over_time else math.inf


def _warn_of_times_just_before(jumps: Any, problem: Problem) -> None:
    """Warns of a time that seems meant to come before a jump, but is too near to be told apart."""
    payoff = problem.payoff
    written = problem.maturity, payoff.dates, [feature.stops for feature in payoff.features]
    known = [np.ravel(x) for x in jax.tree.leaves(written) if not is_traced(x)]
    if is_traced(jumps) or not known:
        return
    times, jumps = np.concatenate(known).astype(np.float64)[:, None], np.asarray(jumps, np.float64)
    is_rounded = (times == jumps.astype(np.float32)) | (jumps == times.astype(np.float32))
    is_near = (jumps - times > _SAME * jumps) & (jumps - times <= DATE_TOLERANCE * jumps)
    for i, k in np.argwhere(is_near & ~is_rounded)[:1]:
        warnings.warn(
            f"the time {times[i, 0]:.15g} is within a millionth of the jump or dividend at "
            f"{jumps[k]:.15g}, so it is taken as that date and sees the state after the jump. To "
            "see the state before it, move the time earlier by a hundred-thousandth or more.",
            UserWarning,
            stacklevel=2,
        )
