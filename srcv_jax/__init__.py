"""E[f(X_T)] for an SDE, and its derivatives, by stratified regression-based control variates."""

from srcv_jax import bases, examples, methods, models, payoffs, schemes
from srcv_jax._control import Control
from srcv_jax._estimate import estimate, evaluate, fit
from srcv_jax._problem import SDE, Problem
from srcv_jax._results import Estimate, merge
