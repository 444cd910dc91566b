"""The time to a given root-mean-square error against the true price. See docs/benchmarks.md."""

import argparse
import json
import math
import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import common
import jax
import numpy as np
import rivals
from courses import Course, courses
from matplotlib.figure import Figure

import srcv_jax as sj
from srcv_jax.schemes._exact import GBM
from srcv_jax.schemes._square_root import HESTON

OURS = "srcv_jax, fixed budget"
# A time that is extrapolated further than this is shown as a bound.
MAX_EXTRAPOLATION = 100
EULER = sj.schemes.gaussian(sj.schemes.weak_euler())


def reference_run(problem: sj.Problem) -> float:
    """A value by extrapolation from long runs of 100 and 400 steps."""
    coarse, fine = (
        sj.estimate(jax.random.key(steps), problem, steps=steps, train_paths=4000, paths=1e5)
        for steps in (100, 400)
    )
    value = float(4 * fine.mean - coarse.mean) / 3
    print(f"reference {value:.4f} ± {math.hypot(4 * fine.stderr, coarse.stderr) / 3:.4f}")
    return value


def euler_steps(course: Course, coarse: int, mean: float) -> tuple[int, float]:
    """The best step count for an order-1 scheme, and its bias, from its mean on a coarse grid."""
    slope = abs(mean - course.value) * coarse
    # Steps × paths is least where the bias is the target over √3. SciPy limits the dimension.
    most = 21_201 // len(course.problem.x0) // coarse
    steps = coarse * min(math.ceil(slope * 3**0.5 / course.target / coarse), most)
    return steps, slope / steps


def exercising_runners(problem: sj.Problem) -> Iterator[tuple[str, int, float | None, rivals.Run]]:
    steps = len(problem.payoff.dates)
    for train_paths in (500, 2000):
        yield OURS, steps, None, rivals.ours(problem, 256, train_paths)
    for order, paths in [(4, 2**12), (4, 2**14)]:
        basis = {"polynomOrder": order, "nCalibrationSamples": paths}
        yield "QuantLib Sobol", steps, None, rivals.quantlib("", problem, steps, False, **basis)
    basis = {"polynomOrder": 4, "nCalibrationSamples": 2**14}
    yield "QuantLib antithetic", steps, 0.0, rivals.quantlib("", problem, steps, True, **basis)


def runners(name: str, course: Course) -> Iterator[tuple[str, int, float | None, rivals.Run]]:
    """Each runner's name, steps, bias if it is known, and run. A name may enter several times."""
    problem, wide = course.problem, len(course.problem.x0) > 3
    if rivals.is_bermudan(problem):
        yield from exercising_runners(problem)
        return
    dates, exact = problem.payoff.dates, "heston" not in name
    coarse = len(dates) if dates is not None else 24 if len(problem.x0) > 5 else 12
    steps, bias = euler_steps(course, coarse, rivals.sobol(problem, coarse, EULER)(0, 64)[0])
    least = 1 if dates is None else len(dates)
    if exact or not wide:
        for each in [least] if exact else [16, 24]:
            yield OURS, each, None, rivals.ours(problem, method=sj.methods.sobol(), steps=each)
    if name in ("barrier", "lookback", "gbm_10d"):
        yield OURS, max(least, 4), None, rivals.ours(problem, 4064, steps=max(least, 4))
    if name == "heston_9d":
        mean = float(sj.estimate(jax.random.key(0), problem, steps=48, paths=5e4).mean)
        each, our_bias = euler_steps(course, 48, mean)
        yield OURS, each, our_bias, rivals.ours(problem, 4064, 1000, steps=each)
    yield "Sobol PCA, Euler", steps, bias, rivals.sobol(problem, steps, EULER)
    if not wide:
        scheme = HESTON if name == "heston" else sj.schemes.gaussian(sj.schemes.weak_taylor2())
        for each in [least] if dates is not None else [4, 8, 16] if exact else [24]:
            yield "Sobol PCA, our step", each, None, rivals.sobol(problem, each, scheme)
    yield "diffrax", steps, bias, rivals.diffrax_euler(problem, steps, 512 if wide else 2048)
    if name not in ("digital", "lookback", "heston_9d"):  # QuantLib's engines price none of these.
        each = least if exact else 12
        yield "QuantLib antithetic", each, 0.0, rivals.quantlib(name, problem, each, True)
        # Only on Heston does its step have a bias, which its Sobol engine is sharp enough to meet.
        each, own_bias = (24, None) if name == "heston" else (each, 0.0)
        yield "QuantLib Sobol", each, own_bias, rivals.quantlib(name, problem, each, False)
    if exact:
        yield "Sobol, exact step", least, 0.0, rivals.sobol(problem, least, GBM)


