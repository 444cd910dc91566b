"""Turns the keywords that the entry points share into a checked plan, filling in defaults."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from srcv_jax import methods, schemes
from srcv_jax._engine.control import Control
from srcv_jax._noise.laws import Noise
from srcv_jax._paths.chain import Chain
from srcv_jax._problem.definition import Problem
from srcv_jax._problem.feature import EVENTS_PER_STEP
from srcv_jax._problem.grid import Grid, Landmarks
from srcv_jax._problem.task import Task
from srcv_jax._reporting import checks
from srcv_jax._tracing import modes
from srcv_jax._tracing.capture import capture
from srcv_jax._tracing.jaxprs import is_traced, known
from srcv_jax._tracing.printing import silenced
from srcv_jax._tracing.program import fingerprint, trace
from srcv_jax.bases._basis import Custom
from srcv_jax.methods import Method
from srcv_jax.schemes import Scheme
from srcv_jax.schemes._scheme import as_scheme
from srcv_jax.schemes._taylor import DAMPED_TAYLOR, taylor_step

DEFAULT_STEPS = 32
# A grid that is to follow a bump, a cycle or an event gives this many steps to each.
STEPS_PER_DETAIL = 4
# The default is no more than this on that account.
_MAX_DEFAULT_STEPS = 4096
# The general order-2 step grows as m³, so beyond this it is not the default. `solve` may still
# bring it in; see `_solving/steps.py`.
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
    """Checks the keywords, and chooses those that are None.

    Args:
        paths_name: what the caller's user knows `train_paths` as.
    """
    method = method_for(task, method)
    if scheme is None:
        # Discrete noise puts the paths on a lattice, which only a hedge of short steps gains from.
        dense = not method.needs_short_steps or task.monitors_between_nodes
        noise = schemes.gaussian if dense else schemes.smoothed
        scheme = noise(_default_scheme(problem, task, method))
    scheme = as_scheme(scheme)
    if scheme.step is taylor_step and not is_twice_differentiable(task):
        raise ValueError(
            "scheme needs two forward-mode derivatives of the drift and the diffusion, and one of "
            "them has none, as a custom_vjp or a callback does not. Leave scheme out."
        )
    law, events = scheme.law(task.m), expected_events(task)
    check_noise(task, scheme, "scheme")
    if train_paths is None:
        train_paths = method.default_paths(law, task.size)
    train_paths = checks.count(paths_name, train_paths)
    if steps is None:
        exact = weak_order(scheme, task) == math.inf and not method.needs_short_steps
        steps = fewest_steps(marks, events) if exact else default_steps(marks, events)
    steps = checks.count("steps", steps)
    check_steps(task, steps)
    return Plan(method.resolve(law, task.size, train_paths), scheme, steps, train_paths)


def method_for(task: Task, requested: Method | None = None) -> Method:
    """Returns the user's method, or the default, in the form that the task's features need."""
    method = methods.auto() if requested is None else requested
    checks.instance("method", method, Method, "a call such as srcv_jax.methods.srcv()")
    for feature in task.features:
        method = feature.method(method)
    return method


def expected_events(task: Task) -> float:
    """Returns how many events a path is likely to have. It also checks their rate."""
    return sum(events.expected(task) for events in task.events)


def weak_order(scheme: Scheme, task: Task) -> float:
    """Returns the scheme's order on this task. An average over time is a trapezoid rule."""
    limits = [feature.weak_order(task, scheme) for feature in task.features]
    return min(scheme.order, 2 if task.integrates_over_time else math.inf, *limits)


def fewest_steps(marks: Landmarks, events: float) -> int:
    """Returns one step for each span, or more if a step could not hold the expected `events`."""
    spans = marks.spans()
    return spans if events <= EVENTS_PER_STEP else spans + math.ceil(2 * events / EVENTS_PER_STEP)


def default_steps(marks: Landmarks, events: float = 0.0) -> int:
    """Returns a multiple of the spans, with more steps for detail in time or many events."""
    detail, wanted = known(marks.timeline.resolution), DEFAULT_STEPS
    if (due := STEPS_PER_DETAIL * max(0 if detail is None else detail, events)) > DEFAULT_STEPS:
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
    for feature in task.features:
        feature.check_scheme(scheme, name)


def make_chain(task: Task, grid: Grid, settings: Plan | Control) -> Chain:
    """Returns the chain, with any step or basis of the user's traced afresh, lest it be stale."""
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
    features = tuple(feature.on_grid(task, grid) for feature in task.features)
    return Chain(dataclasses.replace(task, features=features), grid, scheme)


def _default_scheme(problem: Problem, task: Task, method: Method) -> Scheme:
    """Returns the first that suits the method of: the model's own step, order 2, and Euler's."""
    m, own = task.m, problem.sde._model.scheme
    if own is not None and method.accepts(own.law(m)):
        return own
    is_affordable = task.sde.m <= _MAX_TAYLOR_M and method.accepts(DAMPED_TAYLOR.law(m))
    return (
        DAMPED_TAYLOR if is_affordable and is_twice_differentiable(task) else schemes.weak_euler()
    )


def is_twice_differentiable(task: Task) -> bool:
    coefficients = task.sde.drift, task.sde.diffusion
    return all(modes.has_second_derivatives(f, task.maturity, task.x0) for f in coefficients)
