"""Turns the keywords that the entry points share into a checked plan, filling in defaults."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from srcv_jax import bases, methods, schemes
from srcv_jax._engine.control import Control
from srcv_jax._noise.laws import Noise
from srcv_jax._paths.chain import Chain
from srcv_jax._problem.definition import Problem
from srcv_jax._problem.grid import Grid, Landmarks
from srcv_jax._problem.hazard import expected_jumps
from srcv_jax._problem.task import Task
from srcv_jax._reporting import checks
from srcv_jax._tracing import modes
from srcv_jax._tracing.capture import capture
from srcv_jax._tracing.jaxprs import is_traced, known
from srcv_jax._tracing.lanes import SPLIT_LIMIT
from srcv_jax._tracing.printing import silenced
from srcv_jax._tracing.program import fingerprint, trace
from srcv_jax.bases._basis import Custom
from srcv_jax.bases._leading import Leading
from srcv_jax.methods import Method
from srcv_jax.methods._auto import Default
from srcv_jax.methods._exercise import Exercising
from srcv_jax.methods._rrcv import Rrcv
from srcv_jax.methods._srcv import Srcv
from srcv_jax.schemes import Scheme
from srcv_jax.schemes._scheme import as_scheme
from srcv_jax.schemes._taylor import DAMPED_TAYLOR, TAMED_TAYLOR, taylor_step

DEFAULT_STEPS = 32
# The default gives this many steps to each that a timeline needs at the least, up to a limit.
_STEPS_PER_DETAIL, _MAX_DEFAULT_STEPS = 4, 4096
# A step can hold four times as many.
_JUMPS_PER_STEP = 64
# The order-2 step grows as m³, and beyond this it takes tens of seconds to compile.
_MAX_TAYLOR_M = 3


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything that is static in a training phase."""

    method: Method
    scheme: Scheme
    steps: int
    train_paths: int


def make_plan(
    problem: Problem,
    marks: Landmarks,
    task: Task,
    method: Method | None = None,
    scheme: Any = None,
    steps: Any = None,
    train_paths: Any = None,
    paths_name: str = "train_paths",
) -> Plan:
    method = methods.auto() if method is None else method
    checks.instance("method", method, Method, "a call such as srcv_jax.methods.srcv()")
    method = method if task.exercise is None else _exercising(method)
    if scheme is None:
        # A payoff that watches at all times would feel a lattice at every step.
        dense = method.is_sobol or method.exercises or task.is_watched
        noise = schemes.gaussian if dense else schemes.smoothed
        scheme = noise(_default_scheme(problem, task, method))
    scheme = as_scheme(scheme)
    if scheme.step is taylor_step and not _is_twice_differentiable(task):
        raise ValueError(
            "scheme needs two forward-mode derivatives of the drift and the diffusion, and one of "
            "them has none, as a custom_vjp or a callback does not. Leave scheme out."
        )
    law, jumps = scheme.law(task.m), expected_jumps(task)
    check_noise(task, scheme, "scheme")
    if train_paths is None:
        train_paths = method.default_paths(law, task.size)
    train_paths = checks.count(paths_name, train_paths)
    if steps is None:
        # A control needs short steps even where they are exact, unless it has inner draws.
        exact = weak_order(scheme, task) == math.inf and (method.is_sobol or method.exercises)
        steps = fewest_steps(marks, jumps) if exact else default_steps(marks, jumps)
    steps = checks.count("steps", steps)
    check_steps(task, steps)
    return Plan(method.resolve(law, task.size, train_paths), scheme, steps, train_paths)


def weak_order(scheme: Scheme, task: Task) -> float:
    """An average over time is a trapezoid rule, and only a lognormal spot's bridge is exact.

    A built-in model's jumps commute with its own step, so at the nodes they add no bias.
    """
    jumping = task.jumps is not None
    if task.is_watched and (jumping or not scheme.is_lognormal):
        return min(scheme.order, 1)
    if jumping and not scheme.model_only:
        return min(scheme.order, 1 if task.updates_every_step else 2)
    return min(scheme.order, 2) if task.updates_every_step else scheme.order


