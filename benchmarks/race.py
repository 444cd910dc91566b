"""The time to a given root-mean-square error against the true price. See docs/benchmarks.md."""

import argparse
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import common
import contracts
import jax
import numpy as np
import rivals
import truth
from matplotlib.figure import Figure

import srcv_jax as sj
from srcv_jax.schemes._exact import GBM
from srcv_jax.schemes._square_root import HESTON

OURS = "srcv_jax"
EULER = sj.schemes.gaussian(sj.schemes.weak_euler())


class Course(NamedTuple):
    problem: sj.Problem
    value: float
    target: float


def courses() -> dict[str, Course]:
    listed = {case["id"]: case for case in contracts.read(contracts.REFERENCE_FILE)}
    basket, asian = listed["basket5_call"], listed["asian_arith_13_k100"]
    # That Asian also fixes at time 0, on a spot equal to its strike: it pays 12/13 of this one.
    asian["payoff"]["fixing_times"].pop(0)
    digital = common.black_scholes(sj.payoffs.digital_call(100.0))
    return {
        "call": Course(common.black_scholes(), float(truth.call()), 1e-3),
        "digital": Course(digital, float(truth.digital()), 1e-4),
        "heston": Course(common.heston(), truth.heston_call(), 1e-3),
        "asian": Course(contracts.problem(asian), asian["value"] * 13 / 12, 1e-3),
        "basket": Course(contracts.problem(basket), basket["value"], 2e-3),
        "gbm_10d": Course(sj.examples.gbm_10d(), 5.616414, 1e-2),
        "heston_9d": Course(sj.examples.heston_9d(), math.nan, 2e-2),
    }


def reference_run(problem: sj.Problem) -> float:
    """A value by extrapolation from long runs of 100 and 400 steps."""
    coarse, fine = (
        sj.estimate(jax.random.key(steps), problem, steps=steps, train_paths=4000, paths=1e6)
        for steps in (100, 400)
    )
    value = float(4 * fine.mean - coarse.mean) / 3
    print(f"reference {value:.4f} ± {math.hypot(4 * fine.stderr, coarse.stderr) / 3:.4f}")
    return value


def euler_steps(course: Course, coarse: int, mean: float) -> tuple[int, float]:
    """The best step count for an order-1 scheme, and its bias, from its mean on a coarse grid."""
    slope = abs(mean - course.value) * coarse
    # Steps × paths is least where the bias is the target over √3. SciPy limits the dimension.
    steps = 12 * min(math.ceil(slope * 3**0.5 / course.target / 12), 1766 // len(course.problem.x0))
    return steps, slope / steps


def runners(name: str, course: Course) -> Iterator[tuple[str, int, float | None, rivals.Run]]:
    """Each runner's name, steps, bias if it is known, and run. A name may enter several times."""
    problem, wide = course.problem, len(course.problem.x0) > 3
    coarse = 24 if len(problem.x0) > 5 else 12
    steps, bias = euler_steps(course, coarse, rivals.sobol(problem, coarse, EULER)(0, 64)[0])
    ours = problem if name == "heston" else common.general(problem)
    if wide:
        mean = float(sj.estimate(jax.random.key(0), ours, steps=48, paths=4e5).mean)
        our_steps, our_bias = euler_steps(course, 48, mean)
        yield OURS, our_steps, our_bias, rivals.srcv(ours, our_steps, 2000, paths=16 * 4064)
    else:
        our_steps = 12
        for each in (12, 24):
            yield OURS, each, None, rivals.srcv(ours, each, train_paths=2000)
    yield "Sobol PCA, Euler", steps, bias, rivals.sobol(problem, steps, EULER)
    if not wide:
        scheme = HESTON if name == "heston" else sj.schemes.gaussian(sj.schemes.weak_taylor2())
        for each in {"heston": [24], "asian": [12]}.get(name, [4, 8, 16]):
            yield "Sobol PCA, our step", each, None, rivals.sobol(problem, each, scheme)
    yield "diffrax", steps, bias, rivals.diffrax_euler(problem, steps, 512 if wide else 2048)
    if name not in ("digital", "heston_9d"):  # QuantLib's engines price neither.
        each = our_steps
        yield "QuantLib antithetic", each, 0.0, rivals.quantlib(name, problem, each, True)
        # Only on Heston does its step have a bias, which its Sobol engine is sharp enough to meet.
        each, own_bias = (24, None) if name == "heston" else (each, 0.0)
        yield "QuantLib Sobol", each, own_bias, rivals.quantlib(name, problem, each, False)
    if "heston" not in name:
        each = 12 if name == "asian" else 1
        yield "(exact sampling, Sobol)", each, 0.0, rivals.sobol(problem, each, GBM)


def race(run: rivals.Run, course: Course, bias: float | None, budget: float) -> dict[str, Any]:
    """Doubles the work until the error is met or a run outlasts `budget`; then extrapolates."""
    (_, stderr), first = common.timed(run, 0, 1)
    curve, spreads, chunks = [], [], 1
    while not curve or (curve[-1][1] > course.target and curve[-1][0] < budget):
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
        "extrapolated": bool(extrapolated),
        "compile_seconds": max(first - curve[0][0], 0.0),
        "curve": curve,
    }


def table(name: str, course: Course, rows: dict[str, Any]) -> str:
    lines = [f"{name}: seconds to an error of {course.target:g} (* extrapolated)"]
    for runner, row in rows.items():
        lines.append(
            f"  {runner:24} {row['seconds']:9.3g}{'*' if row['extrapolated'] else ' '} "
            f"{row['seconds'] / rows[OURS]['seconds']:9.3g} x ours  {row['steps']:5} steps  "
            f"compile {row['compile_seconds']:.1f} s"
        )
    return "\n".join(lines)


def plot(results: dict[str, Any], path: Path) -> None:
    columns = min(len(results) + 1, 4)
    rows = len(results) // columns + 1
    canvas = Figure(figsize=(3.6 * columns, 3.2 * rows), layout="constrained")
    axes, lines = list(canvas.subplots(rows, columns).flat), {}
    for panel, (name, result) in zip(axes, results.items(), strict=False):
        for runner, row in result["runners"].items():
            colour = lines[runner].get_color() if runner in lines else f"C{len(lines)}"
            times, errors = np.transpose(row["curve"])
            style = {"color": colour, "linewidth": 2.5 if runner == OURS else 1.2, "markersize": 3}
            (lines[runner],) = panel.loglog(times, errors, "o-", **style)
            if row["extrapolated"] and math.isfinite(row["seconds"]):
                panel.loglog(
                    [times[-1], row["seconds"]], [errors[-1], result["target"]], ":", **style
                )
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
            budget = options.budget * (10 if runner == OURS else 6 if bias is None else 1)
            row = {"steps": steps, **race(run, course, bias, budget)}
            rows[runner] = min(rows.get(runner, row), row, key=lambda row: row["seconds"])
        print(table(name, course, rows), flush=True)
        results[name] = {"value": course.value, "target": course.target, "runners": rows}
        (options.out / "race.json").write_text(json.dumps(results, indent=1) + "\n")
        plot(results, options.out / "race.png")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
