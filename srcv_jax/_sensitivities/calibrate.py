"""`calibrate`: fits parameters to quoted prices.

The optimiser works on a cheap model, plain Monte Carlo on a few fixed paths, plus an offset for
each quote. Between rounds an accurate run resets the offsets to the cheap model's error. That
error barely moves with the parameters, so the fit ends as good as the accurate prices are.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from srcv_jax import methods
from srcv_jax._engine.estimate import evaluate, fit
from srcv_jax._problem.definition import Problem, is_float, single_strikes
from srcv_jax._problem.grid import Landmarks
from srcv_jax._problem.task import lower
from srcv_jax._problem.timeline import Timeline, survey
from srcv_jax._reporting import checks
from srcv_jax._reporting.digits import plus_minus
from srcv_jax._reporting.progress import progress_bar
from srcv_jax._sensitivities.bounds import Bounds, Box, make_box
from srcv_jax._tracing.compiling import compiled
from srcv_jax._tracing.program import Function, trace

_ROUNDS = 4
# After this many rounds the parameters barely move, and the controls are kept.
_FITTED_ROUNDS = 2
_CHEAP_PATHS = 8000
_CHEAP_STEPS = 12
# A round ends once this many iterations have not cut the loss by a thousandth.
_PATIENCE = 8
_LBFGS = optax.lbfgs(memory_size=30)

Build = Callable[[dict[str, Any]], Problem | Sequence[Problem]]


@dataclasses.dataclass(frozen=True, eq=False)
class Calibration:
    """What `calibrate` found.

    Attributes:
        params: the fitted parameters, as `initial` holds them.
        prices: the accurate model prices there, shaped like the quotes.
        stderr: their standard errors.
        residuals: `prices` minus the quotes.
        losses: the weighted mean squared residual before each iteration, and last at `params`.
    """

    params: dict[str, Any]
    prices: np.ndarray
    stderr: np.ndarray
    residuals: np.ndarray
    losses: np.ndarray

    def __repr__(self) -> str:
        shown = [
            f"{k}={v:.5g}" if isinstance(v, float) else f"{k}=…" for k, v in self.params.items()
        ]
        worst = np.abs(self.residuals).argmax()
        miss = plus_minus(self.residuals.flat[worst], self.stderr.flat[worst])
        return f"Calibration({', '.join(shown)}; largest residual {miss})"


def calibrate(
    key: Array,
    build: Build,
    initial: Mapping[str, Any],
    quotes: Any,
    *,
    weights: Any = None,
    bounds: Bounds | None = None,
    optimizer: optax.GradientTransformation | None = None,
    iterations: int = 400,
    steps: int | None = None,
    paths: float = 2**16,
    progress: bool = True,
) -> Calibration:
    """Minimises the weighted mean of (model price − quote)².

    Args:
        key: a random key.
        build: from a dict of parameters to a problem, or a list of them. Each may have a vector
            of strikes. It is traced, so it must be written with JAX.
        initial: the parameters to fit, with their starting values.
        quotes: one price for each problem and strike, in their order: flat, or a row a problem.
        weights: shaped like `quotes`; equal by default.
        bounds: (low, high) under a parameter's name, with None for no bound. They are open.
        optimizer: any optax optimiser; L-BFGS by default. It sees parameters of size about 1.
        iterations: the most iterations, shared among four rounds.
        steps: as in `estimate`, for the accurate prices.
        paths: as in `estimate`, for the accurate prices.
        progress: whether a long run shows a progress bar.
    """
    key, box = checks.random_key(key), make_box(initial, bounds)
    iterations, paths = checks.count("iterations", iterations), checks.count("paths", paths)
    optimizer = _LBFGS if optimizer is None else optimizer
    checks.instance("optimizer", optimizer, optax.GradientTransformation, "an optax optimiser")
    problems = _problems(build, box.start)
    quotes, weights = _checked_quotes(problems, quotes, weights)
    marks = [Landmarks.of(task, survey(task)) for task in map(lower, problems)]
    due = max(max(each.spans() + 1, math.ceil(each.timeline.resolution)) for each in marks)
    timelines = [each.timeline for each in marks]
    prices_at = functools.partial(_cheap_prices, key, build, timelines, max(_CHEAP_STEPS, due))
    cheap = trace(prices_at, box.start)

    free, targets, losses = jax.tree.map(jnp.zeros_like, box.start), quotes.ravel(), list[float]()
    with progress_bar("calibrate", iterations, progress) as bar:
        for round_ in range(_ROUNDS):
            end = iterations * (round_ + 1) // _ROUNDS
            state, history = _start(optimizer, free), list[float]()
            best = np.inf, free
            while len(losses) + len(history) < end and not _stalled(history):
                before = free
                loss, free, state = _iterate(optimizer, cheap, box, targets, weights, free, state)
                history.append(float(loss))
                best = min(best, (history[-1], before), key=lambda pair: pair[0])
                bar.set_postfix_str(f"loss {loss:.3g}", refresh=False)
                bar.update()
            if history and best[0] == np.inf:
                raise ValueError("initial gives prices that are not finite; start elsewhere.")
            losses, free = losses + history, best[1]
            singles = [x for each in _problems(build, box(free)) for x in single_strikes(each)]
            if round_ < _FITTED_ROUNDS:
                controls = [fit(key, single, steps=steps) for single in singles]
            runs = [
                evaluate(key, *pair, paths=paths) for pair in zip(singles, controls, strict=True)
            ]
            prices, stderr = np.array([(run.mean, run.stderr) for run in runs], dtype=float).T
            targets = quotes.ravel() - (prices - np.asarray(_call(cheap, box(free))))
    residuals = prices - quotes.ravel()
    params = jax.tree.map(lambda x: x if x.ndim else float(x), box(free))
    shaped = (x.reshape(quotes.shape) for x in (prices, stderr, residuals))
    history_array = np.array([*losses, weights @ residuals**2])
    return Calibration({name: params[name] for name in initial}, *shaped, history_array)  # type: ignore[call-arg]


def _problems(build: Build, params: dict[str, Any]) -> list[Problem]:
    built = build(params)
    problems = list(built) if isinstance(built, list | tuple) and built else [built]
    for problem in problems:
        checks.instance("What build returns", problem, Problem, "a Problem or a list of them")
    return problems  # type: ignore[return-value]


def _checked_quotes(problems: list[Problem], quotes: Any, weights: Any) -> tuple[Any, Any]:
    quotes, counts = (
        checks.numbers("quotes", quotes, 2),
        [len(single_strikes(p)) for p in problems],
    )
    checks.require(np.isfinite(quotes), "quotes must be finite; leave out those that are missing.")
    rows_match = quotes.ndim < 2 or counts == [quotes.shape[1]] * len(quotes)
    if quotes.size != sum(counts) or not rows_match:
        raise ValueError(
            f"quotes must hold a price for each problem and strike: build gives {len(counts)} "
            f"problems with {counts} strikes, and quotes has shape {quotes.shape}."
        )
    weights = np.ones_like(quotes) if weights is None else checks.numbers("weights", weights, 2)
    if weights.shape != quotes.shape:
        raise ValueError(
            f"weights must have the shape of quotes, {quotes.shape}; got {weights.shape}."
        )
    usable = np.all((weights >= 0) & (weights < np.inf)) and weights.any()
    checks.require(usable, "weights must be finite, not negative and not all zero.")
    return quotes, weights.ravel() / weights.sum()


def _cheap_prices(
    key: Array, build: Build, timelines: list[Timeline], steps: int, params: dict[str, Any]
) -> Array:
    """Plain Monte Carlo, on grids that follow the `timelines` of the starting point."""

    def price(case: tuple[Problem, Timeline]) -> Array:
        problem, timeline = case
        control = fit(key, problem, method=methods.smc(), steps=steps)
        control = dataclasses.replace(control, timeline=timeline)
        return evaluate(key, problem, control, paths=_CHEAP_PATHS).mean

    cases = list(zip(_problems(build, params), timelines, strict=True))
    leaves = [jax.tree.leaves(case) for case in cases]
    kinds = {(jax.tree.structure(c), *map(np.shape, x)) for c, x in zip(cases, leaves, strict=True)}
    if len(kinds) > 1 or not all(is_float(leaf) for row in leaves for leaf in row):
        return jnp.concatenate([price(case).ravel() for case in cases])
    # Problems that differ only in their numbers share one piece of code.
    return lax.map(price, jax.tree.map(lambda *xs: jnp.array(xs), *cases)).ravel()


def _stalled(history: list[float]) -> bool:
    if history and not np.isfinite(history[-1]):
        return True
    return len(history) > _PATIENCE and min(history) > 0.999 * min(history[:-_PATIENCE])


def _start(optimizer: Any, free: Any) -> Any:
    """The optimiser's first state, without weak types, which would compile a second time."""
    return jax.tree.map(lambda x: jnp.asarray(x, x.dtype), optimizer.init(free))


@compiled()
def _call(function: Function, params: Any) -> Array:
    return function(params)


@compiled("optimizer")
def _iterate(
    optimizer: Any, cheap: Function, box: Box, targets: Array, weights: Array, free: Any, state: Any
) -> tuple[Array, Any, Any]:
    """The loss at `free`, and the next point and state."""

    def loss(free: Any) -> Array:
        return weights @ (cheap(box(free)) - targets) ** 2

    value, gradient = jax.value_and_grad(loss)(free)
    extras = {"value": value, "grad": gradient, "value_fn": loss}
    with jax.numpy_dtype_promotion("standard"):  # optax's line search mixes dtypes.
        change, state = optax.with_extra_args_support(optimizer).update(
            gradient, state, free, **extras
        )
    return value, optax.apply_updates(free, change), state
