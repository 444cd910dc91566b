"""Bases for the regressions. Any function from `x` to a vector of features is one too."""

from srcv_jax.bases._auto import auto
from srcv_jax.bases._basis import Basis
from srcv_jax.bases._polynomial import piecewise_polynomial, polynomial

__all__ = ["Basis", "auto", "piecewise_polynomial", "polynomial"]