def fewest_steps(marks: Landmarks, jumps: float) -> int:
    """One for each span, or more for so many expected `jumps` that a step could not hold them."""
    spans = marks.spans()
    return spans if jumps <= _JUMPS_PER_STEP else spans + math.ceil(2 * jumps / _JUMPS_PER_STEP)


def default_steps(marks: Landmarks, jumps: float = 0.0) -> int:
    """More where time has more detail or jumps are frequent, and a multiple of the spans."""
    detail, wanted = known(marks.timeline.resolution), DEFAULT_STEPS
    if (due := _STEPS_PER_DETAIL * max(0 if detail is None else detail, jumps)) > DEFAULT_STEPS:
        # A power of two, so that nearby numbers share a compilation.
        wanted = 2 ** math.ceil(math.log2(min(due, _MAX_DEFAULT_STEPS)))
    spans = marks.spans()
    return spans * -(-wanted // spans)


def check_steps(task: Task, steps: int, dates: str = "the payoff's dates") -> None:
    # With traced times the need is not known here, and the grid marks the result invalid instead.
    marks = Landmarks.of(task)
    if not is_traced(marks) and steps < marks.spans():
        times = dates + " and the times of each piecewise" * bool(len(task.knots))
        raise ValueError(
            f"steps must be at least {marks.spans()}, to land on each of {times}; got {steps}."
        )


def check_noise(task: Task, scheme: Scheme, name: str) -> None:
    if task.extreme and not scheme.law.has_density:
        raise ValueError(
            f"{name} has discrete noise, from which a lookback without dates cannot draw its "
            "extremes. Use schemes.gaussian(scheme), or leave scheme out."
        )


def make_chain(task: Task, grid: Grid, settings: Plan | Control) -> Chain:
    """The chain, with the user's own step and basis traced afresh, so that neither is stale."""
    scheme, basis = settings.scheme, getattr(settings.method, "basis", None)

    def numbers(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, task.x0.dtype)

    def step(*args: Any) -> Array:
        moved = jnp.asarray(scheme.step(*args), dtype=float)
        if moved.shape != (task.d,):
            raise ValueError(
                f"scheme's step must return x's shape, {(task.d,)}; got {moved.shape}."
            )
        return moved

    if not checks.is_factory(scheme.step):
        law = scheme.law(task.sde.m)
        noise = Noise(numbers(law.m), numbers(law.pairs) if law.pairs else None)
        own = capture(step, task.sde, numbers(), numbers(task.d), numbers(), noise)
        task = dataclasses.replace(task, own_step=silenced(own))
    if isinstance(basis, Custom):
        own = trace(basis.function, numbers(task.size))
        task = dataclasses.replace(task, own_basis=fingerprint(own))
    return Chain(task, grid, scheme)


def _exercising(method: Method) -> Method:
    """The form of a method that holds an exercise rule."""
    if method.exercises:
        return method
    if not isinstance(method, Default | Srcv | Rrcv):
        raise ValueError(
            f"method {method.name}() fits no value function, so it cannot exercise a bermudan "
            "payoff. Use methods.auto(), srcv() or rrcv()."
        )
    if getattr(method, "truncate", None) is not None:
        raise ValueError("truncate does not apply to a bermudan payoff; leave it out of method.")
    basis = getattr(method, "basis", bases.auto())
    return Exercising(Leading() if basis == bases.auto() else basis)


def _default_scheme(problem: Problem, task: Task, method: Method) -> Scheme:
    """The model's own step, else order 2, else Euler: the first that suits the method."""
    m, own = task.m, problem.sde._model.scheme
    if own is not None and method.accepts(own.law(m)):
        return own
    # Damping takes a derivative for each coordinate.
    taylor = DAMPED_TAYLOR if task.d <= SPLIT_LIMIT else TAMED_TAYLOR
    if (
        task.sde.m <= _MAX_TAYLOR_M
        and method.accepts(taylor.law(m))
        and _is_twice_differentiable(task)
    ):
        return taylor
    return schemes.weak_euler()


def _is_twice_differentiable(task: Task) -> bool:
    coefficients = task.sde.drift, task.sde.diffusion
    return all(modes.has_second_derivatives(f, task.maturity, task.x0) for f in coefficients)
