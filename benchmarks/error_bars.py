"""How often the error bar of `solve` covers the truth, over 200 seeds."""

import common
import jax
import jax.numpy as jnp
import numpy as np
import truth

import srcv_jax as sj

SEEDS = 200


def main() -> None:
    digital = common.black_scholes(sj.payoffs.digital_call(100.0))
    call = common.black_scholes(lambda x: jnp.maximum(x[0] - 100, 0))
    cases = {
        "call": (common.black_scholes(), truth.call()),
        "digital": (digital, truth.digital()),
        "heston": (common.heston(), truth.heston_call()),
        "own call": (common.general(call), truth.call()),
        "own digital": (
            common.general(common.black_scholes(lambda x: x[0] > 100)),
            truth.digital(),
        ),
    }
    for name, (problem, value) in cases.items():
        runs = [
            sj.solve(jax.random.key(seed), problem, rtol=3e-3, progress=False)
            for seed in range(SEEDS)
        ]
        covered = np.mean([abs(run.mean - value) <= run.error for run in runs])
        seconds = np.median([run.seconds for run in runs])
        print(
            f"{name}: {covered:.1%} covered; {runs[0].seconds:.1f} s first, then {seconds:.2f} s",
            flush=True,
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
