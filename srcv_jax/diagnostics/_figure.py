"""Draws the paper's Figure 1, for `diagnostics.figure` and `python -m srcv_jax --figure`.

matplotlib is an optional dependency, so it is imported only when a figure is drawn.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax import examples, schemes
from srcv_jax._noise.source import Phase
from srcv_jax._noise.threefry import Threefry
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.training import Training
from srcv_jax._problem.grid import Landmarks
from srcv_jax._problem.lowering import lower
from srcv_jax._reporting import checks
from srcv_jax.bases._least_squares import least_squares
from srcv_jax.diagnostics._experiment import LEVELS, STEPS, Experiment

# The number of paths behind the regression panels: the paper's number of training paths.
_REGRESSION_PATHS = 100_000


def figure(key: Array, experiments: Sequence[Experiment]) -> Any:
    """Returns the paper's Figure 1 as a matplotlib figure.

    The top row shows the first regression of RCV, RRCV and SRCV on `gbm_1d`. They work backward, so
    it belongs to the last time step. The bottom row shows, for each of the `experiments`, the
    empirical distribution functions of the log-scaled samples of SMC and SRCV.

    Args:
        key: a random key.
        experiments: a list of what `reproduce` returns.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> key = jax.random.key(0)
        >>> run = sj.diagnostics.reproduce(key, "gbm_1d", train_paths=2e4, paths=2e3)
        >>> len(sj.diagnostics.figure(key, [run]).axes)
        6
    """
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("figure needs matplotlib: pip install matplotlib") from None
    canvas = Figure(figsize=(12, 7), layout="constrained")
    axes = dict(
        zip(["rcv", "rrcv", "srcv", *examples.__all__], canvas.subplots(2, 3).flat, strict=True)
    )
    x, payoff, xi = _last_step(checks.random_key(key))
    _regression(axes["rcv"], "RCV", x, payoff * xi, r"$f(X_J)\,\xi_J$")
    _regression(axes["rrcv"], "RRCV", x, payoff, "$f(X_J)$")
    for sign in (1, -1):
        stratum = xi == sign
        _regression(axes["srcv"], "SRCV", x[stratum], payoff[stratum], rf"$f(X_J)$, $\xi_J={sign}$")
    for name in examples.__all__:
        axes[name].set_visible(False)
    for experiment in experiments:
        plot = axes[experiment.example]
        for name in ("smc", "srcv"):
            plot.step(experiment.quantiles[name], LEVELS, where="pre", label=name.upper())
        plot.set(title=experiment.example, xlabel="log-scaled sample", ylabel="ECDF", visible=True)
        plot.legend(loc="lower right")
    return canvas


def _last_step(key: Array) -> tuple[Array, Array, Array]:
    """Returns the state before the last step, the payoff and the last noise of `gbm_1d` paths.

    Each has shape (paths,).
    """
    task = lower(examples.gbm_1d())
    chain = Chain(task, Landmarks.of(task).grid(STEPS), schemes.weak_euler())
    training = Training(chain, Threefry.of(key, Phase.TRAINING, _REGRESSION_PATHS))
    paths = jax.device_put(training).simulate()
    return (
        paths.states[-1, 0],
        chain.payoff(paths.terminal),
        training.sampler()(STEPS - 1).xi.array[0],
    )


def _regression(plot: Any, method: str, x: Array, targets: Array, label: str) -> None:
    """Draws `targets` against `x` on the axes `plot`, with their quadratic least-squares fit."""

    def features(x: Any) -> Array:
        return jnp.stack([jnp.ones_like(x), x, x**2])

    line = np.linspace(0, x.max(), 200)
    fitted = least_squares(features(x), targets[None])[0] @ features(line)
    # Only the largest x are drawn. Nearly all paths crowd the origin, where more would not show.
    shown = np.argsort(x)[-500:]
    (dots,) = plot.plot(x[shown], targets[shown], ".", label=label)
    plot.plot(line, fitted, color=dots.get_color(), linewidth=1, label="fit")
    plot.set(title=f"{method}: the first regression", xlabel="$X_{J-1}$")
    plot.legend(loc="upper left")
