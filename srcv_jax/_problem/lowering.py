"""Makes a task of a problem: traces its functions and checks their shapes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._problem.correlation import correlation_factor
from srcv_jax._problem.definition import DATE_TOLERANCE, SDE, Problem, is_float, is_valid
from srcv_jax._problem.task import Task, TracedJumps
from srcv_jax._reporting import checks
from srcv_jax._tracing.capture import capture
from srcv_jax._tracing.compiling import as_compiled
from srcv_jax._tracing.indices import index_out_of_range
from srcv_jax._tracing.jaxprs import is_traced, namespace
from srcv_jax._tracing.printing import silenced
from srcv_jax._tracing.program import Function
from srcv_jax.schemes._dynamics import Dynamics
from srcv_jax.schemes._piecewise import is_piecewise, knots_in


def lower(problem: Problem) -> Task:
    """Traces a problem, without any `jax.debug.print` in its functions."""
    return silenced(lower_as_written(problem))


@as_compiled
def lower_as_written(problem: Problem) -> Task:
    """Traces a problem. Each number in it, or that its functions close over, becomes a leaf."""
    checks.instance("problem", problem, Problem, "an srcv_jax.Problem")
    valid, x0 = is_valid(problem), _start(problem.x0)
    sde = _dynamics(problem, x0)
    (final, init, update), size = _payoff_functions(problem, x0)
    return _task(problem, valid, sde, _jumps(problem.sde, x0), final, init, update, size)


def renumbered(task: Task, problem: Problem) -> Task:
    """`lower(problem)` without tracing, where `task` is that of a problem of other floats."""
    valid, shared = is_valid(problem), _shared_args(problem)
    drift, diffusion, jumps, update = _refilled_functions(task, problem)
    sde = _with_numbers(problem, task.sde.m, drift, diffusion)
    final, init = (
        _refilled(task.final, shared, _floats(problem.maturity)),
        _refilled(task.init, shared),
    )
    return _task(problem, valid, sde, jumps, final, init, update, task.size)


def stepwise_functions_at(task: Task, problem: Problem) -> list[Function]:
    """Those of the task's functions that act at every step, on the problem's floats, unchecked."""
    drift, diffusion, jumps, update = _refilled_functions(task, problem)
    jumping = [] if jumps is None else [jumps.intensity, jumps.size]
    return [drift, diffusion, *jumping, *[update] * task.updates_every_step]


def _refilled_functions(task: Task, problem: Problem) -> tuple[Any, ...]:
    """The drift, the diffusion, any jumps and any update."""
    args, jumps = problem.sde.args, None
    if task.jumps is not None and problem.sde.jumps is not None:
        intensity = _refilled(task.jumps.intensity, (args, problem.sde.jumps.intensity))
        jumps = TracedJumps(intensity, _refilled(task.jumps.size, args))
    update = task.update and _refilled(task.update, _shared_args(problem))
    return _refilled(task.sde.drift, args), _refilled(task.sde.diffusion, args), jumps, update


def _refilled(function: Function, args: Any, *more: Any) -> Function:
    new = [*_numbers_in(args).values(), *more]
    kept = function.constants[: len(function.constants) - len(new)]
    return dataclasses.replace(function, constants=[*kept, *new])


def _task(problem: Problem, valid: Any, sde: Dynamics, jumps: Any, *payoff: Any) -> Task:
    final, init, update, size = payoff
    x0, maturity, dates = _start(problem.x0), _floats(problem.maturity), problem.payoff.dates
    watched: Any = problem.payoff.watched
    timed = [sde.drift, sde.diffusion, *([update] if update and dates is None else [])]
    timed += [jumps.intensity, jumps.size] if jumps else []
    knots = _distinct([times for function in timed for times in knots_in(function)])
    forward, exercise, discount = None, None, jax.tree.map(_floats, problem.discount)
    if problem.payoff.exercisable:
        xp = namespace(dates, maturity, discount)
        times = xp.where(
            _floats(dates) >= maturity * (1 - DATE_TOLERANCE), maturity, _floats(dates)
        )
        maturity, exercise = _floats(times[-1]), _integral(discount, times)
    elif (rates := problem.sde._model.carry) is not None:
        carry = [_integral(rate, maturity) for rate in rates(sde.args)]
        forward = _floats(x0[0] * namespace(carry).exp(carry[0] - carry[1]).reshape(-1)[0])
    return Task(
        sde=sde,
        final=final,
        strike=_floats(problem.payoff.args["strike"] if problem.payoff.many else 0.0),
        init=init,
        update=update,
        x0=x0,
        maturity=maturity,
        discounting=_integral(discount, maturity),
        forward=forward,
        dates=None if dates is None else _floats(dates),
        knots=knots,
        valid=namespace(valid).asarray(valid),
        size=size,
        exercise=exercise,
        barriers=watched and tuple(name and _floats(problem.payoff.args[name]) for name in watched),
        extreme=problem.payoff.extreme,
        jumps=jumps,
    )


def _integral(rate: Any, maturity: Any) -> Any:
    return _floats(rate.integral(maturity) if is_piecewise(rate) else rate * maturity)


def _distinct(vectors: list[Any]) -> Any:
    """The vectors joined, without the repeats that can be seen."""
    if not is_traced(vectors):
        return _floats(np.unique(np.concatenate([np.zeros(0), *vectors])))
    return jnp.concatenate(list({id(vector): _floats(vector) for vector in vectors}.values()))


def _floats(value: Any) -> Any:
    """Floats of the working precision. Known ones stay in NumPy, and so stay known under `jit`."""
    with np.errstate(over="ignore"):
        return namespace(value).asarray(value, dtype=jnp.result_type(float))


def _array(value: Any) -> Array:
    return jnp.asarray(value, dtype=float)


def _start(x0: Any) -> Any:
    start = _floats(x0)
    if not is_traced(x0):
        size, limits = np.abs(np.asarray(x0, np.float64)), np.finfo(start.dtype)
        checks.require(
            (size == 0) | ((size >= limits.tiny) & (size <= limits.max)),
            f"x0 is outside the range of {start.dtype}. Change its units, or {checks.USE_FLOAT64}.",
        )
    return start


def _numbers_in(args: Any) -> dict[int, Any]:
    return {i: _floats(leaf) for i, leaf in enumerate(jax.tree.leaves(args)) if is_float(leaf)}


def _shared_args(problem: Problem) -> Any:
    """The payoff's `args`, without a vector of strikes."""
    payoff = problem.payoff
    return {**payoff.args, "strike": None} if payoff.many else payoff.args


