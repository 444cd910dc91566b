"""Cost against error for the order-2 scheme: SRCV beside SMC, with fitted slopes.

The problem is dX = −½ tanh X sech² X dt + sech X dW from 0, with f = cos. Then sinh X is a
Brownian motion, so quadrature gives the true value. The sizes grow as the paper's Section 3 says.
"""

import math
from functools import partial

import common
import jax
import jax.numpy as jnp
import numpy as np

import srcv_jax as sj

KAPPA = 9.0
SEEDS = 24


def main() -> None:
    sde = sj.SDE(
        lambda t, x, _: -jnp.tanh(x) / jnp.cosh(x) ** 2 / 2, lambda t, x, _: 1 / jnp.cosh(x)
    )
    problem = sj.Problem(sde, lambda x: jnp.cos(x[0]), 0.0, 1.0)
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)
    value = weights @ np.cos(np.arcsinh(nodes)) / weights.sum()

    @partial(jax.jit, static_argnums=(1, 2, 3, 4))
    def run(
        key: jax.Array, method: sj.methods.Method, steps: int, train: int, paths: int
    ) -> jax.Array:
        settings = {"method": method, "steps": steps, "train_paths": train, "paths": paths}
        return sj.estimate(key, problem, scheme=sj.schemes.weak_taylor2(), **settings).mean

    theory = {"SRCV": (7 * KAPPA + 17) / (4 * KAPPA + 4), "SMC": 2.5}
    for name, slope in theory.items():
        rows = []
        for epsilon in (1 / 9, 1 / 25, 1 / 64, 1 / 144, 1 / 324):
            size = sj.complexity(epsilon, KAPPA)
            if name == "SMC":
                arguments = sj.methods.smc(), size.steps, 1, math.ceil(4 / epsilon**2)
                work = size.steps * arguments[3]
            else:
                basis = sj.bases.polynomial(2 * size.features)
                arguments = sj.methods.srcv(basis), size.steps, 4 * size.train_paths, 4 * size.paths
                k = 2 * size.features + 2
                work = size.steps * k * (arguments[2] * k + 2 * arguments[3])
            runs = [common.timed(run, jax.random.key(seed), *arguments) for seed in range(SEEDS)]
            means, seconds = np.array(runs, dtype=float).T
            rows.append((np.mean((means - value) ** 2) ** 0.5, work, np.median(seconds)))
            print(f"{name}: error {rows[-1][0]:.2g}, operations {work:.2g}, {rows[-1][2]:.2g} s")
        logs = np.log(rows)
        counted, timed = -np.polyfit(logs[:, 0], logs[:, 1:], 1)[0]
        print(f"{name}: slope {counted:.2f} in operations, {timed:.2f} in time; theory {slope:.2f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
