"""Races `greeks` against QuantLib's lattices and finite differences, which bump each input in turn.

The jobs are a 30-year Bermudan swaption with a delta for each node of its curve, and a barrier
under Dupire's model with a vega for each quote. Each of QuantLib's engines is timed on the coarsest
of its grids that meets the tolerance, with one-sided bumps. Name jobs to run only those.
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import common
import contracts
import desk
import jax
import market_truth
import numpy as np
import QuantLib as ql

import srcv_jax as sj

CASES = {case["id"]: case for case in contracts.read(contracts.DESK_FILE)}
TODAY = ql.Date(1, 1, 2025)
# An engine is given up once all its bumps take longer than this many seconds.
PATIENCE = 30
# From the inputs that are bumped, and a measure of the grid's fineness, to the price.
Pricer = Callable[[np.ndarray, int], float]


def swaption_engines(case: contracts.Record) -> Iterator[tuple[str, Pricer]]:
    model, terms = case["model"], case["payoff"]
    days, calendar = ql.SimpleDayCounter(), ql.NullCalendar()
    a, vol, times = model["mean_reversion"], model["vol"], np.array(model["curve"]["times"])

    def dates(years: Any) -> list[ql.Date]:
        return [TODAY + ql.Period(round(12 * t), ql.Months) for t in years]

    def pricer(engine: Callable[[Any, int], Any]) -> Pricer:
        def price(rates: np.ndarray, fineness: int) -> float:
            nodes = ql.DiscountCurve([TODAY, *dates(times)], [1, *np.exp(-times * rates)], days)
            nodes.enableExtrapolation()
            curve = ql.YieldTermStructureHandle(nodes)
            conventions = ql.EURCurrency(), calendar, ql.Unadjusted, False, days
            index = ql.IborIndex("annual", ql.Period(1, ql.Years), 0, *conventions, curve)
            schedule = ql.Schedule(dates([terms["exercise_times"][0], *terms["payment_times"]]))
            legs = schedule, terms["strike"], days, schedule, index, 0.0, days
            swap = ql.VanillaSwap(ql.Swap.Payer, terms["notional"], *legs)
            option = ql.Swaption(swap, ql.BermudanExercise(dates(terms["exercise_times"])))
            option.setPricingEngine(engine(curve, fineness))
            return option.NPV()

        return price

    def lattice(curve: Any, fineness: int) -> Any:
        return ql.TreeSwaptionEngine(ql.HullWhite(curve, a, vol), 30 * fineness)

    def differences(curve: Any, fineness: int) -> Any:
        return ql.FdHullWhiteSwaptionEngine(
            ql.HullWhite(curve, a, vol), 15 * fineness, 15 * fineness
        )

    def quadrature(curve: Any, fineness: int) -> Any:
        vols, reversions = ([ql.QuoteHandle(ql.SimpleQuote(x))] for x in (vol, a))
        return ql.Gaussian1dSwaptionEngine(ql.Gsr(curve, [], vols, reversions, 30.0), 8 * fineness)

    yield "lattice", pricer(lattice)
    yield "finite differences", pricer(differences)
    yield "quadrature", pricer(quadrature)


def barrier_engines(case: contracts.Record) -> Iterator[tuple[str, Pricer]]:
    model, terms, days = case["model"], case["payoff"], ql.Actual360()
    expiries = [TODAY + round(360 * t) for t in model["expiries"]]
    spot = ql.QuoteHandle(ql.SimpleQuote(model["spot"]))
    dividend, rate = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, model[name], days))
        for name in ("dividend", "rate")
    )

    def price(vols: np.ndarray, fineness: int) -> float:
        grid = expiries, model["strikes"], ql.Matrix(vols.T.tolist())
        surface = ql.BlackVarianceSurface(TODAY, ql.NullCalendar(), *grid, days)
        surface.setInterpolation("bicubic")
        surface.enableExtrapolation()
        market = spot, dividend, rate, ql.BlackVolTermStructureHandle(surface)
        payoff = ql.PlainVanillaPayoff(ql.Option.Call, terms["strike"])
        exercise = ql.EuropeanExercise(TODAY + round(360 * case["maturity"]))
        option = ql.BarrierOption(ql.Barrier.UpOut, terms["barrier"], 0.0, payoff, exercise)
        # Where its local variance is negative, as beyond the quotes, it takes the last number.
        settings = 10 * fineness, 25 * fineness, 0, ql.FdmSchemeDesc.Douglas(), True, 0.3
        process = ql.BlackScholesMertonProcess(*market)
        option.setPricingEngine(ql.FdBlackScholesBarrierEngine(process, *settings))
        return option.NPV()

    yield "finite differences", price


def bumped(price: Callable[[np.ndarray], float], inputs: np.ndarray) -> tuple[float, np.ndarray]:
    base, steps = price(inputs), 1e-5 * np.eye(inputs.size).reshape(-1, *inputs.shape)
    return base, np.reshape([(price(inputs + each) - base) / 1e-5 for each in steps], inputs.shape)


def true_swaption(case: contracts.Record, rates: np.ndarray) -> float:
    model, terms = case["model"], case["payoff"]
    market = (model["curve"]["times"], rates), model["mean_reversion"], ([30], [model["vol"]])
    dates = terms["payment_times"], terms["exercise_times"]
    return terms["notional"] * market_truth.swaption(*market, terms["strike"], *dates, points=801)


class Job(NamedTuple):
    case: contracts.Record
    name: str  # That of the inputs, in `greeks`.
    inputs: np.ndarray
    rtol: float  # The price and each derivative must be within this share of the largest of them.
    engines: Callable[[contracts.Record], Iterator[tuple[str, Pricer]]]
    # Vegas depend on how the quotes are interpolated. So where there is no truth, an engine is held
    # to its own answer on a fine grid, and `greeks` to its own error bound.
    truth: Callable[[contracts.Record, np.ndarray], float] | None


_SWAPTION, _BARRIER = CASES["hw_bermudan_30y_a"], CASES["local_vol_up_out_a"]
JOBS = {
    "swaption": Job(
        _SWAPTION,
        "zero_rates",
        np.array(_SWAPTION["model"]["curve"]["zero_rates"]),
        0.02,
        swaption_engines,
        true_swaption,
    ),
    "barrier": Job(
        _BARRIER, "vols", np.array(_BARRIER["model"]["vols"]), 0.05, barrier_engines, None
    ),
}


def by_library(name: str) -> list[tuple[sj.Greeks, float]]:
    """The result and the seconds of a first call, and of a later one."""
    jax.config.update("jax_enable_x64", True)
    job = JOBS[name]

    def run(seed: int) -> sj.Greeks:
        settings = {"wrt": job.name, "rtol": job.rtol, "max_seconds": 100, "progress": False}
        return sj.greeks(jax.random.key(seed), contracts.problem(job.case), **settings)

    return [common.timed(run, seed) for seed in range(2)]


def race(name: str) -> None:
    job = JOBS[name]
    for call, (found, seconds) in zip(("first", "later"), desk.cold(by_library, name), strict=True):
        share = found[job.name].error.max() / np.abs(found[job.name].value).max()
        print(f"{name}: the {call} call of greeks takes {seconds:.1f} s, within {share:.1%}")
    if job.truth:
        exact = bumped(lambda x: job.truth(job.case, x), job.inputs)
        misses = np.abs(found[job.name].value - exact[1]) / found[job.name].error
        print(f"  its worst derivative is {misses.max():.2f} bars from the truth")
    for engine, price in job.engines(job.case):
        if not job.truth:
            exact = bumped(lambda x, price=price: price(x, 16), job.inputs)
        for fineness in (1, 2, 3, 4, 6, 8, 12):
            own, seconds = common.timed(bumped, lambda x, f=fineness, p=price: p(x, f), job.inputs)
            miss = max(
                np.max(np.abs(a - b)) / np.max(np.abs(b)) for a, b in zip(own, exact, strict=True)
            )
            if miss <= job.rtol or seconds > PATIENCE:
                break
        print(f"  QuantLib's {engine}: {seconds:.2f} s, price {own[0]:.4f}, within {miss:.1%}")


if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(JOBS):
        sys.exit(f"The jobs are {', '.join(JOBS)}.")
    ql.Settings.instance().evaluationDate = TODAY
    for each in sys.argv[1:] or JOBS:
        race(each)
