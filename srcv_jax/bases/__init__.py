"""Basis functions for the regressions that fit a control variate or an exercise rule.

At each time step, a method such as `methods.srcv` regresses on functions of the state, called
features. Its `basis` argument chooses them: `auto()` adapts splines to the problem, and the two
polynomial bases are those of the paper (Belomestny, Häfner and Urusov, arXiv:1612.05255). Any
function from `x` to a vector of features can be passed as a basis too.
"""

from srcv_jax.bases._auto import auto
from srcv_jax.bases._basis import Basis
from srcv_jax.bases._polynomial import piecewise_polynomial, polynomial

__all__ = ["Basis", "auto", "piecewise_polynomial", "polynomial"]
