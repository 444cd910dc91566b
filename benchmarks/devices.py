"""The speed-up of the testing phase from a mesh of two CPU devices."""

from functools import partial

import common
import jax

import srcv_jax as sj

if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    key, mesh = jax.random.key(0), jax.make_mesh((2,), ("paths",))
    for name, paths in {"gbm_1d": 4e6, "gbm_10d": 2e5}.items():
        problem = getattr(sj.examples, name)()
        control = sj.fit(key, problem, paths=20_000, **common.PAPER)
        run = partial(sj.evaluate, key, problem, control, paths=paths)
        one, two = common.fastest(run, partial(run, mesh=mesh))
        print(
            f"{name}: {one * 1e7 / paths:.3g} ns a path and step; {one / two:.2f} x as fast on two"
        )
