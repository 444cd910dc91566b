"""E[f(X_T)] for an SDE, and its derivatives, by stratified regression-based control variates."""

from srcv_jax import bases, diagnostics, examples, methods, models, payoffs, schemes
from srcv_jax._engine.control import Control
from srcv_jax._engine.estimate import estimate, evaluate, fit
from srcv_jax._engine.results import Estimate, merge
from srcv_jax._engine.simulate import simulate
from srcv_jax._engine.storage import load, save
from srcv_jax._features.dated_jumps.feature import DatedJumps
from srcv_jax._features.jumps.declaration import Jumps
from srcv_jax._problem.definition import SDE, Problem
from srcv_jax._risk.statistics import quantile, shortfall
from srcv_jax._sensitivities.calibrate import Calibration, calibrate
from srcv_jax._sensitivities.greeks import greeks
from srcv_jax._sensitivities.results import Greeks, Sensitivity
from srcv_jax._solving.complexity import complexity
from srcv_jax._solving.solution import Solution
from srcv_jax._solving.solve import solve
from srcv_jax._tracing.kernels import NotDifferentiableError
from srcv_jax.models._black import implied_vol
from srcv_jax.schemes._piecewise import piecewise

__all__ = [
    "SDE",
    "Calibration",
    "Control",
    "DatedJumps",
    "Estimate",
    "Greeks",
    "Jumps",
    "NotDifferentiableError",
    "Problem",
    "Sensitivity",
    "Solution",
    "bases",
    "calibrate",
    "complexity",
    "diagnostics",
    "estimate",
    "evaluate",
    "examples",
    "fit",
    "greeks",
    "implied_vol",
    "load",
    "merge",
    "methods",
    "models",
    "payoffs",
    "piecewise",
    "quantile",
    "save",
    "schemes",
    "shortfall",
    "simulate",
    "solve",
]