def _with_args(function: Callable[..., Any], args: Any, *inputs: Any) -> Function:
    """Traces `function(*inputs, args)`, with the floats in `args` as the result's own leaves."""
    (leaves, structure), numbers = jax.tree.flatten(args), _numbers_in(args)

    def call(traced: dict[int, Array], *xs: Any) -> Any:
        now = [traced.get(i, leaf) for i, leaf in enumerate(leaves)]
        return function(*xs, jax.tree.unflatten(structure, now))

    return capture(call, numbers, *inputs).partial(*numbers.values())


def _dynamics(problem: Problem, x0: Array) -> Dynamics:
    sde, d = problem.sde, len(x0)
    shapes = {}

    def coefficient(name: str) -> Function:
        def call(t: Array, x: Array, args: Any) -> Array:
            value = _array(getattr(sde, name)(t, x, args))
            value = value.reshape(1) if value.ndim == 0 and d == 1 else value
            shapes[name] = value.shape
            return value

        return _reading_x(name, d, _with_args(call, sde.args, _floats(0.0), x0))

    drift, diffusion = coefficient("drift"), coefficient("diffusion")
    if shapes["drift"] != (d,):
        raise ValueError(f"drift must return the shape of x0, {(d,)}; got {shapes['drift']}.")
    shape = shapes["diffusion"]
    if shape[:1] != (d,) or len(shape) > 2 or 0 in shape:
        raise ValueError(
            f"diffusion must return shape ({d}, m) or ({d},), as x0 does; got {shape}."
        )
    m = shape[-1]
    if sde.corr is not None and sde.corr.shape != (m, m):
        raise ValueError(
            f"corr must have shape {(m, m)}, a row for each Brownian motion; got {sde.corr.shape}."
        )
    return _with_numbers(problem, m, drift, diffusion)


