"""What a reverse-mode gradient costs in memory and time, and how noisy it is."""

from collections.abc import Callable
from typing import Any

import common
import desk_greeks
import jax
import jax.numpy as jnp
import numpy as np
import truth

import srcv_jax as sj

KEY = jax.random.key(0)


def call(p: Any) -> sj.Problem:
    return common.black_scholes(spot=p[0], vol=p[1])


def neural_drift(p: Any) -> sj.Problem:
    sde = sj.SDE(
        lambda t, x, p: p[0] @ jnp.tanh(p[1] * x + p[2]) * jnp.ones(1), lambda t, x, p: 0.2 * x, p
    )
    return sj.Problem(sde, sj.payoffs.call(1.0), 1.0, 1.0)


def cost(name: str, build: Callable[[Any], sj.Problem], p: Any) -> None:
    price = jax.jit(lambda p: sj.estimate(KEY, build(p)).mean)
    gradient = jax.jit(jax.grad(price))
    forward, reverse = common.fastest(lambda: price(p), lambda: gradient(p), rounds=3)
    print(f"{name}, {p.size} parameters: gradient {reverse / forward:.1f} x the price", flush=True)


def noise(method: sj.methods.Method) -> np.ndarray:
    """The variances of one path's delta and vega: medians over three seeds of a million paths."""

    def samples(p: Any, key: jax.Array) -> jax.Array:
        return sj.estimate(key, call(p), method=method, paths=1e6, samples=True).samples

    slopes = (jax.jacfwd(samples)(jnp.array([100.0, 0.2]), key) for key in jax.random.split(KEY, 3))
    return np.median([np.var(each, axis=0) for each in slopes], axis=0)


def through_lambdas() -> None:
    """Plain autodiff with default settings, where the library is told nothing of the payoff."""

    def samples(payoff: Any, spot: Any, vol: Any = 0.2) -> jax.Array:
        return sj.estimate(KEY, common.black_scholes(payoff, spot, vol), samples=True).samples

    slopes = jax.jacfwd(lambda p: samples(lambda x: x[0] > 100, *p))(jnp.array([100.0, 0.2]))
    bend = jax.jacfwd(jax.jacfwd(lambda s: samples(lambda x: jnp.maximum(x[0] - 100, 0), s)))(100.0)
    for name, values, exact in [
        ("digital delta", slopes[:, 0], jax.grad(truth.digital)(100.0)),
        ("digital vega", slopes[:, 1], jax.grad(lambda vol: truth.digital(vol=vol))(0.2)),
        ("call gamma", bend, jax.hessian(truth.call)(100.0)),
    ]:
        ratios = values / exact
        print(f"{name}: {ratios.mean():.4f} ± {ratios.std() / len(ratios) ** 0.5:.4f} of the exact")


def main() -> None:
    start = jnp.array([100.0, 0.2])
    long_run = jax.grad(lambda p: sj.estimate(KEY, call(p), steps=100, paths=1e7).mean)
    slopes, seconds = common.timed(long_run, start)
    print(f"1e7 paths of 100 steps: {slopes}, {seconds:.0f} s, {common.peak_gigabytes():.2f} GB")
    cost("call", call, start)
    cost("neural drift", neural_drift, weights := 0.1 * jax.random.normal(KEY, (3, 32)))
    ratio = desk_greeks.cost_of_a_path(neural_drift(weights), "args")
    print(f"the same in greeks: a path's gradient costs {ratio:.1f} x its price")
    delta, vega = noise(sj.methods.smc()) / noise(sj.methods.auto())
    print(f"variance below smc(): delta {delta:.0f} x, vega {vega:.0f} x")
    through_lambdas()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
