"""Time-stepping schemes. Each is a noise law and a pure step."""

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
