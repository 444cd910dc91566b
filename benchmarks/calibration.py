"""Recovers Heston's five parameters from 15 semi-analytic prices.

With the argument `surface`, it fits a local volatility of 100 parameters to 100 such prices.
"""

import sys
from typing import Any

import common
import jax
import jax.numpy as jnp
import numpy as np
import truth

import srcv_jax as sj

STRIKES, MATURITIES = [80.0, 90.0, 100.0, 110.0, 120.0], [0.25, 1.0, 2.0]
TRUE = {"v0": 0.05, "kappa": 1.5, "theta": 0.07, "xi": 0.45, "rho": -0.65}
START = {"v0": 0.03, "kappa": 1.0, "theta": 0.04, "xi": 0.3, "rho": -0.3}


def surface(p: dict[str, float]) -> np.ndarray:
    return np.array(
        [[truth.heston_call(100, k, 0.05, t, **p) for k in STRIKES] for t in MATURITIES]
    )


def build(p: dict[str, Any]) -> list[sj.Problem]:
    sde = sj.models.heston(0.05, p["kappa"], p["theta"], p["xi"], p["rho"])
    return [
        sj.Problem(sde, sj.payoffs.call(STRIKES), [100.0, p["v0"]], t, 0.05) for t in MATURITIES
    ]


def fit() -> sj.Calibration:
    jax.config.update("jax_enable_x64", True)
    bounds = {**dict.fromkeys(START, (0, None)), "rho": (-1, 1)}
    return sj.calibrate(
        jax.random.key(0), build, START, surface(TRUE), bounds=bounds, progress=False
    )


def repricing_error(found: sj.Calibration) -> float:
    return float(np.abs(surface(found.params) - surface(TRUE)).max())


def fit_surface() -> sj.Calibration:
    """The volatility is linear in the spot between the strikes, and flat between the maturities."""
    jax.config.update("jax_enable_x64", True)
    strikes, maturities = np.linspace(80.0, 125.0, 10), np.arange(1, 11) / 4
    quotes = [[truth.heston_call(100, k, 0.05, t, **TRUE) for k in strikes] for t in maturities]

    def diffusion(t: Any, x: Any, vols: Any) -> Any:
        return jnp.interp(x[0], strikes, vols(t)) * x

    def calls(p: dict[str, Any]) -> list[sj.Problem]:
        sde = sj.SDE(lambda t, x, _: 0.05 * x, diffusion, sj.piecewise(maturities, p["vols"]))
        return [sj.Problem(sde, sj.payoffs.call(strikes), 100.0, t, 0.05) for t in maturities]

    start, settings = {"vols": np.full((10, 10), 0.2)}, {"bounds": {"vols": (0, 2)}}
    return sj.calibrate(jax.random.key(0), calls, start, quotes, progress=False, **settings)


if __name__ == "__main__" and sys.argv[1:] == ["surface"]:
    found, seconds = common.timed(fit_surface)
    print(f"{found}\n{len(found.losses) - 1} iterations, {seconds:.0f} s")
elif __name__ == "__main__":
    found, seconds = common.timed(fit)
    print(f"{found}\ntrue {TRUE}\nrepricing error {repricing_error(found):.4f}")
    print(f"{len(found.losses) - 1} iterations, {seconds:.0f} s")
