"""The public `dupire`, and the table of local volatilities that it makes for the paths.

The model's `args` hold the quotes, and lowering makes the table from them. So `greeks` sees the
quotes as the model's numbers, and one reverse pass through the table gives a vega for each.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._problem.definition import SDE, Model, Tabulated, built_in
from srcv_jax._problem.feature import Feature
from srcv_jax._problem.task import Task
from srcv_jax._reporting import checks
from srcv_jax._reporting.checks import Numbers
from srcv_jax._tracing import kernels
from srcv_jax._tracing.jaxprs import is_known, is_traced, known, namespace
from srcv_jax._tracing.tree import node
from srcv_jax.models._domains import Args, Conditions, domain, parameters
from srcv_jax.models._dupire import arbitrage, surface
from srcv_jax.models._dupire.cells import Cells
from srcv_jax.schemes import Scheme
from srcv_jax.schemes._log_spot import TABULATED, VolTable, log_of_spot
from srcv_jax.schemes._piecewise import Piecewise, is_piecewise, values_at

# Bumped quotes reuse the smoothing lengths, and are refused once the denominator g of Dupire's
# formula is below this. It is also the floor on g far out, where the surface is not checked.
_LEAST_MARGIN = surface.SOUND_MARGIN / 4
# The least forward variance, which only rounding can undercut.
_TINY = 1e-12
# No market quotes only strikes that are over this many standard deviations from the forward.
_FAR_STRIKES = 8.0
# No market has a typical vol above this, so such a number is a percentage.
_PERCENT = 3.0


def dupire(
    spot: Numbers,
    rate: Numbers,
    expiries: Numbers,
    strikes: Numbers,
    vols: Numbers,
    dividend: Numbers = 0.0,
) -> SDE:
    """dS = (rate − dividend) S dt + σ(t, S) S dW, with the σ that reprices a grid of implied vols.

    Quotes that are rounded or a little noisy are smoothed, if they have an arbitrage or would give
    a jagged σ. It warns if that moves one by over 0.1 vol points, and raises beyond 0.25.

    Args:
        spot: the spot at which the vols were quoted. Pass it as x0 too.
        rate: a number, or `piecewise`.
        expiries: increasing times after 0. Beyond the last, σ stays as it is then.
        strikes: increasing strikes, in the units of the spot.
        vols: Black–Scholes vols, such as 0.2, with a row for each expiry and a column for each
            strike. NaN marks a missing quote.
        dividend: the dividend yield: a number, or `piecewise`.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> vols = [[0.26, 0.2, 0.18], [0.25, 0.2, 0.18]]
        >>> model = sj.models.dupire(100.0, 0.0, [0.5, 1], [80, 100, 120], vols)
        >>> problem = sj.Problem(model, sj.payoffs.call(120.0), 100.0, 1.0)
        >>> call = sj.solve(jax.random.key(0), problem)
        >>> round(float(sj.implied_vol(call.mean, 100.0, 120.0, 1.0)), 3)
        0.18
    """
    spot = checks.numbers("spot", spot)
    expiries = checks.numbers("expiries", expiries, 1).reshape(-1)
    strikes = checks.numbers("strikes", strikes, 1).reshape(-1)
    vols = checks.numbers("vols", vols, 2, may_be_nan=True)
    valid = _checked(spot, expiries, strikes, vols)
    is_quoted = _without_derivatives(vols == vols)
    rows = np.arange(len(vols))
    layout = {
        "strikes": strikes,
        "is_quoted": is_quoted,
        "rows": rows if is_traced(is_quoted) else rows[is_quoted.any(axis=1)],
    }
    # The stand-in for a missing quote is never read, so its vega is 0.
    quoted = Piecewise(expiries, namespace(vols).where(is_quoted, vols, 1.0))
    args = parameters(spot=spot, rate=rate, dividend=dividend) | {"vols": quoted, "layout": layout}
    checks.require_all(_domain(args))
    with np.errstate(all="ignore"):
        choices, fits = _choices(jax.tree.map(_without_derivatives, args))
    if is_traced(valid := valid & fits):
        args["spot"] = spot * jnp.where(valid, 1.0, np.nan)
    return built_in(_MODEL, SDE(_drift, _LocalDiffusion(), args | {"layout": layout | choices}))


def _without_derivatives(leaf: Any) -> Any:
    return known(leaf) if is_known(leaf) else lax.stop_gradient(leaf)


def _checked(spot: Any, expiries: Any, strikes: Any, vols: Any) -> Any:
    """Raises for input that is known to be wrong, and returns a flag for what is traced."""
    if vols.shape != (len(expiries), len(strikes)):
        raise ValueError(
            f"vols must have a row for each of {len(expiries)} expiries and a column for each of "
            f"{len(strikes)} strikes; got shape {vols.shape}."
        )
    is_quoted = vols == vols
    conditions = {
        "vols has no quotes; every entry is NaN.": is_quoted.any(),
        "vols seem to be in percent. Divide them by 100, so that 20% is 0.2.": (
            2 * (vols > _PERCENT).sum() <= is_quoted.sum()
        ),
        "vols must be positive, or NaN where there is no quote.": ~(vols <= 0),
    }
    for name, x in {"spot": spot[None], "expiries": expiries, "strikes": strikes}.items():
        conditions[f"{name} must be positive and finite."] = (x > 0) & (x < math.inf)
        conditions[f"{name} must be in increasing order, each once."] = x[1:] > x[:-1]
    return checks.require_all(conditions)


def _choices(args: Args) -> tuple[dict[str, Any], Any]:
    """Chooses the smoothing, and the table's cells and scale. They stay fixed as quotes are bumped.

    It also returns whether the surface fits the quotes, or raises if it is known not to.
    """
    quotes, xp = _quotes(args), namespace(args)
    distances = xp.where(quotes.is_quoted, abs(quotes.moneyness), xp.inf)
    at_the_money = xp.take_along_axis(quotes.vols, distances.argmin(axis=1)[:, None], axis=1)
    deviations = at_the_money * xp.sqrt(quotes.expiries)[:, None]
    is_near = checks.require(
        xp.any(distances < _FAR_STRIKES * deviations),
        "strikes must be in the units of the spot; none of them is anywhere near the forward.",
    )
    # Half of the columns then lie within this scale, and the last is at six deviations or more.
    scale = xp.maximum(xp.where(quotes.is_quoted, distances, 0).max() / 2, 0.7 * deviations.max())
    columns = VolTable.columns(scale)
    fitted = surface.fit(quotes, deviations * surface.LENGTHS[None].astype(scale.dtype), columns)
    if xp is np:
        arbitrage.check(quotes, fitted, columns)
    fits = is_near & (fitted.margins.min() >= surface.SOUND_MARGIN)
    fits &= abs(fitted.misses).max() <= arbitrage.MOST_MISS
    cells = Cells.of(quotes.expiries, quotes.log_strikes, at_the_money[:, 0])
    return {"lengths": fitted.length, "scale": scale, "cells": cells}, fits


def _quotes(args: Args) -> surface.Quotes:
    layout, rows = args["layout"], args["layout"]["rows"]
    expiries, vols, is_quoted = (
        namespace(x, rows).asarray(x)[rows]
        for x in (args["vols"].times, args["vols"].values, layout["is_quoted"])
    )
    strikes = namespace(layout["strikes"]).log(layout["strikes"])
    if not is_traced(is_quoted):
        vols, is_quoted = _with_borrowed_smiles(strikes, vols, is_quoted)
    return surface.Quotes(expiries, strikes, _log_forwards(args, expiries), vols, is_quoted)


def _with_borrowed_smiles(log_strikes: Any, vols: Any, is_quoted: np.ndarray) -> tuple[Any, Any]:
    """Gives an expiry with a lone quote the shape of the next smile, scaled to that quote.

    A flat smile could lie above a wing of the next one, which would be a calendar arbitrage.
    """
    xp, rows, is_quoted = namespace(log_strikes, vols), list(vols), is_quoted.copy()
    for i in reversed(np.flatnonzero(is_quoted[:-1].sum(axis=1) == 1)):
        own, later = is_quoted[i].argmax(), np.flatnonzero(is_quoted[i + 1])
        shape = xp.interp(log_strikes, log_strikes[later], rows[i + 1][later])
        rows[i] = shape * rows[i][own] / shape[own]
        is_quoted[i, later] = True
    return xp.stack(rows), is_quoted


def _log_forwards(args: Args, times: Any) -> Any:
    rates = (args[name] for name in ("rate", "dividend"))
    rate, dividend = (x.integral(times) if is_piecewise(x) else x * times for x in rates)
    return namespace(args["spot"]).log(args["spot"]) + rate - dividend


def _table(args: Args) -> VolTable:
    """Returns the local volatility in the middle of each cell, where w is linear in t."""
    quotes, layout, xp = _quotes(args), args["layout"], namespace(args)
    columns = VolTable.columns(layout["scale"])
    fitted = surface.fit(quotes, layout["lengths"][:, None], columns)
    is_sound = checks.require(
        ~(fitted.margins < _LEAST_MARGIN),
        "vols have an arbitrage after this change. Pass the new numbers to models.dupire.",
    )
    expiry, (starts, ends) = layout["cells"].expiry, layout["cells"].times(quotes.expiries)
    variances = xp.pad(fitted.variance, ((1, 0), (0, 0), (0, 0)))
    rates = xp.diff(variances, axis=0) / xp.diff(quotes.expiries, prepend=0.0)[:, None, None]
    times, rates = (starts + ends) / 2, rates[expiry]
    remaining = xp.asarray(quotes.expiries)[expiry] - times
    middles = variances[expiry + 1] - rates * remaining[:, None, None]
    g = surface.denominator(columns[None], middles.swapaxes(0, 1))
    precisions = xp.maximum(g, _LEAST_MARGIN) / xp.maximum(rates[:, 0], _TINY)
    precisions = xp.where(is_sound, precisions, np.nan)
    first, last = (_log_forwards(args, each) for each in (starts, ends))
    slopes = (last - first) / (ends - starts)
    lines = xp.stack([first - slopes * starts, slopes], axis=1)
    return VolTable.of(ends, precisions, lines, layout["scale"])


@dataclasses.dataclass(frozen=True)
class _LocalDiffusion(Tabulated):
    fixed = (".sde.args['layout']",)

    def with_table(self, args: Args) -> Args:
        with np.errstate(all="ignore"):
            return args | {"table": _table(args)}

    def __call__(self, t: Array, x: Array, args: Args) -> Array:
        table = args["table"] if "table" in args else _table(args)
        return table(t, log_of_spot(x)) * x


def _drift(t: Array, x: Array, args: Args) -> Array:
    return (values_at(args["rate"], t) - values_at(args["dividend"], t)) * x


@node
class _Kinks(Feature):
    """Refuses the second derivatives of autodiff, which would miss the table's kinks."""

    allows_averaged_last_step = True
    keeps_payoff = True
    allows_parity = True

    def weak_order(self, task: Task, scheme: Scheme) -> float:
        return math.inf

    def guarded(self, task: Task, values: Any, weighted: bool) -> Any:
        why = "the local volatility of dupire is a table with kinks"
        return jax.tree.map(lambda x: kernels.once_only(why, x), values)


def _domain(p: Args) -> Conditions:
    numbers = {name: p[name] for name in ("spot", "rate", "dividend", "vols")}
    positive = {
        "spot must be positive.": p["spot"] > 0,
        "vols must be positive.": p["vols"].values > 0,
    }
    return domain(numbers) | positive


def _start(p: Args, x0: Numbers) -> Conditions:
    return {"x0 must be one positive spot in this model.": (x0 > 0) & (len(x0) == 1)}


def _carry(p: Args) -> tuple[Any, Any]:
    return p["rate"], p["dividend"]


_MODEL = Model(TABULATED, _domain, _start, _carry, (_Kinks(),))
