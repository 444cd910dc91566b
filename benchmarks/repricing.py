"""How far `models.dupire` misses its own quotes, by Dupire's forward equation, which has no noise.

That equation is solved on the model's table of local volatilities. It is accurate for the quotes
within four standard deviations of the forward, so only those count.
"""

from typing import Any

import contracts
import jax
import market_truth
import numpy as np
import scipy.interpolate

import srcv_jax as sj
from srcv_jax._problem.definition import coefficient_args
from srcv_jax._problem.functions import integral
from srcv_jax.schemes._log_spot import VolTable


def forwards(args: dict[str, Any], t: Any) -> Any:
    return args["spot"] * np.exp(integral(args["rate"], t) - integral(args["dividend"], t))


def misses(sde: sj.SDE) -> np.ndarray:
    """The model's implied vols less its quotes, in vol points, or NaN where there is no figure."""
    args = coefficient_args(sde)
    table, expiries, vols = args["table"], args["vols"].times, args["vols"].values
    columns, ends = VolTable.columns(table.scale), table.precisions.times

    def local_vol(t: float, k: np.ndarray) -> np.ndarray:
        cell = np.searchsorted(ends[:-1], t)
        return np.interp(k, columns, table.precisions.values[cell]) ** -0.5

    found = market_truth.time_values(local_vol, ends, 5.0)
    k = np.log(args["layout"]["strikes"] / forwards(args, expiries)[:, None])
    rows = (found[ends[np.abs(ends - t).argmin()]] for t in expiries)
    calls = [
        scipy.interpolate.CubicSpline(grid, prices + np.maximum(-np.expm1(grid), 0))(own)
        for (grid, prices), own in zip(rows, k, strict=True)
    ]
    implied = np.asarray(sj.implied_vol(np.array(calls), 1, np.exp(k), expiries[:, None]))
    counts = args["layout"]["is_quoted"] & (np.abs(k) < 4 * vols * expiries[:, None] ** 0.5)
    return np.where(counts, 100 * (np.nan_to_num(implied) - vols), np.nan)


def main() -> None:
    cases = {case["id"]: case for case in contracts.read(contracts.DESK_FILE)}
    listed = cases["local_vol_node_a"]["model"]
    surfaces = {"the listed surface": (listed["expiries"], listed["strikes"], listed["vols"])}
    expiries = np.array([1 / 12, 1 / 6, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5, 7, 10])
    for spacing in (10, 5, 1):
        strikes = np.arange(50.0, 161.0, spacing)
        vols = market_truth.ssvi(expiries, strikes, 100 * np.exp(0.02 * expiries))
        surfaces[f"SSVI, with strikes {spacing} apart"] = expiries, strikes, vols
    for name, (expiries, strikes, vols) in surfaces.items():
        exact, rounded = (
            np.nanmax(np.abs(misses(sj.models.dupire(100, 0.03, expiries, strikes, x, 0.01))))
            for x in (vols, np.round(vols, 3))
        )
        print(f"{name}: {exact:.3f} vol points at worst, and {rounded:.3f} if rounded to 0.1")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
