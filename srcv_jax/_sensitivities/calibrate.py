"""`calibrate`: fits parameters to quoted prices, on fixed Sobol points."""

import dataclasses
import functools
import itertools
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from srcv_jax._problem.definition import Problem
from srcv_jax._problem.lowering import lower
from srcv_jax._reporting import checks
from srcv_jax._reporting.digits import plus_minus
from srcv_jax._reporting.progress import progress_bar
from srcv_jax._running import workers
from srcv_jax._sensitivities import descent
from srcv_jax._sensitivities.bounds import Bounds, Box, make_box
from srcv_jax._sensitivities.descent import Iterate
from srcv_jax._sensitivities.quoting import Build, Quoter, problems_of
from srcv_jax._tracing.compiling import ahead_of_time
from srcv_jax._tracing.kernels import REFUSALS
from srcv_jax._tracing.meshes import under_any_mesh
from srcv_jax._tracing.program import Function, trace

# The optimiser sees one run of at most this many paths. Once it has settled, the error of that run
# is measured on all the paths and taken out.
_RUN_PATHS = 2**14
# That is done after this share of the iterations at the latest.
_FIRST_SHARE = 0.75
# Beyond this many parameters, autodiff's Jacobian saves more time than it takes to compile.
_MAX_BUMPED = 12
# It only guides the steps, and so is taken on this many paths at most.
_JACOBIAN_PATHS = 2**11
# It takes a pass for each parameter or for each quote. Beyond this many, L-BFGS does without it.
_MAX_PASSES = 400
_LBFGS = optax.lbfgs(memory_size=30)
# A fit has stalled if a straight step could still remove this share of its loss, beyond the noise.
_STALLED = 0.5
# Only the directions with at least this share of the largest effect count toward that.
_WEAKEST = 1e-3
# Residuals within this many standard errors are all noise.
_NOISE = 3.0
# At this share of the first loss, the fit is as good as exact.
_SOLVED = 1e-6
# A loss that is larger by this share is as good. The descent resolves no less.
_AS_GOOD = 1e-3


@dataclasses.dataclass(frozen=True, eq=False)
class Calibration:
    """What `calibrate` found.

    Attributes:
        params: the fitted parameters, as `initial` holds them.
        prices: the model prices there, on fresh paths and shaped like the quotes.
        stderr: their standard errors, which leave out the time-step bias.
        residuals: `prices` minus the quotes.
        losses: the weighted mean squared residual before each iteration, and last at `params`.
        reason: why `params` may be no minimum, or one only within the bounds; otherwise "".
    """

    params: dict[str, Any]
    prices: np.ndarray
    stderr: np.ndarray
    residuals: np.ndarray
    losses: np.ndarray
    reason: str = ""

    @property
    def converged(self) -> bool:
        return not self.reason

    def __repr__(self) -> str:
        shown = [
            f"{k}={v:.5g}" if isinstance(v, float) else f"{k}=…" for k, v in self.params.items()
        ]
        worst = np.abs(self.residuals).argmax()
        miss = plus_minus(self.residuals.flat[worst], self.stderr.flat[worst])
        doubt = f"; NOT converged: {self.reason}" * bool(self.reason)
        return f"Calibration({', '.join(shown)}; largest residual {miss}{doubt})"


