"""Reads a file of contracts, in the schema that docs/benchmarks.md gives, into problems."""

import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import notes
import numpy as np
import rate_contracts

import srcv_jax as sj

REFERENCE_FILE = Path(__file__).with_name("reference_prices.json")
DESK_FILE = Path(__file__).with_name("desk_prices.json")

Record = dict[str, Any]


def read(path: str | Path) -> list[Record]:
    """The cases in a file. `json` detects UTF-8, 16 and 32, with or without a byte-order mark."""
    try:
        cases = json.loads(Path(path).read_bytes())
    except UnicodeDecodeError:
        cases = json.loads(Path(path).read_text(encoding="cp1252"))
    cases = [cases] if isinstance(cases, dict) else cases
    if not isinstance(cases, list) or not all(isinstance(c, dict) and "id" in c for c in cases):
        raise ValueError("the file must hold a list of objects, each with an id")
    return cases


def problem(case: Record) -> sj.Problem:
    """The problem of one case. It reads only `model`, `payoff` and `maturity`."""
    try:
        model = dict(case["model"])
        dividends = model.pop("cash_dividends", None)
        model = {name: _curve(value) for name, value in model.items()}
        sde, x0 = _model(model)
        if dividends and dividends["times"]:
            sde = sj.models.with_dividends(sde, dividends["times"], dividends["amounts"])
        payoff, discount = _payoff(case["payoff"], case["maturity"]), model.get("rate", 0)
        if model["name"] == "hull_white":
            discount = sj.models.short_rate
            if case["payoff"]["name"] == "zero_bond":
                payoff = sj.payoffs.Payoff(lambda t, x, _, terms: terms["notional"], payoff.args)
        if case["payoff"]["name"] == "exit_time":
            discount = 0.0
        return sj.Problem(sde, payoff, x0, case["maturity"], discount)
    except KeyError as error:
        raise ValueError(f"the key {error} is missing") from None


def solver(case: Record) -> Callable[..., sj.Solution]:
    """The function that finds the value of one case, from a key, its problem and any keywords."""
    if not (statistic := case.get("statistic")):
        return sj.solve
    if statistic.get("name") not in ("quantile", "shortfall") or "level" not in statistic:
        raise ValueError("statistic must have a level, and the name 'quantile' or 'shortfall'")
    return functools.partial(getattr(sj, statistic["name"]), level=statistic["level"])


def _curve(value: Any) -> Any:
    is_steps = isinstance(value, dict) and "values" in value
    return sj.piecewise(value["times"], value["values"]) if is_steps else value


def _model(m: Record) -> tuple[sj.SDE, Any]:
    dividend = m.get("dividend") or 0.0
    match m["name"]:
        case "black_scholes" | "multi_gbm":
            return sj.models.gbm(m["rate"], m["vol"], dividend, m.get("corr")), m["spot"]
        case "heston":
            parameters = (m[name] for name in ("rate", "kappa", "theta", "xi", "rho"))
            return sj.models.heston(*parameters, dividend), [m["spot"], m["v0"]]
        case "merton" | "kou" | "bates":
            terms = {k: x for k, x in m.items() if k not in ("name", "spot", "v0", "dividend")}
            x0 = [m["spot"], m["v0"]] if m["name"] == "bates" else m["spot"]
            return getattr(sj.models, m["name"])(**terms, dividend=dividend), x0
        case "cev":
            return sj.models.cev(m["rate"], m["vol"], m["beta"], dividend), m["spot"]
        case "sabr":
            return sj.models.sabr(m["beta"], m["rho"], m["nu"]), [m["forward"], m["alpha"]]
        case "vasicek" | "cir":
            return getattr(sj.models, m["name"])(m["kappa"], m["theta"], m["vol"]), m["r0"]
        case "hull_white":
            terms = {name: m[name] for name in ("mean_reversion", "vol")}
            times, rates = m["curve"]["times"], m["curve"]["zero_rates"]
            return sj.models.hull_white(times, zero_rates=rates, **terms), 0.0
        case "implied_surface":
            grid = m["expiries"], m["strikes"], np.array(m["vols"], float)  # A null becomes NaN.
            return sj.models.dupire(m["spot"], m["rate"], *grid, dividend), m["spot"]
    raise ValueError(f"unknown model {m['name']!r}")


def _payoff(p: Record, maturity: float) -> sj.payoffs.Payoff:
    make, name = sj.payoffs, p["name"]
    if name == "zero_bond":
        return make.zero_bond(p["notional"])
    if name == "exit_time":
        return _exit_time(p["lower"], p["upper"])
    if written := (notes.BY_NAME | rate_contracts.BY_NAME).get(name):
        return written(p, maturity)
    kind, strike = p.get("kind"), p.get("strike")
    if "kind" not in p:
        raise ValueError(f"the payoff {name!r} is unknown, or lacks its kind")
    if kind not in ("call", "put"):
        raise ValueError(f"kind must be 'call' or 'put'; got {kind!r}")
    if p.get("monitoring", "discrete") not in ("discrete", "continuous"):
        raise ValueError(f"{name} does not offer monitoring {p['monitoring']!r}")
    watched = None if p.get("monitoring") == "continuous" else p.get("monitoring_times", ())
    match name:
        case "vanilla":
            return getattr(make, kind)(strike)
        case "bermudan_vanilla" | "bermudan_max":
            european = _payoff({**p, "name": name.removeprefix("bermudan_")}, maturity)
            return make.bermudan(european, p["exercise_times"])
        case "bermudan_geometric":
            sign = 1 if kind == "call" else -1
            return make.bermudan(
                lambda x: jnp.maximum(sign * (jnp.exp(jnp.log(x).mean()) - strike), 0),
                p["exercise_times"],
            )
        case "cash_or_nothing":
            return getattr(make, f"digital_{kind}")(strike, p["cash"])
        case "asset_or_nothing":
            return make.asset_or_nothing(strike, kind)
        case "basket" | "spread" | "exchange":
            return make.basket(strike or 0.0 if name == "exchange" else strike, p["weights"], kind)
        case "max" | "min":
            return getattr(make, f"{name}_{kind}")(strike)
        case "asian":
            dates = None if p["monitoring"] == "continuous" else list(p["fixing_times"])
            return make.asian(strike, dates, kind, p["average"])
        case "barrier":
            terms = watched, kind, p["direction"], p["knock"], p.get("rebate") or 0.0
            return make.barrier(strike, p["barrier"], *terms)
        case "double_barrier":
            levels = strike, p["lower"], p["upper"]
            return make.double_barrier(*levels, watched, kind, p["knock"], p.get("rebate") or 0.0)
        case "lookback_floating":
            return make.floating_lookback(watched, kind)
        case "lookback_fixed":
            return make.fixed_lookback(strike, watched, kind)
    raise ValueError(f"unknown payoff {name!r}")


def _exit_time(lower: float | None, upper: float | None) -> sj.payoffs.Payoff:
    """A null leaves that side open."""
    sides = [(sign, x) for sign, x in ((1, lower), (-1, upper)) if x is not None]
    if not sides:
        raise ValueError("exit_time needs a lower or an upper level")
    return sj.payoffs.first_exit(lambda x: [sign * (x[0] - level) for sign, level in sides])
