"""`greeks`: every first derivative of a price, and gamma, with standard errors."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from srcv_jax._engine import phases
from srcv_jax._engine.control import Control
from srcv_jax._engine.plan import make_chain, make_plan
from srcv_jax._paths import devices
from srcv_jax._paths.chain import Chain
from srcv_jax._problem.definition import Problem, is_float, single_strikes
from srcv_jax._problem.grid import Landmarks
from srcv_jax._problem.task import lower
from srcv_jax._problem.timeline import Timeline, survey
from srcv_jax._reporting import checks
from srcv_jax._reporting.progress import progress_bar
from srcv_jax._sensitivities.continuity import find_jumps
from srcv_jax._sensitivities.following import Following, Numbers, follow
from srcv_jax._sensitivities.results import Greeks, Sensitivity
from srcv_jax._tracing.capture import capture
from srcv_jax._tracing.compiling import compiled
from srcv_jax._tracing.jaxprs import is_tracing
from srcv_jax._tracing.kernels import NotDifferentiableError
from srcv_jax._tracing.program import Function
from srcv_jax.methods import Method
from srcv_jax.methods._method import Averaged
from srcv_jax.schemes import Scheme
from srcv_jax.schemes._piecewise import is_piecewise
from srcv_jax.schemes._scheme import Step

_REPLICATES = 32
# The relative change of a number that shows whether it moves a break, and the least move that
# counts, as a share of the maturity.
_BUMP, _LEAST_MOVE = 1e-2, 1e-4


def greeks(
    key: Array,
    problem: Problem,
    *,
    gamma: bool = False,
    method: Method | None = None,
    scheme: Scheme | Step | None = None,
    steps: int | None = None,
    train_paths: float | None = None,
    paths: float = 2**19,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Greeks:
    """The price and its derivative by each number in `problem`, under that number's name.

    The names are "x0", "maturity", "discount", "corr" and those in the `args` of the SDE and the
    payoff, such as "vol" and "strike". A derivative that cannot be estimated correctly is NaN,
    with a warning and its reason. The standard errors come from 32 independent batches and leave
    out the time-step bias. The other keywords are those of `estimate`.

    Args:
        gamma: whether to add the second derivatives by `x0`.
        progress: whether a long run shows a progress bar.
    """
    if is_tracing():
        raise TypeError("greeks cannot run under jit, vmap or grad; differentiate estimate there.")
    checks.instance("problem", problem, Problem, "an srcv_jax.Problem")
    key, batch = checks.random_key(key), -(-checks.count("paths", paths, 2**13) // _REPLICATES)
    problem, *others = single_strikes(problem)
    if others:
        raise ValueError("strike must be one number in greeks; call it once for each strike.")
    task = lower(problem)
    marks = Landmarks.of(task, survey(task))
    plan = make_plan(problem, marks, task, method, scheme, steps, train_paths)
    if not plan.scheme.has_density:
        raise ValueError(
            "scheme puts the paths on a lattice, where kinks and jumps have no useful derivatives. "
            "Pass schemes.smoothed(scheme)."
        )
    numbers, rebuild = _numbers(problem)
    timeline = marks.within(plan.steps).timeline

    def chain_at(numbers: Numbers) -> Chain:
        task = lower(rebuild(numbers))
        return make_chain(task, Landmarks.of(task, timeline).grid(plan.steps), plan)

    jumps = find_jumps(key, chain_at({}))
    mesh = devices.flatten(mesh)

    def train(numbers: Numbers) -> Control:
        return phases.train(key, chain_at(numbers), plan, mesh)

    # Traced once, so that no batch has to lower the problem again.
    lowered = capture(chain_at, numbers)
    control, run = follow(train, numbers), (batch, mesh)
    # Gamma's noise is the kernel's, which no control cancels; a spline's curvature adds to it.
    no_control = Averaged() if plan.method.averages else plan.method
    bare = Control({}, jnp.zeros(()), no_control, plan.scheme, plan.steps, task.dimensions)
    bare = control.control if plan.method.is_sobol else bare

    with progress_bar("greeks", _REPLICATES * (1 + gamma), progress) as bar:

        def replicate(function: Callable[..., Any], control: Any) -> Any:
            results = []
            for each in jax.random.split(key, _REPLICATES):
                results.append(jax.device_get(function(numbers, each, lowered, control, *run)))
                bar.update()
            return jax.tree.map(lambda *xs: np.stack(xs).astype(float), *results)

        try:
            if jumps.in_state:
                raise NotDifferentiableError("the SDE's drift or diffusion jumps in x.")
            prices, slopes = replicate(_price_and_slopes, control)
            first = {name: _flagged(_symmetric(name, slopes[name])) for name in numbers}
        except NotDifferentiableError as error:
            prices = replicate(_price, control)
            first = {name: _refused(x.shape, str(error)) for name, x in numbers.items()}
        for name in _moving_breaks(numbers, rebuild, marks.timeline):
            first[name] = _refused(numbers[name].shape, "it moves a jump or a kink in t.")
        second = None
        if gamma:
            try:
                if np.isnan(first["x0"].value).all():
                    raise NotDifferentiableError(first["x0"].reason)
                second = _flagged(replicate(_curvature, bare))
                if (rough := np.outer(jumps.kinked, jumps.kinked)).any():
                    masked = np.where(rough, np.nan, second.replicates)
                    second = Sensitivity(masked, "the SDE's drift or diffusion has a kink in x.")
            except NotDifferentiableError as error:
                second = _refused((task.d, task.d), str(error))
    result = Greeks(_flagged(prices), second, first)
    _warn({"the price": result.price, **first, **({"gamma": second} if second is not None else {})})
    return result


@compiled("paths", "mesh")
def _price(
    numbers: Numbers, key: Array, lowered: Function, control: Following, paths: int, mesh: Any
) -> Array:
    return phases.average(key, lowered(numbers), control.at(numbers), paths, mesh).mean


_price_and_slopes = compiled("paths", "mesh")(jax.value_and_grad(_price))


@compiled("paths", "mesh")
def _curvature(
    numbers: Numbers, key: Array, lowered: Function, control: Control, paths: int, mesh: Any
) -> Array:
    def price(x0: Array) -> Array:
        return phases.average(key, lowered({**numbers, "x0": x0}), control, paths, mesh).mean

    inner = jax.jacfwd if len(numbers["x0"]) <= 2 else jax.jacrev
    return jax.jacfwd(inner(price))(numbers["x0"])


def _numbers(problem: Problem) -> tuple[Numbers, Callable[[Numbers], Problem]]:
    """The problem's floats by name, except its dates and times, and a way to put new ones back."""
    leaves, structure = jax.tree.flatten_with_path(problem, is_leaf=is_piecewise)
    places: dict[str, int] = {}
    # In reverse, so that the problem's own fields keep their names where those clash.
    for i, (path, leaf) in reversed(list(enumerate(leaves))):
        parts = jax.tree_util.keystr(path, simple=True, separator=".").split(".")
        if (is_float(leaf) or is_piecewise(leaf)) and parts != ["payoff", "dates"]:
            name = ".".join(parts[2:] or parts[-1:])
            places[f"{parts[0]}.{name}" if name in places else name] = i
    places = dict(sorted(places.items(), key=lambda item: (item[0] != "x0", item[1])))

    def rebuild(numbers: Numbers) -> Problem:
        new = {places[name]: value for name, value in numbers.items()}
        for i in (i for i in new if is_piecewise(leaves[i][1])):
            new[i] = dataclasses.replace(leaves[i][1], values=new[i])
        return jax.tree.unflatten(structure, [new.get(i, x) for i, (_, x) in enumerate(leaves)])

    values = {name: leaves[i][1] for name, i in places.items()}
    return {
        name: jnp.asarray(x.values if is_piecewise(x) else x, dtype=float)
        for name, x in values.items()
    }, rebuild


