"""Runs the experiments of the paper's Section 4, and prints them beside the published tables.

Each problem in `srcv_jax.examples` is estimated by standard Monte Carlo (SMC) and by the paper's
regression control variates, through the public `fit` and `evaluate`. In the paper's notation, J is
the number of time steps, N the number of training paths and N₀ the number of testing paths.
"""

import dataclasses
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from srcv_jax import bases, examples, methods, schemes
from srcv_jax._engine.estimate import evaluate, fit
from srcv_jax._reporting import checks
from srcv_jax._reporting.digits import plus_minus
from srcv_jax._reporting.progress import progress_bar
from srcv_jax._tracing.compiling import as_compiled

# The paper's number of time steps, J.
STEPS = 100
# The paper's number of testing paths, N₀.
PAPER_PATHS = 10**7
# The probabilities at which a sample's quantiles are kept, so that its distribution function can be
# drawn without keeping the sample.
LEVELS = np.linspace(0, 1, 1001)


class Row(NamedTuple):
    """One method's line of a table. `min` and `max` are those of the log-scaled sample.

    The published rows have no `mean` or `stderr`, which are then NaN.
    """

    min: float
    max: float
    variance: float
    seconds: float
    theta: float
    mean: float = np.nan
    stderr: float = np.nan


# Belomestny, Häfner and Urusov, arXiv:1612.05255, Tables 1 to 3.
PUBLISHED = {
    "gbm_1d": {
        "srcv": Row(-0.5, 0.2, 6.3e-8, 30.5, 1.32e-23),
        "rrcv": Row(-25.4, 1.7, 2.7e16, 65.3, 12.38),
        "rcv": Row(-27.8, 0.1, 1.4e17, 30.0, 28.57),
        "smc": Row(-10.6, 15.9, 9.6e15, 15.1, 1),
    },
    "gbm_10d": {
        "srcv": Row(-5.8, 2.0, 14.6, 573.9, 0.13),
        "rcv": Row(-10.4, 0.7, 11271, 288.2, 51.5),
        "smc": Row(-1.9, 7.2, 448.9, 140.5, 1),
    },
    "heston_9d": {
        "srcv": Row(-6.4, 2.6, 50.1, 444.7, 0.09),
        "rcv": Row(-10.2, 1.0, 3208.8, 328.6, 4.33),
        "smc": Row(-1.7, 9.8, 1478.8, 164.5, 1),
    },
}


def log_scaled(samples: Any) -> np.ndarray:
    """Returns the `samples` u of an estimate on the paper's logarithmic scale.

    The scale is log(1 + u − min u) − log(1 + mean u − min u), which maps the mean to 0. The minimum
    and the mean are taken along the last axis.

    Args:
        samples: the summands, along the last axis.

    Examples:
        >>> import numpy as np, srcv_jax as sj
        >>> samples = np.array([0.0, 1.0, 2.0])
        >>> [round(float(x), 2) for x in sj.diagnostics.log_scaled(samples)]
        [-0.69, 0.0, 0.41]
    """
    if samples is None:
        raise ValueError("samples is None; pass samples=True to estimate or evaluate.")
    excess = np.array(samples, dtype=np.float64)
    excess -= excess.min(axis=-1, keepdims=True)
    return np.log1p(excess) - np.log1p(excess.mean(axis=-1, keepdims=True))


def theta(variance: float, seconds: float, smc_variance: float, smc_seconds: float) -> float:
    """Returns the paper's θ: a method's variance × time, relative to standard Monte Carlo's.

    Below 1, the method reaches a given accuracy sooner than standard Monte Carlo does.

    Args:
        variance: that of one of the method's summands.
        seconds: the method's time, with its training.
        smc_variance: that of the bare payoff.
        smc_seconds: standard Monte Carlo's time for as many paths.

    Examples:
        >>> import srcv_jax as sj
        >>> sj.diagnostics.theta(variance=1.0, seconds=4.0, smc_variance=100.0, smc_seconds=2.0)
        0.02
    """
    return float(variance / smc_variance * seconds / smc_seconds)