def race(
    run: rivals.Run, course: Course, bias: float | None, budget: float, recompiles: bool
) -> dict[str, Any]:
    """Doubles the work until the error is met or a run outlasts `budget`; then extrapolates."""
    (_, stderr), first = common.timed(run, 0, 1)
    curve, spreads, chunks = [], [], 1
    while not curve or (curve[-1][1] > course.target and curve[-1][0] < budget):
        if recompiles:
            run(0, chunks)
        # A run that knows its own standard error needs few seeds.
        results = [
            common.timed(run, seed, chunks)
            for seed in range(rivals.SEEDS if math.isnan(stderr) else 2)
        ]
        means, stderrs = np.array([result for result, _ in results]).T
        misses = means - course.value
        error = np.mean(misses**2) ** 0.5
        if not math.isnan(stderr):
            error = math.hypot(np.mean(stderrs**2) ** 0.5, bias or 0.0)
        spread = means.std(ddof=1) if bias is None else max(error**2 - bias**2, error**2 / 4) ** 0.5
        # An unknown bias is taken to be the least that the runs allow, once they can resolve it.
        seen = max(abs(misses.mean()) - 2.6 * spread / rivals.SEEDS**0.5, 0.0) * (
            spread < 2 * course.target
        )
        known = seen if bias is None else bias
        spreads.append(spread)
        curve.append((float(np.median([seconds for _, seconds in results])), float(error)))
        chunks *= 2
        if known > course.target:
            break
    seconds, extrapolated = curve[-1][0], curve[-1][1] > course.target
    if extrapolated:
        rate = 0.5
        if math.isnan(stderr) and len(spreads) > 2:
            rate = np.clip(-np.polyfit(range(len(spreads)), np.log2(spreads), 1)[0], 0.5, 1.0)
        room = course.target**2 - known**2
        seconds *= max(spreads[-1] ** 2 / room, 1) ** (0.5 / rate) if room > 0 else math.inf
    return {
        "seconds": float(seconds),
        "measured_seconds": curve[-1][0],
        "compile_seconds": max(first - curve[0][0], 0.0),
        "curve": curve,
    }


def time_solve(name: str, target: float) -> dict[str, float]:
    """Its first call, and the median of five later ones, to a 95% bound of 1.96 × `target`."""
    jax.config.update("jax_enable_x64", True)
    problem, keys = courses()[name].problem, map(jax.random.key, range(rivals.SEEDS))
    runs = []
    while len(runs) < rivals.SEEDS and sum(seconds for _, seconds in runs[1:]) < 10:
        settings = {"atol": 1.96 * target, "max_seconds": None, "progress": False}
        runs.append(common.timed(sj.solve, next(keys), problem, **settings))
    assert all(found.converged for found, _ in runs)
    return {"first": runs[0][1], "later": float(np.median([seconds for _, seconds in runs[1:]]))}


def shown(row: dict[str, Any]) -> str:
    most = MAX_EXTRAPOLATION * row["measured_seconds"]
    if row["seconds"] > most:
        return f"> {most:.2g}"
    return f"{row['seconds']:.2g}" + "*" * (row["seconds"] > row["measured_seconds"])


def table(name: str, result: dict[str, Any]) -> str:
    lines = [
        f"{name}: seconds to an error of {result['target']:g} (* extrapolated)",
        "  srcv_jax, solve          {later:10.2g}  first call {first:.2g}".format(
            **result["solve"]
        ),
    ]
    for runner, row in result["runners"].items():
        lines.append(
            f"  {runner:24} {shown(row):>10}  {row['steps']:5} steps  "
            f"compile {row['compile_seconds']:.1f} s"
        )
    return "\n".join(lines)


def plot(results: dict[str, Any], path: Path) -> None:
    columns = min(len(results) + 1, 5)
    rows = len(results) // columns + 1
    canvas = Figure(figsize=(3.6 * columns, 3.2 * rows), layout="constrained")
    axes, lines = list(canvas.subplots(rows, columns).flat), {}
    for panel, (name, result) in zip(axes, results.items(), strict=False):
        for runner, row in result["runners"].items():
            colour = lines[runner].get_color() if runner in lines else f"C{len(lines)}"
            times, errors = np.transpose(row["curve"])
            style = {"color": colour, "linewidth": 2.5 if runner == OURS else 1.2, "markersize": 3}
            (lines[runner],) = panel.loglog(times, errors, "o-", **style)
            if times[-1] < row["seconds"] <= MAX_EXTRAPOLATION * times[-1]:
                panel.loglog(
                    [times[-1], row["seconds"]], [errors[-1], result["target"]], ":", **style
                )
        point = result["solve"]["later"], result["target"]
        (lines["srcv_jax, solve"],) = panel.loglog(*point, "k*", markersize=10)
        panel.axhline(result["target"], color="grey", linewidth=0.8)
        panel.set(title=name, xlabel="seconds", ylabel="RMS error")
    for panel in axes[len(results) :]:
        panel.set_axis_off()
    axes[-1].legend(lines.values(), lines, loc="center", title="dotted: extrapolated")
    canvas.savefig(path, dpi=100)


def main() -> None:
    everything = courses()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", action="append", choices=everything, metavar="PROBLEM", help=", ".join(everything)
    )
    parser.add_argument(
        "--budget", type=float, default=0.3, help="seconds a run, before extrapolating"
    )
    parser.add_argument(
        "--out", type=Path, default=Path("build"), help="folder for race.json and race.png"
    )
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    results = {}
    for name in options.only or everything:
        course, rows = everything[name], {}
        if math.isnan(course.value):
            course = course._replace(value=reference_run(course.problem))
        for runner, steps, bias, run in runners(name, course):
            # Where the bias is unknown, extrapolation is least safe.
            budget = options.budget * (6 if runner == OURS else 3 if bias is None else 1)
            row = {"steps": steps, **race(run, course, bias, budget, runner == OURS)}
            rows[runner] = min(rows.get(runner, row), row, key=lambda row: row["seconds"])
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            solve = pool.submit(time_solve, name, course.target).result()
        results[name] = {
            "value": course.value,
            "target": course.target,
            "solve": solve,
            "runners": rows,
        }
        print(table(name, results[name]), flush=True)
        (options.out / "race.json").write_text(json.dumps(results, indent=1) + "\n")
        plot(results, options.out / "race.png")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