def _moving_breaks(
    numbers: Numbers, rebuild: Callable[[Numbers], Problem], timeline: Timeline
) -> list[str]:
    """The numbers that the times of the breaks depend on. Derivatives hold those times fixed."""

    def moves(name: str) -> bool:
        task = lower(rebuild({name: np.asarray(numbers[name]) * (1 - _BUMP)}))
        gaps = np.abs(np.subtract.outer(survey(task).breaks, timeline.breaks)).min(axis=1)
        return bool(np.any(gaps > _LEAST_MOVE * task.maturity))

    searched = numbers.keys() - {"x0", "maturity", "corr"} if len(timeline.breaks) else set()
    return [name for name in numbers if name in searched and moves(name)]


def _symmetric(name: str, slopes: np.ndarray) -> np.ndarray:
    """A correlation moves together with its mirror image, and the diagonal cannot move."""
    if name != "corr" or slopes.ndim != 3:
        return slopes
    return (slopes + slopes.swapaxes(1, 2)) * (1 - np.eye(slopes.shape[1]))


def _flagged(replicates: np.ndarray) -> Sensitivity:
    finite = np.isfinite(replicates).all(axis=0)
    reason = "some paths are not finite, or the payoff jumps at a value that noise does not move."
    return Sensitivity(np.where(finite, replicates, np.nan), "" if finite.all() else reason)


def _refused(shape: tuple[int, ...], reason: str) -> Sensitivity:
    return Sensitivity(np.full((_REPLICATES, *shape), np.nan), reason)


def _warn(results: dict[str, Sensitivity]) -> None:
    for reason in dict.fromkeys(result.reason for result in results.values() if result.reason):
        names = ", ".join(name for name, result in results.items() if result.reason == reason)
        warnings.warn(f"greeks gives NaN for {names}: {reason}", RuntimeWarning, stacklevel=3)
