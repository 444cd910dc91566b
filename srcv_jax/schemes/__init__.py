"""Time-stepping schemes, which turn an SDE into a Markov chain that can be simulated.

A scheme pairs the law of one step's noise with a pure function that advances one path. Pass one as
the `scheme` argument of an entry point such as `estimate`. The default is a built-in model's own
step, else an order-2 Taylor step, else Euler: the first that suits the problem and the method.

"The paper" in this package is Belomestny, Häfner and Urusov, arXiv:1612.05255.
"""

from srcv_jax.schemes._euler import truncated_heston, weak_euler
from srcv_jax.schemes._scheme import Scheme, custom, gaussian, smoothed
from srcv_jax.schemes._taylor import weak_taylor2

__all__ = [
    "Scheme",
    "custom",
    "gaussian",
    "smoothed",
    "truncated_heston",
    "weak_euler",
    "weak_taylor2",
]