@dataclasses.dataclass(frozen=True, eq=False)
class Experiment:
    """The results of each method on one of the paper's examples. It prints as a table.

    Attributes:
        rows: under each method's name, its `mean`, `stderr`, `min`, `max`, `variance`, `seconds`
            and `theta`. The time covers training and testing, without compilation. `theta` is
            taken at the paper's N₀, from `scaled_seconds`.
        quantiles: under each method's name, 1,001 even quantiles of its log-scaled sample.
        scaled_seconds: under each method's name, the time with testing scaled to the paper's N₀.
    """

    example: str
    train_paths: int
    paths: int
    rows: dict[str, Row]
    quantiles: dict[str, np.ndarray]
    scaled_seconds: dict[str, float] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        ours = [
            row._replace(seconds=self.scaled_seconds.get(name, row.seconds))
            for name, row in self.rows.items()
        ]
        paper = [PUBLISHED[self.example][name] for name in self.rows]
        mark = "*" * (self.paths != PAPER_PATHS)

        def beside(title: str, field: str, style: str) -> list[str]:
            left, right = ([f"{getattr(x, field):{style}}" for x in rows] for rows in (ours, paper))
            return _column(title, left, [f"({cell})" for cell in right])

        means, errors = zip(
            *(plus_minus(x.mean, x.stderr).split(" ", 1) for x in ours), strict=True
        )
        columns = [
            _column("", [name.upper() for name in self.rows], [""] * len(ours)),
            _column("mean", means, errors),
            beside("log-scaled min", "min", ".1f"),
            beside("log-scaled max", "max", ".1f"),
            beside("variance", "variance", ".3g"),
            beside("seconds" + mark, "seconds", ".3g"),
            beside("theta" + mark, "theta", ".3g"),
        ]
        title = f"{self.example}: J = {STEPS}, N = {self.train_paths:,}, N0 = {self.paths:,}"
        note = f"* with the testing time scaled to the paper's N0 = {PAPER_PATHS:,}"
        lines = ("  ".join(cells).rstrip() for cells in zip(*columns, strict=True))
        return "\n".join([f"{title}; the paper's figures in brackets", *lines, *[note] * len(mark)])


def _column(title: str, left: Sequence[str], right: Sequence[str]) -> list[str]:
    """Returns one column of a table, as lines of equal width with the title first.

    Each further line holds a cell of `left` and a cell of `right`, aligned where they meet.
    """
    a, b = (max(map(len, cells)) for cells in (left, right))
    lines = [f"{x:>{a}} {y:<{b}}" for x, y in zip(left, right, strict=True)]
    return [line.center(max(len(title), a + b + 1)) for line in (title, *lines)]


def paper_method(name: str) -> methods.Method:
    """Returns the named method with the paper's settings: degree 1 and the simplified control."""
    return (
        methods.smc()
        if name == "smc"
        else getattr(methods, name)(bases.polynomial(1), "simplified")
    )


def reproduce(
    key: Array, example: str, *, train_paths: float = 1e5, paths: float = 1e7, progress: bool = True
) -> Experiment:
    """Returns the results of running one of the paper's examples with the paper's settings.

    Args:
        key: a JAX random key.
        example: "gbm_1d", "gbm_10d" or "heston_9d".
        train_paths: the number of training paths, by default the paper's.
        paths: the number of testing paths, by default the paper's.
        progress: whether to show a progress bar.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> key = jax.random.key(0)
        >>> run = sj.diagnostics.reproduce(key, "gbm_1d", train_paths=2e4, paths=2e3)
        >>> bool(run.rows["srcv"].variance < run.rows["smc"].variance)
        True
    """
    names = list(PUBLISHED[checks.choice("example", example, tuple(PUBLISHED))])
    train_paths, paths = checks.count("train_paths", train_paths), checks.count("paths", paths, 2)
    problem, rows, quantiles, scaled_seconds = getattr(examples, example)(), {}, {}, {}
    settings: dict[str, Any] = {"scheme": schemes.weak_euler(), "steps": STEPS}
    with progress_bar(example, len(names), progress) as bar:
        for name in names:
            bar.set_postfix_str(name.upper(), refresh=False)
            train = functools.partial(fit, method=paper_method(name), paths=train_paths, **settings)
            control, training = _timed(train, key, problem)
            test = functools.partial(evaluate, paths=paths, samples=True)
            result, testing = _timed(test, key, problem, control)
            scaled_seconds[name] = training + testing * PAPER_PATHS / paths
            logs = log_scaled(result.samples)
            quantiles[name] = np.quantile(logs, LEVELS)
            table = logs.min(), logs.max(), result.variance, training + testing, np.nan
            rows[name] = Row(*map(float, (*table, result.mean, result.stderr)))
            bar.update()
    smc = rows["smc"].variance, scaled_seconds["smc"]
    rows = {
        name: row._replace(theta=theta(row.variance, scaled_seconds[name], *smc))
        for name, row in rows.items()
    }
    return Experiment(example, train_paths, paths, rows, quantiles, scaled_seconds)


@as_compiled
def _timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """Returns `function(*args)` and its running time in seconds, which excludes compilation."""
    program = jax.jit(function).lower(*args).compile()
    start = time.perf_counter()
    return jax.block_until_ready(program(*args)), time.perf_counter() - start
