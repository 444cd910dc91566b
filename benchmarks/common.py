"""The problems and the stopwatch that the benchmarks share."""

import contextlib
import dataclasses
import json
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import srcv_jax as sj

ROOT = Path(__file__).parents[1]
PAPER = {
    "method": sj.methods.srcv(sj.bases.polynomial(1), "simplified"),
    "scheme": sj.schemes.weak_euler(),
    "steps": 100,
}
JUMPS = {"intensity": 1.0, "jump_mean": -0.1, "jump_vol": 0.2}


def black_scholes(payoff: Any = None, spot: Any = 100.0, vol: Any = 0.2) -> sj.Problem:
    return sj.Problem(sj.models.gbm(0.05, vol), payoff or sj.payoffs.call(100.0), spot, 1.0, 0.05)


def heston() -> sj.Problem:
    sde = sj.models.heston(rate=0.05, kappa=2.0, theta=0.04, xi=0.3, rho=-0.7)
    return sj.Problem(sde, sj.payoffs.call(100.0), [100.0, 0.04], 1.0, 0.05)


def merton(payoff: Any = None, **jumps: float) -> sj.Problem:
    sde = sj.models.merton(0.05, 0.2, **JUMPS | jumps)
    return dataclasses.replace(black_scholes(payoff), sde=sde)


def basket(assets: int) -> sj.Problem:
    sde = sj.models.gbm(0.05, np.linspace(0.15, 0.35, assets), corr=0.3 + 0.7 * np.eye(assets))
    payoff = sj.payoffs.basket(100.0, np.ones(assets) / assets)
    return sj.Problem(sde, payoff, np.linspace(90, 110, assets), 1.0, 0.05)


def general(problem: sj.Problem) -> sj.Problem:
    """The same problem as a user's own SDE, of which the library knows only the coefficients."""
    return dataclasses.replace(problem, sde=dataclasses.replace(problem.sde))


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args, **kwargs))
    return result, time.perf_counter() - start


def fastest(*functions: Callable[[], Any], rounds: int = 5) -> list[float]:
    """Each function's best time. They take turns, so a busy spell slows them all alike."""
    return np.min([[timed(f)[1] for f in functions] for _ in range(rounds + 1)], axis=0).tolist()


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


@contextlib.contextmanager
def source_at(commit: str | None) -> Iterator[str | None]:
    """Gives a temporary folder that holds the project as it was at a commit, if one is named."""
    with tempfile.TemporaryDirectory() as folder:
        if commit:
            archive = Path(folder, "source.tar")
            subprocess.run(["git", "archive", "-o", archive, commit], cwd=ROOT, check=True)
            with tarfile.open(archive) as tar:
                tar.extractall(folder, filter="data")
        yield commit and folder


def in_a_new_process(source: Path | str, *command: str) -> Any:
    """Runs a script on the library in the folder `source`, and returns the JSON that it prints."""
    settings = {"PYTHONPATH": str(source), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    output = subprocess.check_output([sys.executable, *command], env=os.environ | settings)
    return json.loads(output)
