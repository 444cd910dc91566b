"""The paper's testing phase beside hand-vectorised C++ and diffrax, in ns a path and step."""

import json
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import common
import jax
import jax.numpy as jnp
import rivals

import srcv_jax as sj


def hand_written(problem: sj.Problem) -> sj.Problem:
    rate, vol = float(problem.sde.args["rate"]), float(problem.sde.args["vol"])
    sde = sj.SDE(lambda t, x, _: rate * x, lambda t, x, _: vol * x, corr=problem.sde.corr)
    payoff = (
        (lambda x: x[0] ** 2) if len(problem.x0) == 1 else lambda x: jnp.maximum(x.max() - 1, 0)
    )
    return sj.Problem(sde, payoff, problem.x0, problem.maturity)


def compare(name: str, paths: int, program: Path) -> None:
    key, problem = jax.random.key(0), getattr(sj.examples, name)()
    fit = partial(sj.fit, key, problem, paths=1e5, **common.PAPER)
    control, first_fit = common.timed(fit)
    ours, own = (
        partial(sj.evaluate, key, p, control, paths=paths) for p in (problem, hand_written(problem))
    )
    first_test = common.timed(ours)[1]
    rival = partial(rivals.diffrax_euler(problem, 100), 0, 2)
    rounds = []
    for _ in range(3):
        native = json.loads(subprocess.check_output(program))[name]
        rounds.append([native, *common.fastest(ours, own, rival, fit, rounds=0)])
    native, test, user, diffrax, train = map(min, zip(*rounds, strict=True))
    ns, rival_ns = test * 1e7 / paths, diffrax * 1e7 / 4096
    print(
        f"{name}: native {native:.3g}, srcv_jax {ns:.3g} ({ns / native:.2f} x native), "
        f"diffrax {rival_ns:.3g} ({rival_ns / ns:.1f} x ours), "
        f"own SDE {user / test:.2f} x built-in\n"
        f"  training {train:.2f} s = {train * 1e7 / native:.2g} native paths; "
        f"compilation {first_fit - train:.1f} s (fit), {first_test - test:.1f} s (evaluate)"
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as folder:
        program, source = Path(folder, "baseline"), Path(__file__).with_name("native_baseline.cpp")
        subprocess.run(
            ["g++", "-O3", "-march=native", "-fopenmp", source, "-o", program], check=True
        )
        compare("gbm_1d", 10_000_000, program)
        compare("gbm_10d", 1_000_000, program)
