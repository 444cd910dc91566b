"""The `Feature` that adds a payoff's discontinuities to the derivatives of an estimate."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._features.switching.bandwidths import Bandwidths, fit_pilot
from srcv_jax._features.switching.kernel import Kernels
from srcv_jax._features.switching.looks import looking_steps, update_compares
from srcv_jax._features.switching.pilot import Seen, run_pilot
from srcv_jax._features.switching.shadow import Look, Shadows, Ties, before_any_look, drawn
from srcv_jax._features.switching.smoothness import refuse_if_rough
from srcv_jax._noise.normal import normal
from srcv_jax._noise.source import Branch, Source
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.walk import Ending, Observer, Step
from srcv_jax._problem.feature import Feature
from srcv_jax._problem.task import Task
from srcv_jax._tracing import comparisons, loops, roughness
from srcv_jax._tracing.jaxprs import jvp_of_the_moved, known
from srcv_jax._tracing.kernels import NotDifferentiableError, once_only, with_slope
from srcv_jax._tracing.lanes import Lanes
from srcv_jax._tracing.program import Function
from srcv_jax._tracing.tree import node
from srcv_jax._tracing.workarounds import stored
from srcv_jax.methods import Method
from srcv_jax.schemes import Scheme

_USE_GREEKS = "Use srcv_jax.greeks"


def has_switches(chain: Chain, method: Method) -> bool:
    """Whether the carried state may be discontinuous, in a payoff that `with_switches` serves."""
    task = chain.task
    if method.decides_payoff or not task.is_paid_as_written:
        return False
    return state_may_jump(chain) and chain.scheme.has_density


def state_may_jump(chain: Chain) -> bool:
    """Whether what the payoff carries may be discontinuous, or be tested for equality at a cap."""
    if (task := chain.task).update is None:
        return False
    update = chain.looks(0)[0][0]
    # A kink can hold the state at one value, for which a later call may then test.
    tests = (comparisons.are_equalities(each).any() for each in (update, task.payoff))
    return roughness.has_jumps(update) or (not roughness.is_smooth(update) and any(tests))


def with_switches(average: Callable[..., Any], key: Array, chain: Chain, control: Any) -> Any:
    """Returns `average(key, chain, control)`, with first derivatives that include the switches."""
    result = _differentiable(average, key, chain.without_kernels(), control)
    why = "the payoff compares values on its dates"
    return jax.tree.map(lambda x: once_only(why, x), result)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(average: Callable[..., Any], key: Array, chain: Chain, control: Any) -> Any:
    return average(key, chain, control)


def _rule(average: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    key, chain, _ = primals
    bandwidths, seen = _checked_fit(key, frozen := chain.frozen())
    is_sound = bandwidths.is_sound & ~refuse_if_rough(frozen, seen, bandwidths)
    bandwidths = bandwidths._replace(is_sound=is_sound)

    def switching(key: Array, chain: Chain, control: Any) -> Any:
        return average(key, with_shadows(chain, bandwidths), control)

    return jvp_of_the_moved(switching, primals, tangents)


_differentiable.defjvp(_rule, symbolic_zeros=True)


def with_shadows(chain: Chain, bandwidths: Bandwidths) -> Chain:
    """Returns a chain of the same payoffs, whose first derivatives include the switches."""
    task = dataclasses.replace(chain.task, features=(*chain.task.features, Switching(bandwidths)))
    return dataclasses.replace(chain, task=task).without_kernels()


def checked_bandwidths(key: Array, chain: Chain) -> Bandwidths:
    """Fits the kernels, or raises `NotDifferentiableError` if shadows cannot follow the payoff."""
    return _checked_fit(key, chain)[0]


def _checked_fit(key: Array, chain: Chain) -> tuple[Bandwidths, Seen]:
    _check(chain)
    bandwidths = fit_pilot(seen := run_pilot(key, chain))
    if known(~bandwidths.is_sound):
        raise NotDifferentiableError(
            "the payoff writes one condition in three different ways or at a new scale on each "
            "date, it has two levels that all but coincide, or it compares a value that rounding "
            "puts on either side of its level. "
            f"{_USE_GREEKS}, or write the condition in one way, with a small margin."
        )
    return bandwidths, seen


def _check(chain: Chain) -> None:
    """Raises for what the code of the payoff shows that the shadows cannot follow."""
    task = chain.task
    updates = {} if task.update is None else {"update or flow": chain.looks(0)[0][0]}
    for name, function in (updates | {"final": task.payoff}).items():
        if hidden := comparisons.other_discontinuities(function):
            raise NotDifferentiableError(
                f"the payoff's {name} may jump inside `{hidden[0].name}`, where autodiff cannot "
                f"see it. {_USE_GREEKS}, or write its jumps with jnp.where and comparisons."
            )
        if (count := len(comparisons.are_equalities(function))) > comparisons.MAX_GAPS:
            raise NotDifferentiableError(
                f"the payoff's {name} makes {count} comparisons, counting == as two, and "
                f"autodiff follows at most {comparisons.MAX_GAPS}. {_USE_GREEKS}, or compare only "
                "a minimum or a maximum."
            )
    if any(roughness.has_jumps(each.partial(task.maturity)) for each in task.dated_functions):
        raise NotDifferentiableError(
            f"the size of a dated jump compares values, so the state may jump. {_USE_GREEKS}."
        )
    if task.updates_every_step and update_compares(chain) and not chain.law.has_density:
        raise NotDifferentiableError(
            "update compares values at every step, where this scheme's noise is discrete. Pass "
            "method=methods.sobol(), or a scheme from schemes.gaussian."
        )


@node
class Switching(Feature):
    """Gives each path its shadows. It changes no value, and so allows every shortcut."""

    allows_averaged_last_step = True
    allows_deferred_noise = True
    keeps_payoff = True
    allows_parity = True

    bandwidths: Bandwidths

    def observer(self, chain: Chain, source: Source, variables: Array | None) -> Observer:
        return _Shadowing(chain, source, self.bandwidths)

    def weak_order(self, task: Task, scheme: Scheme) -> float:
        return math.inf


class _Shadowing(Observer):
    """Records the paths' states and gaps, and then runs the shadows over that record.

    Only the gaps have derivatives, so reverse mode does not repeat the shadows' work.
    """

    def __init__(self, chain: Chain, source: Source, bandwidths: Bandwidths) -> None:
        self._chain, self._source, self._bandwidths = chain, source, bandwidths
        self._first = chain.task.form.first

    def step(self, own: None, step: Step) -> tuple[None, Step]:
        if self._bandwidths.of_update is None:
            return own, step
        return own, step.recording(switches=self._record(step))

    def finish(self, own: None, ending: Ending) -> Ending:
        chain, z, records = self._chain, ending.state, ending.history.get("switches", ())
        if ending.lacks_last_step:
            last = chain.grid.steps - 1
            noise = chain.law.draw(self._source.branch(Branch.LAST_STEP), 0, normal)
            step = Step(last, z, z, end=chain.advance(last, z, noise))
            z = step.end
            records = records and jax.tree.map(_appended, records, self._record(step))
        if (kernels := self._bandwidths.of_update) is None:
            followed, gaps, mistimed = before_any_look(0, 0, z.paths), jnp.zeros((0, z.paths)), 0.0
        else:
            followed, gaps = (
                self._follow(kernels, lax.stop_gradient(records[0])),
                records[1].reshape(-1, z.paths),
            )
            mistimed = self._mistimed(kernels, records[1])

        def payoffs(one: Chain) -> tuple[Array, Array]:
            bare, averaged = ending.payoffs(one)
            return bare, averaged + self._term(one, followed, z, gaps) + mistimed

        def outcomes(one: Chain) -> Array:
            every = jnp.concatenate([gaps, comparisons.on_block(one.task.payoff, z)[1]])
            weights = np.random.default_rng(0).uniform(1, 2, len(every)).astype(every.dtype)
            return weights @ (every > 0).astype(float)

        # This is a hash of how each path's comparisons came out.
        return ending._replace(payoffs=payoffs).noting(outcomes=chain.each_output(outcomes))

    def _record(self, step: Step) -> tuple[Lanes, Array]:
        """Returns the state that the update got, and the gaps (looks, gaps, paths)."""
        z = first = step.before_update(self._first)
        gaps = []
        for update, _ in self._chain.looks(step.j + 1):
            z, own = comparisons.on_block(update, z)
            gaps.append(own)
        return lax.stop_gradient(first), jnp.stack(gaps)

    def _follow(self, kernels: Kernels, states: Lanes) -> tuple[Shadows, Ties]:
        """Returns the shadows at maturity, given the state that each step's update got."""
        chain, (dates, calls, count) = self._chain.frozen(), kernels.tolerance.shape

        def advance(so_far: Any, z: Lanes, update: Function, *rest: Any) -> tuple[Any, Lanes]:
            (shadows, ties), (own, first, position) = so_far, rest
            look = Look(update, z, own, self._first)
            new, ties = look.branched(ties, first)
            return (drawn(look.followed(shadows), new, self._uniform(position)), ties), look.result

        def step(so_far: Any, number: Array) -> tuple[Any, None]:
            # Fused into the shadows' kernels, these reads would keep them from vectorising.
            j = steps[number]
            z = jax.tree.map(lambda stack: stored(stack[j]), states)
            for call, (update, weight) in enumerate(chain.looks(j + 1)):
                own = jax.tree.map(operator.itemgetter((number, call)), kernels)
                inputs = so_far, z, update, own, (j * calls + call) * count, number * calls + call
                # The first look of a step is always made.
                so_far, z = (
                    lax.cond(weight > 0, advance, lambda *same: same[:2], *inputs)
                    if call
                    else advance(*inputs)
                )
            return so_far, None

        steps, is_used = looking_steps(chain)
        steps, kernels = jax.tree.map(jnp.asarray, (steps, kernels))
        start = before_any_look(states.shape[0] - self._first, count, states.paths)
        return loops.forward_mode(step, start, is_used.sum(dtype=np.int32), dates, False)[0]

    def _term(self, one: Chain, followed: tuple[Shadows, Ties], z: Lanes, gaps: Array) -> Array:
        """Returns zeros, with the derivatives that autodiff misses of one output's payoff."""
        final, outputs, (old, ties) = one.task.payoff, self._chain.task.outputs, followed
        own = jnp.argmax(outputs == one.task.outputs) if outputs.ndim else 0
        kernels = jax.tree.map(lambda x: jnp.asarray(x)[own], self._bandwidths.of_final)
        look = Look(*lax.stop_gradient((final, z)), kernels, self._first)
        last, terms = comparisons.on_block(final, z)[1], []
        if len(gaps):
            terms += [((old := look.followed(old)), _rows_at(gaps, old.flipped))]
        if len(last):
            terms += [(look.branched(ties, np.int32(len(gaps)))[0], last)]

        def term(shadows: Shadows, flipped: Array) -> Any:
            rates = flipped - _rows_at(gaps, shadows.earlier)
            if flipped is last and len(last) > 1:
                rates -= _rows_at(last, shadows.earlier - len(gaps))
            weights = shadows.weights(look.result.array)
            return sum(with_slope(rates, jnp.where(self._bandwidths.is_sound, weights, jnp.nan)))

        return sum((term(*each) for each in terms), jnp.zeros(z.paths))

    def _mistimed(self, kernels: Kernels, gaps: Array) -> Any:
        """Returns zeros, with infinite derivatives by whatever moves a discrete gap past 0.

        Such a gap may be the time spent in a range, less a threshold. In continuous time, moving
        the threshold moves the time at which it passes. On a grid that time is a node, which does
        not move, so the derivative would silently be 0.
        """
        if not self._chain.task.updates_every_step:
            return 0.0
        is_due = looking_steps(self._chain.frozen())[1]
        gaps, is_discrete = gaps[:, 0], (kernels.is_discrete[:, 0] & is_due[:, None])[1:, :, None]
        passed = is_discrete & ((gaps[1:] > 0) != (gaps[:-1] > 0))
        return _infinite_slope(jnp.where(passed, gaps[1:], 0.0).sum(axis=(0, 1)))

    def _uniform(self, position: Any) -> Array:
        words = self._source.branch(Branch.SHADOWS).rows(position, 1)[0]
        return (words >> 9).astype(float) * 2.0**-23


def _appended(stack: Array, row: Array) -> Array:
    return jnp.concatenate([stack, row[None]])


def _rows_at(rows: Array, indices: Array) -> Any:
    """Returns each path's entries in the rows of its own `indices`, or 0 where there is no row."""
    if not len(rows):
        return 0.0
    entries = jnp.take_along_axis(rows, indices.clip(0, len(rows) - 1), 0)
    return jnp.where((indices >= 0) & (indices < len(rows)), entries, 0.0)


def _infinite_slope(x: Array) -> Array:
    """Returns zeros, whose derivatives are infinite wherever those of `x` are not zero."""
    huge = stored(jnp.where(jnp.isnan(x), 0.0, jnp.finfo(x.dtype).max).astype(x.dtype))
    return with_slope(with_slope(x, huge), huge)
