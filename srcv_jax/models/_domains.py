"""The values that the built-in models' parameters and starting states may take.

Each model names one function here for its parameters `p`, and may name another for the starting
state `x0`. They return conditions rather than raise. The problem's validation raises for a
condition that is known to fail, and keeps a flag for one that is traced under `jit`. A
piecewise-constant parameter must meet the conditions with each of its values.
"""

from typing import Any

import numpy as np

from srcv_jax._problem.definition import parameter, values_of
from srcv_jax._reporting.checks import Numbers

# A model's parameters by name.
Args = dict[str, Any]
# Booleans or arrays of them that must be true, each under the error message for its failure.
Conditions = dict[str, Numbers]


def parameters(max_ndim: int = 0, **values: Numbers) -> Args:
    """Returns the keywords as a model's `args`, each checked to have at most `max_ndim` axes."""
    return {name: parameter(name, value, max_ndim) for name, value in values.items()}


def domain(p: Args) -> Conditions:
    """Returns the conditions that all models share, chosen by the parameters' names."""
    p = {name: values_of(value) for name, value in p.items()}
    conditions = {f"{name} must be finite.": abs(value) < np.inf for name, value in p.items()}
    for name in p.keys() & {"vol", "xi", "nu", "intensity", "jump_vol"}:
        conditions[f"{name} must not be negative."] = p[name] >= 0
    if "rho" in p:
        conditions["rho must lie in [-1, 1]."] = abs(p["rho"]) <= 1
    return conditions


def sabr_domain(p: Args) -> Conditions:
    """Returns the conditions on the parameters of SABR."""
    return {**domain(p), "beta must lie in [0, 1].": abs(2 * values_of(p["beta"]) - 1) <= 1}


def kou_domain(p: Args) -> Conditions:
    """Returns the conditions on the parameters of Kou's double-exponential jump diffusion."""
    return {
        **domain(p),
        "p_up must lie in [0, 1].": abs(2 * values_of(p["p_up"]) - 1) <= 1,
        "eta_up must be above 1, or the spot has no mean.": values_of(p["eta_up"]) > 1,
        "eta_down must be positive.": values_of(p["eta_down"]) > 0,
    }


def square_root_domain(p: Args) -> Conditions:
    """Returns the conditions on the parameters of a model with a CIR process, such as Heston's."""
    conditions = {f"{k} must not be negative.": values_of(p[k]) >= 0 for k in ("kappa", "theta")}
    return {**domain(p), **conditions}


def not_negative(p: Args, x0: Numbers) -> Conditions:
    """Returns the condition that no coordinate of `x0` is negative."""
    return {"x0 must not be negative in this model.": x0 >= 0}


def per_asset(p: Args, x0: Numbers) -> Conditions:
    """Returns the conditions that each parameter is one number, or one for each asset in `x0`."""
    return {
        f"{name} must be one number or one for each of the {len(x0)} assets in x0.": (
            values_of(value).shape[1:] in ((), (1,), x0.shape)
        )
        for name, value in p.items()
    }


def one_spot(p: Args, x0: Numbers) -> Conditions:
    """Returns the conditions for a model of a single asset."""
    return {"x0 must be one spot in this model.": len(x0) == 1, **per_asset(p, x0)}


def spot_and_variance(p: Args, x0: Numbers) -> Conditions:
    """Returns the conditions on a starting state (spot, variance), as in Heston's model."""
    return {"x0 must be (spot, variance) in this model.": len(x0) == 2, **not_negative(p, x0)}


def forward_and_vol(p: Args, x0: Numbers) -> Conditions:
    """Returns the conditions on SABR's starting state, (forward, alpha)."""
    advice = "For a negative forward, pass sabr a shift that is larger than its size."
    return {
        "x0 must be (forward, alpha) in this model.": len(x0) == 2,
        f"x0's forward must not be below −shift. {advice}": x0[0] + p.get("shift", 0.0) >= 0,
        "x0's alpha must not be negative.": x0[-1] >= 0,
    }
