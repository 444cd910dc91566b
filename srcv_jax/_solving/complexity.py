"""The paper's Section 3: how the work of second-order SRCV grows as the error ε shrinks."""

import math
from typing import NamedTuple

from srcv_jax._noise.laws import ThreePoint
from srcv_jax._reporting import checks


class Complexity(NamedTuple):
    """Orders of magnitude: the paper leaves out the constant factors, and they are 1 here."""

    steps: int  # J
    features: int  # K
    train_paths: int  # N
    paths: int  # N₀
    cost: float  # J N K²


def complexity(epsilon: float, kappa: float, m: int = 1, c_kappa: float = 1.0) -> Complexity:
    """Returns the cheapest J, K, N and N₀ for a root-mean-square error of order `epsilon`.

    Args:
        epsilon: the error, between 0 and 1.
        kappa: the rate in assumption A4, that K features leave a squared error of `c_kappa` / K^κ.
        m: the number of Brownian motions.
        c_kappa: the constant in assumption A4.

    Examples:
        >>> import srcv_jax as sj
        >>> sj.complexity(epsilon=1e-3, kappa=9).steps
        32
    """
    epsilon, kappa = checks.positive("epsilon", epsilon), float(checks.numbers("kappa", kappa))
    checks.require(epsilon < 1, f"epsilon must be below 1; got {epsilon}.")
    checks.require(
        kappa > 1,
        f"kappa must exceed 1, or these choices are not optimal; got {kappa}. Use a richer basis.",
    )
    m, c_kappa = checks.count("m", m), checks.positive("c_kappa", c_kappa)
    try:
        strata = float(ThreePoint(m).strata.count)
        reduced = strata - 1.5**m
        features = ((reduced * c_kappa) ** 2 / strata / epsilon**2.5) ** (1 / (2 * kappa + 2))
        train = (strata - 1) * strata**0.5 * epsilon**-1.25 * math.log(epsilon**-1.25) ** 0.5
        steps, paths = epsilon**-0.5, train * features / (strata - 1)
        j, k, n, n0 = (math.ceil(x * (1 - 1e-12)) for x in (steps, features, train, paths))
    except (OverflowError, ZeroDivisionError):
        raise ValueError(
            "m is too large, or epsilon too small, for the counts to fit a float."
        ) from None
    return Complexity(j, k, n, n0, steps * train * features**2)