def _jumps(sde: SDE, x0: Array) -> TracedJumps | None:
    jumps, d, zero = sde.jumps, len(x0), _floats(0.0)
    if jumps is None:
        return None

    def intensity(t: Array, x: Array, numbers: tuple[Any, Any]) -> Array:
        args, rate = numbers
        rate = rate(t) if is_piecewise(rate) else rate(t, x, args) if callable(rate) else rate
        if (rate := _array(rate)).size != 1:
            raise ValueError(f"intensity must return one number; got shape {rate.shape}.")
        return rate.reshape(())

    def size(t: Array, mark: Array, x: Array, args: Any) -> Array:
        value = _array(jumps.size(t, x, mark, args))
        if value.shape != (d,) and (value.ndim or d > 1):
            raise ValueError(f"size must return the shape of x0, {(d,)}; got {value.shape}.")
        return value.reshape(d)

    return TracedJumps(
        _reading_x("intensity", d, _with_args(intensity, (sde.args, jumps.intensity), zero, x0)),
        _reading_x("size", d, _with_args(size, sde.args, zero, zero, x0)),
    )


def _with_numbers(problem: Problem, m: int, *coefficients: Function) -> Dynamics:
    sde = problem.sde
    factor = None if sde.corr is None else _floats(correlation_factor(sde.corr))
    return Dynamics(coefficients[0], coefficients[1], factor, jax.tree.map(_numeric, sde.args), m)


def _numeric(leaf: Any) -> Any:
    if is_float(leaf):
        return _floats(leaf)
    return leaf if isinstance(leaf, int | np.ndarray | Array) else None


def _reading_x(name: str, d: int, function: Function) -> Function:
    """Refuses a fixed index past the end of an array, which JAX would silently clamp."""
    if found := index_out_of_range(function):
        raise ValueError(
            f"{name} reads index {found[0]} of an array of length {found[1]}; x0 has length {d}."
        )
    return function


def _payoff_functions(problem: Problem, x0: Array) -> tuple[tuple[Any, Any, Any], int]:
    payoff, d = problem.payoff, len(x0)
    carried: list[tuple[int, ...]] = []

    def init(x: Array, args: Any) -> Array:
        state = jnp.zeros(0) if payoff.init is None else _array(payoff.init(x, args))
        carried.append(state.shape)
        return jnp.concatenate([x, state.ravel()]) if state.size else x

    def split(z: Array) -> tuple[Array, Array | None]:
        return (z, None) if len(z) == d else (z[:d], z[d:].reshape(carried[0]))

    def update(t: Array, weight: Array, z: Array, args: Any) -> Array:
        state = _array(payoff.update(t, weight, *split(z), args))
        if state.shape != carried[0]:
            raise ValueError(f"update must return init's shape, {carried[0]}; got {state.shape}.")
        return jnp.concatenate([z[:d], state.ravel()])

    def final(t: Array, strike: Array, z: Array, args: Any) -> Array:
        args = {**args, "strike": strike} if payoff.many else args
        value = _array(payoff.final(t, *split(z), args))
        if value.size != 1:
            raise ValueError(
                f"payoff must return one number; got shape {value.shape}. Pick a coordinate, as "
                "in x[0], or use jax.vmap to price several payoffs."
            )
        return value.reshape(())

    shared = _shared_args(problem)
    start = _reading_x("init", d, _with_args(init, shared, x0))
    size = d + int(np.prod(carried[0]))
    t, z = (jax.ShapeDtypeStruct(shape, x0.dtype) for shape in ((), (size,)))
    value = _reading_x("payoff", d, _with_args(final, shared, t, t, z))
    if payoff.exercisable and value.program.uses(value.program.inputs[0]):
        raise ValueError("payoff of bermudan must depend on the state alone, and this one reads t.")
    value = value.partial(_floats(problem.maturity))
    if payoff.update is None:
        return (value, start, None), size
    return (value, start, _reading_x("update", d, _with_args(update, shared, t, t, z))), size
