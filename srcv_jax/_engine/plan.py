"""Turns the keywords that the entry points share into a checked plan, filling in defaults."""

import dataclasses
from typing import Any

from srcv_jax import methods, schemes
from srcv_jax._problem.definition import Problem
from srcv_jax._problem.task import Task, intervals
from srcv_jax._reporting import checks
from srcv_jax._tracing.jaxprs import is_traced
from srcv_jax.methods import Method
from srcv_jax.schemes import Scheme
from srcv_jax.schemes._scheme import as_scheme
from srcv_jax.schemes._taylor import TAMED_TAYLOR

DEFAULT_STEPS = 32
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
    task: Task,
    method: Method | None = None,
    scheme: Any = None,
    steps: Any = None,
    train_paths: Any = None,
    paths_name: str = "train_paths",
) -> Plan:
    method = methods.auto() if method is None else method
    checks.instance("method", method, Method, "a call such as srcv_jax.methods.srcv()")
    scheme = _default_scheme(problem, task, method) if scheme is None else as_scheme(scheme)
    law = scheme.law(task.sde.m)
    if train_paths is None:
        train_paths = method.default_paths(law, task.size)
    train_paths = checks.count(paths_name, train_paths)
    least = intervals(problem)
    steps = least * -(-DEFAULT_STEPS // least) if steps is None else checks.count("steps", steps)
    check_steps(problem, steps)
    return Plan(method.resolve(law, task.size, train_paths), scheme, steps, train_paths)


def check_steps(problem: Problem, steps: int) -> None:
    # With traced dates the need is not known here, and the grid marks the result invalid instead.
    if not is_traced((problem.payoff.dates, problem.maturity)) and steps < intervals(problem):
        raise ValueError(
            f"steps must be at least {intervals(problem)}, to land on each of the payoff's dates; "
            f"got {steps}."
        )


def _default_scheme(problem: Problem, task: Task, method: Method) -> Scheme:
    """The model's own step, else order 2, else Euler: the first that suits the method. Smoothed."""
    m = task.sde.m
    for scheme in (problem.sde._model.scheme, TAMED_TAYLOR if m <= _MAX_TAYLOR_M else None):
        if scheme is not None and method.accepts(scheme.law(m)):
            return schemes.smoothed(scheme)
    return schemes.smoothed(schemes.weak_euler())