@under_any_mesh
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
    paths: float = 2**19,
    progress: bool = True,
) -> Calibration:
    """Minimises the weighted mean of (model price − quote)².

    It warns if it stalls, runs out of iterations or ends on a bound.

    Args:
        key: a random key.
        build: from a dict of parameters to a problem, or a list of them. Each may have many
            outputs. It is traced, so it must be written with JAX. Problems with the same SDE, start
            and discounting share their paths, whatever their maturities.
        initial: the parameters to fit, with their starting values.
        quotes: one price for each problem and output, in their order: flat, or a row a problem.
        weights: shaped like `quotes`; equal by default.
        bounds: (low, high) under a parameter's name, with None for no bound. They are open.
        optimizer: any optax optimiser, which sees parameters of size about 1 and their gradient by
            autodiff. The default is Levenberg–Marquardt, or L-BFGS if there are more than 400
            of both parameters and quotes.
        iterations: the most iterations.
        steps: by default 64, or more to suit the dates; or one a date, where they are exact.
        paths: for each problem, behind the fit and again behind `prices`.
        progress: whether a long run shows a progress bar.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> def build(p):
        ...     model = sj.models.gbm(0.05, p["vol"])
        ...     return sj.Problem(model, sj.payoffs.call(100.0), 100.0, 1.0, 0.05)
        >>> found = sj.calibrate(jax.random.key(0), build, {"vol": 0.3}, [10.4506])
        >>> round(float(found.params["vol"]), 3)
        0.2
    """
    key, box = checks.random_key(key), make_box(initial, bounds)
    iterations, paths = checks.count("iterations", iterations), checks.count("paths", paths)
    if optimizer is not None:
        checks.instance("optimizer", optimizer, optax.GradientTransformation, "an optax optimiser")
    problems = problems_of(build, box.start)
    quotes, weights = _checked_quotes(problems, quotes, weights)
    runs = -(-paths // _RUN_PATHS)
    quoter = Quoter.of(key, build, box.start, steps, -(-paths // runs))
    fitting_keys, fresh_keys = (list(x) for x in jax.random.split(key, (2, runs)))
    fit, losses = _Fit(quoter, box, fitting_keys[0], quotes.ravel(), weights), list[float]()
    free = fit.origin
    with progress_bar("calibrate", iterations, progress) as bar, np.errstate(all="ignore"):
        for last in (False, True)[runs == 1 :]:
            allowed = iterations - len(losses) if last else math.ceil(_FIRST_SHARE * iterations)
            iterates = itertools.islice(fit.descend(optimizer, free), allowed + 1)
            history = list(_until(0.0 if last else fit.noise(free), iterates, bar))
            if not np.isfinite(history[0].loss):
                raise ValueError("initial gives prices that are not finite; start elsewhere.")
            free = min(history, key=lambda each: each.loss).free
            losses += [each.loss for each in history[:allowed]]
            if not last:
                fit.correct(free, fitting_keys)
        prices, stderr = fit.pooled(free, fresh_keys)
        # Where the payoff is discontinuous, the optimiser's one run resolves no less than its own
        # noise.
        blur = max(_NOISE, math.sqrt(runs)) * stderr
        reason = fit.doubt(free, blur, losses[0], iterations * (len(history) > allowed))
    if reason:
        warnings.warn(f"calibrate has not converged: {reason}", RuntimeWarning, stacklevel=3)
    residuals = prices - quotes.ravel()
    params = jax.tree.map(lambda x: x if x.ndim else float(x), fit.parameters(free))
    prices, stderr, misses = (x.reshape(quotes.shape) for x in (prices, stderr, residuals))
    params, losses = {name: params[name] for name in initial}, [*losses, weights @ residuals**2]
    return Calibration(params, prices, stderr, misses, np.array(losses), reason)


def _until(enough: float, iterates: Iterator[Iterate], bar: Any) -> Iterator[Iterate]:
    for iterate in iterates:
        bar.set_postfix_str(f"loss {iterate.loss:.3g}", refresh=False)
        bar.update()
        yield iterate
        if iterate.loss < enough:
            return


class _Fit:
    """The prices as a function of one vector of free parameters."""

    def __init__(self, quoter: Quoter, box: Box, key: Array, quotes: Any, weights: Any) -> None:
        self._box, self._key, self._quotes, self._weights = box, key, quotes, weights
        self._quoter = quoter
        start, self._unravel = ravel_pytree(box.start)
        self.origin = np.zeros(start.shape, start.dtype)
        self._traced = trace(self._quoted(quoter), self.origin, key)
        self._inputs = jax.device_put(self._traced)
        self._program = ahead_of_time(Function.__call__, self._inputs, self.origin, key)

    def parameters(self, free: Any) -> Any:
        return self._box(self._tree(free))

    def prices(self, free: Any, key: Array) -> np.ndarray:
        """Returns the prices, with their standard errors in a second row."""
        return np.asarray(
            self._program(self._inputs, np.asarray(free, self.origin.dtype), key), float
        )

    def pooled(self, free: Any, keys: list[Array]) -> tuple[np.ndarray, np.ndarray]:
        runs = np.array(workers.run_all(lambda key: self.prices(free, key), keys, None))
        return runs[:, 0].mean(axis=0), np.linalg.norm(runs[:, 1], axis=0) / len(runs)

    def noise(self, free: Any) -> float:
        """Returns the loss that the error of its own run would leave."""
        return float(self._weights @ self.prices(free, self._key)[1] ** 2)

    def correct(self, free: Any, keys: list[Array]) -> None:
        """Allows for the error of its own run, which barely moves with the parameters."""
        error = self.prices(free, self._key)[0] - self.pooled(free, keys)[0]
        self._quotes = self._quotes + np.nan_to_num(error)

    def residuals(self, free: Any) -> np.ndarray:
        return np.sqrt(self._weights) * (self.prices(free, self._key)[0] - self._quotes)

    def jacobian(self, free: Any) -> np.ndarray:
        """Returns that of the residuals: by autodiff where that is cheaper, and has an answer."""
        if len(self.origin) > _MAX_BUMPED and self._slopes:
            slopes = np.asarray(self._slopes(np.asarray(free, self.origin.dtype)), float)
            if np.isfinite(slopes).all():
                return np.sqrt(self._weights)[:, None] * slopes
        return descent.differences(self.residuals, np.asarray(free))

    def descend(self, optimizer: Any, free: Any) -> Iterator[Iterate]:
        if optimizer is None and self._has_jacobian:
            return descent.least_squares(self.residuals, self.jacobian, free)

        def loss(tree: Any) -> Array:
            prices = self._traced(ravel_pytree(tree)[0], self._key)[0]
            return (
                self._weights.astype(prices.dtype)
                @ (prices - self._quotes.astype(prices.dtype)) ** 2
            )

        start = self._tree(free)
        iterates = descent.with_optax(optimizer or _LBFGS, trace(loss, start), start)
        return (each._replace(free=ravel_pytree(each.free)[0]) for each in iterates)

    def doubt(self, free: Any, blur: np.ndarray, first_loss: float, spent: int) -> str:
        """Says why `free` may be no minimum. `spent` is the cap on iterations, if it was met."""
        now, noise = self.residuals(free), self._weights @ blur**2
        if now @ now <= noise:
            return ""
        # A small parameter is near a bound of 0 too, but the bound holds it only if the fit is at
        # least as good there.
        on_bounds = self._box.near_a_bound(self._tree(free))
        losses = {k: np.sum(self.residuals(ravel_pytree(x)[0]) ** 2) for k, x in on_bounds}
        if names := [name for name, loss in losses.items() if loss <= (1 + _AS_GOOD) * (now @ now)]:
            return f"{', '.join(names)} ended on a bound."
        if now @ now <= _SOLVED * first_loss:
            return ""
        why = f"it used all {spent} iterations." if spent else ""
        if not self._has_jacobian:
            return why
        left, values, _ = np.linalg.svd(self.jacobian(free), full_matrices=False)
        if not values[0] > 0:
            return "the prices do not move with the parameters here; start elsewhere."
        gain = np.sum((now @ left)[values > _WEAKEST * values[0]] ** 2)
        stalled = gain > _STALLED * (now @ now) + noise
        return why or "it stalled where the loss still falls; start elsewhere." * bool(stalled)

    @property
    def _has_jacobian(self) -> bool:
        return min(len(self.origin), len(self._quotes)) <= _MAX_PASSES

    @functools.cached_property
    def _slopes(self) -> descent.Vector | None:
        """The compiled Jacobian of the prices, or None if autodiff refuses them."""
        quoter = dataclasses.replace(self._quoter, paths=min(self._quoter.paths, _JACOBIAN_PATHS))
        inputs = jax.device_put(trace(self._quoted(quoter), self.origin, self._key)), self._key
        # A reverse pass costs about two forward ones.
        mode = jax.jacrev if 2 * len(self._quotes) < len(self.origin) else jax.jacfwd
        try:
            program = ahead_of_time(_price_slopes, *inputs, self.origin, mode=mode)
        except REFUSALS:
            return None
        return functools.partial(program, *inputs)

    def _tree(self, free: Any) -> Any:
        return self._unravel(jnp.asarray(free, self.origin.dtype))

    def _quoted(self, quoter: Quoter) -> Any:
        return lambda free, key: quoter(self._box(self._unravel(free)), key)


def _price_slopes(quoted: Function, key: Array, free: Array, mode: Any) -> Array:
    return mode(lambda free: quoted(free, key)[0])(free)


def _checked_quotes(problems: list[Problem], quotes: Any, weights: Any) -> tuple[Any, Any]:
    quotes, counts = (
        checks.numbers("quotes", quotes, 2),
        [lower(problem).outputs.size for problem in problems],
    )
    checks.require(np.isfinite(quotes), "quotes must be finite; leave out those that are missing.")
    rows_match = quotes.ndim < 2 or counts == [quotes.shape[1]] * len(quotes)
    if quotes.size != sum(counts) or not rows_match:
        raise ValueError(
            f"quotes must hold a price for each problem and output: build gives {len(counts)} "
            f"problems with {counts} outputs, and quotes has shape {quotes.shape}."
        )
    weights = np.ones_like(quotes) if weights is None else checks.numbers("weights", weights, 2)
    if weights.shape != quotes.shape:
        raise ValueError(
            f"weights must have the shape of quotes, {quotes.shape}; got {weights.shape}."
        )
    usable = np.all((weights >= 0) & (weights < np.inf)) and weights.any()
    checks.require(usable, "weights must be finite, not negative and not all zero.")
    return quotes, weights.ravel() / weights.sum()
