"""Control variates. Every one of them leaves the estimate unbiased."""

from srcv_jax.methods._adjoint import adjoint
from srcv_jax.methods._auto import auto
from srcv_jax.methods._method import Method, smc
from srcv_jax.methods._neural import neural
from srcv_jax.methods._rcv import rcv
from srcv_jax.methods._rrcv import rrcv
from srcv_jax.methods._sobol import sobol
from srcv_jax.methods._srcv import srcv

__all__ = ["Method", "adjoint", "auto", "neural", "rcv", "rrcv", "smc", "sobol", "srcv"]
